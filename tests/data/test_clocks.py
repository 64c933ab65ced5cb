"""The steps of a clock, its direction, the tables that carry it, and durations as text."""

import io

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bayes_netid as bn
from bayes_netid.data.record import as_record
from bayes_netid.data.time.durations import length_of_time
from bayes_netid.data.time.grid import uniform
from tests.systems import SISO, switching

N = 600
DATED = switching().set_axis(pd.date_range("2025-05-01", periods=330, freq="5min", name="when"))


@pytest.mark.parametrize("seed", range(10))
def test_the_interval_is_the_mean_step_of_a_clock_that_changes_its_rate(seed):
    rng = np.random.default_rng(seed)
    rates = np.linspace(*rng.uniform(0.95, 1.15, 2), N)
    steps = 10.0 ** rng.integers(-3, 3) * (rates + rng.normal(0, 0.002, N))
    grid = uniform(steps.cumsum(), "it")
    assert grid.dt == pytest.approx(steps[1:].mean(), rel=5e-4)
    assert_array_equal(grid.ticks, np.arange(N))


def test_a_rate_that_changes_much_gets_a_warning():
    with pytest.warns(bn.IdentificationWarning, match="by 1 in one part and by 1.4 in another"):
        uniform(np.repeat([1, 1.4], 300).cumsum(), "it")


@pytest.mark.parametrize(("dt", "digits"), [(1 / 3, 1), (1 / 60, 3), (0.1002, 2), (1.024, 1)])
def test_rounded_readings_give_the_interval_within_their_resolution(dt, digits):
    found = uniform((dt * np.arange(N)).round(digits), "it").dt
    assert abs(found - dt) * N <= 2 * 10.0**-digits


@pytest.mark.parametrize("lateness", [0.35, 0.5, 0.6, 0.95, -0.4, -0.6, -0.9])
@pytest.mark.parametrize("seed", range(3))
def test_a_few_late_or_early_ticks_make_no_gaps_and_hide_none(lateness, seed):
    rng = np.random.default_rng(seed)
    times = np.arange(N) + rng.uniform(-0.02, 0.02, N)
    times[[50, 200, 201, 430]] += lateness
    kept = np.delete(np.arange(N), [100, 300, 301])
    grid = uniform(0.2 * times[kept], "it")
    assert grid.dt == pytest.approx(0.2, rel=1e-9)
    assert_array_equal(grid.ticks, kept)


def test_a_logger_that_stalls_and_catches_up_keeps_its_dates():
    seconds = 300.0 * np.arange(330)
    seconds[100:103] = seconds[102] + [100, 101, 102]
    data = switching().set_axis(pd.Timestamp("2025-05-01") + pd.to_timedelta(seconds, "s"))
    result = bn.MISO(data, **SISO, process=bn.Process(1)).fit()
    assert "330 of 330" in result.summary()
    assert result.to_control(time_unit="min").dt == pytest.approx(5)


@pytest.mark.parametrize(
    "steps",
    [
        np.r_[np.ones(580), np.full(20, 1.4)],
        np.r_[np.ones(300), np.full(10, 0.1), np.ones(300)],
        np.r_[np.ones(300), 0.5, 0.5, np.ones(300)],
        np.random.default_rng(0).uniform(0.5, 1.5, N),
    ],
    ids=["another rate", "a burst", "an extra row", "random"],
)
def test_more_than_late_ticks_is_refused(steps):
    with pytest.raises(ValueError, match="irregular"):
        uniform(steps.cumsum(), "it")


@pytest.mark.parametrize(
    "data",
    [
        switching()[::-1],
        switching()[::-2],
        switching().sort_index(ascending=False),
        DATED[::-1],
        pd.concat([switching(), switching(seed=1)], keys=["a", "b"])[::-1],
        switching().assign(when=DATED.index.strftime("%d.%m.%Y %H")[::-1] + ":00"),
    ],
)
def test_no_record_is_fitted_backwards(data):
    with pytest.raises(ValueError, match=r"not sorted|repeated"):
        bn.MISO(data, **SISO)
    assert bn.MISO(data, **SISO, time=False).dt == 1


def test_a_rising_clock_outweighs_falling_row_numbers():
    data = DATED[::-1].reset_index()[::-1]
    assert_allclose(as_record(data, ["u", "y"]).experiments[0].values.T, DATED)


def arrow(table):
    return table.convert_dtypes(dtype_backend="pyarrow", convert_integer=False)


CARRIERS = {
    "text": lambda: pd.read_csv(io.StringIO(DATED.to_csv()), dtype_backend="pyarrow"),
    "dates": lambda: arrow(DATED.reset_index()),
    "zone": lambda: arrow(DATED.tz_localize("Asia/Tokyo").reset_index()),
    "index": lambda: arrow(DATED.reset_index()).set_index("when"),
    "durations": lambda: arrow(switching().assign(when=DATED.index - DATED.index[0])),
    "series": lambda: dict(arrow(DATED.reset_index()).set_index("when").items()),
    "columns": lambda: dict(arrow(DATED.reset_index()).items()),
    "levels": lambda: arrow(DATED.reset_index().assign(run="a")).set_index(["run", "when"]),
    "dask index": lambda: dd.from_pandas(DATED, 3),
    "dask files": lambda: dd.from_map(lambda k: DATED[k : k + 110].reset_index(), [0, 110, 220]),
    "dask column": lambda: dd.from_pandas(DATED.reset_index(), 3),
}


@pytest.mark.parametrize("name", CARRIERS)
def test_arrow_and_dask_keep_the_clock(name):
    data = CARRIERS[name]()
    types = str(getattr(data, "dtypes", None))
    result = bn.MISO(data, **SISO, nb=1, nf=1, delay={"u": 4}).fit()
    assert result.dt == 300
    if name != "levels":
        assert result.to_control(time_unit="min").dt == pytest.approx(5)
        assert "period 14400" in repr(bn.MISO(data, **SISO, period="4h"))
    assert result.static_gain() == pytest.approx(2, rel=0.05)
    assert str(getattr(data, "dtypes", None)) == types


@pytest.mark.parametrize("name", ["text", "zone", "index", "series", "dask index"])
def test_arrow_and_dask_are_resampled_by_their_clock(name):
    assert_allclose(bn.resample(CARRIERS[name](), "10min"), DATED[::2])


@pytest.mark.parametrize(
    ("text", "seconds"),
    [
        ("0,5s", 0.5),
        ("1,5 min", 90),
        ("0,125 h", 450),
        ("PT1.5H", 5400),
        ("PT0,25S", 0.25),
        ("P1DT12H", 129_600),
        ("P0.5D", 43_200),
        ("PT1M", 60),
        ("5 min.", 300),
        ("00:00:02,5", 2.5),
        ("1 day, 2:00:00", 93_600),
        ("2.5e-3 s", 0.0025),
        ("0.5Y", 15_778_800),
    ],
)
def test_a_duration_means_what_was_typed(text, seconds):
    assert length_of_time("dt", text) == pytest.approx(seconds, rel=1e-12)


@pytest.mark.parametrize(
    "text",
    ["5m", "1h30min", "1 h 30 min", "100ms", "250us", "2W", "0 days 00:05:00", "+3 Sec", "1.5hr"],
)
def test_a_duration_that_pandas_reads_rightly_is_the_same(text):
    assert length_of_time("dt", text) == pytest.approx(pd.Timedelta(text).total_seconds())


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        *((months, "months") for months in ("MS", "3MS", "ME", "1M", "QS", "P1M", "P1Y2M")),
        (pd.offsets.MonthBegin(), "months"),
        (np.timedelta64(1, "M"), "months"),
        ("0,5", "without a unit"),
        ("1,500 s", "thousands"),
        ("1 5s", "each have a unit"),
        ("1/2 h", "each have a unit"),
        ("1h30", "each have a unit"),
        ("-5s", "not positive"),
        ("5 parsec", "no unit"),
    ],
)
def test_any_other_duration_is_refused_with_its_cause(given, cause):
    with pytest.raises(ValueError, match=cause):
        length_of_time("dt", given)


@pytest.mark.parametrize(("pattern", "dt"), [("PT{}H", 1800), ("PT{}M", 30), ("{} MS", 5e-4)])
def test_a_column_of_durations_with_fractions(pattern, dt):
    data = switching().assign(time=[pattern.format(k / 2) for k in range(330)])
    assert as_record(data, ["u", "y"]).dt == pytest.approx(dt)
