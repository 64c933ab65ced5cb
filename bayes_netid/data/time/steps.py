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
_EVEN = 0.02  # of the usual step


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
        return float(np.abs(self.sizes[self._is_near_usual(0.5)]).mean()) if self.usual else 0.0

    @property
    def n_jumps(self) -> int:
        """How many steps differ from the usual one by half of it or more, or go against it."""
        is_reversed = self.sizes * np.sign(self.sizes).sum() < 0
        return int(np.count_nonzero(~self._is_near_usual(0.5) | is_reversed))

    @property
    def is_even(self) -> bool:
        """Whether the steps are all but equal, gaps aside, as those of no measured signal are."""
        return self._mostly_near_usual(_EVEN)

    @property
    def is_regular(self) -> bool:
        """Whether the steps are equal but for jitter and gaps, unlike the times of events."""
        return self._mostly_near_usual(JITTER)

    def interval_for(self, counts: Indices, longest: int) -> float | None:
        """Return the sampling interval if the steps span so many samples each, or else None.

        Steps of the ``longest`` count are pauses of any length.
        """
        is_counted = counts < longest
        sizes, counted = self.sizes[is_counted], counts[is_counted]
        interval = sizes.sum() / max(counted.sum(), 1)
        if not interval > 0:
            return None
        # A step of the input may be logged twice at one time, which is off by a whole sample.
        if (np.abs(sizes / interval - counted) < 1.1).all():
            return interval
        is_rising = (self.sizes > 0).all()
        return interval if is_rising and (self.counts[is_counted] == counted).all() else None

    def _is_near_usual(self, tolerance: float) -> Mask:
        return np.abs(np.abs(self.sizes) - self.usual) < tolerance * self.usual

    def _mostly_near_usual(self, tolerance: float) -> bool:
        return bool(self.usual and self._is_near_usual(tolerance).mean() > 1 - _MOST_GAPS)

    # These put a clock on a uniform grid, and need times that rise.

    @cached_property
    def counts(self) -> Array:
        """How many sampling intervals each step spans: 1, or more where rows were dropped.

        A late tick makes a long step that looks like a gap. But short steps then make up for it,
        so the steps around it are counted together.
        """
        counts = self._rounded.copy()
        for around in self._disturbances:
            surplus = counts[around].sum() - np.rint(self._lengths[around].sum())
            longest = around.start + np.argmax(counts[around])
            counts[longest] = max(counts[longest] - max(surplus, 0), 1)
        return counts

    @property
    def interval(self) -> float:
        """The sampling interval, which is the mean of the steps that span no gap."""
        return float(self.sizes[self.counts == 1].mean())

    @property
    def interval_error(self) -> float:
        """How far `interval` may lie from the one that the logger was set to."""
        return max(self._reading_error, self._chance_error)

    @property
    def _reading_error(self) -> float:
        """The error of the mean step that comes from the resolution of the clock's readings.

        Within a run of rows without a gap the readings' errors cancel, all but the first and the
        last. The steps' range shows how large those are.
        """
        is_single = self.counts == 1
        _, n_runs = ndimage.label(is_single)
        resolution = np.ptp(self.sizes[is_single])
        return float(resolution * np.sqrt(n_runs) / np.count_nonzero(is_single))

    @property
    def _chance_error(self) -> float:
        """The error of the mean step in a loop that waits a random time after each sample.

        It is three standard errors, unless the readings keep closer to a schedule than that.
        """
        singles = self.sizes[self.counts == 1]
        if len(singles) < 2:
            return 0.0
        scatter = np.diff(singles).std() / np.sqrt(2)  # without any slow change of the rate
        standard_error = scatter / np.sqrt(len(singles))
        wander = np.ptp(np.cumsum(singles - self.interval)) / len(singles)
        return float(min(3 * standard_error, 2 * wander, _NEGLIGIBLE * self.interval))

    @property
    def most_irregular(self) -> int | None:
        """The step that shows best that the times lie on no uniform grid, or None if they do."""
        slips = np.where(self.counts > _PAUSE, 0, self._lengths - self.counts)
        if not (self._keeps_to_a_schedule(slips) or self._has_few_late_ticks(slips)):
            return int(np.argmax(np.abs(slips)))
        is_gap = self.counts > 1
        return int(np.argmax(is_gap)) if is_gap.mean() > _MOST_GAPS else None

    def _keeps_to_a_schedule(self, slips: Array) -> bool:
        """Whether each reading is near its place on the grid, as with jitter or rounding."""
        lateness = np.append(0, np.cumsum(slips - slips.mean()))
        return bool(np.ptp(lateness) < 2 * JITTER)

    def _has_few_late_ticks(self, slips: Array) -> bool:
        """Whether nearly all steps are on time, and the others gain or lose no whole sample."""
        allowed = max(_MOST_MISTIMED * len(slips), 2)  # one late tick makes two such steps
        if np.count_nonzero(self._is_mistimed) > allowed:
            return False
        large_slips = np.where(np.abs(slips) >= JITTER, slips, 0)
        return all(abs(large_slips[around].sum()) < 1 - JITTER for around in self._disturbances)

    @cached_property
    def _lengths(self) -> Array:
        """The steps in sampling intervals."""
        return self.sizes / self.rough_interval

    @cached_property
    def _rounded(self) -> Array:
        return np.maximum(np.rint(self._lengths), 1)

    @cached_property
    def _is_mistimed(self) -> Mask:
        """Which steps are no whole number of sampling intervals."""
        return (np.abs(self._lengths - self._rounded) >= JITTER) & (self._rounded <= _PAUSE)

    @cached_property
    def _disturbances(self) -> list[slice]:
        """Each run of mistimed steps, together with the two steps on either side of it."""
        labels, _ = ndimage.label(ndimage.binary_dilation(self._is_mistimed, iterations=2))
        return [around for (around,) in ndimage.find_objects(labels)]
