"""Modules as python-control's systems."""

import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from bayes_netid.core.arrays import Array
from bayes_netid.core.parts.process import ProcessTarget
from bayes_netid.core.systems.poles import roots
from bayes_netid.core.systems.transfer import Transfers
from bayes_netid.core.systems.zero_order_hold import continuous
from bayes_netid.data.record import Record, same_rate
from bayes_netid.data.time.elapsed import seconds_per_sample
from bayes_netid.model.equation import Equation
from bayes_netid.results.wording.report import number
from bayes_netid.support.errors import check_choice, require, warn

_PADE = 5
_TRIED_STEPS = np.geomspace(0.02, 0.2, 5)  # of a simulation, in slowest time constants
_UNITS = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "D": 86_400.0, "W": 604_800.0}


def length_of(time_unit: str | None, record: Record | None = None) -> float:
    """Return a unit of time in that of the record's ``dt``, or else in seconds. None gives one."""
    if time_unit is None:
        return 1.0
    check_choice("time_unit", time_unit, _UNITS)
    if record is None:
        return _UNITS[time_unit]
    if not (record.dt and (seconds := seconds_per_sample(record))):
        raise ValueError(
            f"time_unit={time_unit!r} needs data with evenly spaced dates, or dt as a duration. "
            "Without those, the model is in the unit of dt."
        )
    return _UNITS[time_unit] * (1 if same_rate(record.dt, seconds) else record.dt / seconds)


def state_space(
    system: Iterable[Array],
    dt: float,
    inputs: Sequence[str],
    outputs: Sequence[str],
    states: Sequence[str] | None = None,
) -> Any:
    """Return four matrices as a system with the signals' names."""
    names = {"inputs": _labels(inputs), "outputs": _labels(outputs)}
    names |= {"states": _labels(states)} if states else {}
    return require("control", "control").ss(*system, dt, **names)


def in_z(equation: Equation, module: Transfers, input: str, time_unit: str | None) -> Any:
    """Return the first row as it is, with its delay."""
    polynomials = [np.trim_zeros(p, "b") for p in module.fraction()]
    order = max(map(len, polynomials))
    top, bottom = (np.pad(p, (0, order - len(p))) for p in polynomials)
    return _named(equation, input, top, bottom, sampling_interval(equation.record, time_unit))


def sampling_interval(record: Record, time_unit: str | None) -> float:
    """Return a discrete system's ``dt``, which is True if the data have no time."""
    unit = length_of(time_unit, record)
    return record.dt / unit if record.dt else True


def in_s(
    equation: Equation,
    theta: Array,
    input: str,
    pade: int | None,
    time_unit: str | None,
    slope: float,
) -> Any:
    """Return the continuous-time system that a held input turns into the target."""
    dt = equation.dt / length_of(time_unit, equation.record)
    orders = range(_PADE, 0, -1) if pade is None else [pade]
    systems = {order: in_samples(equation, theta, input, order) for order in orders}
    usable = (order for order in orders if _can_be_simulated(*systems[order], slope, dt))
    order = next(usable, None)
    if order != orders[0]:
        outcome = f"The Padé approximant has order {order} instead. " * bool(order)
        warn(
            f"With samples of {dt:g} units of time, the coefficients differ so much in size that "
            f"python-control would simulate this system wrongly. {outcome}Use a unit nearer to the "
            "sampling interval: time_unit='h' or 'D' for data with dates, and otherwise dt. If the "
            "gain is very small, give the output in a smaller unit."
        )
    top, bottom = systems[orders[0] if order is None else order]
    return _named(equation, input, slope * _stretched(top, dt), _stretched(bottom, dt), 0)


def in_samples(
    equation: Equation, theta: Array, input: str, pade: int | None
) -> tuple[Array, Array]:
    """Return the target's polynomials in falling powers of s, with time in samples."""
    target, pade = equation.problem.target, _PADE if pade is None else pade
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
    if dead_time and pade:
        ahead, behind = require("control", "control").pade(dead_time, pade)
        top, bottom = np.polymul(top, ahead) / behind[-1], np.polymul(bottom, behind) / behind[-1]
    return top * equation.units.gain, bottom


def _stretched(polynomial: Array, dt: float) -> Array:
    return polynomial * dt ** np.arange(len(polynomial))[::-1]


@np.errstate(all="ignore")
def _can_be_simulated(top: Array, bottom: Array, slope: float, dt: float) -> bool:
    """Whether python-control gets the same step response as with time in samples and unit gain.

    It drops the numerator's leading coefficients below 1e-14, so the gain matters as dt does.
    Its matrix exponential loses digits only at some time steps, so several are tried.
    """
    top = slope * top
    size = np.abs(top).max()
    if size == 0:
        return True
    slowest_pole = np.abs(np.roots(np.trim_zeros(bottom, "b"))).min(initial=1)
    right, exported = [], []
    for step in (1, *(_TRIED_STEPS / slowest_pole)):
        samples = step * np.arange(50)
        right.append(size * _step_response(top / size, bottom, samples))
        exported.append(_step_response(_stretched(top, dt), _stretched(bottom, dt), dt * samples))
    return bool(np.abs(np.subtract(exported, right)).max() <= 1e-3 * np.abs(right).max())


def _step_response(top: Array, bottom: Array, times: Array) -> Array:
    control = require("control", "control")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # SciPy's, of the very loss that is looked for
        return np.asarray(control.step_response(control.tf(top, bottom), times).outputs)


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
    source, sink = _labels([input, equation.structure.output])
    return require("control", "control").tf(top, bottom, dt, inputs=source, outputs=sink)


def _labels(names: Iterable[str]) -> list[str]:
    # python-control reserves the dot in signal names.
    return [str(name).replace(".", "_") for name in names]
