"""Modules as python-control's transfer functions."""

from typing import Any

import numpy as np

from bayes_netid.core.arrays import Array
from bayes_netid.core.parts.process import ProcessTarget
from bayes_netid.core.systems.poles import roots
from bayes_netid.core.systems.transfer import Transfers
from bayes_netid.core.systems.zero_order_hold import continuous
from bayes_netid.model.equation import Equation
from bayes_netid.results.wording.report import number
from bayes_netid.support.errors import require


def in_z(equation: Equation, module: Transfers, input: str) -> Any:
    """Return the first row as it is, with its delay."""
    numerator = np.pad(module.numerators[0], (module.delay, 0))
    polynomials = [np.trim_zeros(p, "b") for p in (numerator, module.denominators[0])]
    order = max(map(len, polynomials))
    top, bottom = (np.pad(p, (0, order - len(p))) for p in polynomials)
    return _named(equation, input, top, bottom, equation.record.dt or True)


def in_s(equation: Equation, theta: Array, input: str, pade: int) -> Any:
    """Return the continuous-time system that a held input turns into the target."""
    target, dt = equation.problem.target, equation.dt
    if input != equation.structure.target:
        raise ValueError(
            f"The module from {input!r} is non-parametric, and has no continuous-time form. Make "
            "it the target, as a Process."
        )
    coordinates = equation.core_theta(theta)
    if isinstance(target, ProcessTarget):
        top, bottom, dead_time = (rows[0] for rows in target.system(coordinates[None]))
        top, bottom = top[::-1], np.append(bottom[::-1], [0] * target.integrator)
        if not target.dead_time:
            dead_time = equation.problem.delays[0] - target.hold
    else:
        top, bottom, dead_time = _unsampled(*target.polynomials(coordinates), equation)
    top, bottom = (p * dt ** np.arange(len(p))[::-1] for p in (top * equation.units.gain, bottom))
    if dead_time and pade:
        lag = require("control", "control").pade(dead_time * dt, pade)
        top, bottom = np.polymul(top, lag[0]), np.polymul(bottom, np.divide(lag[1], lag[1][-1]))
        top = top / lag[1][-1]
    return _named(equation, input, top, bottom, 0)


def _unsampled(b: Array, f: Array, equation: Equation) -> tuple[Array, Array, int]:
    """Return polynomials in s, with time in samples, and the dead time."""
    cure = "Fit a Process instead."
    if len(b) > len(f):
        raise ValueError(
            f"No continuous-time model has nb={len(b)} and nf={len(f) - 1}: B may be longer than "
            f"nf by one at most. {cure}"
        )
    for pole in roots(f):
        if not pole.imag and pole.real <= 0:
            raise ValueError(f"No continuous-time model has a pole at {number(pole.real)}. {cure}")
    # One sample of the delay is the hold's own, unless B has no room for it.
    delay = equation.problem.delays[0]
    hold = int(delay > 0 and len(b) < len(f))
    top, bottom = continuous(np.pad(b, (hold, 0)), f)
    if equation.structure.integrator:
        bottom[-1] = 0
    return top[hold:], bottom, delay - hold


def _named(equation: Equation, input: str, top: Array, bottom: Array, dt: float) -> Any:
    # python-control reserves the dot in signal names.
    source, sink = (str(name).replace(".", "_") for name in (input, equation.structure.output))
    return require("control", "control").tf(top, bottom, dt, inputs=source, outputs=sink)
