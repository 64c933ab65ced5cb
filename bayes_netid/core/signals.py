"""The filtered signals of the regression, and their derivatives by θ.

With D = F̃ in the output-error form and D = 1 in the equation-error form:

    u = (F y − B w_i) / D,    w̃_k = (F / F̃) w_k,    h = δ / (F̃ (1 − p q⁻¹))

The delays of h span the free response of the target and of any shared pole p. Each segment's
signals are the rows of one array:

    u, h, w̃_1 .. w̃_p, ones, ∂u/∂b_1, then the derivatives of the leading rows by f
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from bayes_netid.core.arrays import Array, convolved, delayed
from bayes_netid.core.poles import StableTwin, stable_twin
from bayes_netid.core.problem import Problem, Segment

OUTPUT, STATE, FIRST_INPUT = 0, 1, 2
_ONE = np.ones(1)


class Slope(NamedTuple):
    """The derivative of signals 0..size−1 by one parameter is signals first.., delayed by lag."""

    first: int
    size: int
    lag: int


class Signals(NamedTuple):
    """An array (n_signals, n) for each segment, and a `Slope` for each entry of θ."""

    segments: list[Array]
    slopes: tuple[Slope, ...]


def filtered(problem: Problem, theta: Array, margin: float | None = None) -> Signals:
    """Filter every segment with the target's polynomials; ``margin`` replaces the problem's."""
    nb, nf = problem.nb, problem.nf
    b, f = problem.target.polynomials(theta)
    twin = None if problem.is_linear else stable_twin(f, margin or problem.margin)
    n_plain = problem.n_filters + 2

    slopes = [Slope(n_plain, 1, i) for i in range(nb)]
    if twin is None or twin.jacobian is None:
        slopes += [Slope(n_plain + 1, 1 if twin is None else 2, i + 1) for i in range(nf)]
    else:
        slopes += [Slope(n_plain + 1 + i * (n_plain - 1), n_plain - 1, 0) for i in range(nf)]
    n_signals = slopes[-1].first + slopes[-1].size if slopes else n_plain

    segments = []
    for segment in problem.aligned:
        signals = np.zeros((n_signals, len(segment.output)))
        signals[FIRST_INPUT : n_plain - 1] = segment.inputs[nb > 0 :]
        signals[n_plain - 1] = 1
        if pole := problem.shared_pole:
            fading = signals[STATE, : _lifetime(pole)]
            fading[:] = pole ** np.arange(len(fading))
        elif twin is not None:
            signals[STATE, 0] = 1
        if nb == 0:
            signals[OUTPUT] = segment.output
        elif twin is None:
            signals[OUTPUT] = convolved(f, segment.output) - convolved(b, segment.inputs[0])
            signals[n_plain] = -segment.inputs[0]
            signals[n_plain + 1 :] = segment.output
        else:
            alive = len(f) + _lifetime(max(twin.radius, pole))
            _fill_output_error(signals, n_plain, segment, b, f, twin, alive)
        segments.append(signals)
    return Signals(segments, tuple(slopes))


def _lifetime(radius: float) -> int:
    """Return when to stop h, before it decays into subnormal numbers, which are slow."""
    return 1 + int(80 / -math.log(max(radius, 1e-30)))


def _fill_output_error(
    signals: Array, n_plain: int, segment: Segment, b: Array, f: Array, twin: StableTwin, alive: int
) -> None:
    divisor = twin.coefficients
    state = signals[STATE, :alive]
    state[:] = lfilter(_ONE, divisor, state)
    signals[n_plain] = lfilter(-_ONE, divisor, segment.inputs[0])
    driven = -convolved(b, signals[n_plain])

    if twin.jacobian is None:
        signals[OUTPUT] = segment.output - driven
        signals[n_plain + 1] = lfilter(_ONE, divisor, driven)
        signals[n_plain + 2, :alive] = lfilter(-_ONE, divisor, state)
        return

    moving = signals[: n_plain - 1]
    moving[OUTPUT] = segment.output
    raw = lfilter(_ONE, divisor, moving)
    raw[STATE] = 0
    # F comes first: near an integrator `raw` is huge, and its rounding errors would pass for noise.
    for row in (OUTPUT, *range(FIRST_INPUT, len(moving))):
        moving[row] = lfilter(_ONE, divisor, convolved(f, moving[row]))
    moving[OUTPUT] -= driven
    by_f = signals[n_plain + 1 :].reshape(len(f) - 1, len(moving), -1)
    for i, change in enumerate(twin.jacobian):
        by_f[i] = delayed(raw, i + 1) - lfilter(change, divisor, moving)
        by_f[i, STATE, alive:] = 0
