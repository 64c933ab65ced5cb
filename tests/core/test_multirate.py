"""Outputs that are read far more rarely than their inputs."""

from dataclasses import astuple, replace

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from scipy.special import logit
from scipy.stats import multivariate_normal

import bayes_netid as bn
from bayes_netid.core.likelihood.evidence import Evidence
from bayes_netid.core.parts.multirate import Multirate
from bayes_netid.core.parts.whitening import Whitening
from benchmarks import records
from benchmarks.common import quietly
from tests import dense
from tests.systems import SISO, gradient, mostly_statistical, notes, rarely, stated, two_inputs

LABORATORY = {"output": "y", "inputs": ["u", "d"], "target": "u"}
NOISE = np.array([logit(0.7), np.log(-1 / np.log(0.9))])


def correlations(rows):
    return 0.7 * 0.9 ** np.abs(rows[:, None] - rows) + 0.3 * np.eye(len(rows))


def small_problem(data=None, **options):
    data = rarely(two_inputs(n=200)) if data is None else data
    problem = bn.MISO(data, **stated(length=4, **options))._analysis.stated.problem
    kernels = np.array([problem.switched_off, problem.kernel.guess(0.5, 0.6)])
    theta = np.array([0.4, 0.2, -0.7])
    return problem, problem.join(
        theta=theta,
        log_noise=-2.0,
        kernels=kernels,
        start=[1.0, 0.5],
        pole=[logit(0.6)],
        noise=NOISE,
    )


@pytest.mark.parametrize("sensor", [0, 1.5])
def test_the_evidence_is_the_dense_gaussian_density(sensor):
    data = rarely(two_inputs(n=200))
    problem, point = small_problem(data, transient=False, sensor_noise={"y": sensor})
    y, x, w = problem.segments[0].signals
    rows = np.flatnonzero(np.isfinite(y))
    lags = dense.delays(lfilter([0.4], [1, -0.6], w), 4)[rows]
    prior = dense.prior(4, [0.5 / 0.6], [0.6])
    covariance = np.exp(-2) * correlations(rows) + lags @ prior @ lags.T + 100**2
    covariance += sensor**2 / data["y"].var(ddof=0) * np.eye(len(rows))
    rest = (y - lfilter([0, 0.4, 0.2], [1, -0.7], x))[rows]
    expected = multivariate_normal(cov=covariance).logpdf(rest)
    assert Evidence(problem, 0)(point).value == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("sensor", [0, 1.5])
def test_the_gradients_are_those_of_finite_differences(sensor):
    data = rarely(two_inputs(n=400))
    problem, point = small_problem([data[:250], data[250:]], sensor_noise={"y": sensor})
    at = Evidence(problem, 0)(point)
    assert_allclose(
        at.gradient, gradient(lambda p: Evidence(problem, 0)(p).value, point), atol=1e-5
    )


def test_experiments_are_independent_given_the_filters():
    data = rarely(two_inputs(n=400))
    problem, point = small_problem([data[:250], data[250:]])
    problem.split(point).kernels[1] = problem.switched_off
    apart = (Evidence(problem.with_segments([s]), 0)(point).value for s in problem.segments)
    assert Evidence(problem, 0)(point).value == pytest.approx(sum(apart), abs=1e-6)


def test_the_shaping_filter_and_the_continuation_have_the_noises_covariance():
    pulse = lfilter(*Multirate().shaping_filter(0, NOISE), np.eye(1, 400)[0])
    assert_allclose(np.correlate(pulse, pulse, "full")[399:404], correlations(np.arange(5))[0])
    rows = np.array([0, 3, 10, 11, 12, 13])
    whitening = Whitening(Multirate().bands(np.diff(rows, prepend=-np.inf), 0, NOISE))
    pulses, joint = whitening.continued(np.diag(whitening.spreads[3:])), correlations(rows)
    given = joint[3:, 3:] - joint[3:, :3] @ np.linalg.solve(joint[:3, :3], joint[:3, 3:])
    assert_allclose(pulses.T @ pulses, given)


def slow_noise(n=6000, seed=0):
    """Noise of variance 0.09 with a time constant of 25 and white noise of 0.01, at dt = 0.5."""
    x, w, slow, white = np.random.default_rng(seed).standard_normal((4, n))
    pole = np.exp(-0.5 / 25)
    y = lfilter([0, 1, 0.5], [1, -0.7], x) + lfilter([0, 0.3], [1, -0.9], w)
    y += lfilter([0.3 * (1 - pole**2) ** 0.5], [1, -pole], slow) + 0.1 * white
    return rarely(pd.DataFrame({"y": y, "x": x, "w": w}))


def test_the_noise_and_the_shared_pole_are_fitted_with_the_rest():
    miso = bn.MISO(slow_noise(), **stated(), dt=0.5)
    result = miso.fit(progressbar=False)
    draws = result.idata["posterior"]
    for name, truth in {"shared_pole": 0.9, "noise_share": 0.9, "noise_time_constant": 25}.items():
        assert abs(getattr(result.parameters, name) - truth) < 3 * draws[name].std() < truth
    # Parameters as earlier releases wrote them, without those three.
    fields = astuple(result.parameters)[:7]
    assert miso.log_evidence(bn.Parameters(*fields)) == pytest.approx(result.log_evidence)
    assert miso.log_evidence(replace(result.parameters, shared_pole=0.8)) < result.log_evidence - 10
    priors = {"noise_time_constant": pm.Gamma.dist(mu=10, sigma=0.05)}
    held = quietly(miso.fit, priors=priors, progressbar=False)
    assert held.parameters.noise_time_constant == pytest.approx(10, abs=0.1)


def test_the_outputs_sensor_noise_is_honoured_or_contradicted():
    data = slow_noise()
    plain, told = (
        bn.MISO(data, **stated(), sensor_noise=noise).fit(progressbar=False)
        for noise in (None, {"y": 0.08})
    )
    assert told.noise_variance == pytest.approx(plain.noise_variance - 0.08**2, abs=0.002)
    assert_allclose(told.noise_spectrum()["estimate"], plain.noise_spectrum()["estimate"], rtol=0.1)
    assert "contradict sensor_noise" in notes(data, **stated(), sensor_noise={"y": 0.3})


def test_the_kernel_is_chosen_and_the_focus_is_honoured():
    x, w, e = np.random.default_rng(0).standard_normal((3, 3000))
    y = lfilter([0, 1], [1, -0.5], x) + lfilter([0, 1], [1, 0.85], w) + 0.3 * e
    data = rarely(pd.DataFrame({"y": y, "x": x, "w": w}))
    assert bn.MISO(data, **stated(1, 1)).fit(progressbar=False).structure["kernel"] == "dc"
    focused = bn.MISO(data, **stated(1, 1), focus="simulation").fit(progressbar=False)
    assert "held-out" in focused.summary()


@pytest.mark.parametrize("is_regular", mostly_statistical([True, False], quick=[True]))
def test_a_laboratory_analysis(is_regular, tmp_path):
    data, theta = records.laboratory(500, is_regular)
    result = bn.MISO(data, **LABORATORY, process=bn.Process(1)).fit(progressbar=False)
    assert (np.abs(result.theta - theta) < 3 * result.table()["sd"][:-1]).all()
    assert result.n_samples == data["y"].count()
    assert result.simulate().notna().all()
    assert result.predict().notna().equals(data["y"].notna())
    assert result.validate(lags=5, level=0.01).simulation_fit > 0.7
    result.save(tmp_path / "fit.nc")
    assert bn.load(tmp_path / "fit.nc").summary() == result.summary()


@pytest.mark.statistical
def test_names_alone_and_a_forecast():
    data, (gain, _, dead_time) = records.laboratory(501, False, n=8000)
    result = bn.MISO(data, **LABORATORY).fit(progressbar=False)
    lower, upper = result.characteristics(prob=0.997).loc["static gain", ["lower", "upper"]]
    assert gain / 1.5 < lower < gain < upper < gain * 1.5
    assert result.structure["delay"]["u"] == pytest.approx(dead_time + 1, abs=6)
    band = result.forecast(data, 1000).join(data["y"]).dropna()
    assert band["y"].between(band["lower"], band["upper"]).mean() > 0.7


def test_a_fast_module_that_oscillates():
    data = rarely(two_inputs(b=(1, 0.05), f=(1, 0.6), n=3000, sd=0.1), 0.1)
    result = bn.MISO(data, **stated(nf=2)).fit(progressbar=False)
    assert result.theta == pytest.approx([1, 0.05, 1, 0.6], abs=0.05)


def test_an_integrator_with_holes_in_its_input_and_a_code_among_the_readings():
    rng = np.random.default_rng(0)
    u = np.repeat(rng.standard_normal(100), 30)
    data = rarely(
        pd.DataFrame({"y": lfilter([0, 0.01], [1, -1], u) + rng.normal(0, 0.05, 3000), "u": u}),
        0.04,
    )
    data.loc[rng.integers(3000, size=100), "u"] = np.nan
    data.loc[data["y"].dropna().index[30], "y"] = -9999
    result = bn.MISO(data, **SISO, nb=1, nf=1, integrator=True, outliers="remove").fit()
    assert result.theta == pytest.approx([0.01, -1], rel=0.02)
    assert len(result.outliers) == 1


def test_what_cannot_work_is_refused():
    data = rarely(two_inputs())
    with pytest.raises(ValueError, match="equation-error form needs its past"):
        bn.MISO(data, **stated(form="equation-error"))
    with pytest.raises(ValueError, match="the output may be multirate"):
        bn.MISO(data, **stated(gaps="split"))


@pytest.mark.statistical
def test_the_posterior_agrees_with_the_fit():
    miso = bn.MISO(rarely(two_inputs(n=1000)), **stated())
    posterior = quietly(miso.sample, 300, chains=2, cores=1, seed=0, progressbar=False)
    table = bn.compare(miso.fit(progressbar=False), posterior)
    # That share is 1 here, and a peak on a bound is no posterior mean.
    assert table["shift"].drop("noise_share").abs().max() < 0.6
    assert table["width_ratio"][:"noise_variance"].between(0.7, 1.4).all()


@pytest.mark.parametrize("model", [{}, {"target": "rain", "process": bn.Process(1)}])
@pytest.mark.statistical
def test_the_well(recordings, model):
    """pastas gives 619."""
    files = (bn.read(recordings / "well" / f"{name}_nb1.csv") for name in ("head", "rain", "evap"))
    data = pd.concat([file.set_index("date") for file in files], axis=1, sort=True)
    result = bn.MISO(data, output="head", inputs=["rain", "evap"], **model).fit(progressbar=False)
    assert result.static_gain("rain") == pytest.approx(619, rel=0.15)
