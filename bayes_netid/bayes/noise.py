"""What each noise model does to the equation, in PyTensor.

Both functions pick their version by the class of the noise model.
"""

from collections.abc import Mapping
from functools import singledispatch
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt

from bayes_netid.bayes.filtering import stable_twin
from bayes_netid.core.parts.multirate import Multirate
from bayes_netid.core.parts.noise import NoiseModel
from bayes_netid.core.parts.problem import Problem
from bayes_netid.model.equation import Equation


@singledispatch
def divisor(model: NoiseModel, problem: Problem, f: Any) -> Any:
    """Return the F̃ that divides the equation, which is F with its unstable roots mirrored."""
    return stable_twin(f, problem.nf, problem.margin)


@divisor.register
def _f_itself(model: Multirate, problem: Problem, f: Any) -> Any:
    """Return F. Then F / F̃ leaves the output unfiltered, as its missing rows demand."""
    return f


@singledispatch
def innovations(
    model: NoiseModel, equation: Equation, variables: Mapping[str, Any], values: Any
) -> tuple[Any, Any]:
    """Return the one-step prediction errors of the noise ``values``, and their variances over σ̄².

    Under a noise model without parameters the values are white already, and come back as they are.
    """
    if model.PARAMETERS:
        raise NotImplementedError(
            f"{type(model).__name__} has no version in PyTensor. Use to_pymc(marginalize=True)."
        )
    return values, 1


@innovations.register
def _multirate(
    model: Multirate, equation: Equation, variables: Mapping[str, Any], values: Any
) -> tuple[Any, Any]:
    """Return the innovations and variances of slow first-order noise plus white noise.

    They come from a Kalman filter over the readings, which may be unevenly spaced.
    """
    problem = equation.problem
    slow_share, time_constant = (variables[declared.name] for declared in model.PARAMETERS)
    sensor_variance = model.sensor_variance * equation.units.output**2
    white_share = 1 - slow_share + sensor_variance / variables["noise_variance"]

    gaps = np.concatenate([np.diff(rows, prepend=rows[0]) for rows in problem.readings])
    is_first = gaps == 0
    memories = pt.where(is_first, 0.0, pt.exp(-gaps * equation.dt / time_constant))

    def step(value: Any, memory: Any, mean: Any, spread: Any, slow: Any, white: Any) -> list[Any]:
        """Do one step of the Kalman filter of the slow noise, at one reading.

        ``mean`` and ``spread`` are the state's estimate and variance after the last reading, and
        ``memory`` is its decay since then. ``slow`` and ``white`` are the two noises' variances.
        """
        predicted = memory * mean
        uncertainty = memory**2 * spread + (1 - memory**2) * slow
        innovation = value - predicted
        variance = uncertainty + white
        gain = uncertainty / variance
        return [predicted + gain * innovation, (1 - gain) * uncertainty, innovation, variance]

    zero = pt.zeros((), "float64")
    _, _, errors, variances = pytensor.scan(
        step,
        sequences=[values, memories],
        outputs_info=[zero, zero, None, None],
        non_sequences=[slow_share, white_share],
        return_updates=False,
    )
    return errors, variances
