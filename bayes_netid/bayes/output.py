"""The latent model's observed variable."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.random.basic import NormalRV

from bayes_netid.bayes.origin import origins

_REFUSAL = (
    "The output cannot be given other values, as pm.observe does: its own past is a part of the "
    "model's mean, which would stay that of the old record. State a new MISO for the new data."
)


class OneStepAheadRV(NormalRV):
    """A normal variable with a density of its own."""


class OneStepAhead(pm.Normal):
    """Each output given the record's past. That has a density for the recorded outputs alone."""

    rv_op = OneStepAheadRV()

    def logp(value: Any, mu: Any, sigma: Any) -> Any:  # PyMC calls it without an instance
        for origin in origins([mu]).values():
            value = _checked(value, origin.equation.observed())
        return pm.logp(pm.Normal.dist(mu, sigma), value)


def _checked(value: Any, recorded: np.ndarray) -> Any:
    if not isinstance(value, pt.TensorConstant):
        return CheckAndRaise(ValueError, _REFUSAL)(value, pt.all(pt.eq(value, recorded)))
    if not np.array_equal(value.data, recorded.astype(value.dtype)):
        raise ValueError(_REFUSAL)
    return value
