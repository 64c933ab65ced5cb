"""The package's operations in JAX, on which numpyro and BlackJAX run.

Those samplers differentiate the JAX function, and not PyTensor's graph.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from pytensor.link.jax.dispatch import jax_funcify

from bayes_netid.bayes.ops import NumpyOp
from bayes_netid.bayes.primitives import LaggedProducts, LinearFilter, LogPoles, MatrixExponential

_MOST_SQUARINGS = 40  # enough for three time constants of a ten-thousandth of a sample


@jax_funcify.register(LinearFilter)
def _linear_filter(op: LinearFilter, **options: Any) -> Any:
    """Return `LinearFilter` for JAX: the numerator by a product, the denominator by a scan."""

    def linear_filter(numerator: Any, denominator: Any, signal: Any) -> Any:
        """Pass the signal through numerator / denominator from rest, along its last axis."""

        def step(past: Any, sample: Any) -> tuple[Any, Any]:
            """Compute one output, and shift it into the ``past`` outputs, newest first."""
            value = sample - past @ denominator[1:] / denominator[0]
            return jnp.concatenate([value[..., None], past[..., :-1]], axis=-1), value

        driving = _lagged(signal, len(numerator)) @ numerator / denominator[0]
        if len(denominator) == 1:
            return driving
        at_rest = jnp.zeros((*signal.shape[:-1], len(denominator) - 1))
        _, filtered = jax.lax.scan(step, at_rest, jnp.moveaxis(driving, -1, 0))
        return jnp.moveaxis(filtered, 0, -1)

    return linear_filter


@jax_funcify.register(LaggedProducts)
def _lagged_products(op: LaggedProducts, **options: Any) -> Any:
    """Return `LaggedProducts` for JAX: Σ_t late(t) early(t − lag), for each lag."""

    def lagged_products(polynomial: Any, late: Any, early: Any) -> Any:
        return jnp.tensordot(late, _lagged(early, len(polynomial)), axes=late.ndim)

    return lagged_products


def _lagged(signal: Any, n_lags: int) -> Any:
    """Return x(t − k), with a new last axis for the lag k."""
    source = np.subtract.outer(np.arange(signal.shape[-1]), np.arange(n_lags))
    return jnp.where(source >= 0, signal[..., np.maximum(source, 0)], 0.0)


@jax_funcify.register(LogPoles)
def _log_poles(op: LogPoles, **options: Any) -> Any:
    """Return `LogPoles` for JAX, with the derivative of the roots in closed form."""
    k = jnp.arange(op.order + 1)

    @jax.custom_jvp
    def log_poles(monic: Any) -> tuple[Any, Any]:
        """Return the roots' log radii and angles, from the eigenvalues of the companion matrix."""
        poles = jnp.linalg.eigvals(jnp.eye(op.order, k=-1).at[0].set(-monic[1:]))
        return jnp.maximum(jnp.log(jnp.abs(poles)), op.floor), jnp.angle(poles)

    @log_poles.defjvp
    def with_derivative(values: Any, tangents: Any) -> Any:
        """Return the poles' log radii and angles, and how a change of F moves them."""
        # From Σ f_k p^−k = 0 follows d log p = Σ p^−k df_k / Σ k f_k p^−k.
        (monic,) = values
        (change,) = tangents
        log_radii, angles = log_poles(monic)
        moves = log_radii > op.floor
        powers = jnp.exp(-jnp.outer(log_radii + 1j * angles, k))
        slopes = jnp.where(moves, powers @ (k * monic), 1.0)
        jacobian = jnp.where(moves[:, None], powers / slopes[:, None], 0.0)
        return (log_radii, angles), (jacobian.real @ change, jacobian.imag @ change)

    return log_poles


@jax_funcify.register(MatrixExponential)
def _matrix_exponential(op: MatrixExponential, **options: Any) -> Any:
    return lambda matrix: jax.scipy.linalg.expm(matrix, max_squarings=_MOST_SQUARINGS)


@jax_funcify.register(NumpyOp)
def _numpy_op(op: NumpyOp, **options: Any) -> Any:
    """Return a `NumpyOp` for JAX: a call back into NumPy, which also gives the gradients."""
    results = [jax.ShapeDtypeStruct(shape, jnp.float64) for shape in op.shapes]

    def in_numpy(*inputs: Any) -> Any:
        return op.evaluate([np.array(values) for values in inputs])

    @jax.custom_vjp
    def call(*inputs: Any) -> Any:
        return jax.pure_callback(in_numpy, results, *inputs, vmap_method="sequential")

    def forward(*inputs: Any) -> Any:
        """Return the outputs, and the gradient by each input for `backward`: NaN if it has none."""
        value, *gradients = call(*inputs)
        without_gradient = [jnp.full_like(values, jnp.nan) for values in inputs[len(gradients) :]]
        return [value, *gradients], [*gradients, *without_gradient]

    def backward(gradients: Any, cotangents: Any) -> Any:
        """Apply the chain rule through the value, which is the first of the outputs."""
        by_value = cotangents[0]
        return tuple(by_value * gradient for gradient in gradients)

    call.defvjp(forward, backward)
    return call
