"""One-step prediction errors in the time domain, for given filters."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayes_netid.core.arrays import Array, convolved, delayed
from bayes_netid.core.likelihood.signals import FIRST_INPUT, OUTPUT, STATE, filtered
from bayes_netid.core.parts import start as transient
from bayes_netid.core.parts.problem import (
    PILOT_SAMPLES,
    STATE_SPREAD,
    Coefficients,
    Problem,
    Segment,
)


class Innovations(NamedTuple):
    """Prediction errors of all segments, end to end, and their variances relative to σ̄²."""

    errors: Array
    inflation: Array


def residuals(problem: Problem, theta: Array, coefficients: Coefficients) -> Array:
    """Return ē for all segments, end to end."""
    return np.concatenate(
        [
            _as_read(problem, index, _filter(_taps(problem, coefficients, index), signals))
            for index, signals in enumerate(filtered(problem, theta, by_theta=False).segments)
        ]
    )


def leading_part(problem: Problem, point: Array, mean: Coefficients) -> tuple[Array, Array]:
    """Return the standardized residuals and the filtered signals of the record's first part."""
    segments, room = [], PILOT_SAMPLES
    for output, inputs, experiment in problem.segments:
        if room > 0:
            segments.append(Segment(output[:room], inputs[:, :room], experiment))
        room -= len(output)
    # The longest segment sets the margin of F̃, which the part must share with the whole.
    part = problem if room >= 0 else replace(problem, segments=tuple(segments))
    theta = problem.split(point).theta
    signals = filtered(part, theta, problem.margin, by_theta=False).segments
    errors = [_filter(_taps(part, mean, index), rows) for index, rows in enumerate(signals)]
    return np.concatenate(errors) / noise_spread(part, point), np.hstack(signals)


def residual_gradient(
    problem: Problem, theta: Array, coefficients: Coefficients, weights: Array
) -> tuple[Array, Coefficients]:
    """Return the derivatives of ``weights @ residuals(...)`` by θ and by the coefficients."""
    signals = filtered(problem, theta)
    by_theta = np.zeros(len(theta))
    by = Coefficients(*(np.zeros(part.shape) for part in coefficients))
    ends = np.cumsum(problem.sizes)
    for index, (rows, weight) in enumerate(
        zip(signals.segments, np.split(weights, ends[:-1]), strict=True)
    ):
        if problem.readings:
            weight = problem.readings.weights_on_grid(index, weight, rows.shape[1])
        taps = _taps(problem, coefficients, index)
        moving = max((slope.size for slope in signals.slopes), default=0)
        pulled = np.array([convolved(tap, weight[::-1])[::-1] for tap in taps[:moving]])
        for a, (first, count, lag) in enumerate(signals.slopes):
            by_theta[a] += np.vdot(pulled[:count], delayed(rows[first : first + count], lag))

        by_taps = [
            -np.correlate(np.concatenate([weight, np.zeros(len(tap) - 1)]), row, "valid")
            for tap, row in zip(taps, rows, strict=False)
        ]
        by.filters[:] += [by_taps[OUTPUT][1:], *by_taps[FIRST_INPUT:-1]]
        by.states[index] = by_taps[STATE][problem.first_state : -1]
        if problem.offset:
            by.offsets[problem.segments[index].experiment] += by_taps[-1][0]
    return by_theta, by


def row_ages(problem: Problem) -> Array:
    """Return the transient's age in every row, end to end; it is huge once that is over."""
    return np.concatenate(
        [
            np.pad(ages, (0, size - len(ages)), constant_values=1e9)
            for size, ages in zip(problem.sizes, problem.ages, strict=True)
        ]
    )


def row_variances(problem: Problem) -> Array | float:
    """Return the variance of each row's residual once the transient is over, relative to σ̄²."""
    return problem.readings.variances if problem.readings else 1.0


def noise_spread(problem: Problem, point: Array) -> Array:
    """Return the standard deviation of every row's residual."""
    _, log_noise, _, start_up = problem.split(point)
    inflation = transient.inflation(start_up, row_ages(problem))
    return np.sqrt(math.exp(log_noise) * inflation * row_variances(problem))


def innovations(problem: Problem, theta: Array, filters: Array, noise: float) -> Innovations:
    """Predict a record whose initial state and offset are unknown, from its past alone.

    Those few unknowns are estimated recursively, so no prediction sees its own sample.
    """
    pieces = [_recursive(*parts) for parts in open_errors(problem, theta, filters, noise)]
    errors, variance = np.hstack(pieces)
    return Innovations(errors, variance / noise)


def open_errors(
    problem: Problem, theta: Array, filters: Array, noise: float
) -> Iterator[tuple[Array, Array, Array]]:
    """Yield each segment's errors without any initial state or offset, and their variances.

    The third array has the columns that those unknowns add, for standard normal weights.
    """
    known = Coefficients(
        filters, np.zeros((len(problem.segments), problem.n_states)), np.zeros(problem.n_offsets)
    )
    # What the filters would have added from before the record is at most their remaining weight.
    unseen = np.concatenate([[1.0], np.cumsum(np.abs(filters).sum(axis=0)[::-1])[::-1], [0.0]])
    for index, signals in enumerate(filtered(problem, theta, by_theta=False).segments):
        errors = _filter(_taps(problem, known, index), signals)
        ages = np.clip(np.arange(signals.shape[1]) - problem.lead - problem.nf, 0, len(unseen) - 1)
        variance = noise + problem.transient * (STATE_SPREAD * unseen[ages]) ** 2
        lags = range(problem.first_state, problem.first_state + problem.n_states)
        columns = [STATE_SPREAD * delayed(signals[STATE], lag) for lag in lags]
        columns += [np.ones(len(variance))] * problem.offset
        rows = _as_read(problem, index, np.array([errors, *columns]))
        if readings := problem.readings:
            variance = variance[readings.rows[index]] + noise * (readings.spreads(index) ** 2 - 1)
        yield rows[0], variance, rows[1:].T


def _recursive(errors: Array, variance: Array, columns: Array) -> tuple[Array, Array]:
    """Remove what earlier rows say of the columns' weights, which are standard normal a priori."""
    if not columns.size:
        return errors, variance
    weighted = columns / variance[:, None]
    before = np.zeros((len(errors), columns.shape[1], columns.shape[1] + 1))
    terms = weighted[:, :, None] * np.column_stack([columns, errors])[:, None]
    np.cumsum(terms[:-1], axis=0, out=before[1:])
    precision = before[..., :-1] + np.eye(columns.shape[1]) * (1 + 1e-13 * before[..., :-1])
    gain = np.linalg.solve(precision, columns[..., None])[..., 0]
    return errors - (gain * before[..., -1]).sum(axis=1), variance + (gain * columns).sum(axis=1)


def _as_read(problem: Problem, index: int, errors: Array) -> Array:
    """Return a segment's errors or, for a rare output, their innovations at its readings."""
    return problem.readings.innovations(index, errors) if problem.readings else errors


def _filter(taps: list[Array], signals: Array) -> Array:
    return np.sum(list(map(convolved, taps, signals)), axis=0)


def _taps(problem: Problem, coefficients: Coefficients, index: int) -> list[Array]:
    """Return the polynomials that take a segment's leading signals to its residual."""
    filters, states, offsets = coefficients
    offset = offsets[problem.segments[index].experiment] if problem.offset else 0.0
    return [
        np.concatenate([[1.0], -filters[0]]),
        np.concatenate([np.zeros(problem.first_state), -states[index], [0.0]]),
        *-filters[1:],
        np.array([-offset]),
    ]
