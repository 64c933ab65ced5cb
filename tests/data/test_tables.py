"""Tables of other libraries, columns of states, and durations."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import bayes_netid as bn
from bayes_netid.cli import main
from bayes_netid.data.record import as_record
from tests.systems import SISO, switching

DATA = switching()
MODEL = SISO | {"nb": 1, "nf": 1, "delay": 4}
WORDS = np.where(DATA["u"] > 0, "ON", "OFF")
KINDS = {
    "polars": pl.from_arrow,
    "lazy": lambda table: pl.from_arrow(table).lazy(),
    "arrow": lambda table: table,
    "batch": lambda table: table.to_batches()[0],
}


def values(data):
    return as_record(data, ["u", "y"]).experiments[0].values.T


@pytest.mark.parametrize("kind", KINDS)
def test_a_table_of_another_library_is_the_same_record(kind):
    times = pd.date_range("2026-03-28", periods=len(DATA), freq="h", tz="Europe/Berlin")
    frame = DATA.assign(y=DATA["y"].mask(DATA.index == 7), time=times, u=pd.Categorical(WORDS))
    table = KINDS[kind](pa.table(frame.assign(remarks=[[1]] * len(DATA))))
    record = as_record([table, table], ["u", "y"])
    assert record.dt == 3600
    assert (record.experiments[1].stamps == times).all()
    assert_allclose(record.experiments[1].values.T, frame[["u", "y"]].assign(u=DATA["u"]))


def test_polars_is_taken_wherever_data_are():
    frame = DATA.assign(t=np.arange(len(DATA)) * 0.5)
    table = pl.DataFrame(frame.to_dict("list"))
    result = bn.MISO(table, **MODEL).fit()
    assert_allclose(result.theta, bn.MISO(frame, **MODEL).fit().theta)
    assert_allclose(result.simulate(table), result.simulate(frame))
    assert_allclose(bn.decimate(table, 2), bn.decimate(frame, 2))
    assert_allclose(bn.resample(table, 1), bn.resample(frame, 1))
    assert list(bn.discover(table, progressbar=False).network.modules) == [("u", "y")]
    assert bn.MIMO(table, outputs=["y"], inputs=["u"]).fit(progressbar=False).dt == 0.5
    assert bn.Network.from_edges([("u", "y")]).miso(table, output="y", target="u").dt == 0.5


@pytest.mark.parametrize(
    ("on", "off"), [("ON", "OFF"), ("Open", " closed"), ("running", "stopped"), ("WAHR", "FALSCH")]
)
@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_two_states_are_one_and_zero(on, off, dtype):
    words = pd.Series(np.where(DATA["u"] > 0, on, off)).mask(DATA.index == 3).astype(dtype)
    assert_allclose(values(DATA.assign(u=words))[:, 0], DATA["u"].mask(DATA.index == 3))
    assert not values(DATA.assign(u=off))[:, 0].any()  # as new data may have it


def test_other_text_is_refused_with_its_cause():
    with pytest.raises(ValueError, match="text in row 9: 'FAULT'"):
        values(DATA.assign(u=np.where(DATA.index == 9, "FAULT", WORDS)))
    for pair in (("AUTO", "MAN"), ("ON", "FAULT")):
        with pytest.raises(ValueError, match="not clear which is on"):
            values(DATA.assign(u=np.where(DATA["u"] > 0, *pair)))


def test_states_pass_through_files_decimation_and_resampling(tmp_path):
    numbers = DATA.assign(time=np.arange(len(DATA)) * 2.0)
    numbers.assign(u=WORDS).to_csv(tmp_path / "run.csv", index=False)
    words = bn.read(tmp_path / "run.csv")
    assert_allclose(bn.decimate(words, 3), bn.decimate(numbers, 3))
    assert_allclose(bn.resample(words, 6, "mean"), bn.resample(numbers, 6, "mean"))
    words.melt("time", var_name="tag").to_csv(tmp_path / "long.csv", index=False)
    assert_allclose(values(bn.read(tmp_path / "long.csv")), DATA)


def test_a_status_of_more_than_two_words_stays_a_label():
    status = np.where(DATA.index == 9, "FAULT", WORDS)
    data = DATA.assign(time=np.arange(len(DATA)) * 2.0, status=status)
    assert bn.decimate(data, 3)["status"].tolist() == status[::3].tolist()
    assert list(bn.resample(data, 2)) == ["u", "y"]
    with pytest.warns(bn.IdentificationWarning, match="left out: 'status'"):
        assert bn.discover(data, progressbar=False).network.nodes == ["u", "y"]


def test_discover_takes_states_and_names_what_it_leaves_out():
    data = DATA.assign(u=WORDS, batch="A", pump="ON", spare=np.nan)
    with pytest.warns(bn.IdentificationWarning, match="left out: 'batch', 'pump', 'spare'"):
        found = bn.discover(data, progressbar=False)
    assert list(found.network.modules) == [("u", "y")] and len(found.notes) == 1


@pytest.mark.parametrize(
    "dt",
    [
        np.timedelta64(300_000_000_000, "ns"),
        np.timedelta64(5, "m"),
        pd.Timedelta(minutes=5),
        datetime.timedelta(minutes=5),
        pd.offsets.Minute(5),
        "5min",
        "00:05:00",
        "PT5M",
    ],
    ids=str,
)
def test_dt_may_be_any_duration(dt):
    assert bn.MISO(DATA, **MODEL, dt=dt).dt == 300


@pytest.mark.parametrize("dt", ["5", np.timedelta64(1, "M"), pd.offsets.MonthEnd(), "-1s", "fast"])
def test_a_duration_needs_a_unit_and_a_fixed_length(dt):
    with pytest.raises(ValueError, match="dt must be a positive number, or a duration"):
        bn.MISO(DATA, **MODEL, dt=dt)


@pytest.mark.usefixtures("few_draws")
def test_a_duration_gives_the_model_its_unit(tmp_path, capsys):
    bn.MISO(DATA, **MODEL, dt="h", period="1D").fit().save(tmp_path / "fit.nc")
    assert bn.load(tmp_path / "fit.nc").to_control(time_unit="min").dt == 60
    path = tmp_path / "run.csv"
    DATA.to_csv(path, index=False)
    assert main(f"fit {path} --output y --inputs u --dt 1min --decimate 3".split()) == 0
    assert "dt = 180" in capsys.readouterr().out
