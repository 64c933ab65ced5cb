"""Batches of transfer functions."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.signal import lfilter

from bayes_netid.core.arrays import Array, delayed, unit_impulse
from bayes_netid.core.systems.poles import roots

_ROUNDING = 4e-16
_MOST_POWERS = 1_000_000  # complex numbers
_LONGEST_HORIZON, _UNSETTLED = 10_000, 40  # samples


class Transfers(NamedTuple):
    """q^−delay · numerator / denominator, a row for each draw, in rising powers of q⁻¹."""

    numerators: Array
    denominators: Array
    delay: int = 0

    def trimmed(self) -> Self:
        """Drop the last coefficients where they are lost in rounding."""

        def trim(rows: Array) -> Array:
            sizes = np.abs(rows).max(axis=0)
            return rows[:, : 1 + np.flatnonzero(sizes >= 1e-15 * sizes.max())[-1]]

        return self._replace(numerators=trim(self.numerators), denominators=trim(self.denominators))

    def rows(self, which: Any) -> Self:
        """Return some of the rows, by a slice or by their numbers."""
        return self._replace(
            numerators=self.numerators[which], denominators=self.denominators[which]
        )

    def times(self, factor: float) -> Self:
        """Return the rows with another gain, as in other units."""
        return self._replace(numerators=self.numerators * factor)

    def fraction(self) -> tuple[Array, Array]:
        """Return the first row's numerator, from q⁰ to its last term, and its denominator."""
        numerator = np.trim_zeros(np.pad(self.numerators[0], (self.delay, 0)), "b")
        return numerator if len(numerator) else np.zeros(1), self.denominators[0]

    def respond(self, signal: Array) -> Array:
        """Return the responses (n_draws, n) to a signal, from rest."""
        signal = delayed(signal, self.delay)
        return np.array([lfilter(b, a, signal) for b, a in zip(*self[:2], strict=True)])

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
        """Return when the first row's impulse response has spent 99% of its absolute sum.

        That is at most ``most``, and None if the response hardly decays in that time.
        """
        first = self.rows([0]).trimmed()
        if np.abs(first.poles()).max(initial=0) > 0.5 ** (1 / most):
            return None
        spent = np.cumsum(np.abs(first.impulse(most)[0]))
        return int(np.searchsorted(spent, 0.99 * spent[-1])) + 1

    def horizon(self) -> int:
        """Return a number of samples that shows the first row's whole response."""
        settled = self.settling(_LONGEST_HORIZON)
        if settled is None:  # it grows, or integrates
            return self.delay + _UNSETTLED
        return min(max(int(1.25 * settled), self.delay + 15), _LONGEST_HORIZON)

    def at(self, angles: Array) -> np.ndarray:
        """Return the frequency responses (n_draws, n_angles), at radians per sample."""
        top, bottom = (_on_unit_circle(polynomials, angles) for polynomials in self[:2])
        return np.exp(-1j * self.delay * angles) * top / bottom

    def static_gain(self) -> Array:
        """Return the gains at frequency zero; an integrator's is infinite."""
        bottom = self.denominators.sum(axis=1)
        bottom[np.abs(bottom) < _ROUNDING * np.abs(self.denominators).sum(axis=1)] = 0
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.numerators.sum(axis=1) / bottom

    def final_slope(self) -> Array:
        """Return the slopes that the step responses end on, which only an integrator gives."""
        rest = self.denominators.cumsum(axis=1)[:, :-1].sum(axis=1)
        integrates = np.isinf(self.static_gain())
        return np.divide(self.numerators.sum(axis=1), rest, np.zeros(len(rest)), where=integrates)

    @np.errstate(divide="ignore", invalid="ignore")  # an integrator's is infinite
    def peak_gain(self) -> Array:
        """Return the largest gains over frequency, zooming in from a grid."""
        resonances = np.abs(np.angle(roots(self.denominators.mean(axis=0))))
        grid = np.unique(
            [0, *np.geomspace(1e-4, 0.1, 60), *np.linspace(0.1, np.pi, 150), *resonances]
        )
        best = np.abs(self.at(grid)).argmax(axis=1)
        low, high = grid[np.maximum(best - 1, 0)], grid[np.minimum(best + 1, len(grid) - 1)]
        for _ in range(5):
            angles = np.linspace(low, high, 9)
            top, bottom = (
                np.polynomial.polynomial.polyval(np.exp(-1j * angles), p.T, tensor=False)
                for p in self[:2]
            )
            gains = np.abs(top / bottom)
            centre, step = angles[gains.argmax(axis=0), np.arange(len(best))], (high - low) / 8
            low, high = centre - step, centre + step
        return np.where(np.isinf(self.static_gain()), np.inf, gains.max(axis=0))

    def poles(self) -> np.ndarray:
        """Return the poles (n_draws, n), without those at the origin that a delay adds."""
        return _sorted_roots(self.denominators)

    def zeros(self) -> np.ndarray:
        """Return the zeros (n_draws, n) of the numerators, each from its own delay on."""
        rows = [np.trim_zeros(row, "f") if row.any() else row[:1] + 1 for row in self.numerators]
        size = max(len(np.trim_zeros(row, "b")) for row in rows) if len(rows) > 1 else len(rows[0])
        return _sorted_roots(np.array([np.append(row, np.zeros(size))[:size] for row in rows]))


def stacked(batches: Sequence[Transfers]) -> Transfers:
    """Put batches of any orders and delays into one."""
    delay = min(batch.delay for batch in batches)
    tops = [np.pad(b.numerators, [(0, 0), (b.delay - delay, 0)]) for b in batches]

    def padded(parts: list[Array]) -> Array:
        width = max(part.shape[1] for part in parts)
        return np.vstack([np.pad(part, [(0, 0), (0, width - part.shape[1])]) for part in parts])

    return Transfers(padded(tops), padded([batch.denominators for batch in batches]), delay)


def monic(tails: Array) -> Array:
    """Put a one before each row."""
    return np.column_stack([np.ones(len(tails)), tails])


def product(first: Array, second: Array) -> Array:
    """Multiply two polynomials in each row."""
    size = first.shape[1]
    total = np.zeros((len(first), size + second.shape[1] - 1), np.result_type(first, second))
    for power, column in enumerate(second.T):
        total[:, power : power + size] += first * column[:, None]
    return total


def _on_unit_circle(polynomials: Array, angles: Array) -> np.ndarray:
    """Evaluate each row at q = exp(i·angle), with a table of its powers that stays small."""
    lags = np.arange(polynomials.shape[1])
    pieces = np.array_split(angles, 1 + len(lags) * len(angles) // _MOST_POWERS)
    return np.hstack([polynomials @ np.exp(-1j * np.outer(lags, piece)) for piece in pieces])


def _sorted_roots(polynomials: Array) -> np.ndarray:
    found = np.array([roots(p / p[0]) for p in polynomials])
    return np.take_along_axis(found, np.lexsort((-found.imag, -np.abs(found))), axis=1)
