"""What a file keeps, and what saving does to the file that it replaces."""

import datetime as dt
import errno
import pickle
import stat
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from dateutil import tz
from numpy.testing import assert_allclose

import bayes_netid as bn
from bayes_netid.results.storage.labels import decoded
from benchmarks.common import quietly
from tests.systems import NO_SEARCH, SAVED, stated, two_inputs

ZONES = [
    "Europe/Amsterdam",
    "UTC",
    tz.gettz("America/New_York"),
    tz.tzutc(),
    tz.tzlocal(),
    tz.tzoffset("IST", 19800),
    tz.tzoffset(None, -7200),
    dt.timezone(dt.timedelta(hours=1), "CET"),
    dt.timezone(dt.timedelta(hours=-3, minutes=-30)),
]


@pytest.mark.parametrize("zone", ZONES, ids=str)
@pytest.mark.parametrize("as_column", [False, True])
@pytest.mark.usefixtures("few_draws")
def test_every_kind_of_time_zone_comes_back(zone, as_column, tmp_path):
    stamps = pd.date_range("2026-03-01", periods=100, freq="24h", tz="UTC").tz_convert(zone)
    table = pd.DataFrame(two_inputs(n=100)).set_axis(stamps)
    result = bn.MISO(table.reset_index() if as_column else table, **stated(**NO_SEARCH)).fit()
    result.save(tmp_path / "fit.nc")
    loaded = bn.load(tmp_path / "fit.nc")
    assert list(map(str, loaded.predict().index)) == list(map(str, result.predict().index))
    assert (loaded.to_arviz()["observed_data"]["time"] == stamps.tz_convert(None)).all()


@pytest.mark.parametrize(
    ("written", "hours"),
    [
        ("tzfile('/somewhere/zoneinfo/Asia/Tokyo')", 9),
        ("tzoffset('MEZ', 3600)", 1),
        ("pytz.FixedOffset(-120)", -2),
        ("UTC+02:00", 2),
    ],
)
def test_the_zones_of_the_first_format_open(written, hours):
    assert decoded(np.zeros(1, "int64"), None, "M8[s]", written)[0].hour == hours % 24


def test_a_zone_that_cannot_be_known_gives_the_same_instants():
    with pytest.warns(bn.IdentificationWarning, match="'Plant time' is unknown"):
        assert decoded(np.zeros(1, "int64"), None, "M8[s]", "Plant time")[0].timestamp() == 0


@pytest.mark.usefixtures("few_draws")
def test_a_saved_fit_finds_its_columns_in_a_table_with_two_header_rows(tmp_path):
    x, w, y = (("tank", name) for name in "xwy")
    data = pd.concat({"tank": two_inputs(n=100)}, axis=1)
    signals = {"output": y, "inputs": [x, w], "target": x}
    result = bn.MISO(data, **signals, **NO_SEARCH, nb=2, nf=1, period=25).fit()
    result.save(tmp_path / "fit.nc")
    assert_allclose(bn.load(tmp_path / "fit.nc").simulate(data), result.simulate())


def test_attributes_are_kept(saved_eb, tmp_path):
    saved_eb.save(tmp_path / "first.nc")
    result = bn.load(tmp_path / "first.nc")
    attrs = {"operator": "night shift", "runs": [1, 2], "checked": True, "rig": {"id": None}}
    result.idata.attrs.update(attrs)
    result.idata["posterior"].attrs["tags"] = {"a": 1}
    for name in ("second.nc", "third.nc"):
        result.save(tmp_path / name)
        result = bn.load(tmp_path / name)
    assert result.idata.attrs == attrs
    assert result.idata["posterior"].attrs["tags"] == {"a": 1}


@pytest.mark.parametrize(
    "attrs",
    [
        {"NAME": "rig 2", "CLASS": 1, "DIMENSION_LIST": "x", "_FillValue": 3, "": "blank"},
        {"note": "a\0b", "a\0b": 1, "a/b": 2, "surrogate": "\udc80", "empty": "", "big": 10**30},
        {"coordinates": "52.1 N, 5.2 E", "units": "days since monday", "scale_factor": 2},
        {"bayes_netid_attrs": "mine"},
    ],
)
def test_attributes_that_netcdf_reserves_are_kept_too(attrs, tmp_path):
    result = bn.load(SAVED / "v1_eb.nc")
    theta = result.idata["posterior"]["theta"]
    for holder in (result.idata, result.idata["posterior"], theta):
        holder.attrs.update(attrs)
    result.save(tmp_path / "fit.nc")
    loaded = bn.load(tmp_path / "fit.nc").idata
    for holder in (loaded, loaded["posterior"], loaded["posterior"]["theta"]):
        assert {name: holder.attrs[name] for name in attrs} == attrs
    assert (loaded["posterior"]["theta"] == theta).all()


def test_a_file_keeps_its_mode_and_a_link_stays_one(saved_eb, tmp_path):
    private, link = tmp_path / "private.nc", tmp_path / "link.nc"
    private.touch(0o600)
    link.symlink_to(private)
    saved_eb.save(link)
    assert link.is_symlink()
    assert stat.S_IMODE(private.stat().st_mode) == 0o600
    assert bn.load(private).summary() == saved_eb.summary()
    assert sorted(tmp_path.iterdir()) == [link, private]
    with pytest.raises(IsADirectoryError, match="no ordinary file"):
        saved_eb.save(tmp_path)


def test_a_file_that_was_saved_anew_is_read_anew_while_the_old_one_is_open(eb, saved_eb, tmp_path):
    eb.save(path := tmp_path / "fit.nc")
    with xr.open_datatree(path, engine="h5netcdf"):
        saved_eb.save(path)
        assert bn.load(path).summary() == saved_eb.summary() != eb.summary()


@pytest.mark.parametrize(
    "form",
    [
        {"nb": 2, "nf": 1, "gain": {"x": 2}},
        {"process": bn.Process(1), "nonlinear": ["x"]},
        {"focus": "simulation", "target": None, "period": 24},
    ],
    ids=["polynomials", "process", "non-parametric"],
)
@pytest.mark.usefixtures("few_draws")
def test_plain_pickle_carries_a_model_and_its_result_between_processes(form):
    signals = {"output": "y", "inputs": ["x", "w"], "target": "x"}
    miso = bn.MISO(two_inputs(n=300), **signals | form)
    result = quietly(miso.fit, progressbar=False)
    summary = result.summary()
    model, copied = pickle.loads(pickle.dumps((miso, result)))
    assert copied.summary() == quietly(model.fit, progressbar=False).summary() == summary


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
def test_a_full_disk_is_an_error_that_loses_nothing(tmp_path):
    script = f"""
import resource, bayes_netid as bn
saved = {str(SAVED)!r}
saves = [bn.load(f"{{saved}}/{{name}}.nc").save for name in ("v1_posterior", "v3_plant")]
saves.append(bn.Network.example("case1").to_file)
_, most = resource.getrlimit(resource.RLIMIT_FSIZE)
for save, limit in zip(saves, [100_000, 5000, 100]):
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, most))
    try:
        save("old.nc")
    except OSError as error:
        print(error)
resource.setrlimit(resource.RLIMIT_FSIZE, (most, most))
saves[0]("new.nc")
"""
    (tmp_path / "old.nc").write_text("precious")
    command = [sys.executable, "-B", "-c", script]
    printed = subprocess.check_output(command, cwd=tmp_path, text=True)
    assert printed.count("Cannot save old.nc: File too large") == 3
    assert sorted(path.name for path in tmp_path.iterdir()) == ["new.nc", "old.nc"]
    assert (tmp_path / "old.nc").read_text() == "precious"
    assert isinstance(bn.load(tmp_path / "new.nc"), bn.Posterior)


@pytest.mark.parametrize("code", [errno.EPERM, errno.ENOTSUP])
def test_a_share_without_modes_or_owners_still_saves(saved_eb, tmp_path, monkeypatch, code):
    def refuse(*arguments, **options):
        raise OSError(code, "refused")

    (tmp_path / "fit.nc").write_text("old")
    monkeypatch.setattr("os.chmod", refuse)
    monkeypatch.setattr("os.chown", refuse, raising=False)
    saved_eb.save(tmp_path / "fit.nc")
    assert bn.load(tmp_path / "fit.nc").summary() == saved_eb.summary()
