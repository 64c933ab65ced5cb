"""Spikes: a few samples in a row that are far from what all the others imply.

A true pulse in an input is just as far from that input's own past, but the other signals follow it.
A true kick to the output dies away as its noise does. Neither is a spike, and nor is anything that
would not show in a plot of its signal.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky
from scipy.ndimage import maximum_filter1d
from scipy.special import stdtrit

from bayes_netid.core.arrays import Array, runs
from bayes_netid.sensors.autoregression import Autoregression, with_dead_times
from bayes_netid.sensors.filling import filled
from bayes_netid.sensors.gaps import is_piecewise_constant
from bayes_netid.sensors.stack import Columns, Moments, Stack

_CHANCE = 1e-4  # of a first spike in a record of Gaussian signals
_FURTHER = 4.2  # standard errors: another spike, in a record that has one
_WIDEST, _PRICE = 4, 12.0  # samples, and in χ² what each further one must explain
_NEAR = 8  # samples
_LARGE, _SHARP = 2.0, 3.0  # times the signal's spread, and times its roughness nearby
_ORDINARY = 3.5  # times its spread
_FAINT = 0.02  # of its spread: no signal counts as smoother
#: In χ², what the other signals must say against an input's spikes: together, and of one alone.
_TOGETHER, _ALONE, _SLACK = 20.0, 20.0, 6.0
#: Less will do where the input is seen to act without them, by this χ².
_BESIDES, _ACTS = 4.0, 50.0
_ROUNDS = 15


class _Spike(NamedTuple):
    """``sizes`` is what the samples from ``start`` on are too high by, and ``score`` its χ²."""

    signal: int
    start: int
    sizes: Array
    score: float

    @property
    def rows(self) -> slice:
        return slice(self.start, self.start + len(self.sizes))


def has_suspects(stack: Stack, columns: Columns) -> bool:
    """Take a first look, which ends the search on most records."""
    return next(_Search(stack, columns, stack.values).suspects(), None) is not None


def find_spikes(stack: Stack, columns: Columns, values: Array, rng: np.random.Generator) -> Array:
    """Return the spikes as a mask. The largest go first, since they hide the others."""
    found = np.zeros(values.shape, bool)
    measured = values
    for _ in range(_ROUNDS):
        search = _Search(stack, columns, values, found)
        if not (new := search.spikes()):
            break
        values = _less(values, new)
        columns = with_dead_times(stack, columns, values)
        for spike in new:
            found[spike.signal, spike.rows] = True
        model = Autoregression.fitted(columns, stack.moments(columns, values))
        values = filled(stack, model, values, stack.missing | found, rng)
    return _Search(stack, columns, values, found).confirmed(measured) if found.any() else found


def _is_clean_step(signal: Array, rows: Array) -> Array:
    """Whether the signal changes at most once around each row. A command has thousands of those."""
    near = signal[(rows[:, None] + np.arange(-_NEAR, _NEAR + 1)).clip(0, len(signal) - 1)]
    is_inside = (rows > _NEAR) & (rows < len(signal) - _NEAR)
    return is_inside & (np.count_nonzero(np.diff(near), axis=1) <= 1)


class _Search:
    """One look at the values, in which those that are ``found`` have been replaced."""

    def __init__(
        self, stack: Stack, columns: Columns, values: Array, found: Array | None = None
    ) -> None:
        self.stack, self.columns, self.values = stack, columns, values
        self.found = np.zeros(values.shape, bool) if found is None else found
        moments = stack.moments(columns, values)
        self.model = Autoregression.fitted(columns, moments)
        self.residuals = self.model.residuals(stack, values)
        if found is None:  # the run-ins have not been drawn
            self.residuals *= stack.ages >= columns.lags.max()
        self.spreads = values.std(axis=1)
        freedom = max(moments.n - len(columns.lags), 4)
        self.first = -float(stdtrit(freedom, _CHANCE / (2 * values.size)))

    def spikes(self) -> list[_Spike]:
        """Return the suspects that no other signal follows, and that are the largest nearby."""
        suspects = list(self.suspects())
        kept = [spike for spike in suspects if spike.signal == 0]
        for k in {spike.signal for spike in suspects} - {0}:
            kept += self._unfollowed([spike for spike in suspects if spike.signal == k])
        scores = np.zeros(self.values.shape[1])
        np.maximum.at(scores, [spike.start for spike in kept], [spike.score for spike in kept])
        best = maximum_filter1d(scores, 2 * _NEAR + 1)
        return [spike for spike in kept if spike.score == best[spike.start]]

    def suspects(self) -> Iterator[_Spike]:
        """Yield the samples that stand out, each with the width that explains most."""
        pulls = self.model.pulls(self.residuals)
        sizes = np.sqrt((self.model.taps**2).sum(axis=(0, 1)))
        # Many spikes raise the noise, so that none of them would stand out from its variance.
        some = np.abs(pulls[:, : 1 << 15])
        typical = np.partition(some, rank := int(0.8 * some.shape[1]), axis=1)[:, rank] / 1.28
        scores = np.abs(pulls) / np.clip(typical, sizes / 3, sizes)[:, None]
        scores[self.stack.missing | self.found] = 0
        is_high = scores > (_FURTHER if self.found.any() else self.first)
        for k in np.flatnonzero(is_high.any(axis=1)).tolist():
            peaks = np.flatnonzero(
                is_high[k] & (scores[k] == maximum_filter1d(scores[k], _NEAR + 1))
            )
            peaks = peaks[~_is_clean_step(self.values[k], peaks)]
            yield from filter(self._shows, self._widened(k, peaks, pulls[k]))

    def confirmed(self, measured: Array) -> Array:
        """Return those of the found samples that stand out, now that all of them are corrected."""
        stack, model = self.stack, self.model
        corrected = filled(stack, model, self.values, self.found)
        self.values, self.residuals = corrected, model.residuals(stack, corrected)
        kept, best = np.zeros(corrected.shape, bool), 0.0
        for k, found in enumerate(self.found):
            errors = measured[k] - corrected[k]
            is_off = found & (np.abs(errors) * np.linalg.norm(model.taps[:, :, k]) > _FURTHER - 1)
            for rows in runs(is_off):
                spike = _Spike(k, rows.start, errors[rows], 0.0)
                score = self._score(spike)
                if score > (_FURTHER - 0.5) ** 2 and self._shows(spike, is_corrected=True):
                    kept[k, rows], best = True, max(best, score)
        return kept & (best > self.first**2)

    def _widened(self, k: int, peaks: Array, pulls: Array) -> list[_Spike]:
        marks = self.model.footprint(k, _WIDEST).reshape(_WIDEST, -1)
        precision = marks @ marks.T
        is_open = np.append(~(self.stack.missing[k] | self.found[k]), [False] * _WIDEST)
        best = [_Spike(k, peak, np.zeros(1), -np.inf) for peak in peaks.tolist()]
        for width in range(1, _WIDEST + 1):
            covariance = np.linalg.inv(precision[:width, :width])
            for before in range(width):
                rows = peaks[:, None] - before + np.arange(width)
                own = pulls[rows.clip(0, len(pulls) - 1)]
                sizes = own @ covariance
                scores = (sizes * own).sum(axis=1) - _PRICE * (width - 1)
                scores[~is_open[rows].all(axis=1)] = -np.inf
                for i in np.flatnonzero(scores > [spike.score for spike in best]):
                    best[i] = _Spike(k, int(rows[i, 0]), sizes[i], float(scores[i]))
        return best

    def _shows(self, spike: _Spike, *, is_corrected: bool = False) -> bool:
        """Whether it is no step, and large for its signal or sharp where that is smooth."""
        k, size = spike.signal, np.abs(spike.sizes).max()
        first = max(spike.start - _NEAR, 0)
        near = self.values[k, first : spike.rows.stop + _NEAR].copy()
        start, stop = spike.start - first, spike.rows.stop - first
        measured = near[start:stop] + spike.sizes * is_corrected
        near[start:stop] = measured - spike.sizes
        if np.abs(near[start:stop]).max() > max(
            np.abs(measured).max(), _ORDINARY * self.spreads[k]
        ):
            return False  # it would only move the blame for another signal's kick
        low, high = sorted([near[min(stop, len(near) - 1)], near[start - 1]])
        beyond, across = np.maximum(low - measured, measured - high).max(), high - low
        if size > _LARGE * self.spreads[k] * (1 if is_corrected else 0.8):
            return bool(beyond > size / 4 or across < 2 * _SHARP * np.median(np.abs(np.diff(near))))
        roughness = max(np.abs(np.diff(near, 2)).max() / 2, across, _FAINT * self.spreads[k])
        return bool(size > _SHARP * roughness and size > _SHARP * self._resolutions[k])

    @cached_property
    def _resolutions(self) -> Array:
        """Each signal's smallest step: a coarse sensor flickers by that much."""
        steps, missing = np.abs(np.diff(self.stack.values)), self.stack.missing
        is_step = (steps > 1e-9) & ~missing[:, 1:] & ~missing[:, :-1]
        return steps.min(axis=1, where=is_step, initial=np.inf)

    def _unfollowed(self, spikes: list[_Spike]) -> list[_Spike]:
        """Return those of an input's suspects that the other signals contradict.

        Large spikes pull the input's coefficients to zero, so the model is fitted without them too.
        """
        k, stack, without = spikes[0].signal, self.stack, _less(self.values, spikes)
        columns = with_dead_times(stack, self.columns, without)
        moments = [stack.moments(columns, values) for values in (self.values, without)]
        own, trial = (Autoregression.fitted(columns, m) for m in moments)
        gains = 2 * moments[1].n * np.log(own.spreads / trial.spreads)
        needed = self._needed(spikes, _explained(columns, moments[1], k))
        if gains.sum() - gains[k] > needed and gains[0] > -_TOGETHER:
            model, sign, least, values = trial.without(k), 1, -_TOGETHER, without
        else:
            model, sign, least, values = own.without(k), -1, _ALONE, self.values
        residuals = model.residuals(stack, values)

        def objection(spike: _Spike) -> float:
            own, mark = self._marked(model, residuals, spike)
            return float(sign * (((own + sign * mark) ** 2).sum() - (own**2).sum()))

        return [spike for spike in spikes if objection(spike) > least]

    def _needed(self, spikes: list[_Spike], explained: float) -> float:
        """Return what the others must say against an input's suspects, given its χ² without them.

        A slow plant says little of one sample. But pulses that are meant are not single samples
        far beyond all the steps of a held input, or beyond one that acts well without them.
        """
        k = spikes[0].signal
        if self.found[k].any():
            return -_SLACK
        rest = self.values[k].copy()
        for spike in spikes:
            rest[spike.rows] = np.nan
        low, high = np.nanmin(rest), np.nanmax(rest)
        peaks = np.array([self.values[k, spike.start] for spike in spikes])
        is_lone = np.array([len(spike.sizes) == 1 for spike in spikes])
        is_beyond = np.maximum(low - peaks, peaks - high) > (high - low) / 5
        if (is_lone & is_beyond).mean() < 0.5 or high == low:
            return _TOGETHER
        return (
            -_SLACK if is_piecewise_constant(rest) else _BESIDES if explained > _ACTS else _TOGETHER
        )

    def _score(self, spike: _Spike) -> float:
        """Return the χ² of a corrected spike against the noise nearby; zero for a true kick."""
        own, mark = self._marked(self.model, self.residuals, spike)
        score = ((own + mark) ** 2).sum() - (own**2).sum()
        kick = ((own + mark)[0] ** 2).max() + _PRICE / 2 * (len(spike.sizes) - 1)
        if spike.signal == 0 and score < 0.9 * kick - _SLACK:
            return 0.0
        near = self.residuals[:, max(spike.start - 2 * _NEAR, 0) : spike.rows.stop + 2 * _NEAR]
        level = np.average(
            np.quantile(near**2, 0.8, axis=1) / 1.64, weights=(mark**2).sum(axis=1) + 1e-300
        )
        return float(score / max(level / 1.5, 1))

    def _marked(
        self, model: Autoregression, residuals: Array, spike: _Spike
    ) -> tuple[Array, Array]:
        """Return the residuals that a spike reaches, and what it adds to them."""
        mark = np.tensordot(spike.sizes, model.footprint(spike.signal, len(spike.sizes)), 1)
        own = residuals[:, spike.start : spike.start + mark.shape[1]]
        return own, mark[:, : own.shape[1]] * (own != 0)


def _explained(columns: Columns, moments: Moments, k: int) -> float:
    """Return the χ² that an input adds to the output's equation, which is the last."""
    order = np.argsort(columns.which == k, kind="stable")
    order = np.append(order[order != len(order) - 1], len(order) - 1)
    last = cholesky(moments.gram[np.ix_(order, order)], check_finite=False)[:, -1] ** 2
    return float(moments.n * last[columns.which[order] == k].sum() / last[-1])


def _less(values: Array, spikes: list[_Spike]) -> Array:
    values = values.copy()
    for spike in spikes:
        values[spike.signal, spike.rows] -= spike.sizes
    return values
