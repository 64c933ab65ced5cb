"""The core's marginal likelihood as a PyTensor operation."""

import threading
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from bayes_netid.core.arrays import Array
from bayes_netid.core.likelihood.by_signals import evidence_by_signals
from bayes_netid.core.likelihood.evidence import TIGHT, Evidence
from bayes_netid.core.parts.problem import Problem
from bayes_netid.core.threads import single_threaded
from bayes_netid.support import compat

_HUGE = 1e50  # a signal whose squares would overflow on the way


@compat.adapt_op
class NumpyOp(Op):
    """A PyTensor operation that calls a NumPy function with a scalar value and known gradients.

    The function returns its value, and then the gradient by each of its first few arguments.
    ``gradient_shapes`` has the shape of each of those gradients. All are outputs of the operation.
    """

    def __init__(
        self, name: str, function: Callable[..., Any], gradient_shapes: Sequence[tuple[int, ...]]
    ) -> None:
        self.name = name
        self.function = function
        self.shapes = [(), *gradient_shapes]

    def make_node(self, *inputs: Any) -> Apply:
        tensors = [pt.as_tensor_variable(value).astype("float64") for value in inputs]
        return Apply(self, tensors, [pt.tensor(dtype="float64", shape=s) for s in self.shapes])

    def evaluate(self, inputs: Sequence[Array]) -> list[Array]:
        """Call the function. A proposal that has overflowed gives NaN, which samplers reject."""
        if not all(np.isfinite(values).all() for values in inputs):
            return [np.full(shape, np.nan) for shape in self.shapes]
        with single_threaded(), np.errstate(all="ignore"):
            return [np.array(result, float) for result in self.function(*inputs)]

    def perform(self, node: Apply, inputs: Sequence[Array], storage: list[list[Any]]) -> None:
        for cell, result in zip(storage, self.evaluate(inputs), strict=True):
            cell[0] = result

    def output_shapes(self, shapes: Any) -> list[Any]:
        return self.shapes

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        """Return the gradients by the inputs: those among the outputs, times that by the value.

        An input for which the function gives no gradient raises an error if one is asked for.
        """
        by_value, *by_gradients = cotangents
        if not all(isinstance(cotangent.type, DisconnectedType) for cotangent in by_gradients):
            raise NotImplementedError(
                "The marginalized model has no second derivatives. The model of "
                "to_pymc(marginalize=False) has them."
            )
        _value, *own_gradients = outputs
        gradients = [by_value * gradient for gradient in own_gradients]
        cure = "Give an expression that stands for a signal to to_pymc(signals=...)."
        for k in range(len(gradients), len(inputs)):
            gradients.append(grad_not_implemented(self, k, inputs[k], cure))
        return gradients

    def __str__(self) -> str:
        return self.name


def point(problem: Problem, coordinates: Mapping[str, Any], places: Array | None = None) -> Any:
    """Join the parameters' ``coordinates``, given by name, into the core's point as a graph.

    With ``places``, only the parameters at those places are joined, in the order of the point.
    """
    names = list(problem.places)
    if places is not None:
        names = [name for name in names if np.isin(problem.places[name], places).any()]
    if not names:
        return pt.zeros(0)
    order = np.argsort(np.concatenate([problem.places[name].ravel() for name in names]))
    return pt.concatenate([coordinates[name].ravel() for name in names])[order]


def log_evidence(problem: Problem, point: Any, changes: Any, *, signals_vary: bool) -> Any:
    """Return the core's log evidence, with ``changes`` (n_signals, n_rows) added to its signals.

    Only if the ``signals_vary`` from call to call does it have a gradient by them.
    """
    point_shape = (len(problem.box.lower),)
    if signals_vary:
        n_signals = 1 + len(problem.delays)
        shapes: list[tuple[int, ...]] = [point_shape, (n_signals, problem.n_rows)]
        op = NumpyOp("LogEvidence", partial(_with_signal_gradient, problem), shapes)
    else:
        op = NumpyOp("LogEvidence", _EvidenceByThread(problem), [point_shape])
    value, *_ = op(point, changes)
    return value


def scalar(name: str, function: Callable[[Array], Any], vector: Any, size: int) -> Any:
    """Return ``function(vector)`` as a differentiable scalar of PyTensor's.

    The function is written in NumPy, and returns its value and its gradient of length ``size``.
    """
    value, _ = NumpyOp(name, function, [(size,)])(vector)
    return value


class _EvidenceByThread:
    """The log evidence and its gradient, for samplers that run each chain in a thread.

    An `Evidence` keeps its last regression for the next call, so threads cannot share one.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        # `threading.local` would forget between calls from a thread that Python did not start.
        self._by_thread: dict[int, tuple[Array, Evidence]] = {}

    def __call__(self, point: Array, changes: Array) -> tuple[float, Array]:
        """Return the log evidence and its gradient, with the ``changes`` added to the signals."""
        if not self._problem.supports(point):
            return -np.inf, np.zeros_like(point)
        here = self._evidence(changes)(point)
        return here.value, here.gradient

    def _evidence(self, changes: Array) -> Evidence:
        """Return this thread's `Evidence`, which is made anew once the signals have changed."""
        thread = threading.get_ident()
        if thread in self._by_thread:
            known_changes, evidence = self._by_thread[thread]
            if np.array_equal(changes, known_changes):
                return evidence
        evidence = Evidence(self._problem.with_changes(changes), TIGHT)
        self._by_thread[thread] = (changes.copy(), evidence)
        return evidence


def _with_signal_gradient(problem: Problem, point: Array, changes: Array) -> Any:
    """Return the log evidence for changed signals, and its gradients by the point and by those."""
    if not (problem.supports(point) and np.abs(changes).max() < _HUGE):
        return -np.inf, np.zeros_like(point), np.zeros_like(changes)
    here = Evidence(problem.with_changes(changes), TIGHT, keeps_rows=True)(point)
    return here.value, here.gradient, evidence_by_signals(here)
