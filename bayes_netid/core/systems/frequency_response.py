"""An estimated frequency response with its standard errors, and the ratio B/F that fits it."""

from typing import NamedTuple, Self

import numpy as np

from bayes_netid.core.arrays import Array
from bayes_netid.core.systems.transfer import Transfers

_ITERATIONS = 8
_EXACT = 0.01  # a χ² that leaves nothing to gain
_SETTLED = 0.05  # a relative change of the misfit
#: The denominators that the iteration begins with: no pole, a slow one and an alternating one.
_FIRST_POLES = (0.0, 0.9, -0.8)
#: The error that a simple model of a real plant is expected to have, relative to the peak gain.
_APPROXIMATION = 0.05
_AS_GOOD = 10.0  # a χ² by which two fits may differ, and both deserve a search

#: B, and F with its leading one.
Ratio = tuple[Array, Array]


class FrequencyResponse(NamedTuple):
    """The estimate of one module at some frequencies.

    Attributes
    ----------
    angles
        The frequencies, in radians per sample.
    values, errors
        The complex response, and its standard error.
    weight
        What each frequency counts for in a χ². Neighbouring ones are not independent.
    reach
        The last lag that the estimate has, and so the longest dead time that it can show.
    """

    angles: Array
    values: Array
    errors: Array
    weight: float
    reach: int

    @property
    def freedom(self) -> float:
        """The estimate's effective number of parameters."""
        return self.weight * len(self.angles)

    def residuals(self, modules: Transfers) -> Array:
        """Return the complex distance of each row from the estimate, in standard errors."""
        return (modules.at(self.angles) - self.values) * (self.weight**0.5 / self.errors)

    def misfit(self, modules: Transfers) -> Array:
        """Return the χ² of each row."""
        return (np.abs(self.residuals(modules)) ** 2).sum(axis=1)

    def of(self, module: Transfers) -> Self:
        """Return a known module's response, with the errors of this estimate as its weights."""
        return self._replace(values=module.at(self.angles)[0])

    def times(self, polynomial: Array) -> Self:
        """Return the response in series with a polynomial in q⁻¹."""
        factor = np.polynomial.polynomial.polyval(np.exp(-1j * self.angles), polynomial)
        return self._replace(values=self.values * factor, errors=self.errors * np.abs(factor))

    def differenced(self) -> Self:
        """Return the response with an integrator taken out."""
        return self.times(np.array([1.0, -1.0]))

    @property
    def peak(self) -> float:
        """The largest gain that the estimate is sure of."""
        return float(np.maximum(np.abs(self.values) - self.errors, 0).max())

    def loosened(self, integrator: bool) -> Self:
        """Return the response with errors that allow for a form which is a little too simple.

        A fit to it follows the large gains, where one to the response itself follows whichever
        frequencies are known best.
        """
        if integrator:
            allowance = self.differenced().peak / np.abs(1 - np.exp(-1j * self.angles))
        else:
            allowance = np.full(len(self.angles), self.peak)
        return self._replace(errors=np.hypot(self.errors, _APPROXIMATION * allowance))


def rational_fits(response: FrequencyResponse, nb: int, nf: int, delay: int) -> list[Ratio]:
    """Fit q^−delay B/F by Sanathanan and Koerner's iteration, from a few denominators.

    The error of the fit is (B − G F)/F. With the last iterate's F as the divisor, that is linear in
    the coefficients. The result holds the distinct fits that are about as good as the best, in the
    order of their misfits.
    """
    shifts = np.exp(-1j * np.outer(response.angles, np.arange(max(nb, nf + 1))))
    wanted = response.values * np.exp(1j * delay * response.angles)
    columns = np.column_stack([shifts[:, :nb], -wanted[:, None] * shifts[:, 1 : nf + 1], wanted])

    first_poles = np.array(_FIRST_POLES if nf else _FIRST_POLES[:1])
    divisors = 1 - np.outer(first_poles, np.exp(-1j * response.angles))
    best = np.zeros((len(divisors), nb + nf))
    least = np.full(len(divisors), np.inf)
    for _ in range(_ITERATIONS if nf else 1):
        weights = 1 / (np.abs(divisors) * response.errors)
        thetas = _least_squares(columns * weights[..., None])
        divisors = 1 + thetas[:, nb:] @ shifts[:, 1 : nf + 1].T
        gaps = thetas[:, :nb] @ shifts[:, :nb].T / divisors - wanted
        misfits = (np.abs(gaps / response.errors) ** 2).sum(axis=1) * response.weight
        is_settled = np.abs(misfits - least) < _SETTLED * (misfits + 1)
        is_better = misfits < least
        best[is_better], least[is_better] = thetas[is_better], misfits[is_better]
        if is_settled.all() or least.min() < _EXACT:
            break

    kept: list[Ratio] = []
    values: list[Array] = []
    for k in np.argsort(least, kind="stable"):
        b, f = best[k, :nb], np.append(1, best[k, nb:])
        own = (shifts[:, :nb] @ b) / (shifts[:, : nf + 1] @ f) / response.errors
        distances = [(np.abs(own - other) ** 2).sum() * response.weight for other in values]
        is_new = min(distances, default=np.inf) > 1 + least.min() / 10
        if not kept or (is_new and least[k] < 2 * least.min() + _AS_GOOD):
            kept.append((b, f))
            values.append(own)
    return kept


def _least_squares(systems: Array) -> Array:
    """Return the real weights of the columns that best give the last one, for each of a stack."""
    rows = np.concatenate([systems.real, systems.imag], axis=1)
    sizes = np.linalg.norm(rows, axis=1, keepdims=True) + 1e-300
    n = rows.shape[2] - 1
    # A slight ridge picks one solution where a pole and a zero may cancel anywhere.
    ridge = np.broadcast_to(1e-9 * np.eye(n, n + 1), (len(rows), n, n + 1))
    upper = np.asarray(np.linalg.qr(np.concatenate([rows / sizes, ridge], axis=1), mode="r"))
    weights = np.linalg.solve(upper[:, :n, :n], upper[:, :n, n:])[..., 0]
    return weights * sizes[:, 0, n:] / sizes[:, 0, :n]
