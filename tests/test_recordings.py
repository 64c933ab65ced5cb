"""The public recordings."""

import json

import numpy as np
import pytest

import bayes_netid as bn
from bayes_netid.cli import main
from benchmarks import free_runs
from benchmarks.common import quietly
from benchmarks.recordings import heater_gains, platoon_fits

pytestmark = pytest.mark.usefixtures("recordings")


@pytest.mark.parametrize(
    ("name", "shape"),
    [
        ("gas_furnace", (296, 2)),
        ("platoon_23", (2671, 62)),
        ("platoon_25", (2781, 62)),
        ("tclab", (7140, 17)),
        ("tclab_mimo", (599, 7)),
        ("tclab_step", (571, 3)),
        ("well_heads", (7185, 1)),
        ("well_weather", (11688, 9)),
    ],
)
def test_every_recording_reads_without_options(name, shape):
    frame = bn.datasets.load(name)
    assert frame.select_dtypes("number").shape == shape
    assert frame.attrs["credit"]


def test_the_command_on_the_gas_furnace(capsys):
    model = "--output CO2 --inputs InputGasRate --target InputGasRate --nb 3 --nf 1 --delay 3"
    assert main(["fit", str(bn.datasets.path("gas_furnace")), *model.split(), "--json"]) == 0
    error = np.subtract(
        json.loads(capsys.readouterr().out)["theta"], [-0.53, -0.379, -0.521, -0.548]
    )
    assert (np.abs(error) < 1.5 * np.array([0.074, 0.102, 0.107, 0.038])).all()


@pytest.mark.parametrize("factor", [1, 10])
@pytest.mark.statistical
def test_the_heaters_gains(factor):
    assert heater_gains(factor) == pytest.approx([0.72, 0.53], rel=0.15)


def test_a_jittery_clock():
    heater, sensor = "Heater 1 (%)", "Temperature 1 (degC)"
    miso = bn.MISO(bn.datasets.load("tclab_mimo"), output=sensor, inputs=[heater])
    assert miso.dt == pytest.approx(1, abs=0.01)


@pytest.mark.statistical
def test_the_platoon_models_carry_over_to_another_run():
    assert platoon_fits().mean() >= 0.74


#: The least fit in percent of a free run under the simulation focus. docs/results.md compares
#: those runs with the classical methods'.
LEAST_FITS = {
    "exchanger": 59,
    "winding": 76,
    "CD arm, 3": 64,
    "CD arm, 4": 72,
    "robot arm": 88,
    "Armadillo": 71,
    "well": 65,
    "dryer": 41,
    "heating": 66,
}


@pytest.mark.parametrize("name", LEAST_FITS)
@pytest.mark.statistical
def test_free_runs_from_names_alone(name):
    fit, _ = free_runs.ours(free_runs.recordings()[name], "simulation")
    assert fit > LEAST_FITS[name]


@pytest.mark.parametrize(
    ("name", "least", "advice"),
    [
        ("exchanger", 57, "nonlinear=['column2']"),
        ("robot arm", 94, None),
        ("well", 70, None),
        ("winding", 60, "focus='simulation'"),
        ("CD arm, 3", 68, "focus='simulation'"),
        ("CD arm, 4", None, "focus='simulation'"),
        ("dryer", None, "drifts"),
        ("Armadillo", 60, "focus='simulation'"),
        ("heating", 66, None),
    ],
)
@pytest.mark.statistical
def test_a_default_free_run_is_good_or_gets_its_advice(name, least, advice):
    data, output, inputs, fitted, _ = recording = free_runs.recordings()[name]
    result = quietly(bn.MISO(data[:fitted], output=output, inputs=inputs).fit, progressbar=False)
    assert advice in " ".join(result.notes) if advice else not result.notes
    if least:
        assert recording.score(quietly(result.simulate, data).to_numpy()) > least


@pytest.mark.parametrize("target", [[], ["--target", "column2"]])
@pytest.mark.statistical
def test_the_command_on_the_heat_exchanger(target, tmp_path, capsys):
    recording = free_runs.recordings()["exchanger"]
    recording.data[:3000].to_csv(tmp_path / "run.csv", index=False)
    names = ["--output", "column3", "--inputs", "column2", *target]
    saving = ["--json", "--save", str(tmp_path / "fit.nc")]
    assert main(["fit", str(tmp_path / "run.csv"), *names, *saving]) == 0
    assert json.loads(capsys.readouterr().out)["delay"] == {"column2": 0}
    assert recording.score(bn.load(tmp_path / "fit.nc").simulate(recording.data).to_numpy()) > 55


@pytest.mark.parametrize(("k", "published"), [(1, 0.720), (2, 0.530)])
@pytest.mark.statistical
def test_the_heaters_as_processes(recordings, k, published):
    data, heaters = bn.decimate(bn.datasets.load("tclab"), 10), ["data.udat_1", "data.udat_2"]
    signals = {"output": f"data.ydat_{k}", "inputs": heaters, "target": heaters[k - 1]}
    result = quietly(bn.MISO(data, **signals, process=bn.Process(2)).fit)
    assert result.theta[0] == pytest.approx(published, rel=0.1)


@pytest.mark.statistical
def test_a_cell_whose_outdoor_gain_is_known(recordings):
    """pySIP's two-state model gives 0.0196 K/W."""
    data = bn.read(recordings / "armadillo" / "armadillo_data_H2.csv")[:-1]
    signals = {"output": "T_int", "inputs": ["P_hea", "T_ext"], "gain": {"T_ext": 1}}
    assert quietly(bn.MISO(data, **signals).fit).static_gain("P_hea") == pytest.approx(
        0.0196, rel=0.15
    )
    # Its signals are averages, and its first response is far faster than its last.
    process = bn.Process(2, zero=True)
    result = quietly(bn.MISO(data, **signals, target="P_hea", process=process).fit)
    assert result.structure["delay"]["P_hea"] == 0
    assert result.theta[1] > 10 * result.theta[2]
