"""A pole for each non-parametric module, and the level of the rows within a long delay."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from scipy.special import logit
from scipy.stats import multivariate_normal

import bayes_netid as bn
from bayes_netid.core.likelihood.evidence import Evidence
from bayes_netid.results.estimate import as_result, fitted_of
from bayes_netid.results.other_shapes import OtherShape
from benchmarks.common import quietly
from tests import dense
from tests.systems import assert_same, gradient

NAMES = {"output": "y", "inputs": ["u", "d"]}
POLES = np.array([0.98, 0.9])
GAINS = {"u": 2, "d": -1}


def slow_plant(n=600, seed=0):
    """Two lags, of 50 samples and of 10, in mid-run."""
    rng = np.random.default_rng(seed)
    u, d = rng.standard_normal((2, (n + 400) // 20)).repeat(20, axis=1)
    parts = [
        lfilter([0, gain * (1 - pole)], [1, -pole], x)
        for gain, pole, x in zip(GAINS.values(), POLES, (u, d), strict=True)
    ]
    data = pd.DataFrame({"u": u, "d": d, "y": sum(parts) + 0.02 * rng.standard_normal(len(u))})
    return data[400:].reset_index(drop=True)


@pytest.fixture(scope="module")
def fitted():
    return bn.MISO(slow_plant(), **NAMES).fit()


@pytest.mark.parametrize("delays", [(1, 1), (1, 6), (6, 1)])
def test_the_evidence_is_the_dense_density_and_has_its_slopes(delays):
    options = {"length": 5, "delay": dict(zip("ud", delays, strict=True)), "at_rest": False}
    miso = bn.MISO(slow_plant(80), **NAMES, **options, settings={"module_poles": True})
    problem = miso._analysis.stated.problem
    scales, decays = np.array([0.1, 0.5, 0.3]), np.array([0.6, 0.4, 0.7])
    kernels = np.column_stack([np.log(scales * decays), logit(decays)])
    point = problem.join(
        log_noise=np.log(0.05), kernels=kernels, start=[np.log(4), 0.0], pole=logit(POLES)
    )

    (segment,) = problem.segments
    rows, lead = np.arange(80), max(delays)
    columns = [dense.delays(segment.output, 5)]
    for x, pole, delay in zip(segment.inputs, POLES, delays, strict=True):
        columns.append(dense.delays(lfilter([1 - pole], [1, -pole], x), 5, first=delay))
    states = POLES ** rows[:, None]
    if lead > 1:
        states = np.column_stack([states, rows < lead])
    regressors, ages = np.hstack(columns), np.maximum(rows - lead + 1, 0)
    covariance = regressors @ dense.prior(5, scales, decays) @ regressors.T
    covariance += 3**2 * states @ states.T + 100**2 + np.diag(0.05 * (1 + 4 * 0.5**ages))

    evidence = Evidence(problem, 0)
    expected = multivariate_normal(cov=covariance).logpdf(segment.output)
    assert evidence(point).value == pytest.approx(expected, abs=1e-6)
    differences = gradient(lambda p: evidence(p).value, point)
    assert_allclose(evidence(point).gradient, differences, atol=1e-4)


def test_slow_modules_get_poles_and_their_gains(fitted):
    assert fitted.structure["settings"]["module_poles"]
    for name, gain in GAINS.items():
        assert fitted.static_gain(name) == pytest.approx(gain, rel=0.03)
    assert fitted.validate(slow_plant(seed=1)).simulation_fit > 0.9


@pytest.mark.parametrize("move", [-0.7, 0.7])
def test_drawn_filters_follow_a_pole_as_a_new_e_step_does(move):
    """The module's time constant is 200 samples, so its pole trades with the filter's size."""
    rng = np.random.default_rng(0)
    u = rng.standard_normal(100)
    y = lfilter([0, 0.05], [1, -0.995], u) + 0.02 * rng.standard_normal(100)
    options = {"length": 5, "settings": {"module_poles": True}}
    miso = bn.MISO({"u": u, "y": y}, output="y", inputs=["u"], **options)
    evidence = Evidence(miso._analysis.stated.problem, 0)

    def e_step(pole):
        kernels = [[-20, 0], [10, -7]]
        return evidence(
            evidence.problem.join(log_noise=-4, kernels=kernels, start=[-10, 0], pole=[pole])
        )

    draws = e_step(logit(0.995)).draw(rng, np.full((500, 1), move))
    expected = e_step(logit(0.995) + move).mean().filters[1].sum()
    assert draws.filters[:, 1].sum(axis=1).mean() == pytest.approx(expected, rel=0.03)


@pytest.mark.usefixtures("few_draws")
def test_a_known_gain_holds_in_every_draw():
    result = bn.MISO(slow_plant(), **NAMES, gain={"d": -1}, settings={"module_poles": True}).fit()
    assert_allclose(result.derived("d")["static_gain"], -1, rtol=1e-6)


def test_a_file_keeps_the_poles_and_the_other_structures(fitted, tmp_path):
    fitted.save(tmp_path / "fit.nc")
    loaded = bn.load(tmp_path / "fit.nc")
    assert loaded.structure == fitted.structure
    assert_same(loaded.parameters.module_poles, fitted.parameters.module_poles)
    assert_same(loaded.step_band(100, "d"), fitted.step_band(100, "d"))
    assert_same(loaded.forecast(slow_plant(), 20), fitted.forecast(slow_plant(), 20))


def test_the_exported_plant_has_the_modules():
    result = bn.MIMO(slow_plant(), outputs=["y"], inputs=["u", "d"]).fit(progressbar=False)
    assert_allclose(result.to_control().dcgain().ravel(), list(GAINS.values()), rtol=0.05)


@pytest.mark.statistical
def test_the_posterior_agrees_with_the_fit(fitted):
    posterior = bn.MISO(slow_plant(), **NAMES).sample(seed=0, cores=1, progressbar=False)
    assert posterior.idata.posterior["module_poles"].shape[-1] == 2
    # The posterior is of one structure, so the fit's band must not allow for others.
    restated = bn.MISO(slow_plant(), **NAMES, **fitted.structure).fit(progressbar=False)
    ours, sampled = (result.step_band(100, "u").iloc[-1] for result in (restated, posterior))
    assert_allclose(sampled, ours, atol=(ours["upper"] - ours["lower"]) / 2)


def test_poles_need_a_non_parametric_module():
    with pytest.raises(ValueError, match="needs a non-parametric module"):
        bn.MISO(slow_plant(), output="y", inputs=["u"], target="u", settings={"module_poles": True})


def test_a_forecast_runs_each_plausible_structure_as_it_was_fitted():
    """A rival with poles and a trend has all the weight, so the band must be its own."""
    data = slow_plant(300)
    short = {"length": 8, "kernel": "tc"}
    plain = fitted_of(quietly(bn.MISO(data, **NAMES, **short, trend="none").fit))
    with_poles = {"settings": {"module_poles": True}, "trend": "random-walk"}
    rival = quietly(bn.MISO(data, **NAMES, **short, **with_poles).fit)
    shape = OtherShape(fitted_of(rival).equation, fitted_of(rival).point, weight=1.0)
    mixed = as_result(replace(plain, other_shapes=(shape,)))

    found, expected = (quietly(fit.forecast, data, 30) for fit in (mixed, rival))
    width = (expected["upper"] - expected["lower"]).mean()
    assert_allclose(found[["lower", "upper"]], expected[["lower", "upper"]], atol=0.2 * width)
