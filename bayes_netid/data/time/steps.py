"""The steps between a clock's times: their direction, their usual size and their regularity.

Whatever asks whether numbers make a clock, which reading of some dates makes the better one, or
what the sampling interval is, asks `Steps`. The callers act on the answer and word the messages.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import ndimage

from bayes_netid.core.arrays import Array, Indices, Mask

#: How far a step may be off, as a share of the sampling interval, and still be on time. It must
#: stay well below a half, where a late tick can no longer be told from a dropped row.
JITTER = 0.3

#: A gap of more samples than this is a pause. The logger may have been restarted, so a pause need
#: not last a whole number of samples.
_PAUSE = 10
#: The largest share of the steps that may be gaps. With more, the times are rather those of events,
#: or of two different rates.
_MOST_GAPS = 0.25
#: The largest share of the steps that may be off by more than `JITTER`. A few are a busy logger's
#: late ticks, and many are an irregular clock.
_MOST_MISTIMED = 0.05
#: The fewest steps that show a signal's clock to be regular. Fewer events may be even by chance.
_FEWEST_STEPS = 5
#: The significant digits of ``dt``. Any more would be the rounding errors of the subtraction.
_DIGITS = 10


def seconds_of(times: pd.Series) -> Array:
    """Return dates or durations in seconds from the first, and numbers as they are."""
    if times.dtype.kind in "mM":
        return (times - times.iloc[0]).dt.total_seconds().to_numpy()
    return times.to_numpy(float)


def to_digits(value: float, digits: int) -> float:
    """Round a number to so many significant digits."""
    return float(f"{value:.{digits}g}")


@dataclass(frozen=True, eq=False)
class Steps:
    """The differences between successive times: ``sizes[k]`` leads from row k to row k + 1."""

    sizes: Array

    @classmethod
    def of(cls, times: pd.Series | Array) -> "Steps":
        """Take the steps of numbers in their own unit, and of dates or durations in seconds."""
        if isinstance(times, pd.Series):
            times = seconds_of(times)
        return cls(np.diff(times))

    # The direction. These hold for any sequence of numbers, be it a clock or not.

    @property
    def is_rising(self) -> bool:
        """Whether each row has a later time than the row before."""
        return bool((self.sizes > 0).all())

    @property
    def is_backwards(self) -> bool:
        """Whether the times fall and never rise."""
        return bool((self.sizes <= 0).all() and (self.sizes < 0).any())

    @property
    def is_one_way(self) -> bool:
        """Whether the times never fall, or never rise."""
        return bool((self.sizes >= 0).all() or (self.sizes <= 0).all())

    @property
    def move_like_a_clock(self) -> bool:
        """Whether the times move in one direction, and do so in at least half of the steps."""
        return self.is_one_way and bool(2 * np.count_nonzero(self.sizes) >= len(self.sizes))

    @property
    def repeats(self) -> Mask:
        """Which steps lead to the same time again."""
        return self.sizes == 0

    @property
    def stalls(self) -> Mask:
        """Which steps lead to the same time again, or to an earlier one."""
        return self.sizes <= 0

    @property
    def only_the_last_repeats(self) -> bool:
        """Whether the times rise throughout, except that the last one is repeated."""
        return bool(self.repeats[-1]) and Steps(self.sizes[:-1]).is_rising

    def put_back_by(self, amount: float) -> Mask:
        """Return at which steps the clock seems to be put back by ``amount``, such as an hour.

        Those steps do not rise, and are near the median step once ``amount`` is added to them.
        """
        error = np.abs(self.sizes + amount - self.median)
        return self.stalls & (error < JITTER * self.median)

    @property
    def coarse_resolution(self) -> tuple[float, float] | None:
        """The resolution of stamps that are coarser than the sampling, and the rows per stamp.

        Such times stand still for nearly the same number of rows, again and again, and then rise by
        the same amount. For any other times this is None.
        """
        moves = np.flatnonzero(self.sizes)
        # It takes three moves to see a rhythm. Rare repeats are faults of another kind.
        if len(moves) < 3 or len(moves) >= 0.6 * len(self.sizes):
            return None
        resolution = self.sizes[moves[0]]
        rows_per_stamp = np.diff(moves)
        is_even = (self.sizes[moves] == resolution).all() and np.ptp(rows_per_stamp) <= 1
        return (resolution, rows_per_stamp.mean()) if resolution > 0 and is_even else None

    # The size and the regularity. These too hold for any sequence of numbers.

    @property
    def median(self) -> float:
        """The median of all steps, with their signs."""
        return float(np.nanmedian(self.sizes))

    @cached_property
    def usual(self) -> float:
        """The median length of the steps, leaving out repeated times. Zero if there are none."""
        lengths = np.abs(self.sizes[np.abs(self.sizes) > 0])
        return float(np.quantile(lengths, 0.5, method="lower")) if lengths.size else 0.0

    @property
    def rough_interval(self) -> float:
        """A first estimate of the sampling interval, in which jitter and rounding average out.

        It is the mean length of the steps that are within 50% of the median length.
        """
        is_near = self._is_near(self.usual, 0.5)
        return float(np.abs(self.sizes[is_near]).mean()) if self.usual else 0.0

    @property
    def n_jumps(self) -> int:
        """How many steps differ from the usual one by half of it or more, or go against it."""
        direction = np.sign(self.sizes).sum()
        is_reversed = self.sizes * direction < 0
        return int(np.count_nonzero(~self._is_near(self.usual, 0.5) | is_reversed))

    @property
    def total_length(self) -> float:
        """The sum of the steps' lengths, forwards and backwards alike."""
        return float(np.abs(self.sizes).sum())

    @property
    def are_equal(self) -> bool:
        """Whether most steps are equal within 2%, as a clock's are and a signal's are not."""
        return self._are_mostly_near(self.usual, 0.02)

    @property
    def are_equal_but_for_jitter(self) -> bool:
        """Whether most steps are those of a regular clock, unlike the times of events."""
        return self._are_mostly_near(self.rough_interval, JITTER)

    def interval_for(self, spans: Indices, longest: int) -> float | None:
        """Return the sampling interval with which each step k lasts ``spans[k]`` samples.

        It is the steps' total time over their total span, or None if some step disagrees with it.
        A span of ``longest`` or more stands for a pause of unknown length, and is left out.
        """
        is_known = spans < longest
        sizes = self.sizes[is_known]
        spans = spans[is_known]
        interval = sizes.sum() / max(spans.sum(), 1)
        if not interval > 0:
            return None
        # A step may be off by one sample and some jitter, since two rows may share a time: one
        # before an input jumps, and one after.
        if (np.abs(sizes / interval - spans) < 1.1).all():
            return interval
        if self.is_rising and (self.counts[is_known] == spans).all():
            return interval
        return None

    def _is_near(self, size: float, tolerance: float) -> Mask:
        """Return which steps have this length, within a relative tolerance."""
        return np.abs(np.abs(self.sizes) - size) < tolerance * size

    def _are_mostly_near(self, size: float, tolerance: float) -> bool:
        """Whether all steps have this length, except as many as may be gaps."""
        return bool(size and self._is_near(size, tolerance).mean() > 1 - _MOST_GAPS)

    # One signal's own clock, for resampling. These need sorted times.

    @property
    def regular_interval(self) -> float | None:
        """The interval of a sensor that is read regularly, or None for any other times."""
        is_regular = len(self.sizes) >= _FEWEST_STEPS and self.are_equal_but_for_jitter
        return self.rough_interval if is_regular else None

    @property
    def gauge_interval(self) -> float | None:
        """The interval of a regularly read sensor, such as a rain gauge; None for a log of events.

        Unlike for `regular_interval`, many readings may be missing. Nearly all steps must then be
        whole multiples of the short ones, which are those near the lower quartile.
        """
        if len(self.sizes) < _FEWEST_STEPS:
            return None
        regular = self.regular_interval
        if regular:
            return regular
        short = np.quantile(self.sizes, 0.25, method="lower")
        if not short > 0:
            return None
        interval = float(self.sizes[self._is_near(short, JITTER)].mean())
        multiples = self.sizes / interval
        is_whole = np.abs(multiples - np.maximum(np.rint(multiples), 1)) < JITTER
        return interval if is_whole.mean() > 1 - _MOST_MISTIMED else None

    def jitter_around(self, interval: float) -> float:
        """Return the largest |step − interval| among the steps within `JITTER` of the interval."""
        errors = np.abs(self.sizes - interval)
        return errors[errors < JITTER * interval].max(initial=0)

    @property
    def longest_silence(self) -> float:
        """The longest step that is no outage of the logger: ten times the steps' 90% quantile."""
        return 10.0 * np.quantile(self.sizes, 0.9) if len(self.sizes) else np.inf

    # A table's clock on a uniform grid. These need times that rise.

    @cached_property
    def counts(self) -> Array:
        """How many sampling intervals each step spans: 1, or more where rows were dropped.

        Each step is rounded to whole intervals. A late time stamp makes a long step that looks like
        a gap, but short steps then make up for it. So where the counts around a mistimed step add
        up to more than the time that passed, the surplus is taken off the largest of them.
        """
        counts = self._nearest_counts.copy()
        for around in self._mistimed_runs:
            surplus = counts[around].sum() - np.rint(self._in_samples[around].sum())
            longest = around.start + np.argmax(counts[around])
            counts[longest] = max(counts[longest] - max(surplus, 0), 1)
        return counts

    @property
    def irregular_step(self) -> int | None:
        """The index of a step that shows that the times lie on no uniform grid; None if they do.

        Jitter, a few late ticks and some gaps are allowed. Beyond that, this is the most mistimed
        step, or else the first gap.
        """
        if not (self._keep_to_a_schedule or self._have_few_late_ticks):
            return int(np.argmax(np.abs(self._errors)))
        is_gap = self.counts > 1
        return int(np.argmax(is_gap)) if is_gap.mean() > _MOST_GAPS else None

    @property
    def differing_intervals(self) -> tuple[float, float] | None:
        """The least and the greatest mean step among the record's quarters, if the rate changes.

        It changes if they differ by over 20%, so that their mean is a tenth off in both parts. A
        short record has fewer parts, since each is to average 20 steps.
        """
        n_parts = int(np.clip(len(self._singles) // 20, 1, 4))
        means = [float(part.mean()) for part in np.array_split(self._singles, n_parts)]
        return (min(means), max(means)) if max(means) > 1.2 * min(means) else None

    @property
    def dt(self) -> float:
        """The sampling interval: the mean step without gaps, rounded as far as its error allows.

        The result is the interval, or the inverse of the rate, with the fewest significant digits
        within that error. The error comes from the clock's resolution. For a number of up to two
        digits, as a logger's setting such as 0.25 s or 60 Hz is, random timing is allowed for too.
        """
        mean = float(self._singles.mean())
        reading_error = self._reading_error
        for digits in range(1, _DIGITS):
            error = max(reading_error, self._chance_error) if digits <= 2 else reading_error
            round_interval = to_digits(mean, digits)
            round_rate = to_digits(1 / mean, digits)
            for candidate in (round_interval, 1 / round_rate):
                if abs(candidate - mean) <= error:
                    return to_digits(candidate, _DIGITS)
        return to_digits(mean, _DIGITS)

    @cached_property
    def _singles(self) -> Array:
        """The steps that span one sampling interval, and so no gap."""
        return self.sizes[self.counts == 1]

    @property
    def _reading_error(self) -> float:
        """The error of the mean step that comes from the resolution of the clock's readings.

        Within a run of rows without a gap the readings' errors cancel, all but the first and the
        last. The steps' range shows how large those are.
        """
        _, n_runs = ndimage.label(self.counts == 1)
        resolution = np.ptp(self._singles)
        return float(resolution * np.sqrt(n_runs) / len(self._singles))

    @property
    def _chance_error(self) -> float:
        """The error of the mean step in a loop that waits a random time after each sample.

        It is the least of three bounds. One is three standard errors of the mean. One is twice the
        range over which the times wander from an even schedule, divided by the number of steps. The
        last is 0.2% of the step, which is harmless since no time constant is known so well.
        """
        singles = self._singles
        if len(singles) < 2:
            return 0.0
        mean = float(singles.mean())
        scatter = np.diff(singles).std() / np.sqrt(2)  # without any slow change of the rate
        standard_error = scatter / np.sqrt(len(singles))
        drift = np.ptp(np.cumsum(singles - mean)) / len(singles)
        return float(min(3 * standard_error, 2 * drift, 0.002 * mean))

    @property
    def _keep_to_a_schedule(self) -> bool:
        """Whether all times stay within ±`JITTER` samples of one uniform grid, and do not drift."""
        lateness = np.append(0, np.cumsum(self._errors - self._errors.mean()))
        return bool(np.ptp(lateness) < 2 * JITTER)

    @property
    def _have_few_late_ticks(self) -> bool:
        """Whether nearly all steps are on time, and the others gain or lose no whole sample."""
        allowed = max(_MOST_MISTIMED * len(self.sizes), 2)  # one late tick makes two such steps
        if np.count_nonzero(self._is_mistimed) > allowed:
            return False
        large_errors = np.where(np.abs(self._errors) >= JITTER, self._errors, 0)
        net_errors = (large_errors[around].sum() for around in self._mistimed_runs)
        return all(abs(error) < 1 - JITTER for error in net_errors)

    @cached_property
    def _errors(self) -> Array:
        """How much longer each step is than its `counts`, in samples. A pause has no error."""
        return np.where(self.counts > _PAUSE, 0, self._in_samples - self.counts)

    @cached_property
    def _in_samples(self) -> Array:
        """The steps in sampling intervals."""
        return self.sizes / self.rough_interval

    @cached_property
    def _nearest_counts(self) -> Array:
        """Each step by itself, rounded to a whole number of sampling intervals, at least one."""
        return np.maximum(np.rint(self._in_samples), 1)

    @cached_property
    def _is_mistimed(self) -> Mask:
        """Which steps are neither a whole number of sampling intervals nor a pause."""
        is_off = np.abs(self._in_samples - self._nearest_counts) >= JITTER
        return is_off & (self._nearest_counts <= _PAUSE)

    @cached_property
    def _mistimed_runs(self) -> list[slice]:
        """Each run of mistimed steps, together with the two steps on either side of it.

        A late time stamp makes one step long and a nearby one short, so they are judged together.
        """
        labels, _ = ndimage.label(ndimage.binary_dilation(self._is_mistimed, iterations=2))
        return [around for (around,) in ndimage.find_objects(labels)]
