"""Clocks and layouts as instruments write them: a record is written in many ways, and read back."""

import datetime
import gzip
import zipfile
from pathlib import Path

import h5py
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xlwt
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.io import savemat
from scipy.signal import lfilter

import bayes_netid as bn
from bayes_netid.cli import main
from bayes_netid.data.record import as_record
from tests.systems import SISO, mostly_statistical

N = 150
_U, _E = np.random.default_rng(0).standard_normal((2, N))
SIGNALS = pd.DataFrame({"u": _U, "y": lfilter([0, 1], [1, -0.7], _U) + 0.02 * _E}).round(3)
EPOCH = pd.Timestamp("1899-12-30")


def check(data, dt, signals=SIGNALS):
    """Assert that the data hold these signals at this sampling interval, which may be None."""
    record = as_record(data, ["u", "y"])
    assert record.dt == (None if dt is None else pytest.approx(dt, rel=2e-3))
    assert_allclose(record.experiments[0].values.T, signals)


def spelled(pattern, suffix=""):
    """Return a function that writes times in this format, as one column without a name."""
    return lambda times: {"": times.strftime(pattern) + suffix}


#: Each gives the time's columns; one without a name gets a random one.
SPELLINGS = [
    *map(spelled, ["%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%SZ", "%Y/%m/%d %H:%M:%S.%f"]),
    *map(spelled, ["%d/%m/%Y %H:%M:%S", "%m/%d/%Y %H:%M:%S", "%d.%m.%y %H:%M:%S"]),
    *map(spelled, ["%m/%d/%Y %I:%M:%S %p", "%d-%b-%Y %H:%M:%S", "%b %d %Y %H:%M:%S"]),
    *map(spelled, ["%Y%m%d%H%M%S", "%Y%m%dT%H%M%S", "%Y%m%d_%H%M%S", "%H:%M:%S", "%I:%M:%S %p"]),
    *(spelled("%Y-%m-%d %H:%M:%S", zone) for zone in (" CET", " +0530", " Asia/Tokyo", " GMT+1")),
    lambda times: {"": times.strftime("%d/%m/%Y %H:%M:%S").str.removesuffix(" 00:00:00")},
    lambda times: {"": (times - times[0]).map(str)},
    lambda times: {"Date": (times - EPOCH) / pd.Timedelta(days=1)},
    lambda times: {"Datum": times.strftime("%d.%m.%Y"), "Uhrzeit": times.strftime("%H:%M:%S")},
    lambda times: {"Time": times.strftime("%I:%M:%S %p"), "Date": times.strftime("%m/%d/%Y")},
]
NAMES = ["time", "Timestamp", "Date/Time", "Zeit", "Fecha y hora", "时间", "when"]


def random_file(path, seed):
    """Write the record in the seed's spelling and a random layout, and return its interval."""
    rng = np.random.default_rng(seed)
    dt = int(rng.choice([1, 10, 60, 900, 3600]))
    midnight = pd.Timestamp("2023-01-01") + pd.Timedelta(days=int(rng.integers(700)))
    start = midnight - pd.Timedelta(seconds=dt * int(rng.integers(2 * N)))
    times = pd.date_range(start, periods=N, freq=f"{dt}s")
    spell = SPELLINGS[seed % len(SPELLINGS)]
    clock = {name or rng.choice(NAMES): column for name, column in spell(times).items()}
    path.write_text(random_text(random_table(clock, rng), rng), "utf-8")
    return dt


def random_table(clock, rng):
    """Lay the signals out: long, each with its own clock, newest first, or in the plain way."""
    table = pd.DataFrame(clock).join(SIGNALS)
    layout = rng.choice(["wide", "wide", "long", "own"])
    is_dated = len(clock) > 1 or len(str(table.iloc[0, 0])) > 11
    if layout == "long" and is_dated:
        by_tag = table.melt(list(clock), var_name="Tag", value_name="Value")
        by_time = by_tag.iloc[np.argsort(np.tile(np.arange(N), 2), kind="stable")]
        return by_time if rng.integers(2) else by_tag
    if layout == "own" and len(clock) == 1:
        return table.iloc[:, [0, 1, 0, 2]]
    if rng.random() < 0.3:
        return table[::-1]
    if rng.random() < 0.3:
        return table.iloc[[*range(N), N - 1]]  # with the last row twice
    return table


def random_text(table, rng):
    """Write a table with any separator, and perhaps a title and rows of labels below its header."""
    separator, decimal = [(",", "."), (";", ","), ("\t", ".")][rng.integers(3)]
    header, *lines = table.to_csv(index=False, sep=separator, decimal=decimal).splitlines()
    words = {"u": ("gpm", "Flow into the tank", "Avg"), "y": ("deg C", "Outlet temperature", "Avg")}
    labels = [words.get(name, ("", "When it was logged", "")) for name in table.columns]
    label_rows = rng.permutation(3)[: rng.integers(4)]
    below = [separator.join(column[k] for column in labels) for k in label_rows]
    if "u" not in table:  # a long table has no column of a signal to label
        below = []
    above = ["Logger 7, line B", ""][: rng.integers(3)]
    return "\n".join([*above, header, *below, *lines])


@pytest.mark.parametrize(
    "seed", mostly_statistical(range(8 * len(SPELLINGS)), quick=range(2 * len(SPELLINGS)))
)
def test_a_record_in_a_random_layout_and_spelling(tmp_path, seed):
    dt = random_file(tmp_path / "run.csv", seed)
    check(bn.read(tmp_path / "run.csv"), dt)


@pytest.mark.statistical
def test_the_instruments_own_files(recordings, capsys):
    folder = recordings.parent / "cases" / "files"
    if not folder.is_dir():
        pytest.skip("needs the instruments' files beside the recordings")
    for name, dt in pd.read_csv(folder / "right.csv").to_numpy():
        result = bn.MISO(bn.read(folder / name), **SISO, nb=1, nf=1).fit()
        assert (result.dt, *result.theta) == pytest.approx((dt, 1, -0.7), rel=0.02), name
        assert main(["fit", str(folder / name), "--output", "y", "--inputs", "u"]) == 0
        assert capsys.readouterr().err == ""


DAYS = pd.date_range("2024-01-01", periods=N)


@pytest.mark.parametrize(
    ("timed", "dt", "source"),
    [
        (SIGNALS, None, "none"),
        (SIGNALS.set_axis(DAYS.date), 86400, "the index"),
        (SIGNALS.set_axis(DAYS.strftime("%d/%m/%Y")), 86400, "the index"),
        (SIGNALS.set_axis(pd.bdate_range("2024-01-03", periods=N)), 86400, "in business days"),
        (
            SIGNALS.assign(m=pd.date_range("1990", periods=N, freq="MS").strftime("%d/%m/%Y")),
            2.63e6,
            "'m'",
        ),
        (SIGNALS.assign(year=DAYS.year, month=DAYS.month, day=DAYS.day), 86400, "'year' and"),
        (SIGNALS.assign(Temps=np.arange(N) / 4), 0.25, "'Temps'"),
        (SIGNALS.assign(Temps=_U, hour=np.arange(N) % 24), None, "none"),
        (
            SIGNALS.assign(
                Time=[f"{(3590 + k) // 60 % 60}:{(50 + k) % 60:02}.0" for k in range(N)]
            ),
            1,
            "'Time'",
        ),
        (SIGNALS.assign(time=45372 + np.arange(N) / 96), 900, "'time'"),
        (SIGNALS.assign(time=45372 + np.arange(N) / 10), 0.1, "'time'"),
        (SIGNALS.assign(t=[datetime.time(k // 60, k % 60) for k in range(N)]), 60, "'t'"),
        (pd.DataFrame({"x": np.arange(N) / 50}).join(SIGNALS), 0.02, "'x'"),
        (pd.DataFrame({"No": np.arange(N) + 1}).join(SIGNALS), None, "'No' numbers the rows"),
    ],
)
def test_the_summary_says_where_the_time_came_from(timed, dt, source):
    check(timed, dt)
    assert source in repr(bn.MISO(timed, **SISO)).partition("  time")[2].splitlines()[0]


def test_summer_time_by_its_name():
    times = pd.date_range("2024-10-27", periods=N, freq="5min", tz="Europe/Berlin")
    check(SIGNALS.assign(time=times.strftime("%d.%m.%Y %H:%M %Z")), 300)


def test_what_looks_like_a_clock_is_never_silently_ignored():
    with pytest.raises(ValueError, match="'when' is not sorted"):
        bn.MISO(SIGNALS.assign(when=DAYS[::-1].strftime("%d.%m.%Y")), **SISO)
    with pytest.warns(bn.IdentificationWarning, match="'when' is repeated"):
        check(SIGNALS.assign(when=DAYS[np.arange(N) // 5].strftime("%d.%m.%Y")), None)


def test_what_stays_ambiguous_names_the_keyword(tmp_path):
    path = tmp_path / "run.csv"
    SIGNALS.assign(time=[f"{k // 60}:{k % 60:02}" for k in range(N)]).to_csv(path, index=False)
    with pytest.warns(bn.IdentificationWarning, match="time_format='%M:%S'"):
        check(bn.read(path), 60)
    check(bn.read(path, time_format="%M:%S"), 1)
    SIGNALS[:12].assign(date=[f"01/{k + 1:02}/2024" for k in range(12)]).to_csv(path, index=False)
    with pytest.raises(ValueError, match="day or the month first.*time_format"):
        as_record(bn.read(path), ["u", "y"])
    check(bn.read(path, time_format="%m/%d/%Y"), 86400, SIGNALS[:12])
    with pytest.raises(ValueError, match="no column has times of the format"):
        bn.read(path, time_format="%H:%M")


@pytest.mark.parametrize(
    ("head", "first"),
    [
        ("X,u,y,Start,Increment,\nSequence,Volt,Volt,-0.1,2e-3\n", "{},"),
        ("Model,DS1000\nSample Interval,2 ms\n\nu,y\n", ""),
        ("# sample rate = 0.5 kHz\nu,y\n", ""),
        (
            "LabVIEW,\nX0,0,0\nDelta_X,0.002,0.002\n***End_of_Header***,\nX_Value,u,y\n",
            ",",
        ),
    ],
)
def test_an_increment_in_the_header(tmp_path, head, first):
    rows = [first.format(k) + f"{u},{y}" for k, (u, y) in enumerate(SIGNALS.to_numpy())]
    (tmp_path / "scope.csv").write_text(head + "\n".join(rows))
    check(bn.read(tmp_path / "scope.csv"), 0.002)


def with_header(tmp_path, line, separator=",", table=SIGNALS):
    path = tmp_path / "scope.csv"
    path.write_text(line + "\n" + table.to_csv(sep=separator, index=False))
    return path


@pytest.mark.parametrize("separator", [",", ";"])
@pytest.mark.parametrize(
    ("line", "dt"),
    [
        ("Sample rate: 10 ms", 0.01),
        ("Sample interval: 4 Hz", 0.25),
        ("Sample interval: 2 S", 2),
        ("Sample rate: 0,5 Hz", 2),
        ("Sample rate{0}2{0}kHz", 5e-4),
        ("Sample interval{0}10{0}ms", 0.01),
        ("Sample rate: 2{0}MSa/s", 5e-7),
        ("Sample interval: 1 h", 3600),
        ("Sample rate: 1,000.0 Hz", 1e-3),
        ("Sample rate: 2,000,000 Hz", 5e-7),
    ],
)
def test_a_stated_rate_means_what_its_unit_and_commas_say(tmp_path, line, dt, separator):
    times = bn.read(with_header(tmp_path, line.format(separator), separator))["time"]
    assert np.diff(times) == pytest.approx(dt, rel=1e-9)


@pytest.mark.parametrize("separator", [",", ";"])
def test_a_comma_in_a_stated_rate_that_may_separate_thousands_is_named(tmp_path, separator):
    line = "Sample rate: 2,000 Hz"
    with pytest.warns(bn.IdentificationWarning, match="2,000 is taken as a decimal mark"):
        check(bn.read(with_header(tmp_path, line, separator)), 0.5)
    with_a_clock = SIGNALS.assign(time=np.arange(N) / 2000)
    check(bn.read(with_header(tmp_path, line, separator, with_a_clock)), 1 / 2000)


def test_an_interval_and_a_rate_that_disagree_are_named(tmp_path):
    with pytest.warns(bn.IdentificationWarning, match="interval of 5 s, but a rate of 100 Hz"):
        check(bn.read(with_header(tmp_path, "dT: 5\nSample rate: 100 Hz")), 5)
    check(bn.read(with_header(tmp_path, "dt: 0.01\nSample rate: 100 Hz")), 0.01)


def test_a_stated_rate_is_not_joined_to_another_cell(tmp_path):
    check(bn.read(with_header(tmp_path, "Sample rate: 50,2024-03-01")), 0.02)


def test_a_time_of_digits_is_told_from_a_switch(tmp_path):
    path = tmp_path / "run.csv"
    clock = pd.date_range("2024-01-01", periods=N, freq="s").strftime("%H%M%S")
    SIGNALS.assign(hhmmss=clock, valve=np.arange(N) // 7 % 2 * 1200).to_csv(path, index=False)
    frame = bn.read(path, time_format="%H%M%S")
    check(frame, 1)
    assert set(frame["valve"]) == {0, 1200}


@pytest.mark.parametrize("value", ["1/60 Hz", "-5 Hz", "6 samples/min"])
def test_a_stated_rate_that_cannot_be_used_is_named(tmp_path, value):
    with pytest.warns(bn.IdentificationWarning, match=f"{value}', was not understood"):
        check(bn.read(with_header(tmp_path, f"Sample rate: {value}")), None)


@pytest.mark.parametrize("time_format", ["%x %X", "%c", "%G-%V-%u", "%d%m%Y", "%m%d%y"])
def test_a_time_format_keeps_its_date(tmp_path, time_format):
    path = tmp_path / "run.csv"
    SIGNALS.assign(stamp=DAYS.strftime(time_format)).to_csv(path, index=False)
    assert (bn.read(path, time_format=time_format)["stamp"] == DAYS).all()


@pytest.mark.parametrize("is_swapped", [False, True])
def test_a_multiindex_of_runs_is_several_experiments(is_swapped):
    runs = [SIGNALS.set_axis(np.arange(N) / 2), (SIGNALS + 5).set_axis(np.arange(N) / 2)]
    table = pd.concat(runs, keys=["a", "b"], names=["run", "time"])
    table = table.swaplevel().sort_index() if is_swapped else table
    result, wanted = (bn.MISO(data, **SISO, nb=1, nf=1).fit() for data in (table, runs))
    assert (result.dt, *result.theta) == pytest.approx((0.5, *wanted.theta))
    assert (result.predict(table) - table["y"]).abs().median() < 0.05
    assert len(bn.plots.simulation(result, table)) == 2
    assert len(bn.decimate(table, 2)) == N


def test_resampling_holds_and_averages_but_leaves_a_gap():
    start = pd.Timestamp("2024-01-01")
    second = pd.Timedelta(seconds=1)
    seconds = np.delete(np.arange(0, 600, 2), slice(100, 150))
    signals = {
        "fast": pd.Series(seconds * 1.0, start + seconds * second),
        "setpoint": pd.Series([1.0, 2, 3], start + np.array([0, 25, 431]) * second),
    }
    signals["held"] = signals["fast"]
    with pytest.warns(bn.IdentificationWarning, match="left empty"):
        table = bn.resample(signals, "10s", {"fast": "mean"}).set_axis(np.arange(0, 600, 10))
    assert table.loc[[0, 20, 30, 190, 430, 440, 590], "setpoint"].tolist() == [1, 1, 2, 2, 2, 3, 3]
    assert table.loc[[10, 190, 310], ["fast", "held"]].to_numpy().tolist() == [
        [t, t] for t in (10, 190, 310)
    ]
    assert table.loc[210:290].isna().all(axis=None)
    assert bn.resample(signals, 10, max_gap=np.inf).notna().all(axis=None)
    with pytest.raises(ValueError, match="how must be one of"):
        bn.resample(signals, 10, "median")


def test_an_irregular_table_is_fitted_once_it_is_resampled():
    rows = np.sort(np.random.default_rng(0).uniform(0, N, 8 * N))
    table = SIGNALS.iloc[rows.astype(int)].assign(time=rows - 0.5)
    with pytest.raises(ValueError, match="irregular.*resample"):
        bn.MISO(table, **SISO)
    with pytest.warns(bn.IdentificationWarning, match="1 of 'u', 1 of 'y'"):
        result = bn.MISO(bn.resample(table, 1, "mean"), **SISO, nb=1, nf=1).fit()
    assert result.theta == pytest.approx([1, -0.7], abs=0.01)


def write_xls(table, path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("run")
    date_style = xlwt.easyxf(num_format_str="DD/MM/YYYY hh:mm")
    for i, row in enumerate([list(table), *table.astype(object).to_numpy()]):
        for k, cell in enumerate(row):
            is_date = i > 0 and k == 0
            sheet.write(i, k, cell, date_style if is_date else xlwt.Style.default_style)
    book.save(path)


def write_mat73(table, path):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in {**SIGNALS, "t": 86400.0 * np.arange(N), "note": [104, 105]}.items():
            file[name] = np.atleast_2d(values)
            file[name].attrs["MATLAB_class"] = np.bytes_("char" if name == "note" else "double")
        file.create_group("S").attrs["MATLAB_sparse"] = 3
    with Path(path).open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


ARRAYS = {**SIGNALS.to_dict("series"), "t": 86400.0 * np.arange(N)}
WRITERS = {
    "run.csv.gz": lambda table, path: table.to_csv(path, index=False),
    "run.csv.xz": lambda table, path: table.to_csv(path, index=False),
    "run.csv.zip": lambda table, path: table.to_csv(path, index=False),
    "run.xlsx": lambda table, path: table.to_excel(path, index=False),
    "run.ods": lambda table, path: table.to_excel(path, index=False),
    "run.xls": write_xls,
    "run.npy": lambda table, path: np.save(path, table.to_records(index=False)),
    "new.mat": write_mat73,
    "sparse.mat": lambda table, path: savemat(path, {**ARRAYS, "S": sparse.eye(N, format="csc")}),
    "run.npz": lambda table, path: np.savez(path, **ARRAYS, meta={"rig": 4}),
}


@pytest.mark.parametrize("name", WRITERS)
def test_formats_whole_and_damaged(tmp_path, name):
    path = tmp_path / name
    WRITERS[name](pd.DataFrame({"time": DAYS}).join(SIGNALS), path)
    check(bn.read(path), 86400)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 3])
    with pytest.raises(ValueError, match=f"Cannot read {name}: it is damaged"):
        bn.read(path)


def test_empty_cells_of_a_workbook_are_no_midnight(tmp_path):
    times = [f"10:{k // 60:02}:{k % 60:02}" for k in range(N)]
    SIGNALS.assign(time=[*times[:9], "", *times[10:]], spare="").to_excel(
        tmp_path / "a.xlsx", index=False
    )
    frame = bn.read(tmp_path / "a.xlsx")
    assert frame["spare"].isna().all()
    with pytest.raises(ValueError, match="missing in row 9"):
        bn.MISO(frame, **SISO)


def test_a_plain_matrix(tmp_path):
    np.save(tmp_path / "run.npy", SIGNALS.to_numpy().T)
    assert_allclose(bn.read(tmp_path / "run.npy")[["column1", "column2"]], SIGNALS)


def test_hostile_files_get_a_message(tmp_path, monkeypatch, capsys):
    (tmp_path / "line.csv").write_text("u,y\n1,2\n" + "7" * 200_000 + "\n3,4")
    (tmp_path / "deep.toml").write_text("modules = " + "[" * 5000 + "]" * 5000)
    (tmp_path / "bomb.csv.gz").write_bytes(gzip.compress(bytes(30_000_000)))
    with zipfile.ZipFile(tmp_path / "two.zip", "w") as archive:
        archive.writestr("a.csv", "1")
        archive.writestr("b.csv", "2")
    monkeypatch.setattr("bayes_netid.support.memory._machine", lambda: 1e8)
    for name, message in {
        "line.csv": "200,000 char",
        "two.zip": "'b.csv'",
        "bomb.csv.gz": "too large",
    }.items():
        assert main(["fit", str(tmp_path / name), "--output", "y", "--inputs", "u"]) == 2
        assert message in capsys.readouterr().err
    with pytest.raises(ValueError, match="nested too deeply"):
        bn.Network.from_file(tmp_path / "deep.toml")
    with pytest.raises(ValueError, match="number of inputs"):
        bn.MISO(None, output="y", inputs=[f"u{k}" for k in range(50_000)])


def test_an_array_that_is_too_large_is_not_called_damaged(tmp_path, monkeypatch):
    with h5py.File(tmp_path / "big.mat", "w", userblock_size=512) as file:
        file.create_dataset("u", (1, 10**8), float)  # never written, so the file stays small
    monkeypatch.setattr("bayes_netid.support.memory._machine", lambda: 1e8)
    with pytest.raises(MemoryError, match="big.mat: An array in it is too large"):
        bn.read(tmp_path / "big.mat")


def test_names_with_dollars_stay_text():
    u, y = r"cost $\per$ kg", "a $_$"
    result = bn.MISO(
        SIGNALS.set_axis([u, y], axis=1), output=y, inputs=[u], target=u, nb=1, nf=1
    ).fit()
    for plot in (bn.plots.step, bn.plots.nuisance, bn.plots.simulation, bn.plots.outliers):
        plot(result)
    bn.plots.residuals(result.validate())
    axis = bn.plots.network(bn.Network.from_edges([(u, y)]))
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()  # as mathematics, neither name would parse
    assert [text.get_text().replace(r"\$", "$") for text in axis.texts] == [u, y]


def test_an_oscilloscope_that_numbers_its_channels(tmp_path):
    rows = [f"{4e-6 * k - 1e-4:+.6E},{u},{y}" for k, (u, y) in enumerate(SIGNALS.to_numpy())]
    (tmp_path / "scope.csv").write_text("\n".join(["x-axis,1,2", "second,Volt,Volt", *rows]))
    check(bn.read(tmp_path / "scope.csv").rename(columns={"1": "u", "2": "y"}), 4e-6)


@pytest.mark.parametrize(
    ("names", "tags", "more"),
    [
        (["_time", "_field", "_value"], "uy", {"table": 0, "_measurement": "rig"}),
        (["TimeString", "VarName", "VarValue"], "uy", {"Validity": 1}),
        (["time", "TagIndex", "Val"], [101, 102], {}),
    ],
)
def test_the_long_tables_of_historians(tmp_path, names, tags, more):
    long = SIGNALS.set_axis(list(tags), axis=1).assign(time=DAYS).melt("time")
    long.set_axis(names, axis=1).assign(**more).to_csv(tmp_path / "run.csv", index=False)
    check(bn.read(tmp_path / "run.csv").rename(columns={"101": "u", "102": "y"}), 86400)


@pytest.mark.parametrize("footer", ["End of file", "\nMin,1,1\nMax,2,2\nAverage,1,1"])
def test_a_footer_is_no_sample(tmp_path, footer):
    (tmp_path / "run.csv").write_text(SIGNALS.set_axis(DAYS).to_csv(index_label="time") + footer)
    with pytest.warns(bn.IdentificationWarning, match="left out"):
        check(bn.read(tmp_path / "run.csv"), 86400)
    SIGNALS.set_axis(["min", "max"] * (N // 2)).to_csv(tmp_path / "run.csv", index_label="mode")
    check(bn.read(tmp_path / "run.csv"), None)


def test_a_file_of_comments_alone(tmp_path):
    (tmp_path / "run.csv").write_text("time,u,y\n" + "".join(f"#{k},1,2\n" for k in range(9)))
    with pytest.raises(ValueError, match="taken as comments"):
        bn.read(tmp_path / "run.csv")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16-le"])
@pytest.mark.parametrize(("title", "late"), [("", ""), ("Rig\n\n", "# stop\n"), ('3" pipe\n', "")])
def test_a_large_file_of_numbers(tmp_path, title, late, encoding):
    long = pd.concat([SIGNALS] * 600, ignore_index=True)
    text = title + long.to_csv(index=False, sep=";", decimal=",", lineterminator="\n") + late
    (tmp_path / "run.csv").write_text(text, encoding, newline="\r\n")
    check(bn.read(tmp_path / "run.csv"), None, long)


def test_a_total_behind_a_row_number(tmp_path):
    (tmp_path / "run.csv").write_text(SIGNALS.assign(note="").to_csv() + f"{N},9,9,Total")
    with pytest.warns(bn.IdentificationWarning, match="labelled 'Total'"):
        check(bn.read(tmp_path / "run.csv"), None)
