"""The PyMC model, with the filters latent or integrated out."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import pymc as pm
import pytensor.tensor as pt

from bayes_netid.bayes import ops
from bayes_netid.bayes.initial_point import start_at
from bayes_netid.bayes.latent import Variables, add_latent
from bayes_netid.bayes.names import EVIDENCE, NAMES, TimeDims
from bayes_netid.bayes.origin import Origin
from bayes_netid.bayes.output import Likelihood
from bayes_netid.bayes.priors import add_priors
from bayes_netid.bayes.recorded import Signals, add_data, changes_of
from bayes_netid.bayes.signals import add_signals
from bayes_netid.bayes.user_priors import Priors, checked_priors
from bayes_netid.core.parts.curve import WEIGHTS
from bayes_netid.core.search.climb import Optimum
from bayes_netid.model.equation import Equation
from bayes_netid.results.dimensions import CHECKSUM, coordinates
from bayes_netid.support.errors import warn


@dataclass(frozen=True)
class Options:
    """The arguments of `MISO.to_pymc`. ``signals`` has the user's expressions by their places."""

    marginalize: bool = False
    priors: Priors | None = None
    signals: Mapping[int, Any] = field(default_factory=dict)
    likelihood: Likelihood | None = None
    time_dim: str = "sample"

    def __post_init__(self) -> None:
        TimeDims.named(self.time_dim)  # for its errors
        if self.likelihood is None:
            return
        if not callable(self.likelihood):
            raise TypeError(
                "likelihood must be a function of (name, mu, sigma, *, observed, dims) that "
                f"creates the observed variable, not {self.likelihood!r}."
            )
        if self.marginalize:
            raise ValueError(
                "The filters can only be integrated out under normal errors, so a likelihood of "
                "your own needs marginalize=False."
            )


def enclosing_model(name: str | None) -> pm.Model:
    """Return an empty PyMC model to hold an equation.

    With a name, it is nested in the model whose context is open, if any. Without, it stands alone.
    """
    outer = pm.Model.get_context(error_if_none=False)
    if name is None:
        if outer is not None:
            warn(
                "Without a name, to_pymc() gives a model of its own, and the enclosing model does "
                "not get this equation. To join that, use to_pymc(name=...)."
            )
        return pm.Model(model=None)
    if not isinstance(name, str) or not name or "/" in name:
        raise ValueError(f"name must be a word without a slash, not {name!r}.")
    if outer is not None and outer.name_for(f"{name}::{CHECKSUM}") in outer.named_vars:
        raise ValueError(f"The model already has an equation named {name!r}.")
    return pm.Model(name)


def build_model(
    model: pm.Model, equation: Equation, optimum: Optimum, options: Options
) -> pm.Model:
    """Add an equation's priors, data and likelihood to an empty model, in the user's units.

    ``optimum`` sets where samplers begin. The equation's variables are tagged with an `Origin`, by
    which the package's step methods find the equation again.
    """
    priors = checked_priors(options.priors, equation)
    dims = TimeDims.named(options.time_dim)
    start = start_at(optimum)
    with model:
        _add_dimensions(model, equation, dims)
        variables = add_priors(equation, start, priors)
        expressions = add_signals(equation, options.signals) if options.signals else {}
        signals = add_data(equation, expressions, dims, marginalize=options.marginalize)
        if options.marginalize:
            _add_evidence(equation, variables, signals, signals_vary=bool(expressions))
        else:
            add_latent(equation, variables, signals, dims, options.likelihood)
        pm.Data(CHECKSUM, equation.checksum)

    rivals = tuple(rival.point for rival in optimum.rivals)
    terms = frozenset(model.named_vars)
    origin = Origin(equation, model.prefix, terms, tuple(priors), start.point, rivals)
    for name in NAMES:
        if origin.full(name) in model.named_vars:
            origin.attach(model.named_vars[origin.full(name)])
    return model


def _add_dimensions(model: pm.Model, equation: Equation, dims: TimeDims) -> None:
    """Add the labels of an equation's dimensions to its model, under the model's prefix."""
    labels = coordinates(equation)
    labels[dims.samples] = labels.pop("sample")
    model.add_coords({model.name_for(dim): values for dim, values in labels.items()})
    if dims.steps != dims.samples:  # it has no labels, so that it follows any new length
        length = model.dim_lengths[model.name_for(dims.samples)]
        model.add_coord(model.name_for(dims.steps), length=length)


def _add_evidence(
    equation: Equation, variables: Variables, signals: Signals, *, signals_vary: bool
) -> None:
    """Add the marginal likelihood, in which the filters, the start and the level are integrated."""
    problem = equation.problem
    free = {d.name: d.coordinate(variables, equation.units, pt) for d in problem.declarations}
    changes = changes_of(equation, signals)
    evidence = ops.log_evidence(
        problem, ops.point(problem, free), changes, signals_vary=signals_vary
    )
    evidence += equation.log_jacobian
    if problem.curves:  # take their prior out of the core's evidence, as PyMC counts it already
        weights = free[WEIGHTS.name]
        evidence += sum(curve.price for curve in problem.curves) + (weights**2).sum() / 2
    pm.Potential(EVIDENCE, evidence)
