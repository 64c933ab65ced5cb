"""Inputs that are not linear: the warning, and a static curve as a part of the model."""

import json

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline
from scipy.io import loadmat
from scipy.signal import lfilter

import bayes_netid as bn
from bayes_netid.cli import main
from bayes_netid.core.likelihood.evidence import Evidence
from bayes_netid.core.parts.curve import N_WEIGHTS, Curve, knots_for
from bayes_netid.support import compat
from benchmarks import free_runs
from benchmarks.common import goodness, quietly
from benchmarks.curves import LINEAR, SHAPES, compared, false_alarm, is_warned, plant
from tests.systems import PAPER, assert_same, gradient, rarely

QUIET = {"progressbar": False}
SIGNALS = {"output": "y", "inputs": ["u", "d"]}


def valve(n=500, seed=0, noise=0.02):
    """y = 20 + 3 (u / 100)² behind one lag, with a second, linear input."""
    rng = np.random.default_rng(seed)
    u = np.repeat(np.append([0, 100], rng.uniform(0, 100, n)), 10)[:n]
    d = rng.standard_normal(n)
    y = lfilter([0, 0.6], [1, -0.8], (u / 100) ** 2) + lfilter([0, 0.1], [1, -0.6], d)
    return pd.DataFrame({"y": 20 + y + noise * rng.standard_normal(n), "u": u, "d": d})


@pytest.fixture(scope="module")
def miso():
    return bn.MISO(valve(), **SIGNALS, target="u", nb=1, nf=1, nonlinear=["u"])


@pytest.fixture(scope="module")
def fit(miso):
    return miso.fit()


def test_a_curve_is_a_natural_spline_that_goes_on_as_a_line():
    rng = np.random.default_rng(0)
    curve = Curve(0, tuple(knots_for(rng.gamma(1, 5, 100)).tolist()))
    knots, weights = np.array(curve.knots), rng.standard_normal(N_WEIGHTS)
    spline = CubicSpline(knots, curve.at(knots, weights), bc_type="natural")
    inside = np.linspace(knots[0], knots[-1], 200)
    assert_allclose(curve.at(inside, weights), spline(inside), atol=1e-10)
    assert_allclose(inside + weights @ curve.bends(inside), spline(inside), atol=1e-10)
    for end, step in ((knots[0], -300), (knots[-1], 300)):
        assert curve.at(np.array(end + step), weights) == pytest.approx(end + step * spline(end, 1))
        assert curve.slope(end + step, weights) == pytest.approx(spline(end, 1))


@pytest.mark.parametrize(
    "model",
    [
        {"nonlinear": ["u", "d"]},
        {"target": "u", "nb": 2, "nf": 1, "nonlinear": ["u", "d"], "delay": {"u": 2, "d": 0}},
        {"target": "u", "nb": 1, "nf": 1, "nonlinear": ["u"], "length": 5, **PAPER},
        {"target": "d", "process": bn.Process(1), "nonlinear": ["u", "d"], "at_rest": True},
        {"target": "u", "nb": 1, "nf": 1, "nonlinear": ["u", "d"], "rare": True},
    ],
)
def test_the_evidence_is_that_of_the_bent_inputs_and_has_its_gradient(model):
    data, model = valve(300), dict(model)
    problem = bn.MISO(rarely(data) if model.pop("rare", 0) else data, **SIGNALS, **model)
    problem = problem._analysis.stated.problem.with_modules(length=5)
    point = problem.usual + 0.2 * np.random.default_rng(0).standard_normal(len(problem.usual))
    at, parts = Evidence(problem, 0)(point), problem.split(point)
    linear = problem.behind_curves(parts.curves)
    plain = Evidence(linear, 0)(linear.join(**parts._asdict())).value
    assert at.value == pytest.approx(plain - parts.curves @ parts.curves / 2)
    numeric = gradient(lambda x: Evidence(problem, 0, slopes=False)(x).value, point, 1e-5)
    assert_allclose(at.gradient, numeric, 1e-4, 1e-4)


def test_the_warning_names_the_cure_and_the_cure_works(fit):
    with pytest.warns(bn.IdentificationWarning, match=r"not linear.*nonlinear=\['u'\]"):
        linear = bn.MISO(valve(), **SIGNALS, target="u", nb=1, nf=1).fit()
    assert fit.notes == ()
    assert fit.log_evidence > linear.log_evidence + 100
    assert_allclose([fit.static_gain(), *fit.poles], [0.03, 0.8], 0.02)
    band = fit.curve(prob=0.999)
    truth = band.index**2 / 100
    assert ((band["lower"] < truth + 1e-9) & (truth - 1e-9 < band["upper"])).all()
    assert (band["upper"] - band["lower"]).max() < 4
    assert fit.to_control(operating_point=25).dcgain() == pytest.approx(0.015, rel=0.1)
    assert fit.to_control(continuous=True, operating_point=75).dcgain() == pytest.approx(0.045, 0.1)
    assert "mean slope" in fit.summary()
    assert_allclose(bn.plots.curve(fit).lines[-1].get_ydata(), band["estimate"])


def test_new_data_pass_through_the_curve(fit, tmp_path):
    new, clean = valve(seed=1), valve(seed=1, noise=0)["y"].to_numpy()
    fit.save(tmp_path / "fit.nc")
    for result in (fit, bn.load(tmp_path / "fit.nc")):
        assert goodness(clean[50:], result.simulate(new).to_numpy()[50:]) > 0.985
        assert (result.predict(new) - new["y"])[50:].std() < 0.023
        band = result.forecast(new, 100)
        assert ((band["lower"] < new["y"][-100:]) & (new["y"][-100:] < band["upper"])).mean() > 0.8
        assert result.validate(new).ok
        assert_same(result.curve(), fit.curve())
    with pytest.warns(bn.IdentificationWarning, match="'u' reaches 150, outside the range"):
        run = fit.simulate(new.assign(u=150.0, d=0.0))
    assert run.iloc[-1] == pytest.approx(
        23 + 50 * fit.to_control(operating_point=100).dcgain(), 0.01
    )
    restated = bn.MISO(valve(), **SIGNALS, target="u", **fit.structure).fit()
    assert_allclose(restated.curve()["estimate"], fit.curve()["estimate"], atol=0.05)


@pytest.mark.parametrize("noise", [0, 0.01])
def test_a_short_test_at_four_levels_from_rest(noise):
    u = np.repeat([20.0, 40, 80, 60], 30)[25:]
    y = 5 + lfilter([0, 0, 0.2], [1, -0.8], np.sqrt(u) - np.sqrt(20))
    data = {"u": u, "y": y + noise * np.random.default_rng(0).standard_normal(len(u))}
    model = {"output": "y", "inputs": ["u"], "target": "u", "process": bn.Process(1)}
    result = bn.MISO(data, **model, nonlinear=["u"]).fit()
    levels = np.array([20, 40, 60, 80])
    steady = result.static_gain() * (result.curve(values=levels)["estimate"] - 20)
    assert_allclose(steady, np.sqrt(levels) - np.sqrt(20), atol=2 * noise + 2e-3)
    widths = result.curve(values=[40, 50]).eval("upper - lower")
    assert widths[50] > 2 * widths[40]


def test_units_gaps_experiments_and_a_rare_output(fit):
    data = valve(1200, seed=2)
    holes = data.mask(np.random.default_rng(0).random(data.shape) < 0.03)
    for record in ([data[:500], data[600:]], holes, rarely(data)):
        result = quietly(bn.MISO(record, **SIGNALS, nonlinear=["u"]).fit, **QUIET)
        assert result.curve(values=50)["estimate"].item() == pytest.approx(25, abs=2)
    other = valve().assign(u=lambda t: 1e3 + t["u"] * 1e-3, y=lambda t: 1e6 * t["y"])
    scaled = bn.MISO(other, **SIGNALS, target="u", nb=1, nf=1, nonlinear="u").fit()
    assert_allclose((scaled.curve().to_numpy() - 1e3) * 1e3, fit.curve(), atol=0.02)


@pytest.mark.statistical
def test_the_posterior_agrees_with_the_fit(miso, fit):
    posterior = quietly(miso.sample, 200, chains=2, cores=1, seed=0, **QUIET)
    bands = [result.curve().iloc[5:-5] for result in (fit, posterior)]
    widths = [band["upper"] - band["lower"] for band in bands]
    assert (abs(bands[0]["estimate"] - bands[1]["estimate"]) < widths[0] / 4).all()
    assert 0.8 < (widths[0] / widths[1]).median() < 1.25
    assert bn.compare(fit, posterior)["shift"].abs().max() < 0.6


def test_the_pymc_model_has_the_evidence_of_the_fit(miso, fit):
    model, draws = miso.to_pymc(marginalize=True), fit.idata["posterior"]
    with compat.interpreted():
        outputs = [
            model["evidence"] + pm.logp(model["curve_weights"], model["curve_weights"]).sum()
        ]
        function = pm.compile(model.free_RVs, outputs)
    differences = []
    for k in (0, 99):
        values = {name: v.to_numpy()[0, k] for name, v in draws.items()}
        parameters = bn.Parameters(**{v.name: values[v.name] for v in model.free_RVs})
        own = function(*(values[v.name] for v in model.free_RVs))[0]
        differences.append(own - miso.log_evidence(parameters))
    assert differences[0] == pytest.approx(differences[1], abs=1e-6)


def test_a_plant_a_network_and_the_command(tmp_path, capsys):
    data = valve().assign(z=lambda t: lfilter([0, 0.5], [1, -0.5], t["d"]))
    data["z"] += 0.05 * np.random.default_rng(1).standard_normal(len(data))
    plant = bn.MIMO(
        data, outputs=["y", "z"], inputs=["u", "d"], nonlinear=["u"], absent=[("u", "z")]
    )
    result = plant.fit(**QUIET)
    assert result["u", "y"].curve(values=50)["estimate"].item() == pytest.approx(25, abs=1)
    at = {"u": 75, "d": 0}
    systems = [result.to_control(operating_point=at), *result.draw_plants(2, operating_point=at)]
    assert_allclose([system.dcgain()[0, 0] for system in systems], 0.045, 0.15)
    assert result.operating_point(at)["y"] == pytest.approx(20 + 3 * 0.75**2, abs=0.03)

    network = bn.Network.from_edges([("u", "y"), ("d", "y"), ("d", "z")])
    fits = network.fit(data, nb=1, nf=1, nonlinear=["u"], n_jobs=1, **QUIET)
    with pytest.warns(bn.IdentificationWarning, match="curve of u -> y becomes its mean slope"):
        fits.to_network()

    data.to_csv(file := str(tmp_path / "run.csv"), index=False)
    assert (
        main(["fit", file, "--output", "y", "--inputs", "u", "d", "--nonlinear", "u", "--json"])
        == 0
    )
    assert json.loads(capsys.readouterr().out)["curves"]["u"]["estimate"][50] == pytest.approx(
        25, abs=1
    )


def test_the_other_methods_keep_the_curve(miso, fit):
    assert_allclose(miso.fit(start=fit.parameters, tol=1e-4).theta, fit.theta, 1e-3)
    assert miso.log_evidence(fit.parameters) == pytest.approx(fit.log_evidence)
    assert miso.rank(nf=[0, 1, 2], **QUIET)["nf"][0] == 1
    assert "curve_weights" in miso.sample_prior(5, seed=0)["prior"]
    wide = {"noise_variance": pm.HalfNormal.dist(1)}
    assert_allclose(miso.fit(priors=wide).curve()["estimate"], fit.curve()["estimate"], atol=0.05)


def test_what_cannot_be_is_refused(miso, fit):
    with pytest.raises(ValueError, match="'u' has only two levels"):
        bn.MISO(valve().assign(u=lambda t: 1.0 * (t["u"] > 50)), **SIGNALS, nonlinear=["u"])
    with pytest.raises(ValueError, match="one of the inputs"):
        bn.MISO(valve(), **SIGNALS, nonlinear=["y"])
    with pytest.raises(TypeError, match="must list names"):
        bn.MISO(valve(), **SIGNALS, nonlinear=True)
    with pytest.raises(ValueError, match="Only 'u' has one"):
        fit.curve("d")
    with pytest.raises(ValueError, match="no step for a curve"):
        miso.fit("em")
    with pytest.raises(ValueError, match="cannot be replaced"):
        miso.fit(priors={"curve_weights": pm.Normal.dist()})


def test_a_spring_that_hardens_is_not_blamed_on_the_input():
    u, e = np.random.default_rng(0).standard_normal((2, 2000))
    y = np.zeros(2000)
    for t in range(2, 2000):
        y[t] = 1.5 * y[t - 1] - 0.8 * y[t - 2] - 0.1 * y[t - 1] ** 3 + 0.2 * u[t - 1]
    with pytest.warns(bn.IdentificationWarning, match="No curve.*linear approximation"):
        bn.MISO({"u": u, "y": y + 0.002 * e}, output="y", inputs=["u"]).fit()


@pytest.mark.statistical
def test_random_plants():
    kinds = list(SHAPES)[:4] * 2
    table = pd.DataFrame([quietly(compared, kind, 500 + k) for k, kind in enumerate(kinds)])
    linear = [quietly(plant(kind, 500 + k).fit) for k, kind in enumerate(4 * kinds)]
    assert np.mean(["nonlinear=['u']" in " ".join(fit.notes) for fit in linear]) >= 7 / 8
    assert not table["still warned"].any()
    assert table["curve loses"].mean() < 1
    assert table["curve covered"].mean() > 0.8
    alarms = [
        quietly(false_alarm, kind, seed)["warned"] for kind in LINEAR for seed in range(500, 508)
    ]
    assert sum(alarms) <= 1


@pytest.mark.statistical
def test_recordings(recordings):
    circuit = loadmat(recordings / "silverbox" / "SNLS80mV.mat")
    silverbox = {name: circuit[name][0, 40_650:60_000] for name in ("V1", "V2")}
    assert is_warned(quietly(bn.MISO(silverbox, output="V2", inputs=["V1"]).fit, **QUIET))
    data, output, inputs, n, _ = exchanger = free_runs.recordings()["exchanger"]
    result = quietly(bn.MISO(data[:n], output=output, inputs=inputs, nonlinear=inputs).fit, **QUIET)
    assert exchanger.score(quietly(result.simulate, data).to_numpy()) >= 66
