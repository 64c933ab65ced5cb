"""The core's functions as differentiable PyTensor operations, so that each formula exists once."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from bayes_netid.core.arrays import Array
from bayes_netid.core.likelihood import latent, prediction
from bayes_netid.core.likelihood.evidence import Evidence
from bayes_netid.core.parts import start as transient
from bayes_netid.core.parts.problem import Coefficients, Problem
from bayes_netid.core.threads import single_threaded
from bayes_netid.support import compat

Shapes = Sequence[tuple[int | None, ...]]

_WILD = 150.0  # a logarithm or a logit


class NumpyOp(Op):
    """A NumPy function of arrays, with a rule that builds its vector-Jacobian product."""

    def __init__(
        self,
        name: str,
        function: Callable[..., Any],
        shapes: Shapes,
        rule: Callable[..., Any] | None,
    ) -> None:
        self.name, self.function, self.shapes, self.rule = name, function, shapes, rule

    def make_node(self, *inputs: Any) -> Apply:
        tensors = [pt.as_tensor_variable(value).astype("float64") for value in inputs]
        return Apply(self, tensors, [pt.tensor(dtype="float64", shape=s) for s in self.shapes])

    def perform(self, node: Apply, inputs: Sequence[Array], storage: list[list[Any]]) -> None:
        if all(np.isfinite(values).all() for values in inputs):
            with single_threaded(), np.errstate(all="ignore"):
                results = self.function(*inputs)
        else:  # a proposal that has already overflowed; the sampler rejects NaN
            results = [np.full(shape, np.nan) for shape in self.shapes]
        for cell, result in zip(storage, results, strict=True):
            cell[0] = np.array(result, float)

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        if self.rule is None:
            raise NotImplementedError(f"{self.name} has no second derivatives.")
        return list(self.rule(inputs, outputs, cotangents[0]))

    def __str__(self) -> str:
        return self.name


compat.adapt_op(NumpyOp)


def point(problem: Problem, coordinates: Mapping[str, Any], places: Array | None = None) -> Any:
    """Return the core's point, or these ``places`` of it, from each parameter's coordinate."""
    names = [n for n, own in problem.places.items() if places is None or np.isin(own, places).any()]
    if not names:
        return pt.zeros(0)
    order = np.argsort(np.concatenate([problem.places[name].ravel() for name in names]))
    return pt.concatenate([coordinates[name].ravel() for name in names])[order]


def is_wild(problem: Problem, point: Array) -> bool:
    """Whether a point is so far out that it would overflow, and is simply impossible."""
    n = problem.n_theta
    is_possible = problem.target.is_possible(point[:n])
    return not (np.abs(point[n:]).max() < _WILD and np.abs(point).max() < 1e9 and is_possible)


def log_evidence(problem: Problem, tolerance: float, point: Any) -> Any:
    """Return the core's log evidence. Its gradient comes from the same E-step."""
    function = partial(_value_and_gradient, Evidence(problem, tolerance))
    return scalar("LogEvidence", function, point, len(problem.box.lower))


def scalar(name: str, function: Callable[[Array], Any], vector: Any, size: int) -> Any:
    """Apply a function that returns a value and its gradient."""
    return NumpyOp(name, function, [(), (size,)], _scale_gradient)(vector)[0]


def responses(problem: Problem, kernels: Any, white: Any) -> Any:
    """Return the filters L z, from hyperparameters (n_filters, n_hyper) and standard normal z."""
    shape = problem.n_filters, problem.length
    inputs = [(problem.n_filters, problem.kernel.n_hyper), shape]
    return _differentiable("Responses", problem, _unwhiten, _unwhiten_back, inputs, shape)(
        kernels, white
    )


def lag_sums(problem: Problem, kernels: Any) -> Any:
    """Return what each entry of z adds to its filter's sum."""
    inputs, shape = (
        [(problem.n_filters, problem.kernel.n_hyper)],
        (problem.n_filters, problem.length),
    )
    return _differentiable("LagSums", problem, _sum, _sum_back, inputs, shape)(kernels)


def residuals(problem: Problem, theta: Any, filters: Any, states: Any, offsets: Any) -> Any:
    """Return the one-step prediction errors, in the core's units."""
    inputs = [
        (problem.n_theta,),
        (problem.n_filters, problem.length),
        (len(problem.segments), problem.n_states),
        (problem.n_offsets,),
    ]
    op = _differentiable("Residuals", problem, _errors, _errors_back, inputs, (problem.n_samples,))
    return op(theta, filters, states, offsets)


def inflation(problem: Problem, hyper: Any) -> Any:
    """Return each row's noise variance relative to σ̄², from the transient's coordinates."""
    inputs, rows = [(len(transient.DECLARATIONS),)], (problem.n_samples,)
    return _differentiable("Inflation", problem, _inflate, _inflate_back, inputs, rows)(hyper)


def _differentiable(
    name: str,
    problem: Problem,
    forward: Callable[..., Any],
    backward: Callable[..., Any],
    inputs: Shapes,
    output: tuple[int, ...],
) -> NumpyOp:
    gradient = NumpyOp(f"{name}Gradient", partial(backward, problem), inputs, None)
    return NumpyOp(name, partial(forward, problem), [output], partial(_apply_gradient, gradient))


def _apply_gradient(gradient: NumpyOp, inputs: Any, outputs: Any, cotangent: Any) -> Any:
    return gradient(*inputs, cotangent, return_list=True)


def _scale_gradient(inputs: Any, outputs: Any, cotangent: Any) -> Any:
    return [cotangent * outputs[1]]


def _value_and_gradient(evidence: Evidence, point: Array) -> tuple[float, Array]:
    if is_wild(evidence.problem, point):
        return -np.inf, np.zeros_like(point)
    here = evidence(point)
    return here.value, here.gradient


def _unwhiten(problem: Problem, kernels: Array, white: Array) -> list[Any]:
    return [problem.kernel.unwhiten(kernels, white)]


def _unwhiten_back(problem: Problem, kernels: Array, white: Array, weights: Array) -> Any:
    return zip(*map(problem.kernel.response_gradient, kernels, white, weights), strict=True)


def _sum(problem: Problem, kernels: Array) -> list[Array]:
    return [latent.lag_sums(problem, kernels)]


def _sum_back(problem: Problem, kernels: Array, weights: Array) -> list[Any]:
    return list(_unwhiten_back(problem, kernels, weights, np.ones_like(weights)))[:1]


def _inflate(problem: Problem, hyper: Array) -> list[Array]:
    return [transient.inflation(hyper, prediction.row_ages(problem))]


def _inflate_back(problem: Problem, hyper: Array, weights: Array) -> list[Array]:
    (inflated,) = _inflate(problem, hyper)
    slopes = transient.log_slopes(hyper, prediction.row_ages(problem), inflated)
    return [slopes @ (weights * inflated)]


def _errors(problem: Problem, theta: Array, *linear: Array) -> list[Array]:
    if not problem.target.is_possible(theta):
        return [np.full(problem.n_samples, np.nan)]
    return [prediction.residuals(problem, theta, Coefficients(*linear))]


def _errors_back(problem: Problem, theta: Array, *rest: Array) -> list[Array]:
    if not problem.target.is_possible(theta):
        return [np.full_like(values, np.nan) for values in (theta, *rest[:-1])]
    by_theta, by = prediction.residual_gradient(problem, theta, Coefficients(*rest[:-1]), rest[-1])
    return [by_theta, *by]
