"""Modules as python-control's systems."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from bayes_netid.core.arrays import Array, Indices
from bayes_netid.core.parts.process import ProcessTarget
from bayes_netid.core.systems.poles import roots
from bayes_netid.core.systems.transfer import Transfers
from bayes_netid.core.systems.zero_order_hold import continuous
from bayes_netid.data.elapsed import seconds_per_sample
from bayes_netid.data.record import Record, same_rate
from bayes_netid.model.equation import Equation
from bayes_netid.results.curves import drawn_slopes, slopes_at
from bayes_netid.results.fitted import FittedEquation, estimated_module, plausible_modules
from bayes_netid.results.innovations_form import innovation_name, innovations_form
from bayes_netid.results.wording.report import number
from bayes_netid.support.errors import check_choice, check_count, check_flag, require, warn

#: The default order of a dead time's Padé approximant. A higher one follows the phase further,
#: but its coefficients span more decades.
_PADE = 5
#: The seconds in each ``time_unit``.
_SECONDS = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "D": 86_400.0, "W": 604_800.0}


def to_control(
    fit: FittedEquation,
    input: str,
    is_continuous: bool,
    pade: int | None,
    time_unit: str | None,
    operating_point: float | None,
) -> Any:
    """Return the module from an input as a transfer function; see `Estimate.to_control`."""
    slope = 1.0
    if operating_point is not None:
        slope = float(slopes_at(fit.equation, input, operating_point, fit.point))
    if check_flag("continuous", is_continuous):
        return _in_s(fit, input, checked_pade(pade), time_unit, slope)
    return _in_z(fit.equation, estimated_module(fit, input).times(slope), input, time_unit)


def with_noise(fit: FittedEquation, levels: Mapping[str, float], time_unit: str | None) -> Any:
    """Return the whole equation in innovations form, with its curves linearized at ``levels``."""
    output = fit.equation.structure.output
    system, inputs = innovations_form(fit, levels)
    dt = sampling_interval(fit.equation.record, time_unit)
    return state_space(system, dt, [*inputs, innovation_name(output)], [output])


def check_beside_noise(**given: Any) -> None:
    """Refuse arguments of ``to_control`` that ``noise=True`` excludes, unless None or False."""
    for name, value in given.items():
        if value is not None and value is not False:
            raise ValueError(
                "noise=True gives the whole model as it was fitted, in discrete time and without "
                f"reduction, so it takes no {name}."
            )


def draw_plants(
    fit: FittedEquation, input: str, n: int, time_unit: str | None, operating_point: float | None
) -> list[Any]:
    """Return ``n`` evenly spaced draws of the module from an input, as transfer functions."""
    modules = plausible_modules(fit, input)
    slopes = np.ones(len(modules.numerators))
    if operating_point is not None:
        slopes = drawn_slopes(fit, input, operating_point)
    return [
        _in_z(fit.equation, modules.rows([row]).times(slopes[row]), input, time_unit)
        for row in evenly_spaced(n, len(slopes))
    ]


def evenly_spaced(n: int, n_draws: int) -> Indices:
    """Return the numbers of ``n`` of a result's draws, spread evenly over all of them."""
    if check_count("n", n, 1) > n_draws:
        raise ValueError(f"This result has {n_draws} draws, so n cannot be {n}.")
    return np.arange(n) * n_draws // n


def checked_pade(pade: int | None) -> int | None:
    """Check the order of a Padé approximant, if one is given."""
    return None if pade is None else check_count("pade", pade, 0)


def length_of(time_unit: str | None, record: Record | None = None) -> float:
    """Return how long a ``time_unit`` such as "h" is, in the unit of the record's ``dt``.

    So ``dt`` over the result is the sampling interval in that ``time_unit``. Without a record the
    length is in seconds. Without a ``time_unit`` nothing is to be converted, so it is one.
    """
    if time_unit is None:
        return 1.0
    check_choice("time_unit", time_unit, _SECONDS)
    if record is None:
        return _SECONDS[time_unit]
    seconds = seconds_per_sample(record) if record.dt else None
    if not (record.dt and seconds):
        raise ValueError(
            f"time_unit={time_unit!r} needs data with evenly spaced dates, or dt as a duration. "
            "Without those, the model is in the unit of dt."
        )
    units_per_second = 1 if same_rate(record.dt, seconds) else record.dt / seconds
    return _SECONDS[time_unit] * units_per_second


def sampling_interval(record: Record, time_unit: str | None) -> float:
    """Return a discrete system's ``dt``, which is True if the data have no time."""
    unit = length_of(time_unit, record)
    return record.dt / unit if record.dt else True


def state_space(
    system: Iterable[Array],
    dt: float,
    inputs: Sequence[str],
    outputs: Sequence[str],
    states: Sequence[str] | None = None,
) -> Any:
    """Return the matrices A, B, C and D as a system with the signals' names."""
    names = {"inputs": _labels(inputs), "outputs": _labels(outputs)}
    if states:
        names["states"] = _labels(states)
    return require("control", "control").ss(*system, dt, **names)


def continuous_polynomials(
    fit: FittedEquation, input: str, pade: int | None
) -> tuple[Array, Array]:
    """Return the target's numerator and denominator in falling powers of s, with time in samples.

    Any dead time is in them as a Padé approximant of order ``pade``.
    """
    equation = fit.equation
    target = equation.problem.target
    if input != equation.structure.target:
        raise ValueError(
            f"The module from {input!r} is non-parametric, and has no continuous-time form. Make "
            "it the target, as a Process."
        )
    theta = equation.core_theta(fit.parameters.theta)
    if isinstance(target, ProcessTarget):
        system = target.whole_system(theta[None], equation.problem.delays[0])
        top = system.numerators[0, ::-1]  # from rising powers to falling ones
        bottom = system.denominators[0, ::-1]
        dead_time = system.dead_times[0]
    else:
        b, f = target.polynomials(theta)
        top, bottom, dead_time = _unsampled(b, f, equation)

    order = _PADE if pade is None else pade
    if dead_time and order:
        pade_top, pade_bottom = require("control", "control").pade(dead_time, order)
        top = np.polymul(top, pade_top) / pade_bottom[-1]
        bottom = np.polymul(bottom, pade_bottom) / pade_bottom[-1]
    return top * equation.units.gain, bottom


def _in_z(equation: Equation, module: Transfers, input: str, time_unit: str | None) -> Any:
    """Return a module as a discrete transfer function, with its delay."""
    top, bottom = (np.trim_zeros(polynomial, "b") for polynomial in module.fraction())
    # At equal lengths, rising powers of q⁻¹ are falling powers of z.
    length = max(len(top), len(bottom))
    top = np.pad(top, (0, length - len(top)))
    bottom = np.pad(bottom, (0, length - len(bottom)))
    dt = sampling_interval(equation.record, time_unit)
    return _transfer_function(equation, input, top, bottom, dt)


def _in_s(
    fit: FittedEquation, input: str, pade: int | None, time_unit: str | None, slope: float
) -> Any:
    """Return the target times ``slope`` as a continuous transfer function, without the hold.

    A dead time becomes a Padé approximant of order ``pade``. If that is None, the order is the
    highest, up to the default, at which python-control simulates the system correctly. A warning
    says if the order was lowered, or if the simulation would be wrong.
    """
    dt = fit.equation.dt / length_of(time_unit, fit.equation.record)
    wanted = _PADE if pade is None else pade
    orders = range(wanted, 0, -1) if pade is None else [wanted]
    usable = None
    for order in orders:
        top, bottom = continuous_polynomials(fit, input, order)
        if _can_be_simulated(slope * top, bottom, dt):
            usable = order
            break
    if usable != wanted:
        outcome = f"The Padé approximant has order {usable} instead. " if usable else ""
        warn(
            f"With samples of {dt:g} units of time, the coefficients differ so much in size that "
            f"python-control would simulate this system wrongly. {outcome}Use a unit nearer to the "
            "sampling interval: time_unit='h' or 'D' for data with dates, and otherwise dt. If the "
            "gain is very small, give the output in a smaller unit."
        )
    top, bottom = continuous_polynomials(fit, input, wanted if usable is None else usable)
    top = slope * _in_units_of_time(top, dt)
    return _transfer_function(fit.equation, input, top, _in_units_of_time(bottom, dt), 0)


def _in_units_of_time(polynomial: Array, dt: float) -> Array:
    """Replace s by s·dt in a polynomial of falling powers: from samples to the unit of ``dt``."""
    return polynomial * dt ** np.arange(len(polynomial))[::-1]


@np.errstate(all="ignore")
def _can_be_simulated(top: Array, bottom: Array, dt: float) -> bool:
    """Whether python-control simulates top / bottom correctly once time is in the unit of ``dt``.

    The polynomials are in falling powers of s, with time in samples. The reference is the step
    response in that well-scaled form, at unit gain, and the two must agree to 0.1% of its peak.

    python-control drops the numerator's leading coefficients below 1e-14, so the gain matters as dt
    does. Its matrix exponential loses digits only at some time steps, so several are tried: one
    sample, and fractions of the slowest time constant.
    """
    size = np.abs(top).max()
    if size == 0:
        return True
    slowest_pole = np.abs(np.roots(np.trim_zeros(bottom, "b"))).min(initial=1)
    exported_top = _in_units_of_time(top, dt)
    exported_bottom = _in_units_of_time(bottom, dt)
    reference = []
    exported = []
    for step in (1, *(np.geomspace(0.02, 0.2, 5) / slowest_pole)):
        samples = step * np.arange(50)
        reference.append(size * _step_response(top / size, bottom, samples))
        exported.append(_step_response(exported_top, exported_bottom, dt * samples))
    largest_error = np.abs(np.subtract(exported, reference)).max()
    return bool(largest_error <= 1e-3 * np.abs(reference).max())


def _step_response(top: Array, bottom: Array, times: Array) -> Array:
    """Return the step response of a continuous system, as python-control computes it."""
    control = require("control", "control")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # SciPy warns of bad scaling, which the caller tests for
        return np.asarray(control.step_response(control.tf(top, bottom), times).outputs)


def _unsampled(b: Array, f: Array, equation: Equation) -> tuple[Array, Array, int]:
    """Undo the zero-order hold of B/F: return polynomials in s and the dead time, in samples."""
    cure = "Fit a Process instead."
    if len(b) > len(f):
        raise ValueError(
            f"No continuous-time model has nb={len(b)} and nf={len(f) - 1}: B may be longer than "
            f"nf by one at most. {cure}"
        )
    for pole in roots(f):
        if pole.imag == 0 and pole.real <= 0:
            raise ValueError(f"No continuous-time model has a pole at {number(pole.real)}. {cure}")
    # One sample of the delay is the hold's own, unless B has no room for it.
    delay = equation.problem.delays[0]
    hold = 1 if delay > 0 and len(b) < len(f) else 0
    top, bottom = continuous(np.pad(b, (hold, 0)), f)
    bottom[len(bottom) - equation.problem.target.n_integrators :] = 0  # poles at exactly s = 0
    # With the hold's delay there is no feedthrough, so the leading coefficient is a zero to drop.
    return top[hold:], bottom, delay - hold


def _transfer_function(equation: Equation, input: str, top: Array, bottom: Array, dt: float) -> Any:
    """Return top / bottom as a system from an input to the equation's output."""
    source, sink = _labels([input, equation.structure.output])
    return require("control", "control").tf(top, bottom, dt, inputs=source, outputs=sink)


def _labels(names: Iterable[str]) -> list[str]:
    """Return the names of signals without dots, which python-control reserves."""
    return [str(name).replace(".", "_") for name in names]
