"""A fitted equation as one state-space system in innovations form.

    x(t + 1) = A x(t) + B u(t) + K e(t)
        y(t) = C x(t) + D u(t) + e(t)

Here e is the one-step prediction error, so K is the gain of the steady-state Kalman predictor.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from bayes_netid.core.arrays import Array
from bayes_netid.core.parts.level import RANDOM_WALK
from bayes_netid.core.simulation.transfer_functions import over_one_denominator
from bayes_netid.core.systems.state_space import StateSpace, behind_lags, summed
from bayes_netid.model.equation import Equation
from bayes_netid.results.curves import slopes_at
from bayes_netid.results.fitted import FittedEquation
from bayes_netid.support.errors import warn


class InnovationsForm(NamedTuple):
    """A ``system`` with one output, and the names of its ``inputs`` before the innovation."""

    system: StateSpace
    inputs: list[str]


def innovations_form(fit: FittedEquation, levels: Mapping[str, float]) -> InnovationsForm:
    """Realize an equation exactly, with the curves of some inputs linearized at ``levels``.

    The inputs are the equation's own, then any excitation, and last the innovation.
    """
    equation = fit.equation
    structure = equation.structure
    if structure.innovations:
        raise ValueError(
            "With a shared disturbance the noise of this node is a part of other nodes' noise, so "
            "it has no innovations form of its own."
        )
    _warn_of_what_is_missing(equation)
    numerators, denominator, poles = over_one_denominator(equation.problem, *fit.replay.scaled)
    # There is a transfer function for each input, and a last one for the innovation.
    fractions = {}
    for k, (numerator, pole) in enumerate(zip(numerators, poles, strict=True)):
        own_denominator = np.convolve(denominator, [1, -pole]) if pole else denominator
        fractions[k] = numerator, own_denominator
    modes = behind_lags(fractions, dict(enumerate(poles)), len(fractions))
    # The factors to the user's units. The innovation is in those of the output already.
    units = np.append(equation.scales[0] / equation.scales[1:], 1)
    for name, level in levels.items():
        units[structure.inputs.index(name)] *= slopes_at(equation, name, level, fit.point)
    system = summed([modes], len(fractions)).times(units)

    if structure.excitation is None:
        return InnovationsForm(system, list(structure.inputs))
    # The excitation adds straight to the output. Its column goes before the innovation's.
    b = np.insert(system.b, -1, 0, axis=1)
    d = np.insert(system.d, -1, 1, axis=1)
    return InnovationsForm(system._replace(b=b, d=d), [*structure.inputs, structure.excitation])


def _warn_of_what_is_missing(equation: Equation) -> None:
    """Warn if the Kalman filter of the innovations form could not follow the disturbances."""
    output = equation.structure.output
    if equation.problem.noise.is_nominal:
        warn(
            f"The fit of {output!r} has no noise model, since it takes the noise to be white for "
            "the sake of the free run. So its Kalman filter all but ignores the measurements. For "
            "a noise model, fit with settings={'noise': 'autoregressive'}."
        )
    if equation.problem.level.trend == RANDOM_WALK:
        warn(
            f"The random walk of {output!r} is a trend, which the system leaves out, so its Kalman "
            "filter will not follow that. With trend='none' the noise model takes the walk over."
        )


def with_inputs(form: InnovationsForm, inputs: list[str], innovation: Array) -> StateSpace:
    """Return one output's system with B and D widened to all the inputs of a plant.

    The new columns are those of ``inputs``, and then one for each output's innovation.
    ``innovation`` is the unit vector that picks this output's. What the system does not use gets
    zero columns.
    """
    selection = np.eye(len(inputs))[[inputs.index(name) for name in form.inputs]]
    selection = block_diag(selection, innovation)
    return form.system._replace(b=form.system.b @ selection, d=form.system.d @ selection)


def innovation_name(output: str) -> str:
    """Return the name of an output's innovation, as an input of the system."""
    return f"innovation_{output}"
