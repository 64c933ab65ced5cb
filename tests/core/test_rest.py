"""Step tests from rest: early steps, exact and coarse readings, and stated levels."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from scipy.stats import multivariate_normal

import bayes_netid as bn
from bayes_netid.core.likelihood.evidence import Evidence
from bayes_netid.sensors.resolution import resolution
from benchmarks import bump_tests
from benchmarks.common import quietly
from tests import dense
from tests.systems import SISO, gradient, mostly_statistical, notes, stated, two_inputs

LAG = {**SISO, "process": bn.Process(1)}
TRUTH = [2, 10, 3]


def stepped(n=60, at=1, sd=0.1, seed=0):
    """A step of 5, in row ``at``, into gain 2, time constant 10 and dead time 3."""
    time = np.arange(n)
    y = 20 + 10 * -np.expm1(-(time - at - 3).clip(0) / 10)
    y += sd * np.random.default_rng(seed).standard_normal(len(time))
    return pd.DataFrame({"u": np.where(time >= at, 35.0, 30.0), "y": y})


def fit(data, **options):
    return bn.MISO(data, **LAG | options).fit(progressbar=False)


@pytest.mark.parametrize("at", [1, 2, 10])
@pytest.mark.parametrize(
    "model", [LAG, SISO, SISO | {"target": None}], ids=["process", "open", "none"]
)
def test_an_early_step_is_read_as_from_rest(model, at):
    result = quietly(bn.MISO(stepped(at=at), **model).fit)
    assert result.static_gain() == pytest.approx(2, rel=0.05)
    assert "a start at rest" in result.summary()


@pytest.mark.parametrize(("n", "at"), [(100, 10), (60, 1), (300, 40)])
def test_an_exact_step_is_recovered_without_a_warning(n, at):
    data = stepped(n, at, sd=0)
    result = fit(data)
    assert_allclose(result.theta, TRUTH, rtol=1e-5)
    assert_allclose(result.simulate(), data["y"], atol=1e-4)
    assert_allclose(result.predict(), data["y"], atol=1e-4)


def test_the_evidence_from_rest_is_the_dense_one_and_has_its_slopes():
    data = stepped(40)
    miso = bn.MISO(data, **SISO, nb=1, nf=1, kernel="tc", length=5, at_rest=True, trend="none")
    values = {"kernel_scale": [0.3], "kernel_decay": [0.6], "noise_variance": 0.5}
    parameters = bn.Parameters([0.2, -0.9], **values, rest_level=[0.4])
    left = data["y"] - data["y"][0] - 0.4 - lfilter([0, 0.2], [1, -0.9], data["u"] - 30)
    past = np.array([left.shift(k, fill_value=0) for k in range(1, 6)]).T
    covariance = past @ dense.prior(5, [0.3], [0.6]) @ past.T + 0.5 * np.eye(40)
    expected = multivariate_normal(cov=covariance).logpdf(left)
    assert miso.log_evidence(parameters) == pytest.approx(expected, abs=1e-6)

    both = bn.MISO([data, stepped(30, 4)], **LAG, at_rest=True)._analysis.stated.problem
    evidence = Evidence(both, 0)
    point = both.join(theta=[1, 2, 1], log_noise=-3, kernels=[[-2, 0.5]], rest=[0.1, -0.2])
    slopes = gradient(lambda p: evidence(p).value, point)
    assert_allclose(evidence(point).gradient, slopes, rtol=1e-5, atol=1e-4)


def test_a_step_in_the_first_row_needs_the_level_before_it():
    data = stepped(at=0)
    with pytest.raises(ValueError, match=r"'u' is constant.*at_rest=\{'u': "):
        fit(data)
    result = fit(data, at_rest={"u": 30})
    assert_allclose(result.theta, TRUTH, rtol=0.06)
    assert result.validate(lags=5).simulation_fit > 0.95
    assert_allclose(bn.MISO(data, **SISO, **result.structure).fit().theta, result.theta)
    assert_allclose(fit(data - [30, 20], transient=False, offset=False).theta, TRUTH, rtol=0.06)


@pytest.mark.parametrize("at", [0, 10])
def test_a_step_may_be_logged_before_and_after_at_one_time(at):
    data = stepped(at=at).assign(time=np.arange(60) / 2)
    logged = pd.concat([data[:at], data[at : at + 1].assign(u=30), data[at:]], ignore_index=True)
    result = fit(logged)
    assert_allclose(result.theta, [2, 5, 1.5], rtol=0.06)
    assert result.simulate(logged).notna().sum() == 61
    with pytest.raises(ValueError, match="is repeated in row"):
        fit(pd.concat([data[:21], data[20:]], ignore_index=True))


def test_each_experiment_has_a_start_of_its_own():
    falling = stepped(90, 40, seed=1).assign(y=lambda d: d["y"] + 6 * np.exp(-d.index / 10))
    result = fit([stepped(), falling])
    assert_allclose(result.theta, TRUTH, rtol=0.05)
    assert "at rest in experiment 0" in result.summary()
    assert notes(falling, **LAG, at_rest=True).startswith("The data contradict at_rest")
    assert "at rest" not in quietly(fit, stepped(at=10), at_rest=False).summary()


def test_an_input_that_one_experiment_holds_is_no_step():
    runs = [two_inputs(seed=1), two_inputs(seed=2).assign(w=0.1)]
    assert "at rest" not in quietly(bn.MISO(runs, **stated()).fit).summary()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"at_rest": True, "offset": False}, "offset=False says"),
        ({"at_rest": False, "transient": False}, "contradicts transient=False"),
        ({"at_rest": {"y": 1}}, "A name in at_rest"),
        ({"at_rest": {"u": np.nan}}, "must be a finite number"),
        ({"at_rest": "yes"}, "at_rest"),
    ],
)
def test_a_start_that_cannot_be_honoured_is_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit(stepped(), **options)


def test_the_resolution_is_found_through_a_loggers_rounding():
    rising = 30 * -np.expm1(-np.arange(400) / 80)
    logged = (0.3223 * np.round(rising / 0.3223)).round(2)
    assert resolution([logged]) == pytest.approx(0.3223, rel=1e-2)
    assert resolution([rising]) == resolution([np.random.default_rng(0).random(400)]) == 0


def test_a_coarse_sensor_bounds_the_noise_and_widens_the_intervals():
    result = quietly(fit, stepped(100, 10, sd=0).assign(y=lambda d: 1.7 * (d["y"] / 1.7).round()))
    lower, upper = result.interval().T
    assert ((lower < TRUTH) & (upper > TRUTH)).all()
    assert result.table().loc["noise_variance", "lower"] > 0.98 * 1.7**2 / 12


@pytest.mark.parametrize("seed", mostly_statistical(range(3), quick=[0]))
def test_a_lag_that_is_too_simple_keeps_the_gain_of_a_heater(seed):
    """Two lags and a wandering room, read in steps of 0.32."""
    rng = np.random.default_rng(seed)
    time = np.arange(-1, 700).clip(0)
    y = 34.5 * (1 - (150 * np.exp(-time / 150) - 25 * np.exp(-time / 25)) / 125)
    y += rng.normal(0, 0.05, 701) + rng.normal(0, 0.015, 701).cumsum()
    data = {"u": np.append(0, np.full(700, 50.0)), "y": 0.32 * np.round((21 + y) / 0.32)}
    assert quietly(fit, data).theta[0] == pytest.approx(0.69, rel=0.06)


@pytest.mark.statistical
def test_the_posterior_of_a_coarse_step_keeps_above_the_resolution(tmp_path):
    miso = bn.MISO(stepped(80, 2, sd=0.02).round(), **LAG)
    posterior = quietly(miso.sample, 200, chains=2, cores=1, seed=0, progressbar=False)
    assert posterior.idata["posterior"]["noise_variance"].min() >= 1 / 12
    assert_allclose(posterior.theta, TRUTH, rtol=0.12)
    with pytest.warns(bn.IdentificationWarning, match="rounding errors"):
        bn.compare(miso.fit(), posterior)
    posterior.save(tmp_path / "step.nc")
    assert bn.load(tmp_path / "step.nc").summary() == posterior.summary()


@pytest.mark.statistical
def test_tests_by_hand_are_as_good_as_a_curve_fit():
    runs = [quietly(bump_tests.with_process, "one step", seed) for seed in range(500, 540)]
    found = {name: np.array([run[name] for run in runs]) for name in runs[0]}
    error = found["error"]
    exact = found["exact"]
    assert error[exact].max() < 1e-3
    assert error[:, 0].max() < 0.2
    assert np.median(error[~exact] / found["reference"][~exact]) < 1.15
    assert found["covered"][~exact].mean() > 0.8
    assert found["warned"].mean() <= 0.1
