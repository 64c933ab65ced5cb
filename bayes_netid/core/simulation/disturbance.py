"""The output's disturbance v = H ē, which the one-step prediction errors ē add up to.

H has one of two origins. Usually it follows from the equation, whose filter M_j regresses on the
output's past. A noise model with a covariance of its own gives H itself, and it may then differ
from one reading to the next. `disturbance` returns either in one form.
"""

from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from scipy.signal import lfilter

from bayes_netid.core.arrays import Array, convolved, shortened, unit_impulse
from bayes_netid.core.parts.problem import Problem
from bayes_netid.core.parts.whitening import Whitening
from bayes_netid.core.systems.poles import stable_twin
from bayes_netid.core.systems.transfer import Transfers, monic, product


class NoiseFactors(NamedTuple):
    """The polynomials of H = numerator / (denominator · F), where F is the target's denominator.

    ``outside_modules`` is the factor of that ``denominator`` which the non-parametric modules do
    not have in theirs.
    """

    numerator: Array
    denominator: Array
    outside_modules: Array


class Disturbance(Protocol):
    """The filter H of one fitted equation."""

    def continued(self, errors: Array) -> Array:
        """Pass each row, the prediction errors of the last samples, through H from rest."""

    def variances(self, of_errors: Array) -> Array:
        """Return its variances in the last samples, given those of the prediction errors there."""

    def weights(self, n_lags: int) -> Array:
        """Return h (n_lags, N): h[j, t] is the weight of the error j readings before reading t."""

    def gains_of_level(self, frequencies: Array) -> Array:
        """Return the factors by which a trend's and a cycle's terms show in the output.

        At a pole of H the factor is undefined, and is NaN.
        """

    def factors(self, f: Array) -> NoiseFactors:
        """Return the polynomials of H, given the target's denominator F."""


def disturbance(problem: Problem, point: Array, filters: Array) -> Disturbance:
    """Return the disturbance at a point, for ``filters`` whose first row is M_j."""
    return _origin(problem)(problem, point, filters)


def noise_filter(problem: Problem, points: Array, filters: Array) -> Transfers:
    """Return H as a transfer function between evenly spaced samples, with a row for each point.

    ``points`` is (n_draws, n_point), and ``filters`` is (n_draws, n_filters, length).
    """
    return _origin(problem).transfers(problem, points, filters)


def _origin(problem: Problem) -> "type[_FromEquation | _FromCovariance]":
    """Return the class that gives H: from the noise model's own covariance, or else from M_j."""
    return _FromCovariance if problem.is_whitened else _FromEquation


class _FromEquation:
    """H = F̃ / ((1 − M_j) F) in the output-error form, and 1 / ((1 − M_j) F) in the other."""

    def __init__(self, problem: Problem, point: Array, filters: Array) -> None:
        self._n_samples = problem.n_samples
        self._m_j = filters[0]
        self._h = self.transfers(problem, point[None], filters[None])

    @staticmethod
    def transfers(problem: Problem, points: Array, filters: Array) -> Transfers:
        """Return H for each point."""
        f_rows = problem.target.transfers(points[:, : problem.n_theta], 0).denominators
        if problem.output_error:
            numerators = np.array([stable_twin(f, problem.margin).coefficients for f in f_rows])
        else:
            numerators = np.ones((len(points), 1))
        return Transfers(numerators, product(monic(-filters[:, 0]), f_rows))

    def continued(self, errors: Array) -> Array:
        """Pass each row of prediction errors through H, from rest."""
        return lfilter(self._h.numerators[0], self._h.denominators[0], errors)

    def variances(self, of_errors: Array) -> Array:
        """Return the variance of H ē in each sample, for independent ē with these variances."""
        impulse_response = self.continued(unit_impulse(len(of_errors)))
        return convolved(impulse_response**2, of_errors)

    def weights(self, n_lags: int) -> Array:
        """Return H's impulse response as (n_lags, N), the same in the column of every reading."""
        impulse_response = self._h.impulse(n_lags)[0]
        return np.broadcast_to(impulse_response[:, None], (n_lags, self._n_samples))

    def gains_of_level(self, frequencies: Array) -> Array:
        """Return H at these frequencies, or NaN at a pole."""
        # The terms stand beside ē in the equation, and so pass through H with it.
        with np.errstate(divide="ignore", invalid="ignore"):
            gains = self._h.at(frequencies)[0]
        return np.where(np.isfinite(gains), gains, np.nan)

    def factors(self, f: Array) -> NoiseFactors:
        """Return the polynomials of H = numerator / ((1 − M_j) F).

        The non-parametric modules have all of 1 − M_j in their denominators too, so no factor lies
        outside them. F is among H's poles already, and so ``f`` is not needed here.
        """
        one_less_m_j = shortened(np.append(1, -self._m_j))
        return NoiseFactors(self._h.numerators[0], one_less_m_j, outside_modules=np.ones(1))


class _FromCovariance:
    """H is the inverse of the noise model's `Whitening`."""

    def __init__(self, problem: Problem, point: Array, filters: Array) -> None:
        self._problem = problem
        self._point = point
        self._filters = filters

    @staticmethod
    def transfers(problem: Problem, points: Array, filters: Array) -> Transfers:
        """Return the noise model's shaping filter for each point."""
        coordinates = [problem.split(point) for point in points]
        shaping = [problem.noise.shaping_filter(own.log_noise, own.noise) for own in coordinates]
        return Transfers(
            np.array([numerator for numerator, _ in shaping]),
            np.array([denominator for _, denominator in shaping]),
        )

    @cached_property
    def _whitening(self) -> Whitening:
        return self._problem.whitening(self._point)

    def continued(self, errors: Array) -> Array:
        """Return the noise that each row, the prediction errors of the last samples, adds up to."""
        return self._whitening.continued(errors)

    def variances(self, of_errors: Array) -> Array:
        """Return the noise's variance in the last samples, from those of the errors there."""
        from_each_error = self.continued(np.diag(np.sqrt(of_errors)))
        return np.square(from_each_error).sum(axis=0)

    def weights(self, n_lags: int) -> Array:
        """Return h (n_lags, N): h[j, t] is the weight of the error j readings before reading t."""
        return self._whitening.impulse_responses(n_lags)

    def gains_of_level(self, frequencies: Array) -> Array:
        """Return ones: this noise is added after the trend and the cycles, so H leaves them be."""
        return np.ones(len(frequencies))

    def factors(self, f: Array) -> NoiseFactors:
        """Return the polynomials of H, scaled so that the numerator begins with one.

        `NoiseFactors` divides by F, which this H does not. So the numerator gets F as a factor.
        """
        h = self.transfers(self._problem, self._point[None], self._filters[None])
        numerator = h.numerators[0] / h.numerators[0, 0]
        denominator = h.denominators[0]
        return NoiseFactors(np.convolve(numerator, f), denominator, outside_modules=denominator)
