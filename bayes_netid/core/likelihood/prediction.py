"""One-step prediction errors in the time domain, for given filters."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag, solve_triangular

from bayes_netid.core.arrays import Array, convolved, delayed
from bayes_netid.core.likelihood.lagged import triangular_root
from bayes_netid.core.likelihood.signals import AFTER_STATE, STATE, Signals, filtered
from bayes_netid.core.parts.problem import PILOT_SAMPLES, Coefficients, Problem
from bayes_netid.core.parts.start import STATE_SPREAD

_FEW_COLUMNS, _BLOCK = 12, 48


class Innovations(NamedTuple):
    """Prediction errors of all segments, end to end, and their variances relative to σ̄²."""

    errors: Array
    inflation: Array


def residuals(problem: Problem, point: Array, coefficients: Coefficients) -> Array:
    """Return ē for all segments, end to end."""
    errors = _disturbance(problem, filtered(problem, point, with_slopes=False), coefficients)
    return problem.whitening(point).innovations(errors) if problem.is_whitened else errors


def leading_part(problem: Problem, point: Array, mean: Coefficients) -> tuple[Array, Array]:
    """Return the standardized residuals and the filtered signals of the record's first part."""
    part = first_part(problem)
    # The longest segment sets the margin of F̃, which the part must share with the whole.
    signals = filtered(part, point, problem.margin, with_slopes=False)
    errors = _disturbance(part, signals, mean)
    if part.is_whitened:
        errors = part.whitening(point).innovations(errors)
    return errors / noise_spread(part, point), np.hstack(signals.segments)


def first_part(problem: Problem) -> Problem:
    """Return the problem itself, or that of the first samples of a long record."""
    segments, room = [], PILOT_SAMPLES
    for segment in problem.segments:
        if room > 0:
            segments.append(segment.cut(0, room))
        room -= len(segment.output)
    return problem if room >= 0 else replace(problem, segments=tuple(segments))


def row_ages(problem: Problem) -> Array:
    """Return the transient's age in every row, end to end; it is huge once that is over."""
    return np.concatenate(
        [
            np.pad(ages, (0, size - len(ages)), constant_values=1e9)
            for size, ages in zip(problem.sizes, problem.ages, strict=True)
        ]
    )


def noise_spread(problem: Problem, point: Array) -> Array:
    """Return the standard deviation of every row's residual."""
    _, log_noise, _, start, *_ = problem.split(point)
    spreads = np.sqrt(math.exp(log_noise) * problem.start.inflation(start, row_ages(problem)))
    return spreads * problem.whitening(point).spreads if problem.is_whitened else spreads


def innovations(problem: Problem, point: Array, filters: Array) -> Innovations:
    """Predict a record whose initial state and level are unknown, from its past alone.

    Those unknowns are estimated recursively, so no prediction sees its own sample.
    """
    errors, variance, columns = open_errors(problem, point, filters)
    parts = (np.split(part, np.cumsum(problem.sizes)[:-1]) for part in (errors, variance, columns))
    errors, variance = np.hstack(list(map(_recursive, *parts)))
    return Innovations(errors, variance / math.exp(point[problem.n_theta]))


def open_errors(problem: Problem, point: Array, filters: Array) -> tuple[Array, Array, Array]:
    """Return the errors without any initial state or level, end to end, and their variances.

    The third array has the columns that a segment's own unknowns add, for standard normal weights.
    """
    known = Coefficients(
        filters, np.zeros((len(problem.segments), problem.n_states)), np.zeros(problem.n_offsets)
    )
    # What the filters would have added from before the record is at most their remaining weight.
    unseen = np.concatenate([[1.0], np.cumsum(np.abs(filters).sum(axis=0)[::-1])[::-1], [0.0]])
    pieces, lags = [], range(problem.first_state, problem.first_state + problem.n_joint_states)
    for index, signals in enumerate(filtered(problem, point, with_slopes=False).segments):
        ages = np.clip(np.arange(signals.shape[1]) - problem.lead - problem.nf, 0, len(unseen) - 1)
        is_mid_run = problem.start.is_mid_run and problem.segments[index].rest is None
        rows = [is_mid_run * (STATE_SPREAD * unseen[ages]) ** 2]
        rows += [_filter(_taps(problem, known, index), signals)]
        rows += [STATE_SPREAD * delayed(signals[STATE], lag) for lag in lags]
        rows += list(STATE_SPREAD * signals[AFTER_STATE : problem.first_input])
        rows += [signals[problem.n_delayed]] * problem.level.has_offset
        rows += list(
            problem.level.spreads(point[problem.layout.level])[:, None] * problem.level_terms[index]
        )
        pieces.append(np.array(rows)[:, problem.readings[index]])
    (extra,), errors = np.split(np.hstack(pieces), [1])
    variance: Any = math.exp(point[problem.n_theta])
    if problem.is_whitened:
        whitening = problem.whitening(point)
        errors, variance = whitening.innovations(errors), variance * whitening.spreads**2
    return errors[0], variance + extra, errors[1:].T


def _recursive(errors: Array, variance: Array, columns: Array) -> tuple[Array, Array]:
    """Remove what earlier rows say of the columns' weights, which are standard normal a priori."""
    if not columns.size:
        return errors, variance
    if columns.shape[1] > _FEW_COLUMNS:
        return _recursive_in_blocks(errors, variance, columns)
    weighted = columns / variance[:, None]
    before = np.zeros((len(errors), columns.shape[1], columns.shape[1] + 1))
    terms = weighted[:, :, None] * np.column_stack([columns, errors])[:, None]
    np.cumsum(terms[:-1], axis=0, out=before[1:])
    precision = before[..., :-1] + np.eye(columns.shape[1]) * (1 + 1e-13 * before[..., :-1])
    gain = np.linalg.solve(precision, columns[..., None])[..., 0]
    return errors - (gain * before[..., -1]).sum(axis=1), variance + (gain * columns).sum(axis=1)


def _recursive_in_blocks(errors: Array, variance: Array, columns: Array) -> tuple[Array, Array]:
    """Do `_recursive` by a square-root Kalman filter, which takes a block of rows in each step."""
    mean, root = np.zeros(columns.shape[1]), np.eye(columns.shape[1])
    errors, variance = errors.copy(), variance.copy()
    for start in range(0, len(errors), _BLOCK):
        rows = slice(start, start + _BLOCK)
        n = len(own := columns[rows])
        joint = block_diag(np.diag(np.sqrt(variance[rows])), root)
        joint[:n, n:] = own @ root
        lower = triangular_root(joint).T
        shocks = solve_triangular(
            lower[:n, :n], errors[rows] - own @ mean, lower=True, check_finite=False
        )
        errors[rows], variance[rows] = shocks * lower.diagonal()[:n], lower.diagonal()[:n] ** 2
        mean, root = mean + lower[n:, :n] @ shocks, lower[n:, n:]
    return errors, variance


def _disturbance(problem: Problem, signals: Signals, coefficients: Coefficients) -> Array:
    """Return the regression's errors in the samples, end to end, before any whitening."""
    errors = [
        _filter(_taps(problem, coefficients, index), rows)
        for index, rows in enumerate(signals.segments)
    ]
    if problem.noise.is_multirate:
        errors = [own[rows] for own, rows in zip(errors, problem.readings, strict=True)]
    return np.concatenate(errors)


def _filter(taps: list[Array], signals: Array) -> Array:
    return np.sum(list(map(convolved, taps, signals)), axis=0)


def _taps(problem: Problem, coefficients: Coefficients, index: int) -> list[Array]:
    """Return the polynomials that take a segment's leading signals to its residual."""
    filters, states, offsets = coefficients
    joint_states, own_states = np.split(states[index], [problem.n_joint_states])
    return [
        np.concatenate([[1.0], -filters[0]]),
        np.concatenate([np.zeros(problem.first_state), -joint_states, [0.0]]),
        *-own_states[:, None],
        *-filters[1:],
        *-_own_offsets(problem, offsets, index)[:, None],
    ]


def _own_offsets(problem: Problem, offsets: Array, index: int) -> Array:
    """Return a view of the level's weights in one segment."""
    first = problem.segments[index].experiment * problem.level.width
    return offsets[first : first + problem.level.width]
