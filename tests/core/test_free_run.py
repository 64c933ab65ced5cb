"""Free runs: the simulation focus, the warnings that point to it, and validation."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from scipy.stats import multivariate_normal

import bayes_netid as bn
from bayes_netid.core.likelihood.evidence import Evidence
from bayes_netid.core.search.multistart import Start, search
from bayes_netid.core.search.starts import em_start
from bayes_netid.core.uncertainty.covariance import uncertainty
from bayes_netid.core.uncertainty.laplace import laplace
from benchmarks.common import goodness, quietly
from tests import dense
from tests.systems import (
    CASE,
    SISO,
    assert_same,
    feedthrough,
    gradient,
    instant_controller,
    stated,
    two_inputs,
    two_paths,
)


def resonance(n=1000):
    """Return a record of a barely damped plant, which remembers its initial state for long."""
    u, e = np.random.default_rng(1).standard_normal((2, n))
    y = lfilter([0, 1], np.poly(0.998 * np.exp([0.4j, -0.4j])).real, u)
    return pd.DataFrame({"u": u, "y": y + 0.003 * y.std() * e})


def drifting(kind, seed=0, n=1000):
    """Return `two_inputs` with a drift of standard deviation 2 in the output."""
    walk = np.random.default_rng(seed).standard_normal(n).cumsum()
    slow = {"ramp": np.arange(n), "walk": walk, "warm-up": np.exp(-3 * np.arange(n) / n)}[kind]
    data = two_inputs(n=n, seed=seed)
    return data.assign(y=data["y"] + 2 * slow / slow.std())


def white_problem(data, has_pole, **model):
    """Return the core's problem under white noise, as the simulation focus fits it."""
    settings = {"noise": "white", "shared_pole": has_pole}
    return bn.MISO(data, **model, settings=settings)._analysis.stated.problem


def test_the_white_noise_form_is_the_dense_gaussian_density():
    problem = white_problem(two_inputs(n=120), True, **stated(length=6))
    y, x, w = problem.segments[0].signals
    theta = np.array([0.3, 0.1, -0.6])
    point = problem.join(
        theta=theta,
        log_noise=np.log(0.2),
        kernels=[[0, 0], [np.log(0.5), 0.0]],
        start=np.zeros(2),
        pole=[np.log(9)],
    )
    lagged = dense.delays(lfilter([0.1], [1, -0.9], w), 6)
    states = dense.delays(lfilter([1], np.poly([0.9, 0.6]), np.eye(120)[0]), 2, first=1)
    covariance = lagged @ dense.prior(6, [1], [0.5]) @ lagged.T + 9 * states @ states.T + 1e4
    covariance += np.diag(0.2 * (1 + 0.5 ** np.maximum(np.arange(120) - 1, 0)))
    expected = multivariate_normal(cov=covariance).logpdf(y - lfilter([0, 0.3, 0.1], [1, -0.6], x))
    assert Evidence(problem, 0)(problem.box.clip(point)).value == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("form", ["output-error", "equation-error"])
@pytest.mark.parametrize("f", [-0.6, -0.995])
def test_its_gradient_agrees_with_finite_differences(form, f):
    data = two_inputs(n=200)
    data.iloc[90, 1] = np.nan
    problem = white_problem(data, True, **stated(length=6, form=form))
    point = problem.box.clip(
        problem.join(
            theta=[0.3, 0.1, f], log_noise=-1, kernels=np.zeros((2, 2)), start=np.zeros(2), pole=[2]
        )
    )
    evidence = Evidence(problem, 0)
    expected = gradient(lambda x: evidence(x).value, point)
    assert_allclose(evidence(point).gradient, expected, rtol=1e-5, atol=1e-4)


def test_its_errors_allow_for_coloured_noise():
    thetas, errors = [], []
    for seed in range(40):
        u, e = np.random.default_rng(seed).standard_normal((2, 800))
        u = lfilter([0.3], [1, -0.9], u)
        data = {"u": u, "y": lfilter([0, 0.3], [1, -0.7], u) + lfilter([0.05], [1, -0.9], e)}
        miso = bn.MISO(data, **SISO, nb=1, nf=1)
        problem = white_problem(data, False, **SISO, nb=1, nf=1)
        at = search(problem, [Start(em_start(problem))]).at
        units = miso._analysis.stated.user_theta(np.ones(2))
        thetas.append(at.coordinates.theta * units)
        errors.append(np.sqrt(uncertainty(laplace(at)).covariance.diagonal()[:2]) * units)
    assert_allclose(np.mean(errors, axis=0), np.std(thetas, axis=0), rtol=0.3)


def test_the_simulation_focus_runs_better_where_the_model_is_too_simple(tmp_path):
    data = two_paths()
    model = {**SISO, "nb": 1, "nf": 1}
    default, focused = (
        quietly(bn.MISO(data[:1000], **model, focus=focus).fit)
        for focus in ("prediction", "simulation")
    )
    fits = [goodness(data["y"][1000:], fit.simulate(data)[1000:]) for fit in (default, focused)]
    assert fits[1] > fits[0] + 0.05
    assert "a fit of the free run" in focused.summary()
    focused.save(tmp_path / "fit.nc")
    loaded = bn.load(tmp_path / "fit.nc")
    assert loaded.summary() == focused.summary()
    assert_same(loaded.simulate(data), focused.simulate(data))


@pytest.mark.parametrize("target", [True, False])
@pytest.mark.parametrize("options", [{}, {"transient": False, "offset": False}])
def test_the_simulation_focus_is_stable_whatever_the_data(case2, target, options):
    model = CASE if target else {"output": "w3", "inputs": CASE["inputs"]}
    data = case2.simulate(400, seed=0)
    result = quietly(bn.MISO([data[:250], data[250:]], **model, **options, focus="simulation").fit)
    for name in CASE["inputs"]:
        assert np.abs(result.to_control(name).poles()).max() < 1
    assert result.simulate(case2.simulate(5000, seed=1)).abs().max() < 3 * data["w3"].abs().max()


def test_the_simulation_focus_keeps_a_right_predictor():
    default = bn.MISO(two_inputs(), **stated(), focus="prediction").fit()
    focused = bn.MISO(two_inputs(), **stated(), focus="simulation").fit()
    assert_allclose(focused.theta, default.theta)
    with pytest.raises(ValueError, match="Did you mean 'simulation'"):
        bn.MISO(two_inputs(), **stated(), focus="simulate")


def test_an_unstable_module_in_a_loop_is_stated_and_is_no_fault(case2):
    result = bn.MISO(case2.simulate(500, seed=0), **CASE).fit()
    assert ": unstable" in result.summary()
    assert "the non-parametric modules (w2, w4) share a pole of modulus 1.1" in result.summary()


@pytest.mark.parametrize("kind", ["ramp", "walk", "warm-up"])
@pytest.mark.parametrize("model", [stated(), {"output": "y", "inputs": ["x", "w"]}])
def test_drift_is_reported(kind, model):
    """It is a warning wherever it harms the gain, and may be a remark elsewhere."""
    result = quietly(bn.MISO(drifting(kind), **model, trend="none").fit)
    assert "The record drifts" in result.summary()
    is_right = result.static_gain("x") == pytest.approx(5, rel=0.1)  # about four standard errors
    assert is_right or "The record drifts" in " ".join(result.notes)


def test_an_integrators_own_wandering_is_no_drift():
    assert not bn.MISO(two_inputs([0.5], [-1], n=1000), **stated(1, 1)).fit().notes


@pytest.mark.parametrize("kind", ["ramp", "walk"])
def test_validation_does_not_hide_drift(kind):
    result = bn.MISO(two_inputs(seed=1), **stated()).fit()
    validation = result.validate(drifting(kind))
    assert not validation.ok
    assert "drifts" in validation.verdict
    assert validation.drift == pytest.approx(2, rel=0.2)
    assert validation.simulation_fit < 0.6


def test_validation_tells_a_drifted_level_from_another_operating_point(eb, case1):
    fresh = case1.simulate(500, seed=1)
    level = eb.validate(fresh)
    moved = eb.validate(fresh.assign(w3=fresh["w3"] + 3))
    far = eb.validate(fresh + 100)
    assert (level.shift, far.shift) == (0, 0)
    assert far.simulation_fit == pytest.approx(level.simulation_fit, abs=0.01)
    assert moved.shift == pytest.approx(3, abs=0.3)
    assert "above the fitted operating point" in moved.verdict
    run = eb.simulate(fresh)
    assert moved.simulation_fit == pytest.approx(goodness(fresh["w3"] + 3, run), abs=0.02)


@pytest.mark.parametrize("model", [{**SISO, "nb": 1, "nf": 2}, {"output": "y", "inputs": ["u"]}])
def test_the_initial_state_of_new_data_is_estimated(model):
    data = resonance()
    result = bn.MISO(data[:700], **model).fit()
    rest = data[700:]
    assert result.validate(rest).simulation_fit > 0.97
    assert goodness(rest["y"], result.simulate(rest)) < 0.5
    blind = rest.assign(y=rest["y"].where(rest.index < 720))
    assert goodness(rest["y"], result.simulate(blind, initial=20)) > 0.97
    assert_same(result.simulate(rest, initial=20), result.simulate(blind, initial=20))


def test_a_run_that_continues_the_fitted_record_starts_as_that_did():
    data = resonance(1500)[500:]
    result = bn.MISO(data[:700], **SISO, nb=1, nf=2).fit()
    assert goodness(data["y"], result.simulate(data[["u"]])) > 0.98
    assert_allclose(result.simulate(), result.simulate(data)[:700], atol=1e-6)
    with pytest.raises(ValueError, match="no column 'y'"):
        result.simulate(data[["u"]], initial=5)


def test_validation_tests_lag_0_unless_it_is_feedback():
    missed = quietly(bn.MISO(feedthrough(), output="y", inputs=["u"], delay=1).fit).validate()
    assert not missed.ok
    assert "follow u at lag 0" in missed.verdict
    loop = bn.MISO(instant_controller(), **SISO, nb=1, nf=1, delay=1).fit().validate()
    assert loop.ok
    assert "controller" in loop.verdict


def test_the_summary_gives_the_gains_band(eb):
    low, high = eb.characteristics().loc["static gain", ["lower", "upper"]]
    assert f"90% band {low:.4g} to {high:.4g}" in eb.summary()


@pytest.mark.parametrize(("pole", "delay"), [(0.3, 1), (0.7, 60), (0.99, 1)])
def test_response_plots_run_until_the_response_has_settled(pole, delay):
    data = two_inputs([1 - pole], [-pole], delay=delay, n=1500, sd=0.02)
    result = quietly(bn.MISO(data, **stated(1, 1), delay={"x": delay}).fit)
    times, step = bn.plots.step(result).lines[0].get_data()
    assert step[-1] == pytest.approx(result.static_gain(), rel=0.01)
    assert times[-1] < 2 * (delay + 5 / (1 - pole))
    assert len(bn.plots.impulse(result).lines[0].get_xdata()) == len(times)
