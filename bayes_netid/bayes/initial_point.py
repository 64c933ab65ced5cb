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
    """Where samplers begin, in the core's coordinates, and the scales of the posterior there.

    Attributes
    ----------
    point
        A point near the posterior's mode.
    root, curve_root
        Square roots of the posterior covariance of θ, and of that of the input curves' weights.
    prior
        The default prior of a point.
    """

    point: Array
    root: Array
    prior: Prior
    curve_root: Array


def start_at(optimum: Optimum) -> InitialPoint:
    """Return the samplers' start for an optimum of the evidence.

    It is the nearby mode under the weak hyperprior, moved a little inside any bounds, since a PyMC
    variable cannot begin on its bound.
    """
    problem = optimum.problem
    n = problem.n_theta
    with single_threaded():
        at = posterior_mode(optimum.at, steps=10)
        root = inverse_root(at.information[:n, :n] + np.eye(n))
        weights = problem.slices.curves
        curve_root = inverse_root(at.information[weights, weights])
    point = at.point.copy()
    log_noise = n  # the place of log σ̄², which follows θ
    point[log_noise] = max(point[log_noise], problem.box.lower[log_noise] + 2 / problem.n_samples)
    limits = problem.limits
    if limits is not None:
        standard_errors = (at.information.diagonal()[limits.places] + 1) ** -0.5
        margins = np.minimum(standard_errors, limits.upper - limits.lower) / 10
        inner = Limits(limits.lower + margins, limits.upper - margins)
        point = inner.clip(problem.target, point)
    return InitialPoint(point, root, default_prior(problem, optimum.at.point), curve_root)


def default_moments(
    declared: Declaration, others: Mapping[str, Any], equation: Equation, start: InitialPoint
) -> tuple[Any, Any]:
    """Return the mean and the standard deviation of a parameter's default Gaussian prior.

    They are those of its value in the data's units or, if its range is limited, of the logarithm or
    the logit of that. The mean may depend on ``others``, the model's earlier variables by name.
    """
    places = equation.problem.places[declared.name]
    unit = declared.unit(equation.units)
    mean = start.prior.mean[places]
    spread = start.prior.spread[places]
    if declared.in_evidence:  # the core's prior is flat there, as its evidence holds this one
        mean, spread = declared.prior
    for earlier in equation.problem.declarations:
        weight = dict(declared.follows).get(earlier.name)
        if weight:
            mean = mean + weight * earlier.coordinate(others, equation.units, pt)
    if declared.range is Range.REAL:
        return unit * mean, unit * spread
    return mean + np.log(unit) - declared.shift(others, pt), spread


class Standardized(transforms.Transform):
    """A PyMC transform under which the sampler moves z, and the variable is centre + root · z.

    With an ``inner`` transform, such as the logarithm, that is the variable's transformed value.
    If ``root`` is a square root of the posterior covariance, z is about standard normal.
    """

    name = "standardized"

    def __init__(self, centre: Array, root: Array, inner: Any = None) -> None:
        self.centre = centre
        self.root = root
        self.inner = inner

    def forward(self, value: Any, *inputs: Any) -> Any:
        """Return the sampler's z for a value of the variable."""
        free = self.inner.forward(value, *inputs) if self.inner else value
        return _times(free - self.centre, np.linalg.inv(self.root)).astype(free.dtype)

    def backward(self, value: Any, *inputs: Any) -> Any:
        """Return the variable's value for the sampler's z."""
        free = (self.centre + _times(value, self.root)).astype(value.dtype)
        return self.inner.backward(free, *inputs) if self.inner else free

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        """Return log |det root|, plus the inner transform's own term."""
        _, log_determinant = np.linalg.slogdet(self.root)
        total = pt.zeros_like(value) + log_determinant / len(self.root)  # a share for each entry
        if self.centre.ndim:
            total = total.sum(axis=-1)
        if self.inner:
            inner = self.inner.log_jac_det(self.centre + _times(value, self.root), *inputs)
            total += inner.sum(axis=-1) if inner.ndim > total.ndim else inner
        return total


def begin_at(rv: Any, value: Array, root: Array | None) -> None:
    """Make a random variable start at ``value``, or as near to that as its prior allows.

    Given the ``root`` of its posterior covariance, the variable also gets a `Standardized`
    transform, so that a sampler's unit step is about one standard error.
    """
    model = pm.modelcontext(None).root
    inner = model.rvs_to_transforms[rv]
    variable = model.rvs_to_values[rv]
    function = _transform_and_centre(model, rv)

    def free(value: Array) -> Array:
        """Return the unconstrained value, which is not finite where the prior rules it out."""
        with np.errstate(all="ignore"):
            transformed, _ = function(np.asarray(value))
            return np.array(transformed)

    if free(value).shape != value.shape:  # such as a simplex, on which the value need not lie
        return
    # An entry that the prior rules out moves towards the prior's centre, by ever larger shares.
    _, prior_centre = function(value)
    for share in (*2.0 ** -np.arange(12, 0, -0.5), 1):
        value = np.where(np.isfinite(free(value)), value, value + share * (prior_centre - value))
    centre = free(value)
    if not np.isfinite(centre).all():
        return
    set_support_point(rv, value)
    if root is None:
        return

    # Finite differences carry the root into the unconstrained coordinates.
    steps = np.array([free(value + _STEP * step.reshape(value.shape)) for step in root.T])
    slopes = (steps - centre).reshape(root.shape).T / _STEP
    if inner:  # near a bound, a standard error is many units of that transform
        slopes /= np.maximum(np.linalg.norm(slopes, axis=1, keepdims=True), 1)
    if np.isfinite(slopes).all():
        transform = Standardized(centre, slopes, inner)
        # A nested model passes the entry on to those around it.
        pm.modelcontext(None).rvs_to_transforms[rv] = transform
        variable.tag.transform = transform
        variable.name = get_transformed_name(rv.name, transform)


def _transform_and_centre(model: pm.Model, rv: Any) -> Any:
    """Return a function from a variable's value to its unconstrained value and its prior's centre.

    That centre is PyMC's support point. Any variables that the prior depends on are put at theirs.
    """
    transform = model.rvs_to_transforms[rv]
    natural = rv.type()
    free = transform.forward(natural, *rv.owner.inputs) if transform else natural
    graphs = [free, support_point(rv)]
    while parents := [v for v in ancestors(graphs) if v in model.free_RVs]:
        graphs = graph_replace(graphs, {v: support_point(v) for v in parents}, strict=False)
    with interpreted():
        return pytensor.function([natural], graphs, on_unused_input="ignore")


def set_support_point(rv: Any, value: Array) -> None:
    """Make ``value`` a random variable's support point, which is where PyMC starts it by default.

    PyMC looks that point up by the class of the variable's operation. So the operation is replaced
    by a copy of a new subclass. An ``initval`` would be simpler, but PyMC can neither copy a model
    that has one nor compute its pointwise likelihood.
    """
    started = _blank_op(type(rv.owner.op), value)
    vars(started).update(vars(rv.owner.op))
    rv.owner.op = started


def _blank_op(kind: type, value: Array) -> Any:
    """Return an empty instance of a new subclass of ``kind``, whose support point is ``value``.

    ``kind`` is the class of a distribution's operation. The caller fills in the attributes.
    """

    def reduced(op: Any, protocol: int) -> tuple[Any, ...]:
        """Tell pickle to call `_blank_op` again, since it cannot import the subclass by name."""
        state = object.__reduce_ex__(op, 2)[2:]  # what follows the constructor and its arguments
        return _blank_op, (kind, value), *state

    def copied(op: Any) -> Any:
        """Return a shallow copy of the same subclass, where `reduced` would make another."""
        twin = object.__new__(type(op))
        vars(twin).update(vars(op))
        return twin

    methods = {"__reduce_ex__": reduced, "__copy__": copied}
    subclass = types.new_class(kind.__name__, (kind,), exec_body=lambda body: body.update(methods))
    # Defining a subclass of `pm.Distribution` is what registers its support point with PyMC.
    rules = {"rv_type": subclass, "support_point": lambda rv, *inputs: pt.zeros_like(rv) + value}
    types.new_class(kind.__name__, (pm.Distribution,), exec_body=lambda body: body.update(rules))
    return object.__new__(subclass)


def _times(value: Any, matrix: Array) -> Any:
    """Return matrix · value, where the value is a scalar or has its vectors along the last axis."""
    return value * matrix[0, 0] if len(matrix) == 1 else pt.dot(value, matrix.T)
