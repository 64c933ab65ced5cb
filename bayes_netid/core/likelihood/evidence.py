"""The evidence as a function of the point: picks the lags that matter and reuses regressions."""

import math
import operator

import numpy as np

from bayes_netid.core.arrays import Array
from bayes_netid.core.likelihood.columns import plan_for
from bayes_netid.core.likelihood.conditional import Conditional
from bayes_netid.core.likelihood.lagged import CANCELLATION_LIMIT
from bayes_netid.core.likelihood.regression import Regression
from bayes_netid.core.likelihood.rows import Rows, every_row, few_rows
from bayes_netid.core.likelihood.signals import OUTPUT, Signals, filtered
from bayes_netid.core.likelihood.toeplitz import Kept, toeplitz
from bayes_netid.core.parts.problem import Problem

#: Bounds on what dropping lags may change in the log evidence: for searching and sampling, and
#: for a figure that is reported.
ROUGH, TIGHT = 1e-2, 1e-8

_LATITUDE = 30.0  # a broad prior overstates its coefficients
#: The entries of a segment's rows and slopes, up to which they are the fastest form to use.
_FEW_ENTRIES = 350_000
#: The θ after which a regression that is linear in θ is compressed, and its record put away.
_MOST_READINGS = 8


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
        self._keeps_rows = keeps_rows
        self.problem, self.tolerance, self._slopes = problem, tolerance, slopes
        self.forget()

    def forget(self) -> None:
        """Drop what earlier calls have left for reuse. It moves the last digits of later ones."""
        self._moved: Array | None = None
        self._built: Regression | None = None
        self._kept: list[Kept] = [{} for _ in self.problem.segments]
        self._signals: Signals
        self._readings = 0
        self._once: tuple[Array, Rows] | None = None

    def __call__(self, point: Array, lengths: tuple[int, ...] | None = None) -> Conditional:
        """Do the E-step, with the given number of lags in each filter or with those that matter."""
        return Conditional(
            self.problem, point, self.regression(point, lengths), self.tolerance / 10
        )

    def regression(self, point: Array, lengths: tuple[int, ...] | None = None) -> Regression:
        """Return the regression at a point, with the noise's covariance taken out."""
        problem, moved = self.problem, point[self.problem.moving]
        is_due = self._readings >= (_MOST_READINGS if self.tolerance else 0)
        is_compressible = problem.is_linear and self._slopes and not self._keeps_rows
        if is_due and is_compressible and problem.n_theta:
            return self._shifted(point, lengths)
        if self._moved is None or (moved != self._moved).any():
            self._filter(point)
        lengths = lengths or self._lengths(point, self._energies)
        if not self._holds(lengths, point):
            self._built = self._build(lengths, self._needs_precision(point))
        built = self._built
        assert built is not None
        if problem.is_whitened and isinstance(built, Rows):
            return built.whitened(problem.whitening(point))
        return built

    def _shifted(self, point: Array, lengths: tuple[int, ...] | None) -> Rows:
        """Move the rows of one reading along their slopes. It is renewed if it lacks lags."""
        problem, moved = self.problem, point[self.problem.moving]
        if self._once is not None:
            rows = self._once[1].shifted(moved - self._once[0])
            energies = [float(rows.columns[0] @ rows.columns[0]), *self._energies[1:]]
            wanted = lengths or self._lengths(point, energies)
            has_digits = rows.precise or not self._needs_precision(point)
            if has_digits and all(map(operator.le, wanted, rows.lengths)):
                return rows.truncated(plan_for(problem, wanted, ()))
        self._filter(point)
        wanted = lengths or self._lengths(point, self._energies)
        ample = tuple(max(min(2 * n, problem.length), n) for n in wanted)
        plan = plan_for(problem, ample, self._signals.slopes)
        self._once = moved, few_rows(problem, self._signals, plan, self._needs_precision(point))
        return self._once[1].truncated(plan_for(problem, wanted, ()))

    def _lengths(self, point: Array, energies: list[float]) -> tuple[int, ...]:
        """Return the number of lags that matter in each filter."""
        if not self.tolerance:
            return (self.problem.length,) * self.problem.n_filters
        _, log_noise, kernels, *_ = self.problem.split(point)
        pairs, noise = zip(kernels.tolist(), energies, strict=True), math.exp(log_noise)
        return tuple(self._active(hyper, energy / noise) for hyper, energy in pairs)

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

    def _filter(self, point: Array) -> None:
        self._moved, self._built = point[self.problem.moving], None
        self._readings += 1
        self._signals = filtered(self.problem, point, with_slopes=self._slopes)
        stop = self.problem.n_delayed
        squares = [np.einsum("ij,ij->i", s[:stop], s[:stop]) for s in self._signals.segments]
        energies = sum(squares[1:], squares[0]).tolist()
        self._energies = [energies[OUTPUT], *energies[self.problem.first_input :]]

    def _active(self, hyper: Array, signal_to_noise: float) -> int:
        reach = self.problem.kernel.reach(hyper, self.tolerance / (signal_to_noise + 1e-300))
        # Even lengths repeat more often, so that layouts and regressions are found in the caches.
        return min(2 * max(math.ceil(reach / 2), 1), self.problem.length)

    def _needs_precision(self, point: Array) -> bool:
        """Whether the terms of the regression, as large as their priors allow, dwarf the noise."""
        _, log_noise, kernels, *_ = self.problem.split(point)
        terms = (
            math.exp(s) * e for s, e in zip(kernels[:, 0].tolist(), self._energies, strict=True)
        )
        largest = max(self.problem.n_samples, self._energies[0], max(terms) / _LATITUDE)
        return largest / self.problem.n_samples > CANCELLATION_LIMIT * math.exp(log_noise)

    def _holds(self, lengths: tuple[int, ...], point: Array) -> bool:
        if (built := self._built) is None or built.lengths != lengths:
            return False
        return built.precise or not self._needs_precision(point)
