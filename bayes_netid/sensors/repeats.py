"""Faults that repeat one value: a logger's code, a frozen sensor, and one at the end of its range.

A held setpoint, a dry day and an actuator at its limit repeat a value too. They differ in that the
other signals behave as they should if that value is true.
"""

from collections.abc import Iterator
from enum import Enum
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc

from bayes_netid.core.arrays import Array
from bayes_netid.sensors.autoregression import Autoregression
from bayes_netid.sensors.filling import filled
from bayes_netid.sensors.stack import Columns, Moments, Stack

_NINES = [
    sign * (10.0**k - less) for k in range(2, 9) for less in (1, 0.1, 0.01) for sign in (1, -1)
]
_CODES = np.unique(np.round([-200, -127, -32768, -32767, 32767, 65535, -6999, 7999, *_NINES], 2))
_APART = 3.0  # a code lies this many times the other values' range outside it
_ABSURD = 1e5  # and any value that lies this far is one
_SHORTEST_FREEZE, _LONGER = 6, 2.5  # samples, and times the signal's other holds
_FEWEST, _MORE_OFTEN = 4, 4  # repeats of a value, and times those of its neighbours
_FIRST_ROWS = 3
_CHANCE, _STRIKING = 1e-6, 4.0  # a probability, and standard errors
#: Ratios of the residuals' variances: for most signals, and for one that is often held.
_WORSE, _FAR_WORSE = 1.8, 8.0
_MATERIAL = 0.02  # an error, relative to the signal
_SILENT = 1e-5  # noise, relative to the signal
_COARSE = 4.0  # noise, in steps of the sensor's resolution
_EXPLAINED = 0.75  # the share of the misfit that other values must be able to remove


class Kind(Enum):
    """What is wrong with a sample."""

    CODE = "code"
    FROZEN = "frozen"
    CLIPPED = "clipped"
    SPIKE = "spike"


class Repeat(NamedTuple):
    """The rows, as a mask, in which a signal has a suspect value."""

    signal: int
    rows: Array
    kind: Kind


def plain_codes(signal: Array) -> Array:
    """Return which samples no sensor gives: a known code far from the rest, or a huge value."""
    is_code = np.abs(signal) > 1e30
    signal = np.where(is_code, np.nan, signal)
    if not len(present := signal[np.isfinite(signal)]):
        return is_code
    ends = np.array([present.min(), present.max()])
    if not (_is_known(ends).any() or np.ptp(ends) > 20 * present.std()):
        return is_code
    values = np.unique(present)
    rest = values[~_is_known(values)]
    if len(rest) > 1:
        low, high = np.quantile(rest, [0.02, 0.98])
        outside = np.maximum(low - signal, signal - high) / (high - low)
        is_code |= (_is_known(signal) & (outside > _APART)) | (outside > _ABSURD)
    return is_code


def suspects(signals: Array) -> Iterator[Repeat]:
    """Yield the values that are repeated far more than the signal's others, or that lie apart."""
    for k, signal in enumerate(signals):
        if not (signal[1:] == signal[:-1]).any() and not _has_favourites(signal):
            continue
        edges = np.flatnonzero(np.diff(signal, prepend=np.nan, append=np.nan) != 0)
        starts, lengths = edges[:-1], np.diff(edges)
        taken = np.zeros(len(signal), bool)
        for value, kind in _favourites(signal):
            if (signal[starts] == value).sum() > 1 or kind is Kind.CODE:
                taken |= signal == value
                yield Repeat(k, signal == value, kind)
        if lengths.max() >= _SHORTEST_FREEZE:
            usual = np.quantile(lengths[np.isfinite(signal[starts])], 0.9)
            is_long = (lengths >= max(_SHORTEST_FREEZE, _LONGER * usual)) & ~taken[starts]
            if is_long.any():
                yield Repeat(k, np.repeat(is_long, lengths), Kind.FROZEN)


def faulty(
    stack: Stack, columns: Columns, values: Array, repeats: list[Repeat]
) -> Iterator[Repeat]:
    """Yield the suspects, or those of their runs, that the other signals contradict."""
    whole, repeats = (
        stack.ages >= columns.lags.max(),
        sorted(repeats, key=lambda repeat: repeat.rows.sum()),
    )
    while repeats:
        clear = whole & ~_reach(np.any([repeat.rows for repeat in repeats], axis=0), columns)
        if clear.sum() >= 3 * len(columns.lags):
            break
        repeats.pop()  # too common for the rest of the record to judge it
    if not repeats:
        return
    trial = _Trial(stack, columns, values, clear, repeats)
    for repeat in repeats:
        yield from filter(
            trial.convicts, trial.worst_runs(repeat) if repeat.kind is Kind.FROZEN else [repeat]
        )


class _Trial:
    """Compares the rows that a suspect reaches with the ``clear`` ones, which none does."""

    def __init__(
        self, stack: Stack, columns: Columns, values: Array, clear: Array, repeats: list[Repeat]
    ) -> None:
        self.stack, self.columns, self.values, self.clear = stack, columns, values, clear
        self.moments = stack.moments(columns, values, clear)
        self.model = Autoregression.fitted(columns, self.moments)
        self.squares = self.model.residuals(stack, values) ** 2
        unknown = stack.missing.copy()
        for repeat in repeats:
            unknown[repeat.signal] |= repeat.rows
        self.corrected = filled(stack, self.model, values, unknown)
        self.corrected_squares = self.model.residuals(stack, self.corrected) ** 2
        # An input that is held or that jumps says nothing of the others.
        self.is_witness = np.arange(len(values)) == 0
        self.is_witness |= np.median(self.squares[:, clear], axis=1) > 0.3

    def worst_runs(self, repeat: Repeat) -> Iterator[Repeat]:
        """Yield each run for itself: one may be a true hold, and the next a fault."""
        signal = np.where(repeat.rows, self.values[repeat.signal], np.nan)
        edges = np.flatnonzero(np.diff(signal, prepend=np.nan, append=np.nan) != 0)
        for start, stop in pairwise(edges):
            if repeat.rows[start]:
                rows = np.zeros(len(signal), bool)
                rows[start:stop] = True
                yield repeat._replace(rows=rows)

    def convicts(self, repeat: Repeat) -> bool:
        """Whether the rows fit far worse than the clear ones, and other values would cure that."""
        k, stack = repeat.signal, self.stack
        if k == 0 and repeat.kind is Kind.CODE and stack.ages[repeat.rows].max() < _FIRST_ROWS:
            return True  # they have no past to be judged by, and no plant leaps so far at once
        if np.abs(self.corrected - self.values)[k, repeat.rows].max() < _MATERIAL:
            return False
        if k == 0 and repeat.kind is not Kind.CODE and self._is_noisy_output(repeat.rows):
            return True
        if k == 0 and self._is_rest(repeat.rows):
            return False
        rows = _reach(repeat.rows, self.columns) & (stack.ages >= self.columns.lags.max())
        is_own = np.arange(len(self.values)) == k
        witnesses = self.is_witness & (~is_own | (k == 0))
        if not rows.any() or (before := (self.squares[witnesses][:, rows] - 1).sum()) <= 0:
            return False
        if (self.corrected_squares[witnesses | is_own][:, rows] - 1).sum() > (
            1 - _EXPLAINED
        ) * before:
            return False
        wider = stack.moments(self.columns, self.values, self.clear | rows)
        if repeat.kind is Kind.CLIPPED:
            return self._beyond(repeat, wider, witnesses, rows) > _STRIKING
        ratio, freedom = self._chow(wider)[witnesses].max(), self.moments.n - len(self.columns.lags)
        holds = (np.diff(self.values[k]) == 0)[~repeat.rows[1:] & (stack.ages[1:] > 0)].mean() > 0.2
        return bool(
            ratio > (_FAR_WORSE if holds else _WORSE)
            and fdtrc(rows.sum(), freedom, ratio) < _CHANCE
        )

    def _beyond(self, repeat: Repeat, wider: Moments, witnesses: Array, rows: Array) -> float:
        """Return by how many standard errors the witnesses put the true values beyond the limit."""
        model = Autoregression.fitted(self.columns, wider)
        outwards = np.zeros_like(self.values)
        outwards[repeat.signal] = repeat.rows * np.sign(self.values[repeat.signal])
        errors = model.residuals(self.stack, self.values)[witnesses][:, rows]
        moved = model._replace(levels=0 * model.levels).residuals(self.stack, outwards)
        moved = moved[witnesses][:, rows]
        return -float(
            np.vdot(moved, errors) / (np.linalg.norm(moved) * max(errors.std(), 1) + 1e-300)
        )

    def _chow(self, wider: Moments) -> Array:
        """Return each equation's added squares per added row, over its variance in the clear."""
        freedom = self.moments.n - len(self.columns.lags)
        added = wider.n - self.moments.n
        growth = (Autoregression.fitted(self.columns, wider).spreads / self.model.spreads) ** 2
        return (growth * (freedom + added) - freedom) / added

    def _is_rest(self, rows: Array) -> bool:
        """Whether the output stands still from the start, and then sets off smoothly."""
        first, after = np.flatnonzero(rows)[[0, -1]] + [0, 1]
        steps = np.diff(self.values[0, after - 1 : after + _SHORTEST_FREEZE])
        if self.stack.ages[first] > 0 or len(steps) < 2:
            return False
        is_one_way = (steps * steps[0] >= 0).all()
        return bool(is_one_way and abs(steps[0]) < _LONGER * np.abs(steps[1:]).max())

    def _is_noisy_output(self, rows: Array) -> bool:
        """Whether the output's noise is so far above its resolution that it cannot stand still.

        One without noise comes to rest by ever smaller steps, or is at rest from the start.
        """
        steps, ages = np.diff(self.values[0], prepend=0), self.stack.ages
        sizes, first = np.abs(steps[self.clear & ~self.stack.missing[0]]), int(np.argmax(rows))
        resolution = max(sizes.min(where=sizes > 0, initial=np.inf), _SILENT)
        roughness = np.abs(np.diff(steps[first - _SHORTEST_FREEZE : first])).mean()
        is_abrupt = ages[first] > 1 and roughness > _COARSE * resolution
        return bool(is_abrupt and (sizes == 0).mean() < 0.1 and self.model.spreads[0] > _SILENT)


def _is_known(values: Array) -> Array:
    rounded = values.round(2)
    return _CODES[np.searchsorted(_CODES, rounded).clip(max=len(_CODES) - 1)] == rounded


def _has_favourites(signal: Array) -> bool:
    extremes = np.fmin.reduce(signal), np.fmax.reduce(signal)
    return max((signal == x).sum() for x in extremes) >= _FEWEST or bool((signal == 0).any())


def _favourites(signal: Array) -> Iterator[tuple[float, Kind]]:
    """Yield a zero or an extreme value that is too frequent, and a zero that lies apart."""
    low, high = np.nanmin(signal), np.nanmax(signal)
    if not _has_favourites(signal):
        return
    values, counts = np.unique(signal[np.isfinite(signal)], return_counts=True)
    for place in {0, len(values) - 1, *np.flatnonzero(values == 0).tolist()}:
        value, rest = values[place], np.delete(values, place)
        if len(rest) < 2:
            continue
        is_apart = max(rest[0] - value, value - rest[-1]) > _APART * (rest[-1] - rest[0])
        near = np.delete(counts, place)[max(place - 5, 0) : place + 5]
        is_frequent = (
            counts[place] >= max(_FEWEST, _MORE_OFTEN * near.mean() ** 1.5) and len(rest) > 15
        )
        if value == 0 and (is_apart or (is_frequent and low < 0 < high)):
            yield value, Kind.CODE
        elif is_frequent:
            yield value, Kind.CODE if is_apart else Kind.CLIPPED


def _reach(rows: Array, columns: Columns) -> Array:
    """Return the rows whose equations hold any of these."""
    reached = rows.copy()
    for lag in np.unique(columns.lags)[1:]:
        reached[lag:] |= rows[:-lag]
    return reached
