"""Outputs that are read far more rarely than their inputs."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from scipy.stats import multivariate_normal

import bayes_netid as bn
from bayes_netid.core.likelihood.evidence import Evidence
from bayes_netid.core.likelihood.prediction import residual_gradient, residuals
from bayes_netid.core.parts.multirate import Colour, Readings
from benchmarks import records
from benchmarks.common import quietly
from tests import dense
from tests.systems import SISO, gradient, stated, two_inputs

LABORATORY = {"output": "y", "inputs": ["u", "d"], "target": "u"}
COLOUR = Colour(0.7, 0.9)


def rarely(data, share=0.2):
    return data.assign(y=data["y"].where(np.random.default_rng(0).random(len(data)) < share))


def correlations(rows):
    return 0.7 * 0.9 ** np.abs(rows[:, None] - rows) + 0.3 * np.eye(len(rows))


def small_problem(**options):
    miso = bn.MISO(rarely(two_inputs(n=200)), **stated(length=4, **options))
    problem = replace(miso._analysis.stated.problem, colour=COLOUR, shared_pole=0.6)
    kernels = np.array([problem.switched_off, problem.kernel.guess(0.5, 0.6)])
    return problem, problem.join(np.array([0.4, 0.2, -0.7]), -2.0, kernels, np.array([1.0, 0.5]))


def test_the_evidence_is_the_dense_gaussian_density():
    problem, point = small_problem(transient=False)
    ((y, (x, w), _),) = problem.segments
    rows = np.flatnonzero(np.isfinite(y))
    lags = dense.delays(lfilter([0.4], [1, -0.6], w), 4)[rows]
    prior = dense.prior(4, [0.5 / 0.6], [0.6])
    covariance = np.exp(-2) * correlations(rows) + lags @ prior @ lags.T + 100**2
    rest = (y - lfilter([0, 0.4, 0.2], [1, -0.7], x))[rows]
    expected = multivariate_normal(cov=covariance).logpdf(rest)
    assert Evidence(problem, 0)(point).value == pytest.approx(expected, abs=1e-6)


def test_the_gradients_are_those_of_finite_differences():
    problem, point = small_problem()
    at = Evidence(problem, 0)(point)
    assert_allclose(
        at.gradient, gradient(lambda p: Evidence(problem, 0)(p).value, point), atol=1e-5
    )
    weights, mean = np.random.default_rng(0).standard_normal(problem.n_samples), at.mean()
    by_theta, _ = residual_gradient(problem, point[:3], mean, weights)
    expected = gradient(lambda theta: weights @ residuals(problem, theta, mean), point[:3])
    assert_allclose(by_theta, expected, atol=1e-5)


def test_the_noise_filter_and_its_continuation_have_the_colour():
    pulse = lfilter(*COLOUR.as_filter(), np.eye(1, 400)[0])
    assert_allclose(np.correlate(pulse, pulse, "full")[399:404], correlations(np.arange(5))[0])
    rows, output = np.array([0, 3, 10, 11, 12, 13]), np.full(14, np.nan)
    output[rows] = 1
    readings, joint = Readings([output], COLOUR), correlations(rows)
    pulses = readings.continued(np.diag(readings.spreads(0)[3:]))
    given = joint[3:, 3:] - joint[3:, :3] @ np.linalg.solve(joint[:3, :3], joint[:3, 3:])
    assert_allclose(pulses.T @ pulses, given)


@pytest.mark.parametrize("is_regular", [True, False])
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
    with pytest.raises(ValueError, match="the output may be rare"):
        bn.MISO(data, **stated(gaps="split"))


@pytest.mark.statistical
def test_the_posterior_agrees_with_the_fit():
    miso = bn.MISO(rarely(two_inputs(n=1000)), **stated())
    posterior = quietly(miso.sample, 300, chains=2, cores=1, seed=0, progressbar=False)
    table = bn.compare(miso.fit(progressbar=False), posterior)
    assert table["shift"].abs().max() < 0.6
    assert table["width_ratio"].between(0.7, 1.4).all()


@pytest.mark.parametrize("model", [{}, {"target": "rain", "process": bn.Process(1)}])
def test_the_well(recordings, model):
    """pastas gives 619."""
    files = (bn.read(recordings / "well" / f"{name}_nb1.csv") for name in ("head", "rain", "evap"))
    data = pd.concat([file.set_index("date") for file in files], axis=1, sort=True)
    result = bn.MISO(data, output="head", inputs=["rain", "evap"], **model).fit(progressbar=False)
    assert result.static_gain("rain") == pytest.approx(619, rel=0.15)
