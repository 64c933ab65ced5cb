"""The operations that the latent model needs and PyTensor lacks.

The derivative of each is written in PyTensor and in these operations, so it has derivatives of
every order. `for_numba` and `for_jax` hold the versions for those compilers.

The methods are those that PyTensor calls. ``make_node`` declares the types of the inputs and the
outputs. ``perform`` computes in NumPy, and puts output k into ``storage[k][0]``. ``pullback`` takes
the *cotangents*, the gradients of some scalar by the outputs, to its gradients by the inputs.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from scipy.signal import lfilter

from bayes_netid.core.arrays import Array
from bayes_netid.core.systems.poles import roots
from bayes_netid.core.systems.zero_order_hold import exponential
from bayes_netid.support import compat

#: The polynomial 1.
ONE = np.ones(1)


def _double(value: Any) -> Any:
    return pt.as_tensor_variable(value).astype("float64")


@compat.adapt_op
class LinearFilter(Op):
    """The filter B(q)/A(q) from rest, along the last axis. Its arguments are B, A and a signal."""

    __props__ = ()

    def make_node(self, numerator: Any, denominator: Any, signal: Any) -> Apply:
        inputs = [_double(numerator), _double(denominator), _double(signal)]
        return Apply(self, inputs, [inputs[-1].type()])

    def perform(self, node: Apply, inputs: Sequence[Array], storage: list[list[Any]]) -> None:
        """Pass each row of the signal through numerator / denominator, from rest."""
        numerator, denominator, signal = inputs
        if len(denominator) > 1:
            storage[0][0] = lfilter(numerator, denominator, signal)
            return
        # Without poles, SciPy's filter is slower than a convolution.
        filtered = np.empty(signal.shape)
        n = signal.shape[-1]
        for row, own in zip(filtered.reshape(-1, n), signal.reshape(-1, n), strict=True):
            row[:] = np.convolve(numerator / denominator[0], own)[:n]
        storage[0][0] = filtered

    def output_shapes(self, shapes: Any) -> list[Any]:
        *_, signal_shape = shapes
        return [signal_shape]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        """Return the gradients by the numerator B, the denominator A and the signal x."""
        # The result y obeys A y = B x, so dy = (dB x + B dx − dA y) / A.
        numerator, denominator, signal = inputs
        (filtered,) = outputs
        (cotangent,) = cotangents
        by_equation = _backwards(ONE, denominator, cotangent)
        return [
            lagged_products(numerator, by_equation, signal),
            -lagged_products(denominator, by_equation, filtered),
            _backwards(numerator, ONE, by_equation),
        ]


@compat.adapt_op
class LaggedProducts(Op):
    """The sums Σ late(t) early(t − k) over all rows and times, for each lag k of a polynomial.

    Its arguments are the polynomial, of which only the length counts, and the two signals. The
    gradient of a `LinearFilter` by its coefficients consists of such sums.
    """

    __props__ = ()

    def make_node(self, polynomial: Any, late: Any, early: Any) -> Apply:
        inputs = [_double(polynomial), _double(late), _double(early)]
        return Apply(self, inputs, [inputs[0].type()])

    def perform(self, node: Apply, inputs: Sequence[Array], storage: list[list[Any]]) -> None:
        """Sum late(t) · early(t − lag) over all rows and times, for each lag."""
        polynomial, late, early = inputs
        # The rows go end to end, with enough zeros between them that no lag spans two.
        n = late.shape[-1]
        n_lags = len(polynomial)
        padded_late, padded_early = np.zeros((2, late.size // n, n + n_lags - 1))
        padded_late[:, :n] = late
        padded_early[:, :n] = early
        n_terms = padded_early.size - n_lags + 1  # which leaves the correlation n_lags shifts
        storage[0][0] = np.correlate(padded_late.ravel(), padded_early.ravel()[:n_terms])

    def output_shapes(self, shapes: Any) -> list[Any]:
        polynomial_shape, *_ = shapes
        return [polynomial_shape]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        """Return the gradients by the polynomial, which is zero, and by the two signals."""
        # With the cotangent as a polynomial W, the scalar is Σ late(t) · W(q) early(t).
        polynomial, late, early = inputs
        (weights,) = cotangents
        by_late = linear_filter(weights, ONE, early)
        by_early = _backwards(weights, ONE, late)
        return [polynomial.zeros_like(), by_late, by_early]


def _is_one(polynomial: Any) -> bool:
    """Whether a polynomial is known to be the constant 1 when the graph is built."""
    polynomial = pt.as_tensor_variable(polynomial)
    return isinstance(polynomial, pt.TensorConstant) and np.array_equal(polynomial.data, ONE)


def _backwards(numerator: Any, denominator: Any, signal: Any) -> Any:
    """Apply the transpose of a filter, which is that filter with time reversed."""
    if _is_one(numerator) and _is_one(denominator):
        return signal
    return linear_filter(numerator, denominator, signal[..., ::-1])[..., ::-1]


@compat.adapt_op
class LogPoles(Op):
    """The roots p of 1 + f1 z⁻¹ + ... + fn z⁻ⁿ, as log |p| and arg p.

    The latent model needs them to test the target's stability, and to mirror its unstable poles.
    A log |p| below ``floor`` is raised to it, and that root counts as constant. So roots well
    inside the unit circle may be zero or repeated, where they would have no derivative.
    """

    __props__ = ("order", "floor")

    def __init__(self, order: int, floor: float) -> None:
        self.order = order
        self.floor = float(floor)

    def make_node(self, monic: Any) -> Apply:
        outputs = [pt.tensor(dtype="float64", shape=(self.order,)) for _ in range(2)]
        return Apply(self, [_double(monic)], outputs)

    def perform(self, node: Apply, inputs: Sequence[Array], storage: list[list[Any]]) -> None:
        """Find the logarithm of each root's modulus, no lower than the floor, and its angle."""
        (monic,) = inputs
        poles = roots(monic) if np.isfinite(monic).all() else np.full(self.order, np.nan)
        storage[0][0] = np.maximum(np.log(np.abs(poles) + 1e-300), self.floor)
        storage[1][0] = np.angle(poles)

    def output_shapes(self, shapes: Any) -> list[Any]:
        return [(self.order,), (self.order,)]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        """Return the gradient by the polynomial, from those by its roots' log radii and angles."""
        # From Σ f_k p^−k = 0 follows d log p = Σ p^−k df_k / Σ k f_k p^−k.
        # The complex p^−k (power) and Σ k f_k p^−k (slope) are held as real and imaginary parts.
        (monic,) = inputs
        log_radii, angles = outputs
        by_radius, by_angle = (compat.or_zeros(cotangent, angles) for cotangent in cotangents)
        k = np.arange(self.order + 1.0)
        sizes = pt.exp(-log_radii[:, None] * k)
        power_real = sizes * pt.cos(angles[:, None] * k)
        power_imaginary = -sizes * pt.sin(angles[:, None] * k)
        slope_real = (power_real * k * monic).sum(axis=1)
        slope_imaginary = (power_imaginary * k * monic).sum(axis=1)

        moves = log_radii > self.floor
        slope_squared = pt.where(moves, slope_real**2 + slope_imaginary**2, 1.0)
        weight_real = (by_radius * slope_real - by_angle * slope_imaginary) / slope_squared
        weight_imaginary = (by_radius * slope_imaginary + by_angle * slope_real) / slope_squared
        by_root = weight_real[:, None] * power_real + weight_imaginary[:, None] * power_imaginary
        return [pt.where(moves[:, None], by_root, 0.0).sum(axis=0)]


@compat.adapt_op
class MatrixExponential(Op):
    """exp(A). Unlike PyTensor's own, it has a derivative where A has repeated eigenvalues."""

    __props__ = ()

    def make_node(self, matrix: Any) -> Apply:
        matrix = _double(matrix)
        return Apply(self, [matrix], [matrix.type()])

    def perform(self, node: Apply, inputs: Sequence[Array], storage: list[list[Any]]) -> None:
        (matrix,) = inputs
        storage[0][0] = exponential(matrix) if np.isfinite(matrix).all() else matrix * np.nan

    def output_shapes(self, shapes: Any) -> list[Any]:
        return list(shapes)

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        """Return the gradient by the matrix A, from that by exp(A)."""
        # The derivative in a direction G is the upper right block of exp [[A, G], [0, A]].
        # The gradient is that derivative at Aᵀ, in the direction of the cotangent.
        (matrix,) = inputs
        (cotangent,) = cotangents
        upper = pt.concatenate([matrix.T, cotangent], axis=1)
        lower = pt.concatenate([pt.zeros_like(matrix), matrix.T], axis=1)
        n = matrix.shape[0]
        return [self(pt.concatenate([upper, lower]))[:n, n:]]


linear_filter = LinearFilter()
lagged_products = LaggedProducts()
matrix_exponential = MatrixExponential()
