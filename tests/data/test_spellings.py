"""The rarer ways to write a time, and what is said of one that cannot be read."""

import numpy as np
import pandas as pd
import pytest

import bayes_netid as bn
from bayes_netid.data.record import as_record
from tests.data.test_time import EPOCH, SIGNALS, N, check

#: It passes midnight and the end of a month.
TIMES = pd.date_range("2024-03-31 23:50", periods=N, freq="10s")
HOURS = pd.date_range("2024-03-30 01:00", periods=N, freq="h")
MONTHS = pd.date_range("2001-01-01", periods=N, freq="MS")
STEPS = range(N)


def written(tmp_path, clock, is_newest_first=False):
    """Write the signals beside these time columns to a file, and return what is read from it."""
    table = pd.DataFrame(clock).join(SIGNALS)
    if is_newest_first:
        table = table[::-1]
    table.to_csv(tmp_path / "run.csv", sep=";", index=False)
    return bn.read(tmp_path / "run.csv")


def translated(pattern, **words):
    """Write the times in this format, with other words for the English ones."""
    texts = TIMES.strftime(pattern)
    for english, other in words.items():
        texts = texts.str.replace(english, other)
    return texts


PATTERNS = [
    "%d.%m.%Y %H.%M.%S",
    "%Y-%m-%d_%H-%M-%S",
    "%y%m%d%H%M%S",
    "%y%m%d %H%M%S",
    "%Y%m%d %H:%M:%S",
    "%y-%m-%d %T",
    "%Y%m%d%H%M%S000",
    "%Y%m%dT%H%M%S.000Z",
    "%Y%m%dT%H%M%S+0100",
    "%T %d/%m/%Y",
    "%I:%M:%S %p %m/%d/%Y",
    "%d-%b-%y %I.%M.%S.000000 %p",
    "%a %b %d %T %Y",
    "%a %b %d %T CET %Y",
    "%b %d %T",
    "%Y-%j %T",
    "%Y:%m:%d %T",
    "%Y-%m-%dT%T+01:00[Europe/Berlin]",
    "%a %b %d %Y %T GMT+0100 (Central European Time)",
    "%Y年%m月%d日 %H時%M分%S秒",
    "%d/%m/%Y - %T",
    "%m/%d/%Y at %I:%M:%S\u202f%p",
    "%Hh%Mm%Ss",
    "%H%M%S",
    "[%Y-%m-%d %T]",
    "%d.%m. %T",
    "%m/%d/%Y %T (GMT+01:00)",
]
DATED = {
    **{pattern: TIMES.strftime(pattern) for pattern in PATTERNS},
    "Spanish": translated("%d de %b de %Y %I:%M:%S %p", Apr="abril", AM="a. m.", PM="p. m."),
    "German": translated("%d. %b %Y %T", Mar="März"),
    "French": translated("lun. %d %b %Y %T", Mar="mars", Apr="avr."),
    "Chinese": translated("%Y/%m/%d %p%I:%M:%S", AM="上午", PM="下午"),
    "serial, as a spreadsheet shows it": ((TIMES - EPOCH) / pd.Timedelta(days=1)).round(5),
}


@pytest.mark.parametrize("is_newest_first", [False, True])
@pytest.mark.parametrize("spelling", DATED)
def test_a_spelling_gives_the_interval_and_the_order(tmp_path, spelling, is_newest_first):
    check(written(tmp_path, {"Stamp": DATED[spelling]}, is_newest_first), 10)


@pytest.mark.parametrize(
    ("texts", "dt"),
    [
        ([str(pd.Timedelta(minutes=30 * k).to_pytimedelta()) for k in STEPS], 1800),
        ([f"{k // 24}.".removeprefix("0.") + f"{k % 24:02}:00:00" for k in STEPS], 3600),
        ([f"{k // 48}:{k % 48 // 2:02}:{k % 2 * 30:02}:00" for k in STEPS], 1800),
        ([f"0:{k // 120:02}:{k // 2 % 60:02}:{k % 2 * 50:02}" for k in STEPS], 0.5),
        ([f"{10 * k - 100}ms" for k in STEPS], 0.01),
        ([f"{2 * k} sec" for k in STEPS], 2),
        *((MONTHS.strftime(pattern), 2.63e6) for pattern in ("%b-%y", "%Y%m", "%YM%m")),
        (pd.period_range("1990Q1", periods=N, freq="Q").astype(str), 7.89e6),
        (pd.date_range("2020-11-02", periods=N, freq="7D").strftime("%G-W%V"), 604_800),
        (HOURS.tz_localize("UTC").tz_convert("America/Halifax").strftime("%d/%m/%Y %R %Z"), 3600),
    ],
)
def test_durations_and_periods(tmp_path, texts, dt):
    check(written(tmp_path, {"when": texts}), dt)


FINE = pd.date_range("2024-03-31 23:59:50", periods=N, freq="250ms")
EARLIER = HOURS - pd.Timedelta(hours=1)


@pytest.mark.parametrize(
    ("clock", "dt"),
    [
        ({"Date": TIMES.strftime("%Y%m%d"), "Time": TIMES.strftime("%H%M%S")}, 10),
        ({"Date": TIMES.strftime("%d.%m.%Y"), "Time": TIMES.strftime("%H.%M.%S")}, 10),
        ({"Date": TIMES.date, "Time": TIMES.strftime("%I:%M:%S"), "M": TIMES.strftime("%p")}, 10),
        ({"Date": FINE.date, "Time": FINE.strftime("%T"), "ms": FINE.microsecond // 1000}, 0.25),
        ({"Date": HOURS.date, "Hour": HOURS.hour}, 3600),
        ({"Date": EARLIER.date, "Time": [f"{hour + 1:02}:00" for hour in EARLIER.hour]}, 3600),
        ({"Jahr": HOURS.year, "Monat": HOURS.month, "Tag": HOURS.day, "Stunde": HOURS.hour}, 3600),
    ],
)
def test_a_time_in_several_columns(tmp_path, clock, dt):
    check(written(tmp_path, clock), dt)


def test_plain_numbers_are_not_taken_for_packed_digits():
    for start in (0, 2500, 101_000, 200_101):
        kept = np.delete(np.arange(N + 2), [40, 90])
        record = as_record(SIGNALS.assign(time=start + 10 * kept), ["u", "y"])
        assert record.dt == 10
        assert record.experiments[0].ticks.tolist() == kept.tolist()


@pytest.mark.parametrize("step", [60, 3600])
def test_a_local_clock_runs_on_where_summer_time_ends(tmp_path, step):
    times = pd.date_range("2024-10-27 01:30", periods=N, freq=f"{step}s", tz="Europe/Berlin")
    data = written(tmp_path, {"time": times.strftime("%d.%m.%Y %H:%M")})
    with pytest.warns(bn.IdentificationWarning, match="end of summer time"):
        check(data, step)
    with pytest.raises(ValueError, match="is repeated|runs backwards"):  # but not on a Monday
        check(data.assign(time=data["time"] + pd.Timedelta(days=1)), step)


def test_stamps_that_lost_their_seconds_name_the_interval(tmp_path):
    with pytest.raises(ValueError, match="time=False and dt=10"):
        check(written(tmp_path, {"time": TIMES.strftime("%m/%d/%Y %H:%M")}), 10)


@pytest.mark.parametrize(
    "timed",
    [
        SIGNALS.assign(when=TIMES.strftime("%Y|%m|%d|%H|%M|%S")),
        SIGNALS.set_axis(TIMES.strftime("%d maaliskuuta %Y klo %H.%M.%S")),
        SIGNALS.assign(Zeit=[f"T+{k}" for k in STEPS]),
        SIGNALS.assign(Zeit=np.arange(N) % 100 / 10),
        SIGNALS.assign(Zeit=np.where(np.arange(N) == 7, np.nan, np.arange(N))),
    ],
)
def test_a_clock_that_cannot_be_read_is_named(timed):
    with pytest.warns(bn.IdentificationWarning, match="looks like a clock.*time_format"):
        check(timed, None)


def test_labels_and_remarks_are_no_clock():
    labels = {"id": [f"S{k:03}" for k in STEPS], "version": "1.2.3", "date of test": "unknown"}
    check(SIGNALS.assign(**labels), None)


def test_a_count_beside_the_dates_is_no_time_of_day():
    data = SIGNALS.assign(when=HOURS.strftime("%d.%m.%Y"), minutes=np.arange(N) * 7 % 60)
    with pytest.warns(bn.IdentificationWarning, match="'when' is repeated"):
        check(data, None)


DAYS = pd.date_range("2024-01-01", periods=N)


@pytest.mark.parametrize(
    "more", [{"Min": np.arange(N) % 7}, {"HR": 40 + np.arange(N) * 7 % 50}, {"Tag": "TI-101"}]
)
def test_other_columns_are_no_fields_of_a_date(more):
    data = SIGNALS.assign(year=DAYS.year, month=DAYS.month, day=DAYS.day, **more)
    assert as_record(data, ["u", "y"]).experiments[0].stamps.tolist() == DAYS.tolist()


def test_a_year_and_a_month_do_not_hide_the_date_and_the_time():
    clock = {"Date": HOURS.strftime("%d.%m.%Y"), "Time": HOURS.strftime("%T")}
    data = SIGNALS.assign(Year=HOURS.year, Month=HOURS.month, **clock)
    assert as_record(data, ["u", "y"]).experiments[0].stamps.tolist() == HOURS.tolist()
