"""The linear regression that the model becomes once θ is fixed: what the E-step asks of it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from bayes_netid.core.arrays import Array, Indices
from bayes_netid.core.likelihood.columns import Blocks


@dataclass(frozen=True)
class Regression(ABC):
    """A matrix X of shape (1 + n_regressors, n_rows), whose first row is u, and its slopes.

    The residuals are cᵀ X. The slopes S_k are the derivatives of X by `Problem.moving`. A
    ``precision`` is the diagonal of the rows' weight matrix W.

    Attributes
    ----------
    ages : (n_head,)
        The rows at ``heads`` lie inside a start-up transient of this age.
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
        """Return the rows' weights, given how much the transient inflates the noise."""
        precision = np.full(self.n_rows, noise_precision)
        precision[self.heads] = noise_precision / inflation
        return precision

    @property
    @abstractmethod
    def head(self) -> Array:
        """The part of X at ``heads``."""

    @abstractmethod
    def root(self, precision: Array) -> Array:
        """Return a matrix whose product with its transpose is `gram`, but keeps all digits."""

    @abstractmethod
    def gram(self, precision: Array) -> Array:
        """Return X W Xᵀ."""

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
        """Return −E[cᵀ S_k W Xᵀ c] for each k, given `Conditional.weights`."""

    @abstractmethod
    def curvature(self, weights: Array, precision: Array) -> Array:
        """Return E[cᵀ S_k W S_lᵀ c], or its value at the mean if the record is long."""

    @abstractmethod
    def expected_misfit(self, weights: Array, precision: Array) -> float:
        """Return E[cᵀ X W Xᵀ c]."""
