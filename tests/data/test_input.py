"""What MISO accepts as data, and what it says about the rest."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import bayes_netid as bn
from bayes_netid.support.memory import cgroup_limits
from tests.systems import CASE


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"output": "w9"}, "no column 'w9'"),
        ({"inputs": ["w1", "w2", "w2"]}, "'w2' is repeated"),
        ({"inputs": ["w1", "W1"]}, "named twice"),
        ({"inputs": ["w1", "w3"]}, "output 'w3' cannot also"),
        ({"inputs": []}, "inputs is empty"),
        ({"target": "r2"}, "one of the inputs"),
        ({"target": None}, "orders of a target"),
        ({"excitation": "w2"}, "excitation 'w2' cannot"),
        ({"nb": 0}, "nb must be a whole number of at least 1"),
        ({"focus": "free"}, "focus must"),
        ({"nf": 1.5}, "nf must"),
        ({"delay": -1}, "delay must"),
        ({"delay": {"w7": 1}}, "name in delay.*'w7'"),
        ({"delay": 600}, "Too few samples"),
        ({"form": "output_error"}, "Did you mean 'output-error'"),
        ({"kernel": "TC"}, "Did you mean 'tc'"),
        ({"length": "aut"}, "Did you mean 'auto'"),
        ({"length": 0}, "length must"),
        ({"length": 10**6}, "too large.*length"),
        ({"dt": 0}, "dt must be a positive"),
        ({"offset": "no"}, "True or False"),
        ({"time": "clock"}, "no column 'clock'"),
    ],
)
def test_bad_options(data, options, message):
    with pytest.raises(ValueError, match=message):
        bn.MISO(data, **{**CASE, **options})


def with_cell(data, value, dtype=float):
    changed = data.astype({"w2": dtype})
    changed.loc[212, "w2"] = value
    return changed


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda d: d.assign(w2=3.3), "'w2' is constant"),
        (lambda d: d.assign(w2=np.nan), "'w2' holds only missing"),
        (lambda d: d.assign(w2=1j), "not real numbers"),
        (lambda d: with_cell(d, np.inf), "'w2' is infinite in row 212"),
        (lambda d: with_cell(d, "n/a.", object), "'w2' has text in row 212: 'n/a.'"),
        (lambda d: d.rename(columns={"r2": "w2"}), "'w2' is repeated"),
        (lambda d: {**d, "w2": np.ones(7)}, "unequal lengths.*'w2' has 7"),
        (lambda d: {**d, "w2": np.ones((500, 2))}, "one-dimensional"),
        (lambda d: {**d, "w2": d["w2"][::-1]}, "different indexes"),
        (lambda d: d[:12], "Too few samples"),
        (lambda d: d[:0], "no samples"),
        (lambda d: [], "empty"),
        (lambda d: [d, d.drop(columns="w4")], "Experiment 1.*'w4'"),
        (lambda d: d.assign(time=np.arange(500)[::-1]), "not sorted"),
        (lambda d: d.assign(time=np.arange(500) // 2), "repeated in row 1"),
        (lambda d: pd.concat([d[:100], d[:100]]), "index.*as a list"),
        (
            lambda d: d.assign(t=np.random.default_rng(0).uniform(0.5, 1.5, 500).cumsum()),
            "irregular",
        ),
        (lambda d: d.assign(t=np.r_[np.arange(300), np.arange(300, 700, 2)]), "irregular"),
        (lambda d: [d.assign(t=d.index), d.assign(t=d.index * 2)], "different sampling intervals"),
    ],
)
def test_bad_data(data, spoil, message):
    with pytest.raises(ValueError, match=message):
        bn.MISO(spoil(data), **CASE)


def test_wrong_types_and_keywords(data):
    with pytest.raises(TypeError, match="bayes_netid.read"):
        bn.MISO("run.csv", **CASE)
    with pytest.raises(TypeError, match="not ndarray"):
        bn.MISO(data.to_numpy(), **CASE)
    with pytest.raises(TypeError, match="lenght"):
        bn.MISO(data, **CASE, lenght=20)
    miso = bn.MISO(data, **CASE)
    with pytest.raises(ValueError, match="Did you mean 'em'"):
        miso.fit("EM")
    with pytest.raises(ValueError, match="kernel_scale has 2 entries"):
        miso.log_evidence(bn.Parameters([1, 0, 0, 0], [1, 1], [0.5, 0.5], 1))
    with pytest.raises(ValueError, match="kernel_decay must lie"):
        bn.Parameters([1], [1], [1.0], 1)


def test_a_problem_beyond_the_memory_is_refused_at_once(data, monkeypatch):
    monkeypatch.setattr("bayes_netid.support.memory.memory", lambda: 1e8)
    with pytest.raises(MemoryError, match="GB of memory.*Reduce length"):
        bn.MISO(data, **CASE, length=1000)


@pytest.mark.parametrize(
    "convert",
    [
        lambda d: {name: list(d[name]) for name in d} | {"comment": "run 4"},
        lambda d: xr.Dataset.from_dataframe(d).assign(map=(("a", "b"), np.eye(2))),
        lambda d: [d],
        lambda d: d.rename(columns={"w1": " W1 "}).astype("Float64"),
    ],
)
def test_every_container_gives_the_same_fit(data, eb, convert):
    assert_allclose(bn.MISO(convert(data), **CASE).fit().theta, eb.theta)


JITTER = np.random.default_rng(0).uniform(-1, 1, 500)
DAYS = pd.date_range("2024-01-30", periods=500, freq="h")


@pytest.mark.parametrize(
    ("timed", "dt"),
    [
        (lambda d: d, 1),
        (lambda d: d.assign(T=JITTER), 1),
        (lambda d: d.assign(**{"Time (s)": 100 + 0.1 * d.index}), 0.1),
        (lambda d: d.assign(t=0.1 * d.index + 0.02 * JITTER), 0.1),
        (lambda d: d.assign(t=np.round(d.index / 3, 1)), 1 / 3),
        (lambda d: d.assign(t=np.cumsum(2 + 0.2 * JITTER)), 2),
        (lambda d: d.assign(when=DAYS), 3600),
        (lambda d: d.assign(date=DAYS.strftime("%d/%m/%Y %H:%M")), 3600),
        (lambda d: d.assign(time=DAYS.strftime("%H:%M:%S")), 3600),
        (lambda d: d.set_axis(DAYS.tz_localize("UTC")), 3600),
        (lambda d: d.set_axis(0.25 * d.index), 0.25),
        (lambda d: d.set_axis(pd.Index(5 * d.index, name="time")).to_xarray(), 5),
        (lambda d: {**d, "time": np.arange(500) / 4}, 0.25),
    ],
)
def test_the_time_gives_dt(data, timed, dt):
    miso = bn.MISO(timed(data), **CASE)
    assert miso.dt == pytest.approx(dt, rel=0.01)
    assert len(miso._analysis.stated.stretches) == 1


def test_a_given_dt_that_contradicts_the_clock_is_used_with_a_warning(data):
    with pytest.warns(bn.IdentificationWarning, match="steps by 100"):
        assert bn.MISO(data.assign(t=100 * data.index), **CASE, dt=0.1).dt == 0.1


@pytest.mark.parametrize("clock", [{}, {"time": np.arange(500) / 10}])
def test_dropped_rows_are_gaps(data, clock):
    data = data.assign(**clock)
    lost = [50, 53, *range(200, 240)]
    blanked = data.copy()
    blanked.loc[lost, "w2"] = np.nan
    result = bn.MISO(data.drop(index=lost), **CASE).fit()
    assert_allclose(result.theta, bn.MISO(blanked, **CASE).fit().theta)
    assert "456 of 500 used, in 3 segments" in result.summary()


def test_decimation_keeps_slow_waves_and_removes_fast_ones():
    t = np.arange(2000) / 10
    slow = 50 + np.sin(0.5 * t)
    frame = pd.DataFrame({"time": t, "x": slow + np.sin(12 * t), "holed": slow, "label": "a"})
    frame.loc[1001, "holed"] = np.nan
    thinned = bn.decimate(frame, 5)
    assert_allclose(thinned["time"], t[::5])
    assert_allclose(thinned["x"][10:-10], slow[::5][10:-10], atol=0.005)
    assert thinned["holed"].isna().tolist() == [k == 200 for k in range(400)]
    assert_allclose(thinned["holed"].dropna(), np.delete(slow[::5], 200), atol=0.005)
    assert frame["x"].std() > 0.9


@pytest.mark.parametrize(
    ("own", "files", "limit"),
    [
        ("0::/", {"memory.max": "1000"}, 1000),
        ("0::/jobs/7", {"jobs/memory.max": "2000", "jobs/7/memory.max": "max"}, 2000),
        ("4:memory:/docker/abc\n3:cpu:/", {"memory/memory.limit_in_bytes": "3000"}, 3000),
        ("4:cpu,memory:/job", {"memory/job/memory.limit_in_bytes": "4000"}, 4000),
    ],
)
def test_the_memory_limit_of_either_kind_of_control_group(tmp_path, own, files, limit):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": own}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert min(cgroup_limits(tmp_path)) == limit
