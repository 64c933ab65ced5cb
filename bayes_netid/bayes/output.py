"""The latent model's observed variable."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import walk
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.random.basic import NormalRV

from bayes_netid.bayes.names import OWN_LIKELIHOOD, POINTWISE, TimeDims
from bayes_netid.bayes.priors import own_dims

#: A function like ``pm.Normal``, of (name, mu, sigma, *, observed, dims).
Likelihood = Callable[..., Any]

_REFUSAL = (
    "The output cannot be given other values, as pm.observe does: its own past is a part of the "
    "model's mean, which would stay that of the old record. State a new MISO for the new data, or "
    "give all signals to pm.set_data."
)


def add_output(
    prediction: Any, spread: Any, observed: Any, dims: TimeDims, likelihood: Likelihood | None
) -> None:
    """Add ``output`` to the current model: normal, or as the user's ``likelihood`` makes it."""
    samples = own_dims((dims.samples,))
    steps = own_dims((dims.steps,))
    if likelihood is None:
        OneStepAhead("output", prediction, spread, observed=observed, dims=samples)
        return

    model = pm.modelcontext(None)
    _call(likelihood, prediction, spread, observed=observed, dims=samples)
    output = model.named_vars.get(model.name_for("output"))
    if output not in model.observed_RVs:
        raise ValueError(
            "likelihood must create an observed variable of the name that it is given, as in "
            "pm.StudentT(name, nu=4, mu=mu, sigma=sigma, observed=observed, dims=dims)."
        )
    # `MISO.posterior` gets the trace without the model, so it could not work these out.
    pm.Deterministic(POINTWISE, pm.logp(output, observed, warn_rvs=False), dims=steps)
    pm.Data(OWN_LIKELIHOOD, 1.0)


def _call(likelihood: Likelihood, mu: Any, sigma: Any, **options: Any) -> None:
    """Call the user's likelihood to create ``output``.

    ``mu`` and ``sigma`` are passed by name if it has parameters of those names, since the first one
    of ``pm.StudentT`` is ν. Otherwise they are passed by position.
    """
    function = likelihood.func if isinstance(likelihood, partial) else likelihood
    function = getattr(function, "dist", function)  # where such a family names its parameters
    if {"mu", "sigma"} <= inspect.signature(function).parameters.keys():
        likelihood("output", mu=mu, sigma=sigma, **options)
    else:
        likelihood("output", mu, sigma, **options)


def mark_as_output(data: Any) -> None:
    """Tag the ``pm.Data`` of the recorded output, so that `OneStepAhead.logp` can find it."""
    data.tag.is_output = True


class OneStepAheadRV(NormalRV):
    """A normal random variable, in a class of its own so that `OneStepAhead.logp` applies to it."""


class OneStepAhead(pm.Normal):
    """The normal distribution of each output sample, given the recorded past.

    Its mean is computed from the recorded outputs, so its density is wrong for any other values.
    """

    rv_op = OneStepAheadRV()

    def logp(value: Any, mu: Any, sigma: Any) -> Any:  # PyMC calls it without an instance
        """Return the normal log density. Refuse a value other than the output that ``mu`` uses."""
        nearest_first = walk([mu], lambda variable: variable.owner and variable.owner.inputs)
        recorded = next((v for v in nearest_first if hasattr(v.tag, "is_output")), value)
        return pm.logp(pm.Normal.dist(mu, sigma), _checked(value, recorded))


def _checked(value: Any, recorded: Any) -> Any:
    """Return an observed value, with a check that it still is the recorded output."""
    if value is recorded:
        return value
    are_known = isinstance(value, pt.TensorConstant) and hasattr(recorded, "get_value")
    if are_known and not np.array_equal(value.data, recorded.get_value().astype(value.dtype)):
        raise ValueError(_REFUSAL)
    return CheckAndRaise(ValueError, _REFUSAL)(value, pt.all(pt.eq(value, recorded)))
