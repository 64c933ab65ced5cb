"""The Gaussian-process prior of an impulse response, as a PyMC covariance function."""

import numbers
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_netid.bayes.filtering import first_order, over
from bayes_netid.core.parts.kernels import KERNELS
from bayes_netid.support.errors import check_choice


class StableSpline(pm.gp.cov.Covariance):
    """The prior covariance of an impulse response that decays exponentially.

    It is the prior that `MISO.to_pymc` gives each filter, and it works in any PyMC model. Call it
    on a column of lags that count from 1, such as ``np.arange(1, 51)[:, None]``.

    Parameters
    ----------
    scale
        λ ≥ 0, the size of the variance.
    decay
        β, in [0, 1): how fast the variance falls from lag to lag.
    kernel
        For lags x and y, of which m is the larger, the covariance is λ β^m for ``"tc"``, the
        first-order stable spline; λ β^((x + y)/2) ρ^|x − y| for ``"dc"``; and
        λ (β^(x + y + m)/2 − β^(3m)/6) for ``"ss"``, the second-order stable spline.
    correlation
        ρ, in (−1, 1). Only ``"dc"`` has it.
    """

    def __init__(
        self, scale: Any, decay: Any, *, kernel: str = "tc", correlation: Any = None
    ) -> None:
        check_choice("kernel", kernel, KERNELS)
        if kernel == "dc" and correlation is None:
            raise ValueError("kernel='dc' needs a correlation.")
        if kernel != "dc" and correlation is not None:
            raise ValueError(f"Only kernel='dc' has a correlation, and this is {kernel!r}.")
        super().__init__(input_dim=1)
        self.kernel = kernel
        self.scale = _checked("scale", scale, 0, np.inf)
        self.decay = _checked("decay", decay, 0, 1)
        self.correlation = None
        if correlation is not None:
            self.correlation = _checked("correlation", correlation, -1, 1)

    def full(self, X: Any, Xs: Any = None) -> Any:
        """Return the covariance between each lag in ``X`` and each in ``Xs``."""
        x = _lags(X)
        y = x if Xs is None else _lags(Xs)
        return self._between(x[:, None], y[None, :])

    def diag(self, X: Any) -> Any:
        """Return the variance at each lag in ``X``."""
        return self._between(_lags(X), _lags(X))

    def _between(self, x: Any, y: Any) -> Any:
        """Return the covariance of the impulse response's values at the lags x and y."""
        later = pt.maximum(x, y)
        if self.kernel == "tc":
            return self.scale * self.decay**later
        if self.kernel == "dc":
            return self.scale * self.decay ** ((x + y) / 2) * self.correlation ** pt.abs(x - y)
        return self.scale * (self.decay ** (x + y + later) / 2 - self.decay ** (3 * later) / 6)


def unwhitened(
    kernel: str, white: Any, shape: tuple[int, int], scale: Any, decay: Any, correlation: Any = None
) -> Any:
    """Turn each row z of standard normals into the response L z, where L Lᵀ is a `StableSpline`.

    ``white`` has the ``shape`` (n_filters, length), and each hyperparameter an entry for each row.
    A Cholesky factorization of the covariance would fail, because its late rows all but vanish.
    """
    n_filters, length = shape
    lags = np.arange(1.0, length + 1)
    log_decay = pt.log(decay)[:, None]
    envelope = pt.sqrt(scale)[:, None] * pt.exp(log_decay * lags / 2)
    if kernel == "tc":
        # A random walk that runs backwards from the last lag, with the variance λ β^lag.
        steps = envelope * pt.where(lags < length, pt.sqrt(1 - decay)[:, None], 1.0)
        return pt.cumsum((steps * white)[:, ::-1], axis=1)[:, ::-1]
    if kernel == "dc":
        # A first-order autoregression of unit variance, under the envelope.
        shocks = white * pt.where(lags > 1, pt.sqrt(1 - correlation**2)[:, None], 1.0)
        rows = [over(first_order(correlation[k]), shocks[k]) for k in range(n_filters)]
        return envelope * pt.stack(rows)
    # A smooth stationary process, under an envelope that falls three times as fast.
    slow = pt.exp(log_decay[:, :, None] * np.abs(np.subtract.outer(lags, lags)) / 2)
    jitter = 1 + 1e-12 * np.eye(length)  # keeps the matrix positive definite in spite of rounding
    stationary = (slow / 2 - slow**3 / 6) * jitter
    smooth = (pt.linalg.cholesky(stationary) * white[:, None, :]).sum(axis=2)
    return envelope * pt.exp(log_decay * lags) * smooth


def _checked(name: str, value: Any, lower: float, upper: float) -> Any:
    """Return a scalar parameter in double precision. A plain number must lie in its range."""
    if isinstance(value, numbers.Real) and not lower <= float(value) < upper:
        raise ValueError(f"{name} must lie between {lower} and {upper}, not {value!r}.")
    tensor = pt.as_tensor_variable(np.float64(value) if isinstance(value, float) else value)
    if tensor.ndim:
        raise ValueError(f"{name} must be a scalar. Make a StableSpline for each response.")
    return tensor.astype("float64")


def _lags(column: Any) -> Any:
    """Return the lags as a vector, from the one column that PyMC's covariances take."""
    lags = pt.as_tensor_variable(column).astype("float64")
    if lags.ndim != 2 or lags.type.shape[1] not in (1, None):
        raise ValueError("The lags must be one column, such as np.arange(1, 51)[:, None].")
    return lags[:, 0]
