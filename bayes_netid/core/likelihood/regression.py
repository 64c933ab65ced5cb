"""The linear regression u = W m + ē that the model becomes once θ is fixed.

This is the paper's vector form of the dynamics, its Lemma 1. `signals` computes u and the filtered
inputs, and `columns` says which of their lags make up W. This file lists what the E-step asks of
the regression, which `rows` answers for a short record and `toeplitz` for a long one.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from bayes_netid.core.arrays import Array, Indices
from bayes_netid.core.likelihood.columns import Blocks


@dataclass(frozen=True)
class Regression(ABC):
    """The matrix X = [u W]ᵀ of shape (1 + n_regressors, n_rows), and its slopes.

    The residuals are cᵀX, with c = (1, −m). The slopes S_k are the derivatives of X by the
    coordinates in `Problem.moving`. A ``precision`` is the diagonal of Λ, the inverse covariance of
    the noise, and ``weights`` are `EStep.weights`.

    Attributes
    ----------
    ages, heads
        The rows at ``heads`` lie inside a start-up transient, at these ages.
    lengths, blocks
        The number of lags in each filter, and where each kind of regressor lies.
    precise
        Whether the terms may dwarf the noise, so that a Gram matrix alone loses too many digits.
    """

    ages: Array
    heads: Indices | slice
    n_rows: int
    lengths: tuple[int, ...]
    blocks: Blocks
    precise: bool

    def precision(self, noise_precision: float, inflation: Array) -> Array:
        """Return the diagonal of Λ, given how much the transient inflates the noise."""
        precision = np.full(self.n_rows, noise_precision)
        precision[self.heads] = noise_precision / inflation
        return precision

    @property
    def log_determinant(self) -> float:
        """The log determinant of any noise covariance that has been taken out of the rows."""
        return 0.0

    @property
    @abstractmethod
    def head(self) -> Array:
        """The part of X at ``heads``."""

    @abstractmethod
    def root(self, precision: Array) -> Array:
        """Return a matrix whose product with its transpose is `gram`, but keeps all digits."""

    @abstractmethod
    def gram(self, precision: Array) -> Array:
        """Return X Λ Xᵀ."""

    @abstractmethod
    def sizes(self, precision: Array) -> Array:
        """Return a vector s such that `gram` errs by about s sᵀ times the machine's precision."""

    @abstractmethod
    def combine(self, coefficients: Array) -> Array:
        """Return coefficients · X, for coefficients of shape (k, 1 + n_regressors)."""

    @abstractmethod
    def dot(self, rows: Array) -> Array:
        """Return X rowsᵀ."""

    @abstractmethod
    def jacobian(self, mean: Array) -> Array:
        """Return the derivatives meanᵀ S_k of the residuals, (n_moving, n_rows)."""

    @abstractmethod
    def gradient(self, weights: Array, precision: Array) -> Array:
        """Return −E[cᵀ S_k Λ Xᵀ c] for each k: the log evidence's derivative."""

    @abstractmethod
    def curvature(self, weights: Array, precision: Array) -> Array:
        """Return E[cᵀ S_k Λ S_lᵀ c], or its value at the mean if the record is long."""

    @abstractmethod
    def expected_misfit(self, weights: Array, precision: Array) -> float:
        """Return E[cᵀ X Λ Xᵀ c]."""
