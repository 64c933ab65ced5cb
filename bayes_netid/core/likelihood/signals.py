"""The filtered signals of the regression, and their derivatives by the coordinates that move them.

The paper's regression is of u = F y − B w_i on the past of u and of the other inputs w_k. The
output-error form divides it by F̃, which is F with its unstable roots mirrored:

    u = (F y − B w_i) / F̃,    w̃_k = (F / F̃) (1 − p_k) / (1 − p_k q⁻¹) w_k,    h = δ / F̃

Here p_k is any pole of module k, and δ is a unit impulse. The lags of h span the target's free
response. A pole p that all modules share is a further factor of h, and a module's own pole has its
own free response h_k = δ / (1 − p_k q⁻¹). From rest these are zero, and y is less its level at
rest, which takes the offset's place. An input with a curve enters as it is behind that curve.

Each segment's signals are the rows of one array, in this order:

- u, h, any h_k, and any ones for the rows before h begins;
- the w̃_k;
- ones for the offset, and the terms of the trend and the cycles;
- the derivatives of the leading rows, to which each `Slope` points.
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
_CHUNK = 1 << 13  # samples that are handled at once, so that they stay in the cache


class Slope(NamedTuple):
    """Where the derivatives by one coordinate lie among the rows of a segment's signals.

    The coordinate moves only the first ``size`` rows. The derivative of row r is the row ``first``
    + r, delayed by ``lag``.
    """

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
    """Return the filter from each measured signal to its row of `Signals`, the output's first.

    The output passes through F/F̃ and the target's input through −B/F̃, and both add to the row of
    u. Every other input passes through F/F̃ and any pole of its own. An equation that is not
    divided by F̃ has F and −B for the first two, and no F/F̃.
    """
    theta = point[: problem.n_theta]
    b, f = problem.target.polynomials(theta) if problem.target else (_ONE, _ONE)
    twin = _divisor(problem, theta, f, margin)
    divisor = twin.coefficients if twin else _ONE
    top, bottom = (f, divisor) if _has_mirrored_roots(twin) else (_ONE, _ONE)  # F / F̃

    found = [Path(OUTPUT, top, bottom, 0) if twin else Path(OUTPUT, f, _ONE, 0)]
    if problem.target:
        found.append(Path(OUTPUT, -b, divisor, problem.target.delay(theta, problem.delays[0])))
    others = zip(problem.delays[problem.first_other :], problem.poles(point), strict=True)
    for row, (delay, pole) in enumerate(others, problem.first_input):
        denominator = np.convolve(bottom, [1, -pole]) if pole else bottom
        found.append(Path(row, (1 - pole) * top, denominator, delay))
    return found


def filtered(
    problem: Problem, point: Array, margin: float | None = None, *, with_slopes: bool = True
) -> Signals:
    """Return the filtered signals of every segment at a point, with any derivatives.

    Each segment gets the rows that this module's docstring lists: u = (F y − B w_i) / F̃, the free
    responses, the other inputs and the level. The derivatives by B's and F's coefficients are
    written along with them, and those by the other moving coordinates are appended. A ``margin``
    replaces `Problem.margin` in F̃.
    """
    theta = point[: problem.n_theta]
    poles = problem.poles(point).tolist()
    b, f = problem.target.polynomials(theta)
    twin = _divisor(problem, theta, f, margin)
    n_plain = problem.n_delayed + 1 + len(problem.level.terms)  # the rows before the derivatives
    slopes = _coefficient_slopes(problem, twin, n_plain) if with_slopes else ()
    n_signals = slopes[-1].first + slopes[-1].size if slopes else n_plain
    delay = problem.target.delay(theta, problem.delays[0])
    shared_pole = poles[0] if problem.modules.poles is Poles.SHARED else 0.0

    segments = []
    behind_curves = _behind_curves(problem, point)
    for (aligned, raw), terms in zip(behind_curves, problem.level_terms, strict=True):
        rows = np.zeros((n_signals, len(aligned.output)))
        _write_inputs_and_level(rows, problem, aligned, poles, terms)
        output = aligned.output
        if aligned.rest_number is not None:
            output = output - point[problem.slices.rest][aligned.rest_number]
        # The target's input, behind its delay. A dead time in θ may have moved that delay.
        source = aligned.inputs[0] if delay == problem.delays[0] else delayed(raw.inputs[0], delay)
        is_mid_run = aligned.rest is None
        if is_mid_run and (shared_pole or twin):
            _write_decay(rows[STATE], shared_pole)  # h before F̃ divides it; δ if there is no pole

        if not problem.target:
            rows[OUTPUT] = output
        elif twin is None:
            _write_equation_error(rows[OUTPUT], rows[n_plain:], output, source, b, f)
        else:
            alive = len(f) + _lifetime(max(twin.radius, shared_pole))
            moving, derivatives = rows[: problem.n_delayed], rows[n_plain:]
            _write_output_error(moving, derivatives, output, source, b, f, twin, alive)
        if is_mid_run:
            _write_own_states(rows, problem, poles)
        segments.append(rows)

    found = Signals(segments, slopes)
    if with_slopes:
        chain = problem.target.slopes(theta)
        if chain is not None:
            found = _chained(found, n_plain, chain)
        if problem.n_poles:
            found = _with_pole_slopes(found, problem, poles)
        if problem.n_resting:
            found = _with_rest_slopes(found, problem, f, twin.coefficients if twin else _ONE)
        if problem.curves:
            _, *input_paths = paths(problem, point, margin)
            found = _with_curve_slopes(found, problem, input_paths)
    has_curved_input = any(curve.place >= problem.first_other for curve in problem.curves)
    are_moved = problem.n_poles or has_curved_input or _has_mirrored_roots(twin)
    return found._replace(are_plain=not are_moved)


def _divisor(problem: Problem, theta: Array, f: Array, margin: float | None) -> StableTwin | None:
    """Return F̃, or None if the equation is not divided by it.

    A multirate output cannot be filtered, so there F̃ is F wherever F is allowed.
    """
    if not problem.is_divided:
        return None
    if problem.noise.is_multirate and problem.target.is_stable(theta):
        radius = min(np.abs(roots(f)).max(), 1 - 1 / problem.longest)
        return StableTwin(f, jacobian=None, radius=radius)
    return stable_twin(f, margin or problem.margin)


def _has_mirrored_roots(twin: StableTwin | None) -> bool:
    """Whether F̃ differs from F, so that F/F̃ filters the output and the other inputs."""
    return twin is not None and twin.jacobian is not None


def _coefficient_slopes(problem: Problem, twin: StableTwin | None, first: int) -> tuple[Slope, ...]:
    """Return a `Slope` for each coefficient of B and then of F, in the rows from ``first`` on.

    The derivatives by B's coefficients are delayed copies of one row. Those by F's are delayed
    copies of the next row, or of the next two if h moves too. But if F̃ has mirrored roots, F moves
    the other inputs as well, and each of its coefficients gets rows of its own.
    """
    by_b = [Slope(first, 1, lag) for lag in range(problem.nb)]
    if _has_mirrored_roots(twin):
        n_moved = problem.n_delayed
        by_f = [Slope(first + 1 + k * n_moved, n_moved, 0) for k in range(problem.nf)]
    else:
        n_moved = 1 if twin is None else 2  # u, and h
        by_f = [Slope(first + 1, n_moved, lag + 1) for lag in range(problem.nf)]
    return (*by_b, *by_f)


def _write_inputs_and_level(
    rows: Array, problem: Problem, segment: Segment, poles: list[float], terms: Array
) -> None:
    """Write the other inputs behind any poles, the offset's column, and the level's ``terms``."""
    inputs = rows[problem.first_input : problem.n_delayed]
    inputs[:] = segment.inputs[problem.first_other :]
    if problem.n_poles:
        for row, pole in zip(inputs, poles, strict=True):
            row[:] = lfilter([1 - pole], [1, -pole], row)
    # A level at rest replaces the offset, but the noise filter turns a part of a trend into one.
    if segment.rest_number is None or len(terms):
        rows[problem.n_delayed] = problem.offset_column(np.arange(rows.shape[1]))
    first_term = problem.n_delayed + 1
    rows[first_term : first_term + len(terms)] = terms


def _write_own_states(rows: Array, problem: Problem, poles: list[float]) -> None:
    """Write the regressors of the initial states that have a row each.

    Those are the free response of each module's own pole and, behind a long delay, a constant over
    the samples before the target's free response begins.
    """
    for k in range(problem.n_pole_states):
        _write_decay(rows[AFTER_STATE + k], poles[k])
    has_lead_level = problem.n_own_states > problem.n_pole_states
    if has_lead_level:
        rows[AFTER_STATE + problem.n_pole_states, : problem.first_state] = 1


def _write_equation_error(
    u: Array, derivatives: Array, output: Array, source: Array, b: Array, f: Array
) -> None:
    """Write the paper's u = F y − B w_i, where w_i is the ``source``, and any ``derivatives``.

    Their first row is −w_i, for B. A second is y, if F has coefficients. The derivative by each
    coefficient is a delayed copy of one of those.
    """
    u[:] = convolved(f, output) - convolved(b, source)
    if len(derivatives) > 0:
        derivatives[0] = -source
    if len(derivatives) > 1:
        derivatives[1] = output


def _behind_curves(problem: Problem, point: Array) -> Iterator[tuple[Segment, Segment]]:
    """Yield each segment twice, with its inputs passed through any static curves.

    In the first copy each input is also shifted by its delay, as in `Problem.aligned`.
    """
    if not problem.curves:
        yield from zip(problem.aligned, problem.segments, strict=True)
        return
    weights = point[problem.slices.curves].reshape(len(problem.curves), -1)
    for aligned, raw, bends in zip(problem.aligned, problem.segments, problem.bends, strict=True):
        aligned_inputs, raw_inputs = aligned.inputs.copy(), raw.inputs.copy()
        for curve, own_weights, own_bends in zip(problem.curves, weights, bends, strict=True):
            k = curve.place
            raw_inputs[k] += own_weights @ own_bends
            aligned_inputs[k] = delayed(raw_inputs[k], problem.delays[k])
        yield replace(aligned, inputs=aligned_inputs), replace(raw, inputs=raw_inputs)


def _with_curve_slopes(signals: Signals, problem: Problem, inputs: list[Path]) -> Signals:
    """Append the derivatives by the weights of the inputs' static curves.

    An input is linear in its curve's weights. So each derivative is what that weight adds to the
    input, passed through the input's own filter among the ``inputs``.
    """
    own_paths = [inputs[curve.place] for curve in problem.curves]
    # A `Slope` has a row for each signal up to the one that moves. All but that last stay zero.
    sizes = np.repeat([path.row + 1 for path in own_paths], N_WEIGHTS)
    firsts = len(signals.segments[0]) + sizes.cumsum() - sizes
    lasts = firsts + sizes - 1

    segments = []
    for rows, bends in zip(signals.segments, problem.bends, strict=True):
        wider = np.zeros((len(rows) + sizes.sum(), rows.shape[1]))
        wider[: len(rows)] = rows
        wider[lasts] = np.vstack([path(own) for path, own in zip(own_paths, bends, strict=True)])
        segments.append(wider)
    places = zip(firsts.tolist(), sizes.tolist(), strict=True)
    more = (Slope(first, size, lag=0) for first, size in places)
    return Signals(segments, (*signals.slopes, *more))


def _chained(signals: Signals, n_plain: int, chain: Array) -> Signals:
    """Turn the derivatives by B's and F's coefficients into those by the target's coordinates.

    ``chain`` (n_coefficients, n_coordinates) is the derivative of the former by the latter. The
    first ``n_plain`` rows are the signals themselves, and stay as they are.
    """
    n_coefficients, n_coordinates = chain.shape
    n_moved = max(slope.size for slope in signals.slopes)
    segments = []
    for rows in signals.segments:
        n = rows.shape[1]
        chained = np.zeros((n_plain + n_coordinates * n_moved, n))
        for start in range(0, n, _CHUNK):
            stop = min(start + _CHUNK, n)
            by_coefficient = np.zeros((n_coefficients, n_moved, stop - start))
            for into, (first, size, lag) in zip(by_coefficient, signals.slopes, strict=True):
                into[:size] = window(rows[first : first + size], start - lag, stop - lag)
            by_coordinate = chain.T @ by_coefficient.reshape(n_coefficients, -1)
            chunk = np.vstack([rows[:n_plain, start:stop], by_coordinate.reshape(-1, stop - start)])
            # The free responses soon die out, and zeros that are never written take no memory.
            alive = chunk.any(axis=1) if start else slice(None)
            chained[alive, start:stop] = chunk[alive]
        segments.append(chained)
    slopes = (Slope(n_plain + k * n_moved, n_moved, 0) for k in range(n_coordinates))
    return Signals(segments, tuple(slopes))


def _write_decay(row: Array, pole: float) -> None:
    """Write the free response of one pole into a row of zeros."""
    alive = row[: _lifetime(pole)]
    alive[:] = pole ** np.arange(len(alive))


def _with_pole_slopes(signals: Signals, problem: Problem, poles: list[float]) -> Signals:
    """Append the derivatives by the logit of each module's pole p.

    The pole's filter commutes with the others, so they follow from the finished rows. A free
    response s has the derivative p (1 − p) q⁻¹ s / (1 − p q⁻¹). An input's has a further −p s, from
    the factor 1 − p.
    """
    # Each pole, with the rows of the free responses and of the inputs that it moves.
    inputs = range(problem.first_input, problem.n_delayed)
    if problem.modules.poles is Poles.SHARED:
        moved = [(poles[0], [STATE], list(inputs))]
    else:
        moved = [
            (pole, [AFTER_STATE + k] if problem.n_pole_states else [], [inputs[k]])
            for k, pole in enumerate(poles)
        ]
    # A `Slope` has a row for each signal up to the last that moves.
    sizes = [own_inputs[-1] + 1 for _, _, own_inputs in moved]
    firsts = list(accumulate(sizes, initial=len(signals.segments[0])))

    segments = []
    for rows in signals.segments:
        wider = np.zeros((firsts[-1], rows.shape[1]))
        wider[: len(rows)] = rows
        for first, (pole, own_states, own_inputs) in zip(firsts, moved, strict=False):
            taps = [0, pole * (1 - pole)], [1, -pole]
            for k in own_states:
                alive = 1 + np.flatnonzero(rows[k]).max(initial=0)  # it is cut off after that
                wider[first + k, :alive] = lfilter(*taps, rows[k, :alive])
            for k in own_inputs:
                wider[first + k] = lfilter(*taps, rows[k]) - pole * rows[k]
        segments.append(wider)
    more = (Slope(first, size, 0) for first, size in zip(firsts, sizes, strict=False))
    return Signals(segments, (*signals.slopes, *more))


def _with_rest_slopes(signals: Signals, problem: Problem, f: Array, divisor: Array) -> Signals:
    """Append the derivative of u by the output's level in each experiment that begins at rest.

    That level is taken off y, so the derivative is the step response of −F / ``divisor``.
    """
    first = len(signals.segments[0])
    segments = []
    for rows, segment in zip(signals.segments, problem.segments, strict=True):
        slopes = np.zeros((problem.n_resting, rows.shape[1]))
        if segment.rest_number is not None:
            slopes[segment.rest_number] = lfilter(-f, divisor, np.ones(rows.shape[1]))
        segments.append(np.vstack([rows, slopes]))
    more = (Slope(first + k, 1, 0) for k in range(problem.n_resting))
    return Signals(segments, (*signals.slopes, *more))


def _lifetime(radius: float) -> int:
    """Return the samples in which a pole's response falls by e⁸⁰.

    It is cut off there, before it decays into subnormal numbers, which are slow.
    """
    radius = min(max(radius, 1e-30), 1 - 1e-15)  # so that its logarithm is finite and not zero
    return 1 + int(80 / -math.log(radius))


def _write_output_error(
    moving: Array,
    derivatives: Array,
    output: Array,
    source: Array,
    b: Array,
    f: Array,
    twin: StableTwin,
    alive: int,
) -> None:
    """Write u = (F y − B w_i) / F̃, divide h by F̃, and pass the other inputs through F / F̃.

    Those are the rows of ``moving``. Any rows of ``derivatives`` get what `_coefficient_slopes`
    describes. h is zero after ``alive`` samples.
    """
    divisor = twin.coefficients
    has_slopes = len(derivatives) > 0
    state = moving[STATE, :alive]
    state[:] = lfilter(_ONE, divisor, state)
    by_b = lfilter(-_ONE, divisor, source)
    if has_slopes:
        derivatives[0] = by_b
    response = -convolved(b, by_b)  # B w_i / F̃

    if twin.jacobian is None:  # F̃ = F
        moving[OUTPUT] = output - response
        if has_slopes:  # by F: B w_i / F² for u, and −h / F for h
            derivatives[1] = lfilter(_ONE, divisor, response)
            derivatives[2, :alive] = lfilter(-_ONE, divisor, state)
        return

    moving[OUTPUT] = output
    if has_slopes:
        divided = lfilter(_ONE, divisor, moving)
        divided[STATE] = 0  # F does not multiply h
    # F comes first: near an integrator x / F̃ is huge, and its rounding would pass for noise.
    for row in (OUTPUT, *range(AFTER_STATE, len(moving))):
        moving[row] = lfilter(_ONE, divisor, convolved(f, moving[row]))
    moving[OUTPUT] -= response
    if has_slopes:
        # By f_k, a row s = (F x + ...) / F̃ has the derivative (q⁻ᵏ x − s ∂F̃/∂f_k) / F̃.
        by_f = derivatives[1:].reshape(len(f) - 1, len(moving), -1)
        for k, divisor_slope in enumerate(twin.jacobian):
            by_f[k] = delayed(divided, k + 1) - lfilter(divisor_slope, divisor, moving)
            by_f[k, STATE, alive:] = 0
