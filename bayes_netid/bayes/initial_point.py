"""Where PyMC's samplers begin, and in which coordinates they move.

θ = 0 lies near bad optima, and so may a point that is one unit of jitter from the right one.
"""

import types
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions import transforms
from pymc.distributions.distribution import support_point
from pymc.util import get_transformed_name
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors

from bayes_netid.core.arrays import Array
from bayes_netid.core.parts.bounds import Limits
from bayes_netid.core.parts.declaration import Declaration, Range
from bayes_netid.core.search.climb import Optimum
from bayes_netid.core.threads import single_threaded
from bayes_netid.core.uncertainty.laplace import inverse_root, posterior_mode
from bayes_netid.core.uncertainty.prior import Prior, default_prior
from bayes_netid.model.equation import Equation
from bayes_netid.support.compat import interpreted

_STEP = 1e-4  # of a standard error


class InitialPoint(NamedTuple):
    """A ``point`` near the posterior's mode, a root of θ's covariance there, and the ``prior``.

    ``curve_root`` is that of the weights of any curves.
    """

    point: Array
    root: Array
    prior: Prior
    curve_root: Array


def start_at(optimum: Optimum) -> InitialPoint:
    """Return the start that goes with the evidence's optimum, in the core's coordinates."""
    n = optimum.problem.n_theta
    with single_threaded():
        at = posterior_mode(optimum.at, steps=10)
        root = inverse_root(at.information[:n, :n] + np.eye(n))
        weights = optimum.problem.slices.curves
        curve_root = inverse_root(at.information[weights, weights])
    point = at.point.copy()  # a variable cannot begin on its bound
    point[n] = max(point[n], optimum.problem.box.lower[n] + 2 / optimum.problem.n_samples)
    limits = optimum.problem.limits
    if limits is not None:  # nor on one of the user's, so it moves in by a little
        standard_errors = (at.information.diagonal()[limits.places] + 1) ** -0.5
        margins = np.minimum(standard_errors, limits.upper - limits.lower) / 10
        inner = Limits(limits.lower + margins, limits.upper - margins)
        point = inner.clip(optimum.problem.target, point)
    return InitialPoint(point, root, default_prior(optimum.problem, optimum.at.point), curve_root)


def default_moments(
    declared: Declaration, others: Mapping[str, Any], equation: Equation, start: InitialPoint
) -> tuple[Any, Any]:
    """Return the mean and the spread of a parameter's default prior, given ``others`` by name.

    They are those of its value in the data's units, or of the logarithm or the logit of that.
    """
    places = equation.problem.places[declared.name]
    unit = declared.unit(equation.units)
    mean, spread = start.prior.mean[places], start.prior.spread[places]
    if declared.in_evidence:
        mean, spread = declared.prior
    for earlier in equation.problem.declarations:
        weight = dict(declared.follows).get(earlier.name)
        if weight:
            mean = mean + weight * earlier.coordinate(others, equation.units, pt)
    if declared.range is Range.REAL:
        return unit * mean, unit * spread
    return mean + np.log(unit) - declared.shift(others, pt), spread


class Standardized(transforms.Transform):
    """centre + root · z, in the coordinates of an ``inner`` transform if there is one."""

    name = "standardized"

    def __init__(self, centre: Array, root: Array, inner: Any = None) -> None:
        self.centre, self.root, self.inner = centre, root, inner

    def forward(self, value: Any, *inputs: Any) -> Any:
        free = self.inner.forward(value, *inputs) if self.inner else value
        return _times(free - self.centre, np.linalg.inv(self.root)).astype(free.dtype)

    def backward(self, value: Any, *inputs: Any) -> Any:
        free = (self.centre + _times(value, self.root)).astype(value.dtype)
        return self.inner.backward(free, *inputs) if self.inner else free

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        """Return log |det root|, plus the inner transform's own term."""
        total = pt.zeros_like(value) + np.linalg.slogdet(self.root)[1] / len(self.root)
        total = total.sum(axis=-1) if self.centre.ndim else total
        if self.inner:
            inner = self.inner.log_jac_det(self.centre + _times(value, self.root), *inputs)
            total += inner.sum(axis=-1) if inner.ndim > total.ndim else inner
        return total


def begin_at(rv: Any, value: Array, root: Array | None) -> None:
    """Make one of the equation's own variables start at ``value``, or as near as its prior allows.

    With the ``root`` of a covariance, a sampler's unit steps become steps of that size.
    """
    model = pm.modelcontext(None).root
    inner, variable = model.rvs_to_transforms[rv], model.rvs_to_values[rv]
    natural = rv.type()
    graphs = [inner.forward(natural, *rv.owner.inputs) if inner else natural, support_point(rv)]
    while parents := [v for v in ancestors(graphs) if v in model.free_RVs]:
        graphs = graph_replace(graphs, {v: support_point(v) for v in parents}, strict=False)
    with interpreted():
        function = pytensor.function([natural], graphs, on_unused_input="ignore")

    def free(value: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.array(function(np.asarray(value))[0])

    if free(value).shape != value.shape:  # such as a simplex, on which the value need not lie
        return
    # An entry that the prior rules out moves towards the prior's centre, by ever larger shares.
    _, usual = function(value)
    for share in (*2.0 ** -np.arange(12, 0, -0.5), 1):
        value = np.where(np.isfinite(free(value)), value, value + share * (usual - value))
    centre = free(value)
    if not np.isfinite(centre).all():
        return
    set_support_point(rv, value)
    if root is not None:
        steps = np.array([free(value + _STEP * step.reshape(value.shape)) for step in root.T])
        slopes = (steps - centre).reshape(root.shape).T / _STEP
        if inner:  # near a bound, a standard error is many units of that transform
            slopes /= np.maximum(np.linalg.norm(slopes, axis=1, keepdims=True), 1)
        if np.isfinite(slopes).all():
            transform = Standardized(centre, slopes, inner)
            # A nested model passes the entry on to those around it.
            pm.modelcontext(None).rvs_to_transforms[rv] = variable.tag.transform = transform
            variable.name = get_transformed_name(rv.name, transform)


def set_support_point(rv: Any, value: Array) -> None:
    """Give a variable that was made for the equation a subclass of its distribution.

    That differs in the support point alone. An ``initval`` would do, but PyMC can neither copy a
    model that has one nor compute its pointwise likelihood.
    """
    started = _blank_op(type(rv.owner.op), value)
    vars(started).update(vars(rv.owner.op))
    rv.owner.op = started


def _blank_op(kind: type, value: Array) -> Any:
    """Return an empty operation of a new subclass, which unpickling makes and registers anew."""

    def reduced(op: Any, protocol: int) -> tuple[Any, ...]:
        return _blank_op, (kind, value), *object.__reduce_ex__(op, 2)[2:]

    def copied(op: Any) -> Any:
        twin = object.__new__(type(op))
        vars(twin).update(vars(op))
        return twin

    methods = {"__reduce_ex__": reduced, "__copy__": copied}
    subclass = types.new_class(kind.__name__, (kind,), exec_body=lambda body: body.update(methods))
    rules = {"rv_type": subclass, "support_point": lambda rv, *inputs: pt.zeros_like(rv) + value}
    types.new_class(kind.__name__, (pm.Distribution,), exec_body=lambda body: body.update(rules))
    return object.__new__(subclass)


def _times(value: Any, matrix: Array) -> Any:
    return value * matrix[0, 0] if len(matrix) == 1 else pt.dot(value, matrix.T)
