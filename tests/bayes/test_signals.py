"""The user's own expressions in the place of an equation's signals."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import bayes_netid as bn
from bayes_netid.core.likelihood.by_signals import evidence_by_signals
from bayes_netid.core.likelihood.evidence import Evidence
from bayes_netid.support import compat
from benchmarks.common import goodness, quietly
from tests.systems import PAPER, RaveledDensity, gradient, rarely, stated, two_inputs

DATA = two_inputs(n=200)
GAPPY = DATA.drop(range(80, 120)).reindex(DATA.index)
MODELS = {
    "no target": (DATA, {"output": "y", "inputs": ["x", "w"]}, None),
    "output error": (DATA, stated(delay={"x": 3, "w": 0}), [1, 0.5, -0.7]),
    "equation error": (DATA, stated(length=6, **PAPER), [1, 0.5, -0.7]),
    "unstable": (DATA, stated(), [1, 0.5, -1.2]),
    "unstable, equation error": (DATA, stated(form="equation-error"), [1, 0.5, -1.2]),
    "gaps and a gain": (GAPPY, stated(gain={"w": 4}, trend="linear"), [1, 0.5, -0.7]),
    "process at rest": (DATA, stated(None, None, process=bn.Process(1), at_rest=True), [1, 1, 0.9]),
    "rare output": ([rarely(DATA), rarely(DATA[50:])], stated(), [1, 0.5, -0.7]),
    "shared pole": (DATA, stated(settings={"noise": "white", "shared_pole": True}), [1, 0.5, -0.7]),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_gradient_by_each_signal(name):
    data, model, theta = MODELS[name]
    problem = bn.MISO(data, **model)._analysis.stated.problem.with_modules(length=6)
    rng, point = np.random.default_rng(0), problem.usual.copy()
    point[: problem.n_theta] = theta or []
    found = evidence_by_signals(Evidence(problem, 0, keeps_rows=True)(point))
    for k, row in enumerate(found):
        moves = np.zeros((4, *found.shape))
        moves[0, k], moves[1, k, 0], moves[2, k, -1] = rng.standard_normal(len(row)), 1, 1
        moves[3, k, problem.readings[0][3]] = 1

        def value(sizes, moves=moves):
            return Evidence(problem.with_changes(np.tensordot(sizes, moves, 1)), 0)(point).value

        assert_allclose(moves[:, k] @ row, gradient(value, np.zeros(4), 1e-4), 1e-5, 1e-5)


@pytest.mark.parametrize("marginalize", [True, False])
def test_a_model_with_a_scan_and_a_term_has_its_gradient(marginalize):
    data = two_inputs(n=60)
    data.loc[20, "y"] = np.nan
    miso = bn.MISO(data, **stated(length=4, kernel="tc", at_rest=False, trend="none"))
    with pm.Model() as model:
        memory, size = pm.Beta("memory", 2, 2), pm.Normal("size")
        store = pytensor.scan(
            lambda x, before, memory: pt.tanh(x + memory * before),
            sequences=pt.as_tensor(data["w"].to_numpy()),
            outputs_info=pt.zeros((), "float64"),
            non_sequences=memory,
            return_updates=False,
        )
        less = data["y"].to_numpy() - size * np.sin(np.arange(60))
        quietly(miso.to_pymc, marginalize, name="eq", signals={"w": store, "y": less})
    density = RaveledDensity(model)
    point = density.start + 0.1 * np.random.default_rng(0).standard_normal(len(density.start))
    assert_allclose(density.slopes(point), gradient(density.value, point), 1e-4, 1e-4)


@pytest.mark.parametrize("at_rest", [True, False])
def test_an_expression_is_the_same_as_a_column_that_holds_it(at_rest):
    model = stated(delay=1, length=6, kernel="tc", at_rest=at_rest, trend="none")
    other = DATA.assign(x=DATA["x"][::-1].to_numpy() + 7, y=np.roll(DATA["y"], 5) - 3)
    signals = {name: other[name] for name in ("x", "y")}
    parameters = quietly(bn.MISO(DATA, **model).fit).parameters
    found = bn.MISO(DATA, **model).to_pymc(True, signals=signals)
    with compat.interpreted():
        value = found["evidence"].eval({v: getattr(parameters, v.name) for v in found.free_RVs})
    assert value == pytest.approx(bn.MISO(other, **model).log_evidence(parameters))


def saturated(seed, n=240):
    rng = np.random.default_rng(seed)
    u, wave = np.repeat(rng.uniform(0, 10, n), 6)[:n], np.sin(2 * np.pi * np.arange(n) / 24)
    clean = lfilter([0, 0.6], [1, -0.7], np.minimum(u, 6))
    y = clean + 0.5 * wave + lfilter([0.05], [1, -0.9], rng.standard_normal(n))
    return pd.DataFrame({"y": y, "u": u}), wave, clean


@pytest.mark.statistical
def test_an_unknown_saturation_and_a_seasonal_term(tmp_path):
    data, wave, _ = saturated(0)
    stating = {"output": "y", "inputs": ["u"], "target": "u", "nb": 1, "nf": 1, "length": 8}
    miso = bn.MISO(data, **stating, kernel="tc", at_rest=False, trend="none")
    with pm.Model(), compat.quiet():
        limit, size = pm.Uniform("limit", 2, 9), pm.Normal("size")
        signals = {
            "u": pt.minimum(data["u"].to_numpy(), limit),
            "y": data["y"].to_numpy() - size * wave,
        }
        miso.to_pymc(True, name="plant", signals=signals)
        options = {"progressbar": False, "compute_convergence_checks": False}
        options |= {
            "initvals": {"limit": 6.2, "size": 0.4},
            "init": "adapt_diag",
            "nuts_sampler": "pymc",
        }
        trace = pm.sample(100, tune=120, chains=1, random_seed=0, max_treedepth=4, **options)
    posterior = quietly(miso.posterior, trace, "plant")
    draws = posterior.idata["posterior"]
    assert_allclose([draws["limit"].mean(), draws["size"].mean()], [6, 0.5], atol=0.1)
    assert posterior.static_gain() == pytest.approx(2, rel=0.03)
    assert not any("not linear" in note for note in posterior.notes)
    assert posterior.validate().simulation_fit > 0.95

    new, _, clean = saturated(1)
    values = {"u": np.minimum(new["u"].to_numpy(), draws["limit"].to_numpy()[..., None])}
    posterior.save(tmp_path / "posterior.nc")
    for result in (posterior, bn.load(tmp_path / "posterior.nc")):
        with pytest.raises(ValueError, match="expression of yours in the place of 'u'"):
            result.simulate(new)
        assert goodness(clean[30:], result.simulate(new, signals=values).to_numpy()[30:]) > 0.9
    values["y"] = new["y"].to_numpy() - draws["size"].to_numpy()[..., None] * wave
    band, truth = (
        posterior.forecast(new, 40, signals=values, prob=0.99),
        (new["y"] - wave / 2)[-40:],
    )
    assert ((band["lower"] < truth) & (truth < band["upper"])).mean() > 0.9
    uncertain = values | {"u": values["u"] + np.linspace(-1, 1, 100)[:, None] * (new.index >= 200)}
    wide = posterior.forecast(new, 40, signals=uncertain, prob=0.99)
    assert (wide["upper"] - wide["lower"]).iloc[-1] > 3.5
    with pytest.raises(ValueError, match="whole trace is needed"):
        miso.posterior(compat.groups_of(trace)["posterior"], "plant")


def test_what_cannot_work_is_refused():
    miso, x = bn.MISO(DATA, **stated()), DATA["x"].to_numpy()
    with pm.Model():
        gain = pm.Normal("gain", 1)
        for signals, message in [
            ({"z": gain * x}, "A name in signals"),
            ({"x": gain * x[1:]}, "has 199 rows, and the data have 200"),
            ({"x": gain}, "must be a vector"),
            ({"x": pt.log(gain * x)}, "not finite in row"),
        ]:
            with pytest.raises(ValueError, match=message):
                miso.to_pymc(name="eq", signals=signals)
        with pytest.raises(ValueError, match="give it a name"):
            miso.to_pymc(signals={"x": gain * x})
        with pytest.raises(TypeError, match=r"to_pymc\(signals="):
            bn.MISO({**DATA, "x": gain * x}, **stated())
        miso.to_pymc(name="eq", signals={"x": gain * x})
        with pytest.raises(ValueError, match="no step for a curve or for an expression"):
            bn.EMStep()
    with pytest.raises(ValueError, match="had no expression for 'x'"):
        miso.fit().simulate(DATA, signals={"x": x})


def test_an_expression_among_the_data_is_pointed_to_signals():
    with pm.Model(), pytest.raises(TypeError, match="hand the expression to to_pymc"):
        bn.MISO({"u": pm.Data("u", np.ones(50)), "y": np.ones(50)}, output="y", inputs=["u"])
