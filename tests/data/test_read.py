"""Files as people save them."""

import functools
import hashlib
import http.server
import threading

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from scipy.io import savemat

import bayes_netid as bn
from bayes_netid import datasets

CLEAN = pd.DataFrame(
    {
        "time": np.arange(6) / 2,
        "flow": [0.25, -1.5, np.nan, 3e-7, 4, 5],
        "level °C": 1000.5 + np.arange(6),
    }
)
HEADER, *ROWS = CLEAN.to_csv(index=False, na_rep="NaN").splitlines()
TEXT = "\n".join([HEADER, *ROWS])


def european(text):
    return text.replace(",", ";").replace(".", ",")


def written(tmp_path, content, name="run.csv"):
    path = tmp_path / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


@pytest.mark.parametrize(
    "content",
    [
        TEXT,
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        TEXT.encode("utf-16-be"),
        TEXT.replace("\n", "\r\n"),
        TEXT.replace("\n", "\r"),
        TEXT.replace("\n", "\n\n"),
        TEXT.replace("\n", ",\n"),
        TEXT.replace(",", "\t"),
        TEXT.replace(",", " , "),
        TEXT.replace(",", "   "),
        "# " + TEXT.replace(",", "  "),
        TEXT.replace("NaN", ""),
        TEXT.replace("NaN", "#N/A").replace("-1.5", "−1.5"),
        european(TEXT),
        european(TEXT).replace(";", "\t"),
        european(TEXT).replace(";100", ";1.00"),
        "sep=;\n" + TEXT.replace(",", ";"),
        "\n".join(",".join(f'"{c}"' for c in european(r).split(";")) for r in [HEADER, *ROWS]),
        "Test rig 4\nDate,9,10,2019\nOperator,shift,b\nRate,2\n\n" + TEXT,
        "\n".join([HEADER, "s,kg/s,[°C]", *ROWS]),
        "\n".join(["Title,,", HEADER, "-,-,-", *ROWS[:3], ",,", "# restart", *ROWS[3:]]),
    ],
)
def test_variants_give_the_clean_table(tmp_path, content):
    assert_frame_equal(bn.read(written(tmp_path, content)), CLEAN)


def test_units_are_kept_and_a_missing_header_is_numbered(tmp_path):
    frame = bn.read(written(tmp_path, "\n".join([HEADER, "s,kg/s,K", *ROWS])))
    assert frame.attrs["units"]["flow"] == "kg/s"
    frame = bn.read(written(tmp_path, "\n".join(ROWS)))
    assert_frame_equal(frame, CLEAN.set_axis(["column1", "column2", "column3"], axis=1))


def test_what_is_assumed_is_said(tmp_path):
    legacy = written(tmp_path, TEXT.encode("cp1252"))
    assert_frame_equal(bn.read(legacy, encoding="cp1252"), CLEAN)
    with pytest.warns(bn.IdentificationWarning, match="Windows-1252"):
        assert_frame_equal(bn.read(legacy), CLEAN)
    with pytest.warns(bn.IdentificationWarning, match="'Total'"):
        assert_frame_equal(bn.read(written(tmp_path, TEXT + "\nTotal,8,6018")), CLEAN)
    with pytest.warns(bn.IdentificationWarning, match="empty cells"):
        bn.read(written(tmp_path, "u,y\n1,2\n3,4\n,\n5,6\n7,8"))


def test_stray_text_is_kept_for_the_error_that_names_it(tmp_path):
    frame = bn.read(written(tmp_path, "u,y\n#DIV/0!,2\n3,4\n5,6\n7,8\n9,9"))
    assert frame["u"].tolist() == ["#DIV/0!", 3, 5, 7, 9]


def test_dates(tmp_path):
    frame = bn.read(written(tmp_path, "when;u\n13.01.2024 10:00;1,5\n13.01.2024 10:01;2,5"))
    assert frame["when"][1] == pd.Timestamp("2024-01-13 10:01")
    assert (
        bn.read(written(tmp_path, "date,u\n01/02/2024,1\n02/02/2024,2"))["date"][0] == "01/02/2024"
    )


@pytest.mark.parametrize(
    ("content", "name", "message"),
    [
        ("", "a.csv", "no table of numbers"),
        (HEADER, "a.csv", "no table of numbers"),
        ("u;y\n1,234;2\n5,678;3", "a.csv", "thousands separator.*decimal="),
        ("u,y\n1,5,2,5\n3,5,4,5", "a.csv", "2 name.*4 columns"),
        ("u y z\n1 2 3\n4 5\n6 7 8\n1 1 1", "a.dat", "fewer than 3 cells"),
        ("u,y\n1,2\n3,4,5\n6,7\n8,9", "a.csv", "more than"),
        (b"\x89PNG\x00\x01" + bytes(range(256)), "a.png", "not a text file"),
        (b"x", "a.json", "not supported"),
        (b"x", "a.xlsx", "damaged"),
        (b"x", "a.npz", "damaged"),
        (b"x" * 200, "a.mat", "damaged"),
        (b"MATLAB 7.3".ljust(124) + b"\x00\x02IM" + bytes(400), "a.mat", "damaged"),
    ],
)
def test_bad_files(tmp_path, content, name, message):
    with pytest.raises(ValueError, match=f"Cannot read {name}.*{message}"):
        bn.read(written(tmp_path, content, name))


def test_the_decimal_option_settles_an_ambiguous_file(tmp_path):
    path = written(tmp_path, "u;y\n1,234;2\n5,678;3")
    assert [bn.read(path, decimal=mark)["u"][0] for mark in ",."] == [1.234, 1234]


def test_workbooks(tmp_path):
    path = tmp_path / "run.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"Read me": ["rig 4"]}).to_excel(book, sheet_name="notes")
        CLEAN.to_excel(book, sheet_name="run", index=False, startrow=3, startcol=2)
    assert_frame_equal(bn.read(path), CLEAN)
    with pd.ExcelWriter(path, mode="a") as book:
        (2 * CLEAN).to_excel(book, sheet_name="again", index=False)
    with pytest.raises(ValueError, match="'run', 'again'.*sheet="):
        bn.read(path)
    assert_frame_equal(bn.read(path, sheet="run"), CLEAN)


def test_archives(tmp_path):
    t, u = np.arange(6.0), np.arange(12.0).reshape(6, 2)
    savemat(tmp_path / "a.mat", {"run": {"t": t, "in": {"u": u.T}}, "A": np.eye(2), "note": "hi"})
    frame = bn.read(tmp_path / "a.mat")
    assert frame.to_dict("list") == {
        "run.t": [*t],
        "run.in.u_1": [*u[:, 0]],
        "run.in.u_2": [*u[:, 1]],
    }
    assert frame.attrs["skipped"] == ["A", "note"]

    np.savez(tmp_path / "a.npz", **CLEAN, gain=3)
    assert_frame_equal(bn.read(tmp_path / "a.npz"), CLEAN)
    np.savez(tmp_path / "b.npz", x=np.array([{}, {}]))
    with pytest.raises(ValueError, match="pickle"):
        bn.read(tmp_path / "b.npz")
    CLEAN.to_parquet(tmp_path / "a.parquet")
    assert_frame_equal(bn.read(tmp_path / "a.parquet"), CLEAN)


@pytest.fixture
def served(tmp_path, monkeypatch):
    """A dataset of our own, on a server on loopback."""
    origin = written(tmp_path, TEXT, "origin.csv")
    source = datasets._Source(
        "rig/run.csv", origin.name, hashlib.sha256(TEXT.encode()).hexdigest(), "Us."
    )
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        monkeypatch.setattr(datasets, "_HOST", f"http://127.0.0.1:{server.server_port}/")
        monkeypatch.setattr(datasets, "_SOURCES", {"rig": source})
        monkeypatch.setattr("pooch.os_cache", lambda name: tmp_path / "cache")
        monkeypatch.delenv("BAYES_NETID_DATA", raising=False)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield origin
        server.shutdown()


def test_a_dataset_is_downloaded_once(served):
    assert_frame_equal(datasets.load("rig"), CLEAN)
    served.unlink()
    assert datasets.load("rig").attrs["credit"] == "Us."


def test_a_changed_or_missing_dataset_is_refused(served, monkeypatch):
    served.write_text("u,y\n1,2")
    with pytest.raises(ValueError, match="hash"):
        datasets.load("rig")
    served.rename(served.with_name("run.csv"))
    with pytest.raises(OSError, match="Could not download.*BAYES_NETID_DATA"):
        datasets.load("rig")
    monkeypatch.setenv("BAYES_NETID_DATA", str(served.parent))
    with pytest.raises(ValueError, match="checksum"):
        datasets.load("rig")
