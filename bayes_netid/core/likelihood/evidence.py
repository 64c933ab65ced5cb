"""The marginal likelihood as a function of the point.

It picks the lags that matter, builds the regression in its fastest form, and reuses what it can
from one call to the next. The E-step itself is in `e_step`.
"""

import math
from functools import reduce

import numpy as np

from bayes_netid.core.arrays import Array
from bayes_netid.core.likelihood.columns import plan_for
from bayes_netid.core.likelihood.conditional import Conditional
from bayes_netid.core.likelihood.lagged import CANCELLATION_LIMIT
from bayes_netid.core.likelihood.regression import Regression
from bayes_netid.core.likelihood.rows import Rows, every_row, explicit_rows, few_rows
from bayes_netid.core.likelihood.signals import OUTPUT, Signals, filtered
from bayes_netid.core.likelihood.toeplitz import Kept, toeplitz
from bayes_netid.core.parts.kernels import LOG_SCALE
from bayes_netid.core.parts.problem import Problem

#: Bounds on what dropping lags may change in the log evidence: for searching and sampling, and
#: for a figure that is reported.
ROUGH, TIGHT = 1e-2, 1e-8

#: A broad prior overstates the variance of its coefficients by about this factor.
_LATITUDE = 30.0
#: The entries of a segment's rows and slopes, up to which they are the fastest form to use.
_FEW_ENTRIES = 350_000
#: A regression that is linear in θ is compressed once the record has been filtered so often. That
#: costs a few filterings, and spares all later ones.
_MOST_FILTERINGS = 8


class Evidence:
    """Call it with a point to get the `Conditional` there.

    Parameters
    ----------
    problem
        The data and the model's structure.
    tolerance
        Lags whose prior variance cannot move the log evidence by this much are dropped. Zero keeps
        them all.
    slopes
        False saves some of the work, and leaves only the value and the mean.
    keeps_rows
        Whether no rows may be compressed, so that there are derivatives by the signals.
    """

    def __init__(
        self, problem: Problem, tolerance: float, *, slopes: bool = True, keeps_rows: bool = False
    ) -> None:
        self.problem, self.tolerance = problem, tolerance
        self._has_slopes, self._keeps_rows = slopes, keeps_rows
        self.forget()

    def forget(self) -> None:
        """Drop what earlier calls have left for reuse. It moves the last digits of later ones."""
        self._signals: Signals
        self._filtered_at: Array | None = None  # the moving coordinates of those signals
        self._n_filterings = 0
        self._built: Regression | None = None  # of those signals
        self._kept: list[Kept] = [{} for _ in self.problem.segments]
        self._compressed: tuple[Array, Rows] | None = None  # moving coordinates, and rows there

    def __call__(self, point: Array, lengths: tuple[int, ...] | None = None) -> Conditional:
        """Do the E-step, with the given number of lags in each filter or with those that matter."""
        regression = self.regression(point, lengths)
        return Conditional(self.problem, point, regression, error=self.tolerance / 10)

    def regression(self, point: Array, lengths: tuple[int, ...] | None = None) -> Regression:
        """Return the regression at a point, whitened if the noise has a covariance of its own.

        The record is filtered again only if a moving coordinate has changed. The last regression is
        reused if its signals and its ``lengths`` are the same, and it is precise enough.
        """
        problem = self.problem
        if self._can_shift():
            return self._shifted(point, lengths)
        has_moved = self._filtered_at is None or (point[problem.moving] != self._filtered_at).any()
        if has_moved:
            self._filter(point)
        lengths = lengths or self._lengths(point, self._energies)

        built = self._built
        if built is None or built.lengths != lengths or not self._has_digits(built, point):
            built = self._built = self._build(lengths, self._needs_precision(point))
        if problem.is_whitened and isinstance(built, Rows):
            return built.whitened(problem.whitening(point))
        return built

    def _can_shift(self) -> bool:
        """Whether to use `_shifted`, which needs a regression that is affine in θ.

        It pays once the record has been filtered many times, or at once if no lags are dropped.
        """
        is_linear = self.problem.is_linear and self.problem.n_theta > 0
        is_due = self._n_filterings >= _MOST_FILTERINGS or not self.tolerance
        return is_linear and is_due and self._has_slopes and not self._keeps_rows

    def _shifted(self, point: Array, lengths: tuple[int, ...] | None) -> Rows:
        """Return the regression at a new θ from stored rows, without filtering the record again.

        X is affine in θ, so X(θ) = X(θ₀) + Σ_k (θ − θ₀)_k S_k exactly, where S_k is its derivative.
        The stored rows are built anew if they have too few lags, or are not precise enough.
        """
        problem, moving = self.problem, point[self.problem.moving]
        if self._compressed is not None:
            origin, rows = self._compressed
            rows = rows.shifted(moving - origin)
            u = rows.columns[0]
            energies = [float(u @ u), *self._energies[1:]]  # θ does not move the other inputs
            wanted = lengths or self._lengths(point, energies)
            has_lags = all(n <= stored for n, stored in zip(wanted, rows.lengths, strict=True))
            if has_lags and self._has_digits(rows, point):
                return rows.truncated(plan_for(problem, wanted, ()))

        self._filter(point)
        wanted = lengths or self._lengths(point, self._energies)
        # Up to twice the lags are stored, so that later points find those that they want.
        ample = tuple(max(min(2 * n, problem.length), n) for n in wanted)
        plan = plan_for(problem, ample, self._signals.slopes)
        rows = few_rows(problem, self._signals, plan, self._needs_precision(point))
        self._compressed = moving, rows
        return rows.truncated(plan_for(problem, wanted, ()))

    def _filter(self, point: Array) -> None:
        """Filter the record at a point, and keep the signals with their energies.

        An energy is the sum of squares of the signal that a filter acts on: u, or another input.
        """
        self._signals = filtered(self.problem, point, with_slopes=self._has_slopes)
        self._filtered_at = point[self.problem.moving]
        self._n_filterings += 1
        self._built = None
        delayed = [rows[: self.problem.n_delayed] for rows in self._signals.segments]
        by_segment = [np.einsum("ij,ij->i", rows, rows) for rows in delayed]
        energies = reduce(np.add, by_segment).tolist()
        self._energies = [energies[OUTPUT], *energies[self.problem.first_input :]]

    def _build(self, lengths: tuple[int, ...], precise: bool) -> Regression:
        """Return the regression in the form that is fastest for its size."""
        problem, signals = self.problem, self._signals
        plan = plan_for(problem, lengths, signals.slopes)
        if problem.is_whitened:
            return every_row(problem, signals, plan, precise)
        is_small = problem.n_samples * len(plan.which) < _FEW_ENTRIES * len(problem.segments)
        if is_small and not self._keeps_rows:
            return few_rows(problem, signals, plan, precise)
        return toeplitz(problem, signals, plan, precise, self._kept)

    def _lengths(self, point: Array, energies: list[float]) -> tuple[int, ...]:
        """Return how many lags of each filter to keep, given the ``energies`` of their signals.

        Lags of prior variance v move the log evidence by about v · energy / σ̄². The last lags are
        dropped as long as that stays below the tolerance for all of them together.
        """
        problem = self.problem
        if not self.tolerance:
            return (problem.length,) * problem.n_filters
        coordinates = problem.split(point)
        noise_variance = math.exp(coordinates.log_noise)
        lengths = []
        for hyper, energy in zip(coordinates.kernels.tolist(), energies, strict=True):
            negligible = self.tolerance / (energy / noise_variance + 1e-300)
            reach = problem.kernel.reach(hyper, negligible)
            # Even lengths repeat more often, so that plans and regressions are found in the caches.
            even_length = 2 * max(math.ceil(reach / 2), 1)
            lengths.append(min(even_length, problem.length))
        return tuple(lengths)

    def _has_digits(self, regression: Regression, point: Array) -> bool:
        """Whether a regression was built precisely enough for this point."""
        return regression.precise or not self._needs_precision(point)

    def _needs_precision(self, point: Array) -> bool:
        """Whether the regression's terms dwarf the noise, so that a Gram matrix would round it off.

        The terms are a signal of unit size, u, and each filter's output at the size of its prior.
        The largest mean square among them is compared with σ̄².
        """
        coordinates = self.problem.split(point)
        n = self.problem.n_samples
        log_scales = coordinates.kernels[:, LOG_SCALE].tolist()
        of_filters = [
            math.exp(log_scale) * energy
            for log_scale, energy in zip(log_scales, self._energies, strict=True)
        ]
        energy_of_u = self._energies[0]
        largest = max(n, energy_of_u, max(of_filters) / _LATITUDE)
        return largest / n > CANCELLATION_LIMIT * math.exp(coordinates.log_noise)


def n_formed_rows(problem: Problem, n_columns: int) -> int:
    """Return the most rows of a regression with so many columns that `Evidence` holds at once."""
    if problem.is_whitened:
        return problem.n_samples
    return sum(min(size, explicit_rows(n_columns)) for size in problem.sizes)
