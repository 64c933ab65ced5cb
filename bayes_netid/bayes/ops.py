"""The core's functions as differentiable PyTensor operations, so that each formula exists once."""

import threading
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from bayes_netid.core.arrays import Array
from bayes_netid.core.likelihood import latent, prediction
from bayes_netid.core.likelihood.by_signals import evidence_by_signals, unfiltered
from bayes_netid.core.likelihood.evidence import Evidence
from bayes_netid.core.parts.problem import Coefficients, Problem
from bayes_netid.core.threads import single_threaded
from bayes_netid.support import compat

Shapes = Sequence[tuple[int | None, ...]]

_HUGE = 1e50  # a signal whose squares would overflow on the way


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


def log_evidence(problem: Problem, tolerance: float, point: Any, changes: Any = None) -> Any:
    """Return the core's log evidence, with any ``changes`` of its signals.

    Its gradient comes from the same E-step.
    """
    size = len(problem.box.lower)
    if changes is None:
        return scalar("LogEvidence", _EvidenceByThread(problem, tolerance), point, size)
    shapes = [(), (size,), _signal_shape(problem)]
    function = partial(_changed_evidence, problem, tolerance)
    return NumpyOp("LogEvidence", function, shapes, _scale_gradient)(point, changes)[0]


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


def residuals(
    problem: Problem,
    coordinates: Mapping[str, Any],
    filters: Any,
    states: Any,
    offsets: Any,
    changes: Any = None,
) -> Any:
    """Return the one-step prediction errors in the core's units; infinite outside the support."""
    places = _besides_kernels(problem)
    inputs = [
        places.shape,
        (problem.n_filters, problem.length),
        (len(problem.segments), problem.n_states),
        (problem.n_offsets,),
    ]
    arguments = [point(problem, coordinates, places), filters, states, offsets]
    if changes is not None:
        inputs, arguments = [*inputs, _signal_shape(problem)], [*arguments, changes]
    op = _differentiable("Residuals", problem, _errors, _errors_back, inputs, (problem.n_samples,))
    return op(*arguments)


def spreads(problem: Problem, coordinates: Mapping[str, Any]) -> Any:
    """Return the standard deviations of those errors."""
    places, rows = _besides_kernels(problem), (problem.n_samples,)
    op = _differentiable("Spreads", problem, _spreads, _spreads_back, [places.shape], rows)
    return op(point(problem, coordinates, places))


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
    return [cotangent * gradient for gradient in outputs[1:]]


class _EvidenceByThread:
    """The log evidence and its gradient, for samplers that run each chain in a thread.

    An `Evidence` keeps its last regression for the next call, so threads cannot share one.
    """

    def __init__(self, problem: Problem, tolerance: float) -> None:
        self._problem, self._tolerance = problem, tolerance
        # `threading.local` would forget between calls from a thread that Python did not start.
        self._by_thread: dict[int, Evidence] = {}

    def __call__(self, point: Array) -> tuple[float, Array]:
        if not self._problem.supports(point):
            return -np.inf, np.zeros_like(point)
        thread = threading.get_ident()
        if thread not in self._by_thread:
            self._by_thread[thread] = Evidence(self._problem, self._tolerance)
        here = self._by_thread[thread](point)
        return here.value, here.gradient


def _changed_evidence(problem: Problem, tolerance: float, point: Array, changes: Array) -> Any:
    if not (problem.supports(point) and np.abs(changes).max() < _HUGE):
        return -np.inf, np.zeros_like(point), np.zeros_like(changes)
    here = Evidence(problem.with_changes(changes), tolerance, keeps_rows=True)(point)
    return here.value, here.gradient, evidence_by_signals(here)


def _signal_shape(problem: Problem) -> tuple[int, int]:
    return 1 + len(problem.delays), sum(len(segment.output) for segment in problem.segments)


def _unwhiten(problem: Problem, kernels: Array, white: Array) -> list[Any]:
    return [problem.kernel.unwhiten(kernels, white) * problem.in_use]


def _unwhiten_back(problem: Problem, kernels: Array, white: Array, weights: Array) -> Any:
    white, weights = white * problem.in_use, weights * problem.in_use
    return zip(*map(problem.kernel.response_gradient, kernels, white, weights), strict=True)


def _sum(problem: Problem, kernels: Array) -> list[Array]:
    return [latent.lag_sums(problem, kernels)]


def _sum_back(problem: Problem, kernels: Array, weights: Array) -> list[Any]:
    return list(_unwhiten_back(problem, kernels, weights, np.ones_like(weights)))[:1]


def _besides_kernels(problem: Problem) -> Array:
    """Return the places that the likelihood depends on, once the filters are given."""
    return np.delete(np.arange(len(problem.box.lower)), problem.layout.kernels)


def _whole(problem: Problem, part: Array) -> Array:
    whole = np.zeros(len(problem.box.lower))
    whole[_besides_kernels(problem)] = part
    return whole


def _spreads(problem: Problem, part: Array) -> list[Array]:
    if not problem.supports(whole := _whole(problem, part)):
        return [np.ones(problem.n_samples)]
    return [prediction.noise_spread(problem, whole)]


def _spreads_back(problem: Problem, part: Array, weights: Array) -> list[Array]:
    if not problem.supports(whole := _whole(problem, part)):
        return [np.zeros_like(part)]
    return [prediction.spread_gradient(problem, whole, weights)[_besides_kernels(problem)]]


def _errors(problem: Problem, part: Array, *rest: Array) -> list[Array]:
    """The ``rest`` are the three linear unknowns, and any changes of the signals."""
    if not problem.supports(whole := _whole(problem, part)):
        return [np.full(problem.n_samples, np.inf)]
    problem = problem.with_changes(rest[3]) if rest[3:] else problem
    return [prediction.residuals(problem, whole, Coefficients(*rest[:3]))]


def _errors_back(problem: Problem, part: Array, *more: Array) -> list[Array]:
    *rest, weights = more
    if not problem.supports(whole := _whole(problem, part)):
        return [np.zeros_like(values) for values in (part, *rest)]
    problem, linear = (
        problem.with_changes(rest[3]) if rest[3:] else problem,
        Coefficients(*rest[:3]),
    )
    by_point, by, pulls = prediction.residual_gradient(problem, whole, linear, weights)
    by_signals = [unfiltered(problem, whole, pulls)] if rest[3:] else []
    return [by_point[_besides_kernels(problem)], *by, *by_signals]
