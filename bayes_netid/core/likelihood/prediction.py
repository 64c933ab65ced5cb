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
    """Return the residuals over their standard deviations, and the filtered signals.

    They are (n,) and (n_signals, n), with the segments end to end. Of a long record, only the
    `first_part` is used.
    """
    part = first_part(problem)
    # The longest segment sets the margin of F̃, which the part must share with the whole.
    signals = filtered(part, point, problem.margin, with_slopes=False)
    errors = part.whitening(point).innovations(_disturbance(part, signals, mean))
    return errors / noise_spread(part, point), np.hstack(signals.segments)


def first_part(problem: Problem) -> Problem:
    """Return the problem, cut to its first `PILOT_SAMPLES` rows if it has more."""
    segments = []
    room = PILOT_SAMPLES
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
    split = [np.split(whole, ends) for whole in open_errors(problem, point, filters)]
    by_segment = [
        _recursive(errors, variances, columns)
        for errors, variances, columns in zip(*split, strict=True)
    ]
    errors, variances = np.hstack(by_segment)
    return Innovations(errors, variances / math.exp(problem.split(point).log_noise))


def open_errors(problem: Problem, point: Array, filters: Array) -> tuple[Array, Array, Array]:
    """Return the prediction errors with the initial state and the level left at zero.

    The result is (errors, variances, columns), with the segments end to end. Within each segment,
    errors = columns · x + noise. Here x holds the unknown state and level, scaled so as to be
    standard normal a priori. ``columns`` is (N, n_unknowns), and the noise has the ``variances``
    (N,).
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
    whitened = whitening.innovations(np.hstack(pieces))  # the errors, above the columns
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
        columns.append(signals[problem.n_delayed])  # the offset, with a spread of one
    spreads = problem.level.spreads(problem.split(point).level)
    return columns + list(spreads[:, None] * problem.level_terms[index])


def _unseen_variance(problem: Problem, filters: Array, index: int) -> Array:
    """Return the variance that unknown samples from before a segment add to each reading's error.

    A segment in mid-run has a past that the filters would have seen. In each row, its effect has a
    standard deviation of at most `STATE_SPREAD` times the sum of |m| over the lags that still reach
    back there. A segment that begins at rest gets zeros.
    """
    rows = problem.readings[index]
    if not problem.start.is_mid_run or problem.segments[index].rest is not None:
        return np.zeros(len(rows))
    by_lag = np.abs(filters).sum(axis=0)
    from_each_lag_on = np.cumsum(by_lag[::-1])[::-1]
    # The past has the weight one while B and F still reach it, and none after the last lag.
    by_age = np.concatenate([[1.0], from_each_lag_on, [0.0]])
    ages = np.clip(rows - problem.lead - problem.nf, 0, len(by_age) - 1)
    return (STATE_SPREAD * by_age[ages]) ** 2


def _recursive(errors: Array, variance: Array, columns: Array) -> tuple[Array, Array]:
    """Return the errors and variances of predicting each row from the earlier ones.

    The model is errors = columns · x + noise of this ``variance``, with x standard normal a priori.
    So this is recursive least squares for x, solved for all rows at once.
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
    # The prior adds I. The tiny share of the diagonal is a ridge, for where I is lost in rounding.
    precision = gram + np.eye(n_unknowns) * (1 + 1e-13 * gram)
    gain = np.linalg.solve(precision, columns[..., None])[..., 0]
    predicted = (gain * right_side).sum(axis=1)
    variance_from_unknowns = (gain * columns).sum(axis=1)
    return errors - predicted, variance + variance_from_unknowns


def _recursive_in_blocks(errors: Array, variance: Array, columns: Array) -> tuple[Array, Array]:
    """Return the errors and variances of `_recursive` by a Kalman filter, for many unknowns."""
    steps = list(_kalman_steps(errors, variance, columns))
    spreads = np.concatenate([step.spreads for step in steps])
    return np.concatenate([step.shocks for step in steps]) * spreads, spreads**2


def running_means(errors: Array, variance: Array, columns: Array) -> Array:
    """Return the posterior means (n_rows + 1, n_unknowns) of x, given the first 0, 1, ... rows.

    The arguments are the `open_errors` of one segment: errors = columns · x + noise of this
    ``variance``, where x is the initial state and the level.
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
        root_of_errors = lower[:n, :n]
        gains = lower[n:, :n]
        surprises = errors[rows] - columns[rows] @ mean
        shocks = solve_triangular(root_of_errors, surprises, lower=True, check_finite=False)
        yield _KalmanStep(shocks, root_of_errors.diagonal().copy(), gains.copy())
        mean = mean + gains @ shocks
        root = lower[n:, n:]


def _disturbance(problem: Problem, signals: Signals, coefficients: Coefficients) -> Array:
    """Return u − W m at the output's readings, end to end and before any whitening."""
    errors = [
        _filter(_taps(problem, coefficients, index), rows)[problem.readings[index]]
        for index, rows in enumerate(signals.segments)
    ]
    return np.concatenate(errors)


def _filter(taps: list[Array], signals: Array) -> Array:
    """Return Σ_k taps[k](q) signals[k]. Any further rows of ``signals`` are left out."""
    return np.sum(list(map(convolved, taps, signals)), axis=0)


def _taps(problem: Problem, coefficients: Coefficients, index: int) -> list[Array]:
    """Return a polynomial in q⁻¹ for each row of `Signals`, in the segment ``index``.

    The rows, passed through these and added up, give the residual u − W m.
    """
    filters, states, offsets = coefficients
    joint_states, own_states = np.split(states[index], [problem.n_joint_states])
    first_offset = problem.segments[index].experiment * problem.level.width
    return [
        np.concatenate([[1.0], -filters[0]]),  # 1 − M_j, for u
        np.concatenate([np.zeros(problem.first_state), -joint_states, [0.0]]),  # for h; never empty
        *-own_states[:, None],  # one tap each
        *-filters[1:],  # −M_jk, for the other inputs
        *-offsets[first_offset : first_offset + problem.level.width, None],  # one tap each
    ]
