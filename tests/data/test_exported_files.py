"""Files as spreadsheets, historians and MATLAB export them."""

import datetime as dt
import struct

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_netid as bn
from bayes_netid.data.record import as_record
from tests.systems import switching

TABLE = pd.DataFrame({"time": np.arange(330) / 2}).join(switching().round(4))


@pytest.mark.parametrize("ending", ["\n", "\r\n"])
@pytest.mark.parametrize("separator", [",", ";", "\t"])
@pytest.mark.parametrize(
    "names",
    [["time", "Valve\nposition", "y"], ["Time\n(s)", 'Pipe 3"\nflow\n(l/s)', "Level,\n\ntop"]],
)
def test_wrapped_header_cells(tmp_path, names, separator, ending):
    text = TABLE.set_axis(names, axis=1).to_csv(index=False, sep=separator, lineterminator=ending)
    (tmp_path / "run.csv").write_bytes(text.encode())
    found = bn.read(tmp_path / "run.csv")
    assert list(found) == [" ".join(name.split()) for name in names]
    assert_allclose(found, TABLE)


def test_wrapped_remarks_and_a_wrapped_title_in_a_large_file(tmp_path):
    long = pd.concat([TABLE[["u", "y"]]] * 300, ignore_index=True)
    (tmp_path / "large.csv").write_text('"Rig 4\nline B"\n\n' + long.to_csv(index=False))
    assert_allclose(bn.read(tmp_path / "large.csv"), long)
    remarks = np.where(np.arange(330) % 50 == 3, "valve\n1,2,3", "")
    TABLE.assign(remark=remarks).to_csv(tmp_path / "remarks.csv", index=False)
    assert_allclose(bn.read(tmp_path / "remarks.csv")[list(TABLE)], TABLE)


def test_spaces_after_the_commas_and_within_the_dates(tmp_path):
    dated = TABLE.assign(time=pd.date_range("2025", periods=330, freq="min"), note="ok")
    (tmp_path / "run.csv").write_text(dated.to_csv(index=False).replace(",", ", "))
    assert as_record(bn.read(tmp_path / "run.csv"), ["u", "y"]).dt == 60


@pytest.mark.parametrize("status", ["Status", "Quality"])
@pytest.mark.parametrize("units", [("DEG C", "T/H"), ("BARG", "M3/H"), ("furlong", "pood")])
@pytest.mark.parametrize("order", [(0, 1, 2), (2, 1), (1, 2), (2,)])
def test_a_historians_header_of_several_rows(tmp_path, order, units, status):
    below = [",TI-1,,FC-2,", ",TOP TEMPERATURE,,STEAM FLOW,", ",{},,{},".format(*units)]
    lines = [f"Time,TI-1,{status},FC-2,{status}", *(below[k] for k in order)]
    lines += [f"{t},{u},Good,{y},Good" for t, u, y in TABLE.to_numpy()]
    (tmp_path / "tags.csv").write_text("\n".join(lines))
    found = bn.read(tmp_path / "tags.csv")
    assert_allclose(found[["Time", "TI-1", "FC-2"]], TABLE)
    assert found.attrs["units"] == dict(zip(["TI-1", "FC-2"], units, strict=True))


def test_a_historians_ranges_are_no_samples_and_descriptions_no_units(tmp_path):
    head = "Tag,u,y\nDescription,Valve,Level\nMin,0,0\nMax,1,25\n"
    dated = TABLE.assign(time=pd.date_range("2025", periods=330, freq="min"))
    (tmp_path / "tags.csv").write_text(head + dated.to_csv(index=False, header=False))
    found = bn.read(tmp_path / "tags.csv")
    assert (len(found), as_record(found, ["u", "y"]).dt, found.attrs) == (330, 60, {})


@pytest.mark.parametrize("title", ["Exported by,Logger,X", "<Header>rig 4</Header>"])
def test_names_in_capitals_below_a_title(tmp_path, title):
    table = TABLE.set_axis(["TIME", "RPM", "BAR"], axis=1)
    (tmp_path / "run.csv").write_text(f"{title}\n{table.to_csv(index=False)}")
    assert list(bn.read(tmp_path / "run.csv")) == list(table)


@pytest.mark.parametrize("style", ["hh:mm:ss", "[h]:mm:ss", "h:mm AM/PM"])
@pytest.mark.parametrize("minutes", [1, 30, 240])
@pytest.mark.parametrize("kind", ["alone", "1904", "with dates"])
def test_a_workbooks_clock_past_midnight(tmp_path, style, minutes, kind):
    if kind == "with dates" and style.startswith("["):
        style = "hh:mm"
    book = openpyxl.Workbook()
    if kind == "1904":
        book.epoch = dt.datetime(1904, 1, 1)
    book.active.append(["time", "u", "y", "date"] if kind == "with dates" else ["time", "u", "y"])
    for k, (_, u, y) in enumerate(TABLE.to_numpy()):
        days = (22 * 60 + k * minutes) / 1440
        date = dt.date(2025, 3, 1) + dt.timedelta(int(days))
        book.active.append([days, u, y, date if kind == "with dates" else None])
        book.active.cell(k + 2, 1).number_format = style
    book.save(tmp_path / "run.xlsx")
    record = as_record(bn.read(tmp_path / "run.xlsx"), ["u", "y"])
    assert record.dt == pytest.approx(60 * minutes)
    assert_allclose(record.experiments[0].values.T, TABLE[["u", "y"]])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("name", ["a.xls", "a.XLSX", "a.mat", "a.npy", "a.xls.gz"])
def test_text_under_a_binary_name(tmp_path, name, encoding):
    TABLE.to_csv(tmp_path / name, sep="\t", index=False, encoding=encoding)
    assert_allclose(bn.read(tmp_path / name), TABLE)


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.xls", TABLE.to_html().replace("\n", ""), "web page"),
        ("a.mat", "# Created by Octave 9\n# name: u\n1\n2\n3\n\n# name: y\n4\n5\n6\n", "-v7"),
    ],
    ids=["html", "octave"],
)
def test_text_that_is_no_table_is_named(tmp_path, name, text, cause):
    (tmp_path / name).write_text(text)
    with pytest.raises(ValueError, match=cause):
        bn.read(tmp_path / name)


def element(kind, payload):
    """A data element of MATLAB's format 5."""
    return struct.pack("<II", kind, len(payload)) + payload + bytes(-len(payload) % 8)


def column(name, values, matlab_class=6):
    """A column of doubles, or of another class, that is stored in the type of its values."""
    stored = {"int8": 1, "uint8": 2, "int16": 3, "uint16": 4, "uint32": 6, "float64": 9}
    flags = element(6, struct.pack("<II", matlab_class, 0))
    shape = element(5, struct.pack("<ii", len(values), 1))
    content = element(stored[values.dtype.name], values.tobytes())
    return element(14, flags + shape + element(1, name.encode()) + content)


def matlab_object(name, kind):
    pointer = column("", np.array([0xDD000000, 2, 1, 1, 1, 1], "uint32"), 13)
    names = b"".join(element(1, word.encode()) for word in (name, "MCOS", kind))
    return element(14, element(6, struct.pack("<II", 17, 0)) + names + pointer)


def write_mat(path, *variables):
    head = b"MATLAB 5.0 MAT-file".ljust(116) + bytes(8) + b"\x00\x01IM"
    path.write_bytes(head + b"".join(variables))
    return path


@pytest.mark.parametrize("stored", ["int8", "uint8", "int16", "uint16"])
def test_doubles_that_are_stored_as_integers_stay_doubles(tmp_path, stored):
    path = write_mat(tmp_path / "a.mat", column("u", np.array([40, 120, 60], stored)))
    assert (1000 * (bn.read(path)["u"] - 50)).tolist() == [-10_000, 70_000, 10_000]


@pytest.mark.parametrize("kinds", [["timeseries"], ["iddata", "table"]])
def test_matlabs_objects_are_refused_or_listed(tmp_path, kinds):
    objects = [matlab_object(f"my_{kind}", kind) for kind in kinds]
    with pytest.raises(ValueError, match="not supported"):
        bn.read(write_mat(tmp_path / "alone.mat", *objects))
    found = bn.read(write_mat(tmp_path / "both.mat", *objects, column("u", np.arange(6.0))))
    assert list(found) == ["u"]
    assert f"my_{kinds[-1]}" in found.attrs["skipped"]
