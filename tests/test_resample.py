"""Signals that are logged on change, beside sensors that are read now and then."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_netid as bn

SECONDS = np.arange(3000)


def series(values, seconds):
    return pd.Series(values, pd.to_timedelta(seconds, "s"), float)


LEVEL = series(SECONDS, SECONDS)
RNG = np.random.default_rng(0)
HELD = {
    "a relay": np.where(SECONDS < 1500, 1, 9) > SECONDS % 10,
    "a relay at half duty, and then left": (SECONDS % 10 < 5) | (SECONDS > 2000),
    "timed steps, and then left": np.resize([30, 40], 15)[np.minimum(SECONDS // 200, 6)],
    "a staircase": 5 * np.minimum(SECONDS // 100, 20),
    "a few steps of any size": RNG.random(15)[np.minimum(SECONDS // 200, 8)],
    "quick moves of any size": np.repeat(RNG.random(3000), RNG.integers(1, 12, 3000))[:3000],
}


@pytest.mark.parametrize("name", HELD)
def test_a_log_of_changes_gives_what_the_full_record_does(name):
    whole = series(HELD[name], SECONDS)
    signals = {"u": whole[whole.diff() != 0], "y": LEVEL}
    assert_allclose(bn.resample(signals, "20s")["u"], whole[::20])
    means = whole.to_numpy()[10:-10].reshape(-1, 20).mean(axis=1)
    assert_allclose(bn.resample(signals, "20s", "mean")["u"][1:], means)


def test_the_kind_of_mean_can_be_stated():
    signals = {"u": series([1, 0] * 3, [10, 11, 20, 21, 30, 31]), "y": LEVEL[10:35]}
    assert bn.resample(signals, "10s", "time-mean")["u"].tolist() == pytest.approx([0.2, 0.1, 0.1])
    assert bn.resample(signals, "10s", "sample-mean")["u"].tolist() == [0.5] * 3


def test_readings_of_a_laboratory_stay_single_and_the_empty_rows_are_named():
    rng = np.random.default_rng(1)
    seconds = 10 * np.sort(rng.choice(300, 40, replace=False))
    signals = {"lab": series(rng.normal(5, 1, 40).round(2), seconds), "y": LEVEL}
    with pytest.warns(bn.IdentificationWarning, match="260 of 'lab', because no sample.*time-mean"):
        table = bn.resample(signals, "10s", "mean")
    assert_allclose(table["lab"].dropna(), signals["lab"])


def test_a_sensor_is_not_held_through_an_outage_or_before_its_start():
    seconds = np.delete(SECONDS[::50], slice(20, 40))
    signals = {"s": series(np.sin(seconds), seconds), "late": LEVEL[100:], "y": LEVEL}
    with pytest.warns(bn.IdentificationWarning, match="104 of 's'.*max_gap.*10 of 'late'.*before"):
        bn.resample(signals, "10s")
