"""One-step prediction errors in the time domain, for given filters."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, solve_triangular

from bayes_netid.core.arrays import Array, convolved, delayed
from bayes_netid.core.likelihood.lagged import triangular_root
from bayes_netid.core.likelihood.signals import AFTER_STATE, STATE, Signals, filtered
from bayes_netid.core.parts.problem import PILOT_SAMPLES, Coefficients, Problem
from bayes_netid.core.parts.start import STATE_SPREAD

#: Up to so many unknowns, all rows are predicted at once. The memory grows with their square.
_FEW_COLUMNS = 12
#: With more, a Kalman filter takes so many rows in each step.
_BLOCK = 48


class Innovations(NamedTuple):
    """Prediction errors of all segments, end to end, and their variances relative to σ̄²."""

    errors: Array
    inflation: Array


def residuals(problem: Problem, point: Array, coefficients: Coefficients) -> Array:
    """Return ē for all segments, end to end."""
    errors = _disturbance(problem, filtered(problem, point, with_slopes=False), coefficients)
    return problem.whitening(point).innovations(errors)


def leading_part(problem: Problem, point: Array, mean: Coefficients) -> tuple[Array, Array]:
    """Return the standardized residuals and the filtered signals of the record's first part."""
    part = first_part(problem)
    # The longest segment sets the margin of F̃, which the part must share with the whole.
    signals = filtered(part, point, problem.margin, with_slopes=False)
    errors = part.whitening(point).innovations(_disturbance(part, signals, mean))
    return errors / noise_spread(part, point), np.hstack(signals.segments)


def first_part(problem: Problem) -> Problem:
    """Return the problem itself, or that of the first samples of a long record."""
    segments, room = [], PILOT_SAMPLES
    for segment in problem.segments:
        if room > 0:
            segments.append(segment.cut(0, room))
        room -= len(segment.output)
    return problem if room >= 0 else replace(problem, segments=tuple(segments))


def noise_spread(problem: Problem, point: Array) -> Array:
    """Return the standard deviation of ē in every row, end to end."""
    coordinates = problem.split(point)
    long_over = 1e9  # an age at which no transient is left
    ages = [
        np.pad(own, (0, size - len(own)), constant_values=long_over)
        for size, own in zip(problem.sizes, problem.ages, strict=True)
    ]
    inflation = problem.start.inflation(coordinates.start, np.concatenate(ages))
    return np.sqrt(math.exp(coordinates.log_noise) * inflation) * problem.whitening(point).spreads


def innovations(problem: Problem, point: Array, filters: Array) -> Innovations:
    """Predict a record whose initial state and level are unknown, from its past alone.

    Those unknowns are estimated recursively, so no prediction sees its own sample.
    """
    ends = np.cumsum(problem.sizes)[:-1]
    by_segment = [np.split(whole, ends) for whole in open_errors(problem, point, filters)]
    errors, variances = np.hstack(list(map(_recursive, *by_segment)))
    return Innovations(errors, variances / math.exp(problem.split(point).log_noise))


def open_errors(problem: Problem, point: Array, filters: Array) -> tuple[Array, Array, Array]:
    """Return the prediction errors with the initial state and the level left at zero.

    The second array has their variances. The third, (N, n_unknowns), has what each unknown of a
    row's own segment adds to the error for a value of one prior standard deviation.
    """
    no_states = np.zeros((len(problem.segments), problem.n_states))
    known = Coefficients(filters, no_states, np.zeros(problem.n_offsets))
    extra_variances, pieces = [], []
    for index, signals in enumerate(filtered(problem, point, with_slopes=False).segments):
        errors = _filter(_taps(problem, known, index), signals)
        columns = _start_and_level_columns(problem, point, signals, index)
        pieces.append(np.array([errors, *columns])[:, problem.readings[index]])
        extra_variances.append(_unseen_variance(problem, filters, index))

    whitening = problem.whitening(point)
    whitened = whitening.innovations(np.hstack(pieces))
    variances = math.exp(problem.split(point).log_noise) * whitening.spreads**2
    return whitened[0], variances + np.concatenate(extra_variances), whitened[1:].T


def _start_and_level_columns(
    problem: Problem, point: Array, signals: Array, index: int
) -> list[Array]:
    """Return the regressors of a segment's initial state and level, times their prior spreads."""
    lags = range(problem.first_state, problem.first_state + problem.n_joint_states)
    columns = [STATE_SPREAD * delayed(signals[STATE], lag) for lag in lags]
    columns += list(STATE_SPREAD * signals[AFTER_STATE : problem.first_input])
    if problem.level.has_offset:
        columns.append(signals[problem.n_delayed])
    spreads = problem.level.spreads(problem.split(point).level)
    return columns + list(spreads[:, None] * problem.level_terms[index])


def _unseen_variance(problem: Problem, filters: Array, index: int) -> Array:
    """Return the variance that the samples before a segment add to each of its readings.

    What the filters would have made of those is bounded by the weights of their remaining lags.
    """
    rows = problem.readings[index]
    if not problem.start.is_mid_run or problem.segments[index].rest is not None:
        return np.zeros(len(rows))
    remaining = np.cumsum(np.abs(filters).sum(axis=0)[::-1])[::-1]
    by_age = np.concatenate([[1.0], remaining, [0.0]])
    ages = np.clip(rows - problem.lead - problem.nf, 0, len(by_age) - 1)
    return (STATE_SPREAD * by_age[ages]) ** 2


def _recursive(errors: Array, variance: Array, columns: Array) -> tuple[Array, Array]:
    """Return the errors and their variances once the columns' weights are estimated recursively.

    The weights are standard normal a priori, and each row is predicted from the earlier ones.
    """
    n_rows, n_unknowns = columns.shape
    if not columns.size:
        return errors, variance
    if n_unknowns > _FEW_COLUMNS:
        return _recursive_in_blocks(errors, variance, columns)

    # For each row, the normal equations of all the rows before it.
    weighted = columns / variance[:, None]
    terms = weighted[:, :, None] * np.column_stack([columns, errors])[:, None]
    sums = np.zeros((n_rows, n_unknowns, n_unknowns + 1))
    np.cumsum(terms[:-1], axis=0, out=sums[1:])
    gram, right_side = sums[..., :-1], sums[..., -1]
    precision = gram + np.eye(n_unknowns) * (1 + 1e-13 * gram)
    gain = np.linalg.solve(precision, columns[..., None])[..., 0]
    return errors - (gain * right_side).sum(axis=1), variance + (gain * columns).sum(axis=1)


def _recursive_in_blocks(errors: Array, variance: Array, columns: Array) -> tuple[Array, Array]:
    """Compute `_recursive` by a Kalman filter."""
    steps = list(_kalman_steps(errors, variance, columns))
    spreads = np.concatenate([step.spreads for step in steps])
    return np.concatenate([step.shocks for step in steps]) * spreads, spreads**2


def running_means(errors: Array, variance: Array, columns: Array) -> Array:
    """Return the means (n_rows + 1, n_unknowns) of the columns' weights, given 0, 1, 2, ... rows.

    The arguments are the `open_errors` of one segment.
    """
    if not columns.size:
        return np.zeros((len(errors) + 1, 0))
    moves = [np.zeros((1, columns.shape[1]))]
    moves += [(step.gains * step.shocks).T for step in _kalman_steps(errors, variance, columns)]
    return np.cumsum(np.vstack(moves), axis=0)


class _KalmanStep(NamedTuple):
    """What a Kalman filter finds in a block of n rows.

    ``shocks`` (n,) are the prediction errors over their ``spreads`` (n,). Each shock moves the mean
    of the weights by its column of the ``gains`` (n_unknowns, n).
    """

    shocks: Array
    spreads: Array
    gains: Array


def _kalman_steps(errors: Array, variance: Array, columns: Array) -> Iterator[_KalmanStep]:
    """Estimate the columns' weights by a square-root Kalman filter, a block of rows at a time."""
    mean, root = np.zeros(columns.shape[1]), np.eye(columns.shape[1])  # of the weights
    for start in range(0, len(errors), _BLOCK):
        rows = slice(start, start + _BLOCK)
        n = len(errors[rows])
        # A triangular root of the joint covariance of these rows and of the weights.
        joint = block_diag(np.diag(np.sqrt(variance[rows])), root)
        joint[:n, n:] = columns[rows] @ root
        lower = triangular_root(joint).T
        surprises = errors[rows] - columns[rows] @ mean
        shocks = solve_triangular(lower[:n, :n], surprises, lower=True, check_finite=False)
        yield _KalmanStep(shocks, lower.diagonal()[:n].copy(), lower[n:, :n].copy())
        mean = mean + lower[n:, :n] @ shocks
        root = lower[n:, n:]


def _disturbance(problem: Problem, signals: Signals, coefficients: Coefficients) -> Array:
    """Return u − W m at the output's readings, end to end and before any whitening."""
    errors = [
        _filter(_taps(problem, coefficients, index), rows)[problem.readings[index]]
        for index, rows in enumerate(signals.segments)
    ]
    return np.concatenate(errors)


def _filter(taps: list[Array], signals: Array) -> Array:
    """Pass each leading signal through its polynomial, and add them up."""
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
