"""Plants of several outputs: their statement, their result and its use on data."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import bayes_netid as bn
from bayes_netid.cli import main
from bayes_netid.support import compat
from benchmarks.common import quietly
from benchmarks.whole_plant import HELD_OUT, covered, random_plant
from tests.systems import assert_same

SIGNALS = {"outputs": ["y1", "y2"], "inputs": ["u1", "u2"]}
QUIET = {"progressbar": False}
PLANT = random_plant(0, n=600)
DATA, GAINS = PLANT.data[:-HELD_OUT], PLANT.thetas[..., 0]


@pytest.fixture(scope="module")
def plain():
    return PLANT.mimo().fit(**QUIET)


@pytest.fixture(scope="module")
def process():
    return PLANT.mimo(process=bn.Process(1)).fit(**QUIET)


@pytest.fixture(scope="module")
def mixed():
    """One module of each kind: a process, a non-parametric one, an absent one and polynomials."""
    data = DATA.assign(y2=lfilter([0, 0, 0.3], [1, -0.8], DATA["u2"] - 5))
    data["y2"] += 0.05 * np.random.default_rng(0).standard_normal(len(data))
    forms = {"process": {("u1", "y1"): bn.Process(1)}, "nf": {"y2": 1}, "nb": {"y2": 1}}
    return bn.MIMO(data, **SIGNALS, **forms, delay={("u2", "y2"): 2}, absent=[("u1", "y2")])


def test_each_output_is_the_miso_that_a_user_would_state(plain, process):
    for y in SIGNALS["outputs"]:
        alone = bn.MISO(DATA, output=y, inputs=SIGNALS["inputs"]).fit()
        for u in SIGNALS["inputs"]:
            assert_same(plain.static_gain().loc[y, u], alone.static_gain(u))
            assert_same(plain[u, y].static_gain(), alone.static_gain(u))
            assert_same(plain[u, y].step_band(20), alone.step_band(20, u))
        assert_same(plain.simulate(PLANT.data)[y], alone.simulate(PLANT.data))
        assert_same(plain.predict()[y], alone.predict())
        assert_same(plain.forecast(PLANT.data, 10)[y], alone.forecast(PLANT.data, 10))
        assert_same(plain.validate()[y].tests, alone.validate().tests)
    alone = bn.MISO(DATA, output="y1", inputs=["u1", "u2"], target="u2", process=bn.Process(1))
    assert_same(process["u2", "y1"].theta, alone.fit().theta)


@pytest.mark.parametrize("name", ["plain", "process"])
def test_the_gains_and_the_relative_gains(name, request):
    result = request.getfixturevalue(name)
    gains, table = result.static_gain(), result.table(0.999)
    assert (list(gains.index), list(gains.columns)) == (["y1", "y2"], ["u1", "u2"])
    (a, b), (c, d) = gains.to_numpy()
    own = a * d / (a * d - b * c)
    assert_allclose(result.relative_gain(), [[own, 1 - own], [1 - own, own]])
    truths = {"static_gain": GAINS, "relative_gain": GAINS * np.linalg.inv(GAINS).T}
    for quantity, truth in truths.items():
        limits = table.loc[quantity]
        assert (limits["lower"] < truth.T.ravel()).all()
        assert (truth.T.ravel() < limits["upper"]).all()
    assert result.notes == ()


def test_separately_fitted_gains_keep_their_dependence(plain, process):
    """The inputs are correlated, so what one gain has too much another has too little."""
    found = [
        np.corrcoef(r.idata["posterior"]["static_gain"].to_numpy().reshape(-1, 4).T)
        for r in (plain, process)
    ]
    assert max(found[0][0, 1], found[0][2, 3]) < -0.3
    assert_allclose(found[1], found[0], atol=0.2)
    assert np.abs(found[0][:2, 2:]).max() < 0.06
    draws = process.idata["posterior"]
    own = draws["theta"].sel(parameter="u2 → y1: gain")
    assert_allclose(draws["static_gain"].sel(input="u2", output="y1"), own)


@pytest.mark.statistical
def test_bands_of_random_plants_hold_the_truth():
    shares = pd.DataFrame([quietly(covered, None, seed) for seed in range(200, 232, 2)]).mean()
    assert shares[["gains", "forecasts", "drawn plants"]].min() > 0.75


def test_relative_gains_do_not_depend_on_units_and_allow_any_shape(plain):
    other = DATA * [1e-8, 1e7, 1e5, 1e-6]
    assert_allclose(
        bn.MIMO(other, **SIGNALS).fit(**QUIET).relative_gain(), plain.relative_gain(), 1e-3
    )
    row = bn.MIMO(DATA, outputs="y1", inputs=["u1", "u2"]).fit(**QUIET)
    squares = row.static_gain() ** 2
    assert_allclose(row.relative_gain(), squares / squares.to_numpy().sum())


def test_a_doubtful_pairing_is_said():
    noise = 0.05 * np.random.default_rng(1).standard_normal((len(DATA), 2))
    twins = DATA.assign(y1=(y := lfilter([0, 0.2], [1, -0.8], DATA["u1"] + DATA["u2"] - 10)), y2=y)
    twins[["y1", "y2"]] += noise
    assert "determinant the other sign" in quietly(bn.MIMO(twins, **SIGNALS).fit, **QUIET).summary()


@pytest.mark.usefixtures("few_draws")
def test_modules_of_every_kind_together(mixed):
    result = mixed.fit(**QUIET)
    assert list(result) == [("u1", "y1"), ("u2", "y1"), ("u2", "y2")]
    assert [len(module.theta) for module in result.values()] == [3, 0, 2]
    assert_allclose(result["u2", "y2"].theta, [0.3, -0.8], atol=0.01)
    assert result.static_gain().loc["y2", "u1"] == 0
    assert_allclose(result.relative_gain(), np.eye(2), atol=1e-12)
    assert all(word in result.summary() for word in ("absent", "exp(", "non-parametric", "q⁻²"))
    assert "Process(poles=1)" in repr(mixed)
    with pytest.raises(KeyError, match="is absent"):
        result["u1", "y2"]
    with pytest.raises(KeyError, match="input first"):
        result["y1", "u1"]


def test_a_wrong_module_fails_its_own_test():
    wrong = {"nb": {("u2", "y1"): 1}, "nf": {("u2", "y1"): 0}, "process": {"u1": bn.Process(1)}}
    result = quietly(bn.MIMO(DATA, outputs=["y1"], inputs=["u1", "u2"], **wrong).fit, **QUIET)
    assert [note.partition(":")[0] for note in result.notes[:1]] == ["u2 → y1"]
    validation = result.validate()
    assert not validation.ok
    assert validation["y1"].tests["passed"].to_dict() == {"y1": True, "u1": True, "u2": False}


def test_keywords_are_shared_out():
    stated = {
        "gain": {("u1", "y1"): 1.5},
        "delay": {"u2": 2, ("u2", "y2"): 3, "y1": {"u1": 4}},
        "trend": {"y2": "linear"},
        "kernel": "dc",
        "at_rest": {"y1": False},
        "sensor_noise": {"y2": 0.001},
        "dt": 2,
    }
    result = quietly(bn.MIMO(DATA, **SIGNALS, **stated).fit, **QUIET)
    first, second = (result["u1", y].structure for y in SIGNALS["outputs"])
    assert result.static_gain().loc["y1", "u1"] == pytest.approx(1.5)
    assert (first["delay"], second["delay"]["u2"]) == ({"u1": 4, "u2": 2}, 3)
    assert (first["kernel"], second["kernel"], result.dt) == ("dc", "dc", 2)
    for word in ("linear trend", "sensor noise"):
        assert [word in result["u1", y].summary() for y in SIGNALS["outputs"]] == [False, True]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"outputs": []}, "outputs is empty"),
        ({"outputs": ["y1", "y1"]}, "repeated"),
        ({"outputs": ["y1", "u1"]}, "both an input and an output"),
        ({"outputs": ["y1", "Y3"]}, "Y3"),
        ({"absent": [("y1", "u1")]}, "input first"),
        ({"absent": ("u1", "y1")}, "takes .input, output. pairs"),
        ({"absent": [("u1", "y1"), ("u2", "y1")]}, "Every pair of 'y1'"),
        ({"absent": [("u1", "y1")], "nf": {("u1", "y1"): 1}}, "that pair is absent"),
        ({"nf": {"u1": 1, "y1": 2}}, "differs for 'u1' and 'y1'"),
        ({"nf": {"y3": 1}}, "A name in nf"),
        ({"kernel": {"y2": "spline"}}, "kernel must be one of"),
        ({"kernel": {("u1", "y1"): "dc"}}, "said of a whole output"),
        ({"process": {"y2": bn.Process(1)}, "nb": 1}, "one or the other"),
        ({"dt": {"y1": 1}}, "one clock"),
        ({"target": "y1"}, "one of the inputs"),
        ({"proces": bn.Process(1)}, "Did you mean 'process'"),
    ],
)
def test_a_mistake_in_the_call_is_raised_at_once(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        bn.MIMO(DATA, **SIGNALS | options)


def test_miso_points_to_mimo():
    with pytest.raises(TypeError, match="MIMO"):
        bn.MISO(DATA, output=["y1", "y2"], inputs=["u1"])


@pytest.mark.usefixtures("few_draws")
def test_a_failed_output_does_not_lose_the_others(plain, tmp_path):
    with pytest.warns(bn.IdentificationWarning, match="y2: The fit failed"):
        result = bn.MIMO(DATA.assign(y2=np.nan), **SIGNALS).fit(**QUIET)
    result.save(tmp_path / "plant.nc")
    for own in (result, bn.load(tmp_path / "plant.nc")):
        assert list(own.errors) == [("u1", "y2"), ("u2", "y2")]
        assert_same(own.static_gain().loc["y1"], plain.static_gain().loc["y1"])
        assert own.static_gain().loc["y2"].isna().all()
        assert own.simulate().isna().all().tolist() == [False, True]
        assert own.forecast(PLANT.data, 5)["y2"].isna().all(axis=None)
        assert "failed" in own.summary()
    with pytest.raises(ValueError, match="u1 → y2 failed"):
        result.relative_gain()
    with pytest.warns(bn.IdentificationWarning, match="leaves out y2"):
        assert result.to_control().output_labels == ["y1"]
    assert bn.plots.step_grid(result)[1, 0].texts[0].get_text() == "failed"
    with pytest.raises(ValueError, match="y1"):
        bn.MIMO(DATA.assign(y1=np.nan, y2=np.nan), **SIGNALS)


def test_several_experiments_and_workers(plain):
    parts = [DATA[:300], DATA[300:]]
    runs = bn.MIMO(parts, **SIGNALS).fit(**QUIET).simulate(parts)
    assert [list(run.index) for run in runs] == [list(part.index) for part in parts]
    assert_same(PLANT.mimo().fit(n_jobs=2, **QUIET).table(), plain.table())


@pytest.mark.statistical
def test_a_sampled_plant_agrees_with_the_fit(mixed):
    eb = mixed.fit(**QUIET)
    posterior = quietly(mixed.sample, 150, chains=2, cores=1, seed=0, **QUIET)
    table = bn.compare(eb, posterior).drop(index="relative_gain")
    assert table["shift"].abs().max() < 1
    assert table["r_hat"].max() < 1.1


@pytest.mark.usefixtures("few_draws")
def test_a_fitted_or_sampled_plant_is_saved_whole(mixed, tmp_path):
    eb = mixed.fit(**QUIET)
    posterior = quietly(mixed.sample, 10, tune=10, chains=2, cores=1, seed=0, **QUIET)
    assert isinstance(posterior["u2", "y1"], bn.Posterior)
    with pytest.raises(TypeError, match="result of fit"):
        bn.compare(posterior, eb)
    for result in (eb, posterior):
        result.idata.attrs["rig"] = "north"
        result.save(tmp_path / "plant.nc")
        loaded = bn.load(tmp_path / "plant.nc")
        assert loaded.summary() == result.summary()
        assert_same(loaded.simulate(), result.simulate())
        assert loaded.idata.attrs["rig"] == "north"
        assert_same(loaded.draw_plants(2)[1].A, result.draw_plants(2)[1].A)
        opened = compat.arviz().from_netcdf(tmp_path / "plant.nc")
        assert len(compat.arviz().summary(opened, var_names=["theta"])) == 5
    eb["u2", "y1"].save(tmp_path / "module.nc")
    assert_same(bn.load(tmp_path / "module.nc").static_gain(), eb.static_gain().loc["y1", "u2"])


def test_priors_reach_their_own_module(mixed):
    import pymc as pm

    priors = {("u1", "y1"): {"time_constant": pm.LogNormal.dist(np.log(12), 1e-3)}}
    result = quietly(mixed.fit, priors=priors, **QUIET)
    assert result["u1", "y1"].theta[1] == pytest.approx(12, rel=0.01)
    assert not result.errors


def test_the_grids_show_the_bands(plain, process, case1):
    grid = bn.plots.step_grid(process, 50, ax=bn.plots.step_grid(plain, 50))
    assert_same(grid[1, 0].lines[1].get_ydata(), process["u1", "y2"].step_response(50))
    gain = bn.plots.bode_grid(plain, [0.1, 1.0])[2, 1].lines[0].get_ydata()
    assert_allclose(10 ** (gain / 20), abs(plain["u2", "y2"].frequency_response([0.1, 1.0])))
    assert bn.plots.bode_grid(case1, nodes=["w3"]).shape == (2, 2)
    assert bn.plots.step_grid(case1, 5, sources="r2", nodes="w3").shape == (1, 1)
    assert [axis.get_ylabel() for axis in bn.plots.simulation(process)] == ["y1", "y2"]


def test_the_command(plain, tmp_path, capsys):
    DATA.to_csv(file := str(tmp_path / "run.csv"), index=False)
    inputs, saved = ["--inputs", "u1", "u2"], str(tmp_path / "plant.nc")
    assert main(["fit", *inputs, "--output", "y1", "y2", file, "--json", "--save", saved]) == 0
    content = json.loads(capsys.readouterr().out)
    assert_allclose(pd.DataFrame(content["static_gains"]).T, plain.static_gain(), 1e-4)
    assert [fit["output"] for fit in content["fits"]] == ["y1", "y2"]
    assert bn.load(saved).outputs == ["y1", "y2"]
    assert main(["fit", file, *inputs, "--output", "y1", "y2", "--absent", "u1:y2"]) == 0
    assert "u1 → y2  absent" in capsys.readouterr().out
    assert main(["fit", *inputs, "--output", "y1", file]) == 0
    assert "Modules into y1" in capsys.readouterr().out


@pytest.mark.parametrize("keyword", ["process", "nb", "nf", "integrator"])
def test_false_for_a_form_leaves_the_module_non_parametric(keyword):
    u, y = np.random.default_rng(0).standard_normal((2, 100))
    mimo = bn.MIMO({"u": u, "y": y}, outputs=["y"], inputs=["u"], **{keyword: False})
    assert "non-parametric" in repr(mimo)
