"""The steps between a clock's readings: their direction, their usual size and their regularity.

Whatever asks whether numbers make a clock, or which reading of some dates makes the better one,
asks `Steps`.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import ndimage

from bayes_netid.core.arrays import Array, Indices, Mask

#: How far a step may be off, as a share of the sampling interval, and still be on time.
JITTER = 0.3

_PAUSE = 10  # samples; a longer gap may end at any moment, since the logger was restarted
_MOST_GAPS = 0.25  # as a share of the steps
_MOST_MISTIMED = 0.05  # as a share of the steps
_NEGLIGIBLE = 0.002  # of the sampling interval: no time constant is known so well
_EQUAL = 0.02  # of the usual step
_ONE_SAMPLE = 1.1  # and some jitter: two rows may share a time, before and after an input jumps
_FEWEST_AVERAGED = 20  # steps, for a mean that shows the rate


def seconds_of(times: pd.Series) -> Array:
    """Return dates or durations in seconds from the first, and numbers as they are."""
    if times.dtype.kind in "mM":
        return (times - times.iloc[0]).dt.total_seconds().to_numpy()
    return times.to_numpy(float)


@dataclass(frozen=True, eq=False)
class Steps:
    """The differences between successive times: ``sizes[k]`` leads from row k to row k + 1."""

    sizes: Array

    @classmethod
    def of(cls, times: pd.Series | Array) -> "Steps":
        """Take the steps of numbers in their own unit, and of dates or durations in seconds."""
        return cls(np.diff(seconds_of(times) if isinstance(times, pd.Series) else times))

    # These hold for any sequence of numbers, be it a clock or not.

    @property
    def is_backwards(self) -> bool:
        """Whether the times fall and never rise."""
        return bool((self.sizes <= 0).all() and (self.sizes < 0).any())

    @property
    def is_one_way(self) -> bool:
        """Whether the times never fall, or never rise."""
        return bool((self.sizes >= 0).all() or (self.sizes <= 0).all())

    @property
    def mostly_moves(self) -> bool:
        """Whether at least half of the rows have another time than the row before."""
        return bool(2 * np.count_nonzero(self.sizes) >= len(self.sizes))

    @cached_property
    def usual(self) -> float:
        """The median length of the steps, leaving out repeated times. Zero if there are none."""
        lengths = np.abs(self.sizes[np.abs(self.sizes) > 0])
        return float(np.quantile(lengths, 0.5, method="lower")) if lengths.size else 0.0

    @property
    def rough_interval(self) -> float:
        """The mean of the steps near the usual one, in which jitter and rounding average out."""
        is_near = self._is_near(self.usual, 0.5)
        return float(np.abs(self.sizes[is_near]).mean()) if self.usual else 0.0

    @property
    def n_jumps(self) -> int:
        """How many steps differ from the usual one by half of it or more, or go against it."""
        direction = np.sign(self.sizes).sum()
        is_reversed = self.sizes * direction < 0
        return int(np.count_nonzero(~self._is_near(self.usual, 0.5) | is_reversed))

    @property
    def are_equal(self) -> bool:
        """Whether most steps are equal within 2%, as a clock's are and a signal's are not."""
        return self._are_mostly_near(self.usual, _EQUAL)

    @property
    def are_equal_but_for_jitter(self) -> bool:
        """Whether most steps are those of a regular clock, unlike the times of events."""
        return self._are_mostly_near(self.rough_interval, JITTER)

    @property
    def common_divisor(self) -> float | None:
        """The interval of a regular clock that has lost many rows, or None if there is none."""
        short = np.quantile(self.sizes, 0.25, method="lower")
        if not short > 0:
            return None
        interval = float(self.sizes[self._is_near(short, JITTER)].mean())
        multiples = self.sizes / interval
        is_whole = np.abs(multiples - np.maximum(np.rint(multiples), 1)) < JITTER
        return interval if is_whole.mean() > 1 - _MOST_MISTIMED else None

    def interval_for(self, spans: Indices, longest: int) -> float | None:
        """Return the sampling interval if step k spans ``spans[k]`` samples, or else None.

        A span of ``longest`` stands for a pause of any length.
        """
        is_known = spans < longest
        sizes, spans = self.sizes[is_known], spans[is_known]
        interval = sizes.sum() / max(spans.sum(), 1)
        if not interval > 0:
            return None
        if (np.abs(sizes / interval - spans) < _ONE_SAMPLE).all():
            return interval
        is_rising = (self.sizes > 0).all()
        return interval if is_rising and (self.counts[is_known] == spans).all() else None

    def _is_near(self, size: float, tolerance: float) -> Mask:
        return np.abs(np.abs(self.sizes) - size) < tolerance * size

    def _are_mostly_near(self, size: float, tolerance: float) -> bool:
        return bool(size and self._is_near(size, tolerance).mean() > 1 - _MOST_GAPS)

    # These put a clock on a uniform grid, and need times that rise.

    @cached_property
    def counts(self) -> Array:
        """How many sampling intervals each step spans: 1, or more where rows were dropped.

        A late tick makes a long step that looks like a gap. But short steps then make up for it,
        so the steps around it are counted together.
        """
        counts = self._rounded.copy()
        for around in self._mistimed_runs:
            surplus = counts[around].sum() - np.rint(self._in_samples[around].sum())
            longest = around.start + np.argmax(counts[around])
            counts[longest] = max(counts[longest] - max(surplus, 0), 1)
        return counts

    @property
    def interval(self) -> float:
        """The sampling interval, which is the mean of the steps that span no gap."""
        return float(self.sizes[self.counts == 1].mean())

    @property
    def reading_error(self) -> float:
        """The error of the mean step that comes from the resolution of the clock's readings.

        Within a run of rows without a gap the readings' errors cancel, all but the first and the
        last. The steps' range shows how large those are.
        """
        is_single = self.counts == 1
        _, n_runs = ndimage.label(is_single)
        resolution = np.ptp(self.sizes[is_single])
        return float(resolution * np.sqrt(n_runs) / np.count_nonzero(is_single))

    @property
    def chance_error(self) -> float:
        """The error of the mean step in a loop that waits a random time after each sample.

        It is three standard errors, unless the readings keep closer to a schedule than that.
        """
        singles = self.sizes[self.counts == 1]
        if len(singles) < 2:
            return 0.0
        scatter = np.diff(singles).std() / np.sqrt(2)  # without any slow change of the rate
        standard_error = scatter / np.sqrt(len(singles))
        drift = np.ptp(np.cumsum(singles - self.interval)) / len(singles)
        return float(min(3 * standard_error, 2 * drift, _NEGLIGIBLE * self.interval))

    @property
    def range_of_intervals(self) -> tuple[float, float]:
        """The least and the greatest mean step among the quarters of a record."""
        singles = self.sizes[self.counts == 1]
        n_parts = int(np.clip(len(singles) // _FEWEST_AVERAGED, 1, 4))
        means = [float(part.mean()) for part in np.array_split(singles, n_parts)]
        return min(means), max(means)

    @property
    def fit_a_grid(self) -> bool:
        """Whether the times lie on a uniform grid, but for jitter, a few late ticks and gaps."""
        return self._are_on_time and bool(np.mean(self.counts > 1) <= _MOST_GAPS)

    @property
    def worst(self) -> int:
        """The step to name if they do not: the most mistimed one, or else the first gap."""
        return int(np.argmax(self.counts > 1 if self._are_on_time else np.abs(self._errors)))

    @property
    def _are_on_time(self) -> bool:
        return self._keep_to_a_schedule or self._have_few_late_ticks

    @property
    def _keep_to_a_schedule(self) -> bool:
        """Whether each reading is near its place on the grid, as with jitter or rounding."""
        lateness = np.append(0, np.cumsum(self._errors - self._errors.mean()))
        return bool(np.ptp(lateness) < 2 * JITTER)

    @property
    def _have_few_late_ticks(self) -> bool:
        """Whether nearly all steps are on time, and the others gain or lose no whole sample."""
        allowed = max(_MOST_MISTIMED * len(self.sizes), 2)  # one late tick makes two such steps
        if np.count_nonzero(self._is_mistimed) > allowed:
            return False
        large = np.where(np.abs(self._errors) >= JITTER, self._errors, 0)
        return all(abs(large[around].sum()) < 1 - JITTER for around in self._mistimed_runs)

    @cached_property
    def _errors(self) -> Array:
        """How much longer each step is than its `counts`, in sampling intervals."""
        return np.where(self.counts > _PAUSE, 0, self._in_samples - self.counts)

    @cached_property
    def _in_samples(self) -> Array:
        """The steps in sampling intervals."""
        return self.sizes / self.rough_interval

    @cached_property
    def _rounded(self) -> Array:
        return np.maximum(np.rint(self._in_samples), 1)

    @cached_property
    def _is_mistimed(self) -> Mask:
        """Which steps are no whole number of sampling intervals."""
        return (np.abs(self._in_samples - self._rounded) >= JITTER) & (self._rounded <= _PAUSE)

    @cached_property
    def _mistimed_runs(self) -> list[slice]:
        """Each run of mistimed steps, together with the two steps on either side of it."""
        labels, _ = ndimage.label(ndimage.binary_dilation(self._is_mistimed, iterations=2))
        return [around for (around,) in ndimage.find_objects(labels)]
