"""Known gains and integrators."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pymc.model.transform.conditioning import remove_value_transforms
from scipy.signal import cont2discrete, lfilter
from scipy.stats import multivariate_normal, norm

import bayes_netid as bn
from bayes_netid.core.likelihood.evidence import Evidence
from bayes_netid.support import compat
from benchmarks.common import quietly
from tests import dense
from tests.systems import RaveledDensity, gradient

HOUSE = {"output": "y", "inputs": ["q", "out"], "target": "q"}
AT_REST = {"transient": False, "offset": False, "delay": 1, "kernel": "tc"}


def house(seed=0, n=500):
    """The heater's gain is 2, and that of the outdoors 1. Neither input stays put for long."""
    rng = np.random.default_rng(seed)
    q, out, e = lfilter([1], [1, -0.6], rng.standard_normal((3, n)))
    y = lfilter([0, 0.2], [1, -0.9], q) + lfilter([0, 0.15], [1, -0.85], 3 * out) + 0.15 * e
    return {"y": y, "q": q, "out": 3 * out}


def servo(noise=0.02):
    """An integrator of slope 0.25 behind a lag whose sampled pole is 0.8."""
    rng = np.random.default_rng(0)
    u = lfilter([1], [1, -0.7], rng.standard_normal(600))
    b, f, _ = cont2discrete(([0.25], [-1 / np.log(0.8), 1, 0]), 1)
    y = lfilter(b[0], f, u)
    return {"u": 5 + u, "y": y + noise * rng.standard_normal(600)}


@pytest.mark.parametrize(
    "model",
    [{}, {"nb": 1, "nf": 1}, {"process": bn.Process(1)}, {"target": None}, {"focus": "simulation"}],
    ids=str,
)
@pytest.mark.usefixtures("few_draws")
def test_known_gains_hold_in_every_draw(model, tmp_path):
    gains = {"q": 2.0, "out": 1.0}
    quietly(bn.MISO(house(), **HOUSE | model, gain=gains).fit).save(tmp_path / "fit.nc")
    result = bn.load(tmp_path / "fit.nc")
    assert not any("contradict" in note for note in result.notes)
    assert result.structure["gain"] == gains
    for name, gain in gains.items():
        assert result.static_gain(name) == pytest.approx(gain, rel=1e-9)
        assert_allclose(result.derived(name)["static_gain"], gain, rtol=1e-8)
    assert_allclose(result.step_response(12, "out")[-1], 1 - 0.85**11, atol=0.05)


def test_a_known_gain_sharpens_the_rest():
    free, held = (bn.MISO(house(), **HOUSE, nb=1, nf=1, gain=g).fit() for g in (None, 2))
    ratios = held.table()["sd"] / free.table()["sd"]
    assert ratios["f1"] < 0.7
    assert ratios["b1"] < 1.01  # the first response hardly feels the static gain
    assert (np.abs(held.theta - [0.2, -0.9]) < 3 * held.table()["sd"][:2]).all()


def test_the_evidence_under_a_known_gain_is_a_dense_conditional():
    data = house(n=100)
    eta = {
        "theta": [0.2, -0.9],
        "kernel_scale": [0.3, 0.1],
        "kernel_decay": [0.5, 0.7],
        "noise_variance": 0.05,
    }
    miso = bn.MISO(data, **HOUSE, **AT_REST, nb=1, nf=1, length=8, gain={"out": 1})
    u, w = dense.regression(data["y"], data["q"], [data["out"]], np.array(eta["theta"]), 1, 8, True)
    k = dense.prior(8, eta["kernel_scale"], eta["kernel_decay"])
    mean, covariance = dense.conditional(u, w, k, 0.05)
    equation = miso._analysis.stated
    unit = equation.units.filters[1]  # the gain's density is in units of the signals' spreads
    observed = norm(mean.sum() / unit, covariance.sum() ** 0.5 / unit).logpdf(1 / unit)
    expected = dense.log_evidence(u, w, k, 0.05) + observed
    assert miso.log_evidence(bn.Parameters(**eta)) == pytest.approx(expected, abs=1e-6)

    point = equation.to_point(bn.Parameters(**eta))
    evidence = Evidence(equation.problem, 0)
    slopes = gradient(lambda x: evidence(x).value, point)
    assert_allclose(evidence(point).gradient, slopes, rtol=1e-4, atol=1e-4)

    # The latent model's density, less that of its free direction, gives the same by Bayes' rule.
    model = remove_value_transforms(miso.to_pymc())
    (response,) = model.replace_rvs_by_values([model["impulse_response"]])
    terms = model.logp([model["output"], model["known_gains"]])
    with compat.interpreted():
        function = model.compile_fn([response, terms], inputs=model.value_vars)
    white = np.random.default_rng(0).standard_normal((2, 8))
    m, density = function({n: np.array(v) for n, v in eta.items()} | {"white_response": white})
    m = m.ravel()
    assert m.sum() == pytest.approx(1)
    prior = norm(0, k.sum() ** 0.5 / unit).logpdf(1 / unit)
    assert density == pytest.approx(multivariate_normal(w @ m, 0.05).logpdf(u) + prior)


@pytest.mark.parametrize("marginalize", [False, True])
def test_the_models_gradient_under_known_gains(marginalize):
    miso = bn.MISO(house(n=100), **HOUSE, nb=2, nf=1, length=4, gain={"q": 2, "out": 1})
    density = RaveledDensity(miso.to_pymc(marginalize))
    point = density.start + 0.1
    assert_allclose(density.slopes(point), gradient(density.value, point), rtol=1e-4, atol=1e-3)


@pytest.mark.statistical
def test_the_posterior_holds_the_gains_too():
    miso = bn.MISO(house(), **HOUSE, process=bn.Process(1), gain={"q": 2, "out": 1})
    posterior = quietly(miso.sample, 300, chains=2, seed=0, progressbar=False)
    assert not any("R-hat cannot" in note for note in posterior.notes)
    assert_allclose(posterior.derived("out")["static_gain"], 1, rtol=1e-8)
    table = bn.compare(miso.fit(), posterior)
    assert table.loc["gain", ["eb", "mean", "eb_sd", "sd"]].tolist() == pytest.approx([2, 2, 0, 0])
    assert table["shift"].abs().max() < 1.5
    drawn = [axis.get_xlabel() for axis in bn.plots.marginals(miso.fit(), posterior)]
    assert drawn[:2] == ["time_constant", "dead_time"]
    assert not any("gain" in label for label in drawn)


@pytest.mark.parametrize(
    ("model", "found"),
    [
        ({"nb": 1, "nf": 1, "gain": 1}, "'q': [12]"),
        ({"process": bn.Process(1), "gain": 4}, "'q': [12]"),
        ({"nb": 1, "nf": 1, "gain": {"out": -1}}, "'out': [01]"),
    ],
    ids=str,
)
def test_a_wrong_gain_is_honoured_and_named(model, found):
    with pytest.warns(bn.IdentificationWarning) as caught:
        bn.MISO(house(), **HOUSE, **model).fit()
    assert re.search(f"contradict gain=.*: {{{found}", str(caught[0].message))


@pytest.mark.parametrize("model", [{}, {"nb": 2, "nf": 2}, {"process": bn.Process(1)}], ids=str)
@pytest.mark.parametrize("noise", [1e-5, 0.02])
@pytest.mark.usefixtures("few_draws")
def test_an_integrator_is_exact(model, noise):
    miso = bn.MISO(servo(noise), output="y", inputs=["u"], target="u", integrator=True, **model)
    result = quietly(miso.fit)
    assert_allclose(result.poles[:2], [1, 0.8], atol=0.005)
    assert_allclose(result.derived()["poles"][..., 0], 1, atol=1e-9)
    assert result.static_gain() == np.inf
    assert np.diff(result.step_response(100))[-1] == pytest.approx(0.25, rel=0.02)
    assert "unstable" not in result.summary()
    slowest = result.characteristics().filter(like="time constant", axis=0)["estimate"].iloc[0]
    assert slowest == pytest.approx(4.5, abs=0.2)


@pytest.mark.parametrize("model", [{"nb": 1, "nf": 1}, {"process": bn.Process(0)}], ids=str)
def test_a_wrongly_stated_integrator_is_named(model):
    notes = quietly(bn.MISO(house(), **HOUSE, **model, integrator=True).fit).notes
    assert "contradict integrator=True" in notes[0]


@pytest.mark.statistical
def test_the_posterior_of_an_integrator_stepped_in_the_first_row_agrees_with_the_fit():
    rng = np.random.default_rng(4)
    u = np.repeat([-0.5, 0.5, -0.5, 1.5, 0.5, -1.5, -0.5, 1, 0, -0.5], 30)
    y = lfilter([0, 0, 0, 0.009, 0.009], np.poly([1, 0.82]), u) + 0.05 * rng.standard_normal(300)
    model = {"output": "y", "inputs": ["u"], "target": "u", "process": bn.Process(1)}
    miso = bn.MISO({"u": u, "y": y}, **model, integrator=True)
    posterior = quietly(miso.sample, 300, chains=2, cores=1, seed=0, progressbar=False)
    table = bn.compare(miso.fit(), posterior)
    assert table["shift"].abs().max() < 0.6
    assert table.loc["gain", "width_ratio"] == pytest.approx(1, abs=0.3)
