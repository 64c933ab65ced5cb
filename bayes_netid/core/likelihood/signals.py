"""The filtered signals of the regression, and their derivatives by the coordinates that move them.

With D = F̃ in the output-error form and D = 1 in the equation-error form:

    u = (F y − B w_i) / D,    w̃_k = (F / F̃) (1 − p_k) / (1 − p_k q⁻¹) w_k,    h = δ / F̃

The delays of h span the target's free response. A pole p that all modules share is a further factor
of h, and a module's own pole has its own free response h_k = δ / (1 − p_k q⁻¹). From rest these are
zero, and y is less its level at rest, which takes the offset's place. Each segment's signals are
the rows of one array:

    u, h, any h_k, any ones in the rows before h begins, w̃_1 .. w̃_p, ones, the level's terms,
    ∂u/∂b_1, the derivatives of the leading rows by f and by the poles

An input with a curve enters as it is behind that curve.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from bayes_netid.core.arrays import Array, convolved, delayed
from bayes_netid.core.likelihood.lagged import window
from bayes_netid.core.parts.curve import N_WEIGHTS
from bayes_netid.core.parts.modules import Poles
from bayes_netid.core.parts.problem import Problem
from bayes_netid.core.parts.segment import Segment
from bayes_netid.core.systems.poles import StableTwin, roots, stable_twin

#: The rows of u, of h, and of the first h_k or else the first input.
OUTPUT, STATE, AFTER_STATE = 0, 1, 2
_ONE = np.ones(1)
_CHUNK = 1 << 13  # samples, which stay in the cache


class Slope(NamedTuple):
    """The derivative of signals 0..size−1 by one parameter is signals first.., delayed by lag."""

    first: int
    size: int
    lag: int


class Signals(NamedTuple):
    """An array (n_signals, n) for each segment, and a `Slope` for each of `Problem.moving`.

    The other inputs ``are_plain`` if no filter has touched them.
    """

    segments: list[Array]
    slopes: tuple[Slope, ...]
    are_plain: bool = False


class Path(NamedTuple):
    """The filter q^−delay · numerator / denominator from a raw signal to a ``row`` of `Signals`."""

    row: int
    numerator: Array
    denominator: Array
    delay: int

    def __call__(self, signals: Array) -> Array:
        return lfilter(self.numerator, self.denominator, delayed(signals, self.delay))


def paths(problem: Problem, point: Array, margin: float | None = None) -> list[Path]:
    """Return the path of the output, and that of each input."""
    theta = point[: problem.n_theta]
    b, f = problem.target.polynomials(theta) if problem.nb else (_ONE, _ONE)
    twin = _divisor(problem, theta, f, margin) if problem.is_divided else None
    divisor = twin.coefficients if twin else _ONE
    top, bottom = (f, divisor) if twin and twin.jacobian is not None else (_ONE, _ONE)
    found = [Path(OUTPUT, *((top, bottom) if twin else (f, _ONE)), 0)]
    if problem.nb:
        found.append(Path(OUTPUT, -b, divisor, problem.target.delay(theta, problem.delays[0])))
    inputs = zip(problem.delays[problem.nb > 0 :], problem.poles(point), strict=True)
    for row, (delay, pole) in enumerate(inputs, problem.first_input):
        lagged = np.convolve(bottom, [1, -pole]) if pole else bottom
        found.append(Path(row, (1 - pole) * top, lagged, delay))
    return found


def filtered(
    problem: Problem, point: Array, margin: float | None = None, *, with_slopes: bool = True
) -> Signals:
    """Filter every segment with the target's polynomials; ``margin`` replaces the problem's."""
    theta, poles = point[: problem.n_theta], problem.poles(point).tolist()
    shared_pole = poles[0] if problem.modules.poles is Poles.SHARED else 0.0
    nb, nf = problem.nb, problem.nf
    b, f = problem.target.polynomials(theta)
    twin = _divisor(problem, theta, f, margin) if problem.is_divided else None
    first_input, n_moving = problem.first_input, problem.n_delayed
    n_plain = n_moving + 1 + len(problem.level.terms)

    slopes = [Slope(n_plain, 1, i) for i in range(nb)]
    if twin is None or twin.jacobian is None:
        slopes += [Slope(n_plain + 1, 1 if twin is None else 2, i + 1) for i in range(nf)]
    else:
        slopes += [Slope(n_plain + 1 + i * n_moving, n_moving, 0) for i in range(nf)]
    slopes *= with_slopes
    n_signals = slopes[-1].first + slopes[-1].size if slopes else n_plain

    segments, levels = [], point[problem.layout.rest]
    delay = problem.target.delay(theta, problem.delays[0])
    pairs = (
        _behind_curves(problem, point)
        if problem.curves
        else zip(problem.aligned, problem.segments, strict=True)
    )
    for (segment, raw), terms in zip(pairs, problem.level_terms, strict=True):
        source = segment.inputs[0] if delay == problem.delays[0] else delayed(raw.inputs[0], delay)
        signals = np.zeros((n_signals, len(segment.output)))
        signals[first_input:n_moving] = segment.inputs[nb > 0 :]
        output, is_resting = segment.output, segment.rest_number is not None
        if is_resting:
            output = output - levels[segment.rest_number]
        # The noise filter makes a constant of a part of any trend.
        signals[n_moving], signals[n_moving + 1 : n_plain] = (
            bool(len(terms)) or not is_resting,
            terms,
        )
        if problem.n_poles:
            for row, pole in zip(signals[first_input:n_moving], poles, strict=True):
                row[:] = lfilter([1 - pole], [1, -pole], row)
        if segment.rest is None and shared_pole:
            _write_decay(signals[STATE], shared_pole)
        elif segment.rest is None and twin is not None:
            signals[STATE, 0] = 1
        if nb == 0:
            signals[OUTPUT] = output
        elif twin is None:
            signals[OUTPUT] = convolved(f, output) - convolved(b, source)
            signals[n_plain : n_plain + 1] = -source
            signals[n_plain + 1 :] = output
        else:
            alive = len(f) + _lifetime(max(twin.radius, shared_pole))
            _fill_output_error(
                signals[:n_moving], signals[n_plain:], output, source, b, f, twin, alive
            )
        if segment.rest is None:
            for k in range(problem.n_pole_states):
                _write_decay(signals[AFTER_STATE + k], poles[k])
            signals[AFTER_STATE + problem.n_pole_states : first_input, : problem.first_state] = 1
        segments.append(signals)
    chain = problem.target.slopes(theta) if with_slopes else None
    found = Signals(segments, tuple(slopes))
    if chain is not None:
        found = _chained(found, n_plain, chain)
    if problem.n_poles and with_slopes:
        found = _with_pole_slopes(found, problem, poles)
    if problem.n_resting and with_slopes:
        found = _with_level_slopes(
            found, problem, f if nb else _ONE, twin.coefficients if twin else _ONE
        )
    if problem.curves and with_slopes:
        found = _with_curve_slopes(found, problem, paths(problem, point, margin)[1:])
    is_touched = problem.n_poles or any(curve.place >= (nb > 0) for curve in problem.curves)
    return found._replace(are_plain=not is_touched and (twin is None or twin.jacobian is None))


def _behind_curves(problem: Problem, point: Array) -> Iterator[tuple[Segment, Segment]]:
    """Yield each segment with its inputs behind their curves: aligned, and as it is."""
    weights = point[problem.slices.curves].reshape(len(problem.curves), -1)
    for aligned, raw, bends in zip(problem.aligned, problem.segments, problem.bends, strict=True):
        late, inputs = aligned.inputs.copy(), raw.inputs.copy()
        for (k, *_), own, rows in zip(problem.curves, weights, bends, strict=True):
            inputs[k] += own @ rows
            late[k] = delayed(inputs[k], problem.delays[k])
        yield replace(aligned, inputs=late), replace(raw, inputs=inputs)


def _with_curve_slopes(signals: Signals, problem: Problem, inputs: list[Path]) -> Signals:
    """Add the derivatives by each weight, which moves the one row that its input leads to."""
    own, segments = [inputs[curve.place] for curve in problem.curves], []
    sizes = np.repeat([path.row + 1 for path in own], N_WEIGHTS)
    firsts = len(signals.segments[0]) + sizes.cumsum() - sizes
    for rows, bends in zip(signals.segments, problem.bends, strict=True):
        wider = np.zeros((len(rows) + sizes.sum(), rows.shape[1]))
        wider[: len(rows)] = rows
        wider[firsts + sizes - 1] = np.vstack([path(x) for path, x in zip(own, bends, strict=True)])
        segments.append(wider)
    more = (Slope(*pair, 0) for pair in zip(firsts.tolist(), sizes.tolist(), strict=True))
    return Signals(segments, (*signals.slopes, *more))


def _divisor(problem: Problem, theta: Array, f: Array, margin: float | None) -> StableTwin:
    """Return F̃. A multirate output cannot be filtered, so there it is F wherever F is allowed."""
    if problem.noise.is_multirate and problem.target.is_stable(theta):
        return StableTwin(f, None, min(np.abs(roots(f)).max(), 1 - 1 / problem.longest))
    return stable_twin(f, margin or problem.margin)


def _chained(signals: Signals, n_plain: int, chain: Array) -> Signals:
    """Turn the derivatives by the coefficients into those by the target's coordinates."""
    size, segments = max(slope.size for slope in signals.slopes), []
    for rows in signals.segments:
        chained = np.zeros((n_plain + len(chain.T) * size, n := rows.shape[1]))
        for start in range(0, n, _CHUNK):
            by_coefficient = np.zeros((len(chain), size, min(_CHUNK, n - start)))
            for into, (first, count, lag) in zip(by_coefficient, signals.slopes, strict=True):
                into[:count] = window(
                    rows[first:][:count], start - lag, start - lag + into.shape[1]
                )
            combined = chain.T @ by_coefficient.reshape(len(chain), -1)
            chunk = slice(start, start + _CHUNK)
            found = np.vstack([rows[:n_plain, chunk], combined.reshape(-1, into.shape[1])])
            # The free responses soon die out, and zeros that are never written take no memory.
            alive = found.any(axis=1) if start else slice(None)
            chained[alive, chunk] = found[alive]
        segments.append(chained)
    return Signals(segments, tuple(Slope(n_plain + k * size, size, 0) for k in range(len(chain.T))))


def _write_decay(row: Array, pole: float) -> None:
    """Write the free response of one pole into a row of zeros."""
    alive = row[: _lifetime(pole)]
    alive[:] = pole ** np.arange(len(alive))


def _with_pole_slopes(signals: Signals, problem: Problem, poles: list[float]) -> Signals:
    """Add the derivatives by the logit of each pole, whose filter commutes with the rest."""
    inputs = range(problem.first_input, problem.n_delayed)
    if problem.modules.poles is Poles.SHARED:
        moved = [(poles[0], [STATE], list(inputs))]
    else:
        states = range(AFTER_STATE, AFTER_STATE + problem.n_pole_states)
        moved = [(pole, list(states[k : k + 1]), [inputs[k]]) for k, pole in enumerate(poles)]
    sizes = [own_inputs[-1] + 1 for _, _, own_inputs in moved]
    firsts = list(accumulate(sizes, initial=len(signals.segments[0])))

    segments = []
    for rows in signals.segments:
        wider = np.zeros((firsts[-1], rows.shape[1]))
        wider[: len(rows)] = rows
        for first, (pole, own_states, own_inputs) in zip(firsts, moved, strict=False):
            taps = [0, pole * (1 - pole)], [1, -pole]
            for k in own_states:
                alive = 1 + np.flatnonzero(rows[k]).max(initial=0)
                wider[first + k, :alive] = lfilter(*taps, rows[k, :alive])
            for k in own_inputs:
                wider[first + k] = lfilter(*taps, rows[k]) - pole * rows[k]
        segments.append(wider)
    more = (Slope(first, size, 0) for first, size in zip(firsts, sizes, strict=False))
    return Signals(segments, (*signals.slopes, *more))


def _with_level_slopes(signals: Signals, problem: Problem, f: Array, divisor: Array) -> Signals:
    """Add the derivatives of u by each level at rest."""
    segments, first = [], len(signals.segments[0])
    for rows, segment in zip(signals.segments, problem.segments, strict=True):
        slopes = np.zeros((problem.n_resting, rows.shape[1]))
        if segment.rest_number is not None:
            slopes[segment.rest_number] = lfilter(-f, divisor, np.ones(rows.shape[1]))
        segments.append(np.vstack([rows, slopes]))
    more = (Slope(first + k, 1, 0) for k in range(problem.n_resting))
    return Signals(segments, (*signals.slopes, *more))


def _lifetime(radius: float) -> int:
    """Return when to stop h, before it decays into subnormal numbers, which are slow."""
    return 1 + int(80 / -math.log(min(max(radius, 1e-30), 1 - 1e-15)))


def _fill_output_error(
    moving: Array,
    slopes: Array,
    output: Array,
    source: Array,
    b: Array,
    f: Array,
    twin: StableTwin,
    alive: int,
) -> None:
    divisor = twin.coefficients
    state = moving[STATE, :alive]
    state[:] = lfilter(_ONE, divisor, state)
    by_b, has_slopes = lfilter(-_ONE, divisor, source), len(slopes) > 0
    driven = -convolved(b, by_b)
    slopes[:1] = by_b

    if twin.jacobian is None:
        moving[OUTPUT] = output - driven
        if has_slopes:
            slopes[1] = lfilter(_ONE, divisor, driven)
            slopes[2, :alive] = lfilter(-_ONE, divisor, state)
        return

    moving[OUTPUT] = output
    raw = lfilter(_ONE, divisor, moving) if has_slopes else moving.copy()
    raw[STATE] = 0
    # F comes first: near an integrator `raw` is huge, and its rounding errors would pass for noise.
    for row in (OUTPUT, *range(AFTER_STATE, len(moving))):
        moving[row] = lfilter(_ONE, divisor, convolved(f, moving[row]))
    moving[OUTPUT] -= driven
    if not has_slopes:
        return
    by_f = slopes[1:].reshape(len(f) - 1, len(moving), -1)
    for i, change in enumerate(twin.jacobian):
        by_f[i] = delayed(raw, i + 1) - lfilter(change, divisor, moving)
        by_f[i, STATE, alive:] = 0
