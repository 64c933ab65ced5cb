"""An estimated frequency response with its standard errors, and least-squares fits to it.

Every fit lowers χ² = weight · Σ_ω |G(ω) − Ĝ(ω)|² / error(ω)², where Ĝ is the estimate. The fits
give the initial values of a parametric target.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from bayes_netid.core.arrays import Array
from bayes_netid.core.optimize import Box, Probe, improve
from bayes_netid.core.systems.poles import with_integrators
from bayes_netid.core.systems.transfer import Transfers

#: The most of Sanathanan and Koerner's iterations. They only give initial values, so few will do.
_MOST_ITERATIONS = 8
#: The denominators that the iteration begins with: no pole, a slow one and an alternating one.
_FIRST_POLES = (0.0, 0.9, -0.8)
#: The error that a simple model of a real plant is expected to have, relative to the peak gain.
_MODEL_ERROR = 0.05
#: A fit whose χ² exceeds twice the best one's by less than this is kept. A wider margin misses
#: fewer optima of the evidence, and each kept fit costs the search a climb.
_CHI2_MARGIN = 10.0

#: B, and F with its leading one.
Ratio = tuple[Array, Array]


class FrequencyResponse(NamedTuple):
    """The estimate of one module at some frequencies.

    Attributes
    ----------
    angles : (n_angles,)
        The frequencies, in radians per sample.
    values, errors : (n_angles,)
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
        """Return √weight (G − Ĝ) / error for each row G of the modules, as (n_rows, n_angles)."""
        return (modules.at(self.angles) - self.values) * (self.weight**0.5 / self.errors)

    def misfit(self, modules: Transfers) -> Array:
        """Return the χ² of each row of the modules."""
        return (np.abs(self.residuals(modules)) ** 2).sum(axis=1)

    def of(self, module: Transfers) -> Self:
        """Return a known module's response, with the frequencies and errors of this estimate."""
        return self._replace(values=module.at(self.angles)[0])

    def times(self, polynomial: Array) -> Self:
        """Return the response in series with a polynomial in q⁻¹."""
        factor = np.polynomial.polynomial.polyval(np.exp(-1j * self.angles), polynomial)
        return self._replace(values=self.values * factor, errors=self.errors * np.abs(factor))

    def differenced(self, n: int) -> Self:
        """Return the response times (1 − q⁻¹)ⁿ, which takes n integrators out of it."""
        return self.times(with_integrators(np.ones(1), n))

    @property
    def peak(self) -> float:
        """A cautious figure for the peak gain: the largest of |Ĝ| less its standard error."""
        return float(np.maximum(np.abs(self.values) - self.errors, 0).max())

    def loosened(self, n_integrators: int) -> Self:
        """Return the response with a small share of its peak gain added to its errors.

        That allows for a form which is a little too simple. A fit to the result follows the large
        gains, where one to the response itself follows whichever frequencies are known best. With
        integrators the added error falls with the frequency, as their gain does.
        """
        differencing_gains = np.abs(1 - np.exp(-1j * self.angles)) ** n_integrators  # |1 − q⁻¹|ⁿ
        gains = self.differenced(n_integrators).peak / differencing_gains
        return self._replace(errors=np.hypot(self.errors, _MODEL_ERROR * gains))


def rational_fits(response: FrequencyResponse, nb: int, nf: int, delay: int) -> list[Ratio]:
    """Fit q^−delay B/F to a response, from a few initial denominators.

    The result holds the distinct fits that are about as good as the best, with the best first.
    """
    powers = np.exp(-1j * np.outer(response.angles, np.arange(max(nb, nf + 1))))  # of q⁻¹
    thetas, misfits = _sanathanan_koerner(response, powers, nb, nf, delay)
    least = misfits.min()

    kept: list[Ratio] = []
    kept_responses: list[Array] = []  # in standard errors
    for k in np.argsort(misfits, kind="stable"):
        b = thetas[k, :nb]
        f = np.append(1, thetas[k, nb:])
        own = (powers[:, :nb] @ b) / (powers[:, : nf + 1] @ f) / response.errors
        distances = [(np.abs(own - other) ** 2).sum() * response.weight for other in kept_responses]
        is_distinct = min(distances, default=np.inf) > 1 + least / 10  # in units of χ²
        is_good = misfits[k] < 2 * least + _CHI2_MARGIN
        if not kept or (is_distinct and is_good):
            kept.append((b, f))
            kept_responses.append(own)
    return kept


def _sanathanan_koerner(
    response: FrequencyResponse, powers: Array, nb: int, nf: int, delay: int
) -> tuple[Array, Array]:
    """Fit q^−delay B/F to a response Ĝ by Sanathanan and Koerner's iteration, from several starts.

    Return the best θ = (b, f) (n_starts, nb + nf) and its χ² for each of the `_FIRST_POLES`. The
    error of a fit is (B − Ĝ F)/F. With the previous iterate's F as the divisor that is linear in θ,
    so each iteration is weighted least squares. ``powers`` has q⁻ᵏ in column k.
    """
    b_powers = powers[:, :nb]
    f_powers = powers[:, 1 : nf + 1]
    wanted = response.values * np.exp(1j * delay * response.angles)  # Ĝ without the delay
    columns = np.column_stack([b_powers, -wanted[:, None] * f_powers, wanted])

    # Without poles the problem is linear, and one solution from one start is exact.
    first_poles = np.array(_FIRST_POLES if nf else [0.0])
    n_iterations = _MOST_ITERATIONS if nf else 1
    divisors = 1 - np.outer(first_poles, np.exp(-1j * response.angles))
    best_thetas = np.zeros((len(divisors), nb + nf))
    best_misfits = np.full(len(divisors), np.inf)
    for _ in range(n_iterations):
        weights = 1 / (np.abs(divisors) * response.errors)
        thetas = _least_squares(columns * weights[..., None])
        divisors = 1 + thetas[:, nb:] @ f_powers.T
        errors = thetas[:, :nb] @ b_powers.T / divisors - wanted
        misfits = (np.abs(errors / response.errors) ** 2).sum(axis=1) * response.weight

        has_converged = np.abs(misfits - best_misfits) < 0.05 * (misfits + 1)
        is_better = misfits < best_misfits
        best_thetas[is_better] = thetas[is_better]
        best_misfits[is_better] = misfits[is_better]
        is_exact = best_misfits.min() < 0.01
        if has_converged.all() or is_exact:
            break
    return best_thetas, best_misfits


def _least_squares(systems: Array) -> Array:
    """Return the real x (m, n) that minimizes ‖A x − y‖ for each of m complex systems.

    ``systems`` (m, n_rows, n + 1) holds [A y].
    """
    rows = np.concatenate([systems.real, systems.imag], axis=1)
    sizes = np.linalg.norm(rows, axis=1, keepdims=True) + 1e-300
    n = rows.shape[2] - 1
    # A slight ridge picks one solution where a pole and a zero may cancel anywhere.
    ridge = np.broadcast_to(1e-9 * np.eye(n, n + 1), (len(rows), n, n + 1))
    upper = np.asarray(np.linalg.qr(np.concatenate([rows / sizes, ridge], axis=1), mode="r"))
    # The triangular factor of [A y] holds R and Qᵀy. Their columns were scaled to length one.
    triangle, right_side = upper[:, :n, :n], upper[:, :n, n:]
    scaled_solution = np.linalg.solve(triangle, right_side)[..., 0]
    size_of_y, sizes_of_a = sizes[:, 0, n:], sizes[:, 0, :n]
    return scaled_solution * size_of_y / sizes_of_a


def grid_fit(
    response: FrequencyResponse, shapes: Transfers, n_lags: int, gain: float | None
) -> tuple[int, float, int]:
    """Return the row S of the ``shapes``, the gain K and the lag d for which K q⁻ᵈ S fits best.

    Every row is tried at every d below ``n_lags``. The χ² is a parabola in K, so the best K has a
    closed form. A known ``gain`` is used instead.
    """
    rows = shapes.at(response.angles) / response.errors
    delays = np.exp(-1j * np.outer(response.angles, np.arange(n_lags)))
    # Up to a constant and the weight, χ² = K² energy − 2 K match, for each row and each lag.
    matches = ((rows * (response.values / response.errors).conj()) @ delays).real
    energies = (np.abs(rows) ** 2).sum(axis=1, keepdims=True)
    gains = matches / energies if gain is None else np.full(matches.shape, gain)
    explained = gains * (2 * matches - gains * energies)
    row, lag = divmod(int(explained.argmax()), n_lags)
    return row, gains[row, lag], lag


def gauss_newton_fit(
    response: FrequencyResponse, transfers: Callable[[Array], Transfers], theta: Array, box: Box
) -> Array:
    """Return the θ in the box that a few Gauss–Newton steps on the χ² reach from ``theta``.

    ``transfers`` gives the module for each row of an array of θs.
    """
    step = 1e-6  # of the finite differences
    offsets = step * np.eye(len(theta) + 1, len(theta), k=-1)  # none, then along each axis

    def log_likelihood(trial: Array) -> Probe:
        """Return minus half the squared residuals, with derivatives by finite differences."""
        residuals = response.residuals(transfers(trial + offsets))
        here = residuals[0]
        slopes = (residuals[1:] - here) / step
        return Probe(
            trial,
            value=-float(np.vdot(here, here).real) / 2,
            gradient=-(slopes @ here.conj()).real,
            information=(slopes @ slopes.T.conj()).real,
        )

    return improve(log_likelihood, box.clip(theta), box, steps=12, tol=0.05)
