"""The margins and the stability of a feedback loop, from its frequency response.

The loop's transfer function is L = N / D, and the closed loop's is L / (1 + L). N and D are kept
apart, so that an integrator is only a zero of D, and D + N is the characteristic function. All
functions work on many draws of a loop at once. Frequencies are in radians per sample.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyval

from bayes_netid.core.arrays import Array
from bayes_netid.core.systems.transfer import Transfers

#: Halving an interval of the grid so often gives a frequency to about eight digits.
_HALVINGS = 20
#: A gain above this is that of an integrator at frequency zero, made finite by rounding.
_INFINITE_GAIN = 1e10


class Response(NamedTuple):
    """The complex values (n_draws, n_frequencies) of a ``numerator`` and a ``denominator``."""

    numerator: np.ndarray
    denominator: np.ndarray

    @property
    def ratio(self) -> np.ndarray:
        """The frequency response itself."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.asarray(self.numerator / self.denominator)

    def at(self, columns: int | list[int]) -> "Response":
        """Return the response at some of its frequencies."""
        return Response(self.numerator[:, columns], self.denominator[:, columns])

    def in_series(self, other: "Response") -> "Response":
        """Return the response of this system followed by another."""
        return Response(self.numerator * other.numerator, self.denominator * other.denominator)


#: A system's response at frequencies (n,) that all draws share, or (n_draws, 1) of their own.
System = Callable[[Array], Response]


class Margins(NamedTuple):
    """The figures of a loop, with an entry for each draw. They follow python-control's rules.

    Attributes
    ----------
    gain_margin
        1 / |L| where the phase is −180°, and of several the nearest to one. Infinite if none.
    phase_margin
        180° plus the phase where |L| = 1, and of several the nearest to zero. Infinite if none.
    crossover
        The frequency of that phase margin, or NaN.
    peak_sensitivity
        The largest value of 1 / |1 + L|.
    """

    gain_margin: Array
    phase_margin: Array
    crossover: Array
    peak_sensitivity: Array


def sampled(modules: Transfers) -> System:
    """Return the function that gives the `Response` of discrete-time modules at any frequencies."""

    def at(angles: Array) -> Response:
        q_inverse = np.exp(-1j * angles)
        numerators = _evaluated(modules.numerators, q_inverse) * q_inverse**modules.delay
        return Response(numerators, _evaluated(modules.denominators, q_inverse))

    return at


def without_the_hold(modules: Transfers) -> System:
    """Return the function that gives the continuous-time `Response` behind sampled modules.

    The modules are taken as samples under a zero-order hold, whose own response (1 − exp(−iω)) / iω
    is divided out. That neglects aliasing, which is small where a system's gain has fallen off well
    below the Nyquist frequency.
    """

    def at(angles: Array) -> Response:
        numerators, denominators = sampled(modules)(angles)
        hold = np.exp(-0.5j * angles) * np.sinc(angles / (2 * np.pi))
        return Response(numerators / hold, denominators)

    return at


def continuous(numerators: Array, denominators: Array, dead_times: Array) -> System:
    """Return the function that gives the `Response` of N(s) exp(−L s) / D(s) at any frequencies.

    The polynomials are rows in rising powers of s. Both parts are divided by (1 + s)ⁿ, where n is
    the order of D. That makes the phase of a stable D end where it began, as that of a stable
    polynomial in q⁻¹ does.
    """
    order = denominators.shape[1] - 1

    def at(angles: Array) -> Response:
        """Return the numerator and the denominator at s = iω, both scaled to stay finite."""
        s = 1j * angles
        delayed = _evaluated(numerators, s) * np.exp(-dead_times[:, None] * s)
        scale = (1 + s) ** order
        return Response(delayed / scale, _evaluated(denominators, s) / scale)

    return at


def margins(loop: System, grid: Array, on_grid: Response) -> Margins:
    """Return the margins of a loop, given its response ``on_grid``.

    The ``grid`` rises from zero. It only has to bracket each crossing, which is then refined.
    """
    gain_margins = _gain_margins(loop, grid, on_grid)
    crossovers = _crossings(loop, grid, on_grid, _excess_gain, _distance_in_phase)
    at_crossover = loop(np.nan_to_num(crossovers)[:, None]).ratio[:, 0]
    phase_margins = np.where(np.isnan(crossovers), np.inf, np.angle(-at_crossover, deg=True))
    peak_sensitivities = _peak_sensitivities(loop, grid, on_grid)
    return Margins(gain_margins, phase_margins, crossovers, peak_sensitivities)


def phase_change(values: np.ndarray) -> Array:
    """Return how far the phase of each row of complex values turns, from its first to its last."""
    return np.angle(values[:, 1:] * values[:, :-1].conj()).sum(axis=1)


def is_stable(on_grid: Response, turn_beyond: Array | None = None) -> Array:
    """Whether each closed loop is stable, by the argument principle.

    Each unstable root turns the phase of the characteristic function D + N by −π between frequency
    zero and the highest: Nyquist's for a sampled loop, and infinity for a continuous one. The grid
    of a continuous loop must end where |L| < 1, and ``turn_beyond`` is how far D turns from there.
    """
    characteristic = on_grid.denominator + on_grid.numerator
    has_a_root_at_zero = np.abs(characteristic[:, 0]) == 0
    turn = phase_change(characteristic)
    has_rolled_off = np.full(len(turn), True)
    if turn_beyond is not None:
        last = on_grid.at(-1).ratio
        # D + N = D (1 + L), and the phase of 1 + L returns to zero as L vanishes.
        turn += turn_beyond - np.angle(1 + last)
        has_rolled_off = np.abs(last) < 1
    return (np.abs(turn) < np.pi / 2) & has_rolled_off & ~has_a_root_at_zero


def _gain_margins(loop: System, grid: Array, on_grid: Response) -> Array:
    """Return each draw's gain margin: 1 / |L| where L is real, negative and nearest to −1.

    The candidates are the best crossing of the real axis within the grid, and the grid's two ends
    if L is real there, as a sampled loop is. Without any, the margin is infinite.
    """
    frequencies = _crossings(loop, grid, on_grid, _imaginary_part, _distance_in_gain)
    at_crossing = loop(np.nan_to_num(frequencies)[:, None]).ratio[:, 0]
    at_crossing[np.isnan(frequencies)] = np.nan
    at_the_ends = on_grid.at([0, -1]).ratio
    is_real = np.abs(at_the_ends.imag) <= 1e-9 * np.abs(at_the_ends)
    candidates = np.column_stack([at_crossing, np.where(is_real, at_the_ends, np.nan)])
    distances = _distance_in_gain(candidates)
    nearest = candidates[np.arange(len(candidates)), distances.argmin(axis=1)]
    return np.where(np.isinf(distances.min(axis=1)), np.inf, 1 / np.abs(nearest))


def _excess_gain(response: Response) -> Array:
    """Return |N| − |D|, which changes its sign where the gain crosses one."""
    return np.abs(response.numerator) - np.abs(response.denominator)


def _imaginary_part(response: Response) -> Array:
    """Return Im(N D*) = |D|² Im L, which changes its sign where L crosses the real axis."""
    return (response.numerator * response.denominator.conj()).imag


def _distance_in_phase(values: np.ndarray) -> Array:
    """Return the angle between values of L and the negative real axis."""
    return np.abs(np.angle(-values))


@np.errstate(divide="ignore", invalid="ignore")
def _distance_in_gain(values: np.ndarray) -> Array:
    """Return |log |L|| for values of L on the negative real axis, and infinity for any other."""
    is_negative = (values.real < 0) & (np.abs(values) < _INFINITE_GAIN)
    return np.where(is_negative, np.abs(np.log(np.abs(values))), np.inf)


def _crossings(
    loop: System,
    grid: Array,
    on_grid: Response,
    function: Callable[[Response], Array],
    distance: Callable[[np.ndarray], Array],
) -> Array:
    """Return for each draw a frequency at which a ``function`` of the loop changes its sign.

    Of several it is the one at which L has the least ``distance`` from −1, and without any that
    has a finite distance it is NaN.
    """
    values = function(on_grid)
    rows, left = np.nonzero(values[:, :-1] * values[:, 1:] < 0)
    share = values[rows, left] / (values[rows, left] - values[rows, left + 1])

    def at_crossings(part: np.ndarray) -> np.ndarray:
        """Interpolate linearly between the two grid points around each change of sign."""
        return part[rows, left] + share * (part[rows, left + 1] - part[rows, left])

    loop_values = at_crossings(on_grid.numerator) / at_crossings(on_grid.denominator)
    distances = np.full(values.shape, np.inf)
    distances[rows, left] = distance(loop_values)

    # Refine the best crossing of each draw by bisection.
    best = distances.argmin(axis=1)[:, None]
    low, high = grid[best], grid[best + 1]
    sign_at_low = np.sign(np.take_along_axis(values, best, axis=1))
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        is_before = np.sign(function(loop(middle))) == sign_at_low
        low = np.where(is_before, middle, low)
        high = np.where(is_before, high, middle)
    has_no_crossing = np.isinf(distances.min(axis=1))
    return np.where(has_no_crossing, np.nan, (low + high)[:, 0] / 2)


def _peak_sensitivities(loop: System, grid: Array, on_grid: Response) -> Array:
    """Return the peak of |D / (D + N)|, by halving the interval around the grid's highest point."""

    @np.errstate(divide="ignore", invalid="ignore")
    def sensitivity(response: Response) -> Array:
        size = np.abs(response.denominator) / np.abs(response.denominator + response.numerator)
        return np.nan_to_num(size, nan=0, posinf=np.inf)

    sizes = sensitivity(on_grid)
    best = sizes.argmax(axis=1)[:, None]
    low = grid[np.maximum(best - 1, 0)]
    high = grid[np.minimum(best + 1, len(grid) - 1)]
    for _ in range(_HALVINGS // 2):  # a peak is flat, so its height needs half of the digits
        middle = (low + high) / 2
        step = (high - low) / 100
        is_rising = sensitivity(loop(middle + step)) > sensitivity(loop(middle - step))
        low = np.where(is_rising, middle - step, low)
        high = np.where(is_rising, high, middle + step)
    return np.maximum(sizes.max(axis=1), sensitivity(loop((low + high) / 2))[:, 0])


def _evaluated(polynomials: Array, points: np.ndarray) -> np.ndarray:
    """Evaluate rows of polynomials at shared points (n,), or each at its own (n_draws, 1)."""
    if points.ndim == 1:
        return np.asarray(polynomials @ points ** np.arange(polynomials.shape[1])[:, None])
    return np.asarray(polyval(points[:, 0], polynomials.T, tensor=False))[:, None]
