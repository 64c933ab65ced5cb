"""Discrete-time transfer functions, in batches that have a row for each draw."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy.signal import lfilter

from bayes_netid.core.arrays import Array, delayed, unit_impulse
from bayes_netid.core.systems.poles import roots, without_integrators

#: The most complex numbers in a table of the powers of q⁻¹, which then takes 16 MB.
_MOST_POWERS = 1_000_000
#: The most samples that a response is shown for by default. More would be slow to draw with a band.
_LONGEST_HORIZON = 10_000


class Transfers(NamedTuple):
    """The transfer functions q^−delay · numerator / denominator.

    ``numerators`` and ``denominators`` are (n_draws, n_coefficients), in rising powers of q⁻¹. A
    single transfer function is a batch of one row.
    """

    numerators: Array
    denominators: Array
    delay: int = 0

    def trimmed(self) -> Self:
        """Drop the trailing coefficients that are no larger than rounding errors in every row."""

        def trim(rows: Array) -> Array:
            sizes = np.abs(rows).max(axis=0)
            last = np.flatnonzero(sizes >= 1e-15 * sizes.max())[-1]
            return rows[:, : last + 1]

        return self._replace(numerators=trim(self.numerators), denominators=trim(self.denominators))

    def rows(self, which: Any) -> Self:
        """Return some of the rows, by a slice or by their numbers."""
        return self._replace(
            numerators=self.numerators[which], denominators=self.denominators[which]
        )

    def times(self, factor: float) -> Self:
        """Return the transfer functions multiplied by a constant, as for a change of units."""
        return self._replace(numerators=self.numerators * factor)

    def fraction(self) -> tuple[Array, Array]:
        """Return the first row as (numerator, denominator), with the delay as leading zeros.

        The numerator loses any trailing zeros, but keeps at least one coefficient.
        """
        numerator = np.trim_zeros(np.pad(self.numerators[0], (self.delay, 0)), "b")
        if not len(numerator):
            numerator = np.zeros(1)
        return numerator, self.denominators[0]

    def respond(self, signal: Array) -> Array:
        """Return the responses (n_draws, n) to a signal, from rest."""
        signal = delayed(signal, self.delay)
        pairs = zip(self.numerators, self.denominators, strict=True)
        return np.array([lfilter(b, a, signal) for b, a in pairs])

    def respond_in_blocks(self, signal: Array, blocks: Iterable[slice]) -> Iterator[Array]:
        """Yield the columns of `respond` for successive blocks of samples, one block at a time."""
        signal = delayed(signal, self.delay)
        order = max(self.numerators.shape[1], self.denominators.shape[1]) - 1
        states = np.zeros((len(self.numerators), order))
        for block in blocks:
            responses = np.empty((len(states), len(signal[block])))
            for k, (b, a) in enumerate(zip(self.numerators, self.denominators, strict=True)):
                responses[k], states[k] = lfilter(b, a, signal[block], zi=states[k])
            yield responses

    def impulse(self, n: int) -> Array:
        """Return lags 0..n−1 of the impulse responses."""
        return self.respond(unit_impulse(n))

    def settling(self, most: int) -> int | None:
        """Return how many samples of the first row's impulse response hold 99% of its absolute sum.

        Only the first ``most`` samples are looked at. The result is None if the slowest mode does
        not fall to half in that time, as for an integrator or an unstable pole.
        """
        first = self.rows([0]).trimmed()
        slowest = np.abs(first.poles()).max(initial=0)
        if slowest > 0.5 ** (1 / most):
            return None
        running_sum = np.cumsum(np.abs(first.impulse(most)[0]))
        return int(np.searchsorted(running_sum, 0.99 * running_sum[-1])) + 1

    def horizon(self) -> int:
        """Return a default number of samples over which to show the first row's response.

        It is a quarter more than the `settling` time, and reaches at least 15 samples past the
        delay. A response that does not settle is shown for 40 samples past the delay.
        """
        settled = self.settling(_LONGEST_HORIZON)
        if settled is None:  # it grows, or integrates
            return self.delay + 40
        return min(max(int(1.25 * settled), self.delay + 15), _LONGEST_HORIZON)

    def at(self, angles: Array) -> np.ndarray:
        """Return the frequency responses (n_draws, n_angles), at radians per sample."""
        numerators = _on_unit_circle(self.numerators, angles)
        denominators = _on_unit_circle(self.denominators, angles)
        return np.exp(-1j * self.delay * angles) * numerators / denominators

    def static_gain(self) -> Array:
        """Return the gains B(1)/F(1) at frequency zero; an integrator's is infinite."""
        at_one = self.denominators.sum(axis=1)
        rounding_error = 4e-16 * np.abs(self.denominators).sum(axis=1)
        at_one[np.abs(at_one) < rounding_error] = 0
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.numerators.sum(axis=1) / at_one

    def final_derivative(self, order: int) -> Array:
        """Return the slopes (``order`` 1) or the accelerations (2) that the step responses end on.

        If F = (1 − q⁻¹)^order R, that is B(1)/R(1). It is zero for a row with fewer integrators,
        and infinite for one with more.
        """
        rest = self.denominators
        has_enough = np.full(len(rest), True)
        for _ in range(order):
            has_enough &= _has_root_at_one(rest)
            rest = without_integrators(rest, 1)
        at_one = np.where(_has_root_at_one(rest), 0, rest.sum(axis=1))
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(has_enough, self.numerators.sum(axis=1) / at_one, 0)

    @np.errstate(divide="ignore", invalid="ignore")  # an integrator's is infinite
    def peak_gain(self) -> Array:
        """Return each row's largest gain over frequency.

        The peak is found on a grid that includes the angles of the poles. Five finer grids follow,
        each around the best point of the last.
        """
        resonances = np.abs(np.angle(roots(self.denominators.mean(axis=0))))
        grid = np.unique(
            [0, *np.geomspace(1e-4, 0.1, 60), *np.linspace(0.1, np.pi, 150), *resonances]
        )
        best = np.abs(self.at(grid)).argmax(axis=1)
        low = grid[np.maximum(best - 1, 0)]
        high = grid[np.minimum(best + 1, len(grid) - 1)]
        for _ in range(5):
            angles = np.linspace(low, high, 9)  # (9, n_draws): each row has its own grid
            q_inverse = np.exp(-1j * angles)
            numerators = polyval(q_inverse, self.numerators.T, tensor=False)
            denominators = polyval(q_inverse, self.denominators.T, tensor=False)
            gains = np.abs(numerators / denominators)
            centre = angles[gains.argmax(axis=0), np.arange(len(best))]
            spacing = (high - low) / 8
            low, high = centre - spacing, centre + spacing
        return np.where(np.isinf(self.static_gain()), np.inf, gains.max(axis=0))

    def poles(self) -> np.ndarray:
        """Return the poles (n_draws, n), slowest first, without those that a delay adds."""
        return _sorted_roots(self.denominators)

    def zeros(self) -> np.ndarray:
        """Return the zeros (n_draws, n), largest first.

        Leading coefficients that vanish are a delay, and give no zero. A row with fewer zeros than
        the others is filled up with zeros at the origin.
        """
        rows = [np.trim_zeros(row, "f") if row.any() else np.ones(1) for row in self.numerators]
        if len(rows) == 1:
            return _sorted_roots(np.array(rows))
        size = max(len(np.trim_zeros(row, "b")) for row in rows)
        equally_long = [np.append(row, np.zeros(size))[:size] for row in rows]
        return _sorted_roots(np.array(equally_long))


def stacked(batches: Sequence[Transfers]) -> Transfers:
    """Return the rows of several batches as one batch, padded with zeros to common orders.

    It has the least of their delays, and any further delay becomes leading zeros of a numerator.
    """
    delay = min(batch.delay for batch in batches)
    numerators = [np.pad(batch.numerators, [(0, 0), (batch.delay - delay, 0)]) for batch in batches]
    denominators = [batch.denominators for batch in batches]

    def joined(parts: list[Array]) -> Array:
        width = max(part.shape[1] for part in parts)
        return np.vstack([np.pad(part, [(0, 0), (0, width - part.shape[1])]) for part in parts])

    return Transfers(joined(numerators), joined(denominators), delay)


def monic(tails: Array) -> Array:
    """Return the polynomials (1, f1, ..., fn) for rows (f1, ..., fn)."""
    return np.column_stack([np.ones(len(tails)), tails])


def product(first: Array, second: Array) -> Array:
    """Multiply the polynomial in each row of ``first`` by that in the same row of ``second``."""
    size = first.shape[1]
    total = np.zeros((len(first), size + second.shape[1] - 1), np.result_type(first, second))
    for power, column in enumerate(second.T):
        total[:, power : power + size] += first * column[:, None]
    return total


def _has_root_at_one(polynomials: Array) -> Array:
    """Whether each row sums to zero, within the rounding error of a few operations on it."""
    return np.abs(polynomials.sum(axis=1)) <= 1e-14 * np.abs(polynomials).sum(axis=1)


def _on_unit_circle(polynomials: Array, angles: Array) -> np.ndarray:
    """Evaluate each row at q = exp(i·angle), with a table of its powers that stays small."""
    lags = np.arange(polynomials.shape[1])
    pieces = np.array_split(angles, 1 + len(lags) * len(angles) // _MOST_POWERS)
    return np.hstack([polynomials @ np.exp(-1j * np.outer(lags, piece)) for piece in pieces])


def _sorted_roots(polynomials: Array) -> np.ndarray:
    """Return each row's roots by falling modulus, with the upper one of a complex pair first."""
    found = np.array([roots(p / p[0]) for p in polynomials])
    order = np.lexsort((-found.imag, -np.abs(found)))  # the last key is the primary one
    return np.take_along_axis(found, order, axis=1)
