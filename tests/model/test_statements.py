"""Every statement is honoured or refused, and a result can restate its own model."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import bayes_netid as bn
from bayes_netid.fitting import default_search
from bayes_netid.model.structure import Structure
from benchmarks import records
from benchmarks.common import quietly
from tests.systems import (
    CASE,
    PAPER,
    SISO,
    mostly_statistical,
    rarely,
    stated,
    two_inputs,
    two_paths,
)

NAMES = {"output": "y", "inputs": ["x", "w"], "target": "x"}
NO_TARGET = {"output": "y", "inputs": ["x", "w"]}


def too_simple(n=600):
    """Two slow modules. The first has a fast path too, which a predictor of one pole prefers."""
    rng = np.random.default_rng(0)
    fast, slow = (np.repeat(rng.standard_normal((2, n)), k, axis=1)[:, :n] for k in (2, 50))
    x, w = fast / 3 + slow
    y = lfilter([0, 0.2], [1, -0.3], x) + lfilter([0, 0.05], [1, -0.95], x)
    y += lfilter([0, 0.03], [1, -0.97], w) + 0.01 * rng.standard_normal(n)
    return pd.DataFrame({"y": y, "x": x, "w": w})


def spiked():
    """A record with holes, and with a logger's code in its output."""
    data = records.with_holes(two_inputs(), 0, 0.03)
    data.loc[200, "y"] = -9999
    return data


#: For each case: what makes its data, its signals, and the rest of its keywords.
MODELS = {
    "names alone": (two_inputs, NAMES, {}),
    "no target": (two_inputs, NO_TARGET, {"length": 7, "gain": {"w": 4.7}}),
    "the paper's": (two_inputs, NAMES, {"nb": 2, "nf": 1, "length": 9, **PAPER}),
    "time and excitation": (
        lambda: two_inputs().assign(r=np.sin(np.arange(500)), time=np.arange(500) ** 2),
        NAMES,
        {"excitation": "r", "dt": 0.2, "time": False},
    ),
    "faults and holes": (spiked, NAMES, {"outliers": "remove", "sensor_noise": {"x": 0.1}}),
    "split": (spiked, NAMES, {"outliers": "remove", "gaps": "split", "nb": 2, "nf": 1}),
    "process": (
        lambda: two_inputs([0.5], [-1]),
        NAMES,
        {"process": bn.Process(0), "integrator": True},
    ),
    "free run": (two_paths, SISO, {"focus": "simulation", "nb": 1, "nf": 1}),
    "free run, open": (too_simple, NAMES, {"focus": "simulation"}),
    "free run, process": (too_simple, NAMES, {"focus": "simulation", "process": bn.Process(1)}),
    "free run, no target": (too_simple, NO_TARGET, {"focus": "simulation"}),
    "the predictor runs best": (two_inputs, NAMES, {"focus": "simulation"}),
    "multirate": (lambda: rarely(two_inputs(n=800)), NAMES, {"sensor_noise": {"y": 0.1}}),
    "multirate, free run": (
        lambda: rarely(too_simple()),
        NAMES,
        {"focus": "simulation", "nb": 1, "nf": 1},
    ),
}
#: The others combine the simulation focus with further searches.
QUICK_MODELS = [name for name in MODELS if "free run" not in name] + ["free run"]


def assert_same(again, result):
    """Two fits are of one model, and agree to a small part of their errors."""
    assert again.structure == result.structure
    assert again.log_evidence == pytest.approx(result.log_evidence, abs=0.1)
    first, second = result.table(), again.table()
    assert (np.abs(second["estimate"] - first["estimate"]) <= 0.15 * first["sd"]).all()
    assert again.dt == result.dt


@pytest.mark.parametrize("name", mostly_statistical(MODELS, quick=QUICK_MODELS))
@pytest.mark.usefixtures("few_draws")
def test_a_result_restates_its_model(name, tmp_path):
    make, names, options = MODELS[name]
    result = quietly(bn.MISO(make(), **names, **options).fit, progressbar=False)
    result.save(tmp_path / "fit.nc")
    structure = bn.load(tmp_path / "fit.nc").structure
    assert structure == result.structure

    restated = bn.MISO(make(), **names, **structure)
    assert restated.log_evidence(result.parameters) == pytest.approx(result.log_evidence, abs=0.1)
    assert_same(quietly(restated.fit, progressbar=False), result)


def test_a_file_has_a_name_for_every_setting_of_every_part():
    options = {"gain": 5, "at_rest": {"w": 0}, "sensor_noise": {"x": 0.1}, "period": 24}
    structure = bn.MISO(two_inputs(), **NAMES, **options)._analysis.stated.structure
    flat = structure.as_flat_dict()
    assert Structure.from_flat_dict(flat) == structure
    counts = [
        len(value) if isinstance(value, dict) else 1 for value in structure.as_flat_dict().values()
    ]
    assert len(flat) == sum(counts)


def test_a_module_with_shared_noise_restates_its_model():
    network = bn.Network.example("shared")
    data = network.simulate(500, seed=0)
    names = {"output": "w3", "target": "w1"}
    result = network.miso(data, **names).fit()
    assert_same(bn.MISO(data, **names, inputs=CASE["inputs"], **result.structure).fit(), result)


def test_a_keyword_may_stand_beside_the_structure_and_overrides_it():
    data = too_simple()
    options = {"focus": "simulation", "outliers": "keep", "trend": "none"}
    result = quietly(bn.MISO(data, **stated(1, 1), **options).fit)
    assert result.structure["settings"]["noise"] == "white"
    assert_same(quietly(bn.MISO(data, **NAMES, **options, **result.structure).fit), result)
    predictor = quietly(bn.MISO(data, **NAMES, focus="prediction", **result.structure).fit)
    assert predictor.structure["settings"] == {"outliers": "keep", "trend": "none"}


@pytest.mark.parametrize(
    ("settings", "error", "message"),
    [
        ("white", TypeError, "must map keywords"),
        ({"focos": "simulation"}, ValueError, "Did you mean 'focus'"),
        ({"noise": "pink"}, ValueError, "noise in settings must be one of"),
        ({"shared_pole": True}, ValueError, "A shared pole needs"),
        ({"gaps": "fill"}, ValueError, "gaps must be one of"),
    ],
)
def test_bad_settings(settings, error, message):
    with pytest.raises(error, match=message):
        bn.MISO(two_inputs(), **NAMES, settings=settings)


def test_a_multirate_output_refuses_a_noise_model_that_needs_its_past():
    with pytest.raises(ValueError, match="white noise needs its past"):
        bn.MISO(rarely(two_inputs()), **NAMES, settings={"noise": "white"})


def test_the_simulation_focus_ranks_free_runs():
    data = two_paths()
    miso = bn.MISO(data, **SISO, nb=1, nf=1, focus="simulation")
    table = miso.rank(nb=[1, 2], nf=[1, 2])
    assert table["simulation_fit"].is_monotonic_decreasing
    row = table.set_index(["nb", "nf"]).loc[1, 1]
    assert row["noise"] == "white"
    assert row["log_evidence"] == pytest.approx(quietly(miso.fit).log_evidence, abs=0.1)
    predictor = bn.MISO(data, **SISO, nb=1, nf=1).rank()
    assert row["simulation_fit"] > predictor.loc[0, "simulation_fit"] + 0.05


def test_em_runs_alone_where_nothing_is_left_to_choose(data, monkeypatch):
    monkeypatch.setattr(default_search, "choose", None)
    assert bn.MISO(data, **CASE, **PAPER, length=20).fit("em").converged


@pytest.mark.parametrize(
    "data", [too_simple(), rarely(too_simple())], ids=["complete", "multirate"]
)
def test_em_claims_no_convergence_far_below_the_optimum(data):
    miso = bn.MISO(data, **stated(1, 1), focus="simulation")
    best = quietly(miso.fit, progressbar=False)
    early = quietly(miso.fit, "em", tol=10, progressbar=False)
    assert early.log_evidence < best.log_evidence - 10
    assert not early.converged
    assert "EM met the paper's stopping rule" in early.notes[0]
    long = quietly(miso.fit, "em", max_iter=40, tol=0, progressbar=False)
    assert np.diff(long.history["log_evidence"]).min() > -1e-8
    assert long.parameters.shared_pole != early.parameters.shared_pole
    assert_allclose(long.filters[0], 0)
