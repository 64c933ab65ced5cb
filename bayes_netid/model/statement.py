"""Checking the arguments of `MISO` that need no data, and noting what they leave open."""

import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from bayes_netid.choice.unstated import Unstated
from bayes_netid.core.parts.curve import Curve
from bayes_netid.core.parts.kernels import KERNELS
from bayes_netid.core.parts.level import NO_TREND, TRENDS
from bayes_netid.data.time.durations import Duration, length_of_time
from bayes_netid.model.kinds import TARGETS
from bayes_netid.model.limits import MOST_INPUTS, check_limit
from bayes_netid.model.process import Process
from bayes_netid.model.structure import Structure
from bayes_netid.support.errors import (
    check_choice,
    check_count,
    check_flag,
    check_positive,
    listing,
)

#: The values that the keywords ``form``, ``focus``, ``outliers`` and ``gaps`` may have.
FORMS = ("output-error", "equation-error")
FOCUSES = ("prediction", "simulation")
OUTLIERS = ("warn", "remove", "keep")
GAPS = ("auto", "split")


def checked_structure(
    *,
    output: str,
    inputs: Sequence[str],
    target: str | None,
    nb: int | None,
    nf: int | None,
    delay: int | Mapping[str, int] | None = 1,
    excitation: str | None = None,
    kernel: str | None = "tc",
    form: str = "output-error",
    transient: bool = True,
    offset: bool = True,
    at_rest: bool | Mapping[str, float] | None = None,
    trend: str | None = None,
    process: Process | None = None,
    gain: float | Mapping[str, float] | None = None,
    integrator: bool = False,
    outliers: str = "keep",
    gaps: str = "split",
    sensor_noise: Mapping[str, float] | None = None,
    nonlinear: Sequence[str] | None = None,
    focus: str = "prediction",
    length: int | str = "auto",
    dt: float | Duration | None = None,
    time: bool | str = True,
) -> Structure:
    """Check the arguments of `MISO` that need no data, and return the structure that they state.

    `MISO` documents them. Orders, delays and a kernel that are left out get their simplest values,
    and `unstated_of` notes that the data are to choose them.
    """
    inputs = _checked_inputs(output, inputs, excitation)
    kernel = "tc" if kernel is None else kernel
    check_choice("kernel", kernel, KERNELS)
    check_choice("form", form, FORMS)
    check_choice("outliers", outliers, OUTLIERS)
    check_choice("gaps", gaps, GAPS)
    check_choice("focus", focus, FOCUSES)
    if trend is not None:
        check_choice("trend", trend, TRENDS)
    if isinstance(length, str):
        check_choice("length, unless it is a number,", length, ["auto"])

    integrator = check_flag("integrator", integrator)
    if process is not None:
        # One delay for several inputs is not taken to be meant for the process.
        stated_delay = _delays_by_name(delay, inputs) if len(inputs) == 1 else delay
        check_process(process, target, nb, nf, stated_delay, integrator)
    has_orders = nb is not None and nf is not None
    _check_target(target, inputs, nb, nf, integrator)
    if target is None:
        nb = nf = 0
    else:
        nb, nf = _checked_orders(nb, nf, has_gain=gain is not None, integrator=integrator)
        inputs.sort(key=lambda name: name != target)  # the target comes first

    structure = Structure(
        output=output,
        inputs=tuple(inputs),
        delays=_checked_delays(delay, inputs),
        target=target,
        nb=nb,
        nf=nf,
        excitation=excitation,
        kernel=kernel,
        form=form,
        transient=check_flag("transient", transient),
        offset=check_flag("offset", offset),
        at_rest=_checked_at_rest(at_rest, transient, offset),
        levels=_by_place("at_rest", at_rest, inputs) if isinstance(at_rest, Mapping) else (),
        trend=trend,
        centred_on_start=True,
        lead_level=True,
        gains=_checked_gains(gain, inputs, target),
        integrator=integrator,
        curves=_checked_curves(nonlinear, inputs),
        outliers=outliers,
        gaps=gaps,
        focus=focus,
        length=None if length == "auto" else check_count("length", length, 1),
        dt=None if dt is None else length_of_time("dt", dt),
        time=time,
    )
    noise_by_place = _checked_sensor_noise(sensor_noise, structure.signals)
    structure = replace(structure, sensor_noise=noise_by_place)
    if process:
        structure = replace(structure, hold=min(structure.delays[0], 1)).with_process(process)
    check_physics(structure, has_orders)
    return structure


def _checked_inputs(output: str, inputs: Sequence[str], excitation: str | None) -> list[str]:
    """Return the inputs as a list, once it is clear that no signal has two roles."""
    if isinstance(output, list | set):
        raise TypeError(
            f"A MISO has one output, not {output!r}. For several, use "
            "MIMO(data, outputs=[...], inputs=[...])."
        )
    names = [inputs] if isinstance(inputs, str) else list(inputs)
    if not names:
        raise ValueError("inputs is empty: name at least one input.")
    check_limit("the number of inputs", len(names), MOST_INPUTS)
    for name in names:
        if names.count(name) > 1:
            raise ValueError(f"Input {name!r} is repeated in inputs.")
    if output in names:
        raise ValueError(f"The output {output!r} cannot also be one of the inputs.")
    if excitation in (output, *names):
        raise ValueError(f"The excitation {excitation!r} cannot also be the output or an input.")
    return names


def _check_target(
    target: str | None, inputs: Sequence[str], nb: int | None, nf: int | None, integrator: bool
) -> None:
    """Refuse a target that is no input, and orders or an integrator without a target."""
    if target is not None:
        check_choice("target (one of the inputs)", target, inputs)
    elif integrator:
        raise ValueError(f"integrator=True is said of a target: name one of {listing(inputs)}.")
    elif nb is not None or nf is not None:
        raise ValueError(
            f"nb and nf are the orders of a target. Name one of {listing(inputs)} as target, "
            "or leave the orders out for a non-parametric fit."
        )


def _checked_orders(
    nb: int | None, nf: int | None, *, has_gain: bool, integrator: bool
) -> tuple[int, int]:
    """Return a target's nb and nf, with the least possible order for one that was left out."""
    if nb is None:
        # Without poles a known gain fixes one coefficient, and another must be left to fit.
        nb = 2 if has_gain and nf == 0 else 1
    if nf is None:
        nf = 1 if integrator else 0
    return check_count("nb", nb, 1), check_count("nf", nf, 0)


def _delays_by_name(
    delay: int | Mapping[str, int] | None, inputs: Sequence[str]
) -> Mapping[str, int]:
    """Return the delays that were stated. A single number holds for every input."""
    if delay is None:
        return {}
    return delay if isinstance(delay, Mapping) else dict.fromkeys(inputs, delay)


def _checked_delays(
    delay: int | Mapping[str, int] | None, inputs: Sequence[str]
) -> tuple[int, ...]:
    """Return each input's delay, which is 1 where it was left out."""
    stated = _delays_by_name(delay, inputs)
    for name in stated:
        check_choice("A name in delay", name, inputs)
    return tuple(check_count("delay", stated.get(name, 1), 0) for name in inputs)


def check_process(
    process: Process,
    target: str | None,
    nb: int | None,
    nf: int | None,
    delay: Any,
    integrator: bool,
) -> None:
    """Refuse a process that does not go with the other arguments."""
    if type(process) not in TARGETS:
        raise TypeError(f"process must be a bayes_netid.Process, not {process!r}.")
    if target is None:
        raise ValueError("process describes a target, and none is named.")
    if nb is not None or nf is not None:
        raise ValueError("process takes the place of nb and nf: give one or the other.")
    if not isinstance(process, Process):  # the rest does not apply to other kinds of target
        return
    if not (process.poles or integrator):
        raise ValueError("A Process needs at least one pole, or integrator=True.")
    n_poles = process.poles + 1 if integrator else process.poles
    if process.zero and n_poles < 2:
        raise ValueError(
            "A zero needs poles=2 or 3, or one pole and integrator=True: with fewer the output "
            "would jump."
        )
    if process.dead_time and isinstance(delay, Mapping) and delay.get(target, 1) not in (0, 1):
        raise ValueError(
            f"The process has a dead time of its own, so the delay of {target!r} is 1, or 0 for "
            "averaged signals. Leave it out, or use Process(dead_time=False)."
        )


def _checked_gains(
    gain: float | Mapping[str, float] | None, inputs: Sequence[str], target: str | None
) -> tuple[tuple[int, float], ...]:
    """Return the known gains by place. A plain number is the target's, or the only input's."""
    if gain is None:
        return ()
    if not isinstance(gain, Mapping):
        if target is None and len(inputs) > 1:
            raise ValueError(
                f"A plain gain is the target's. Name one, or use gain={{{inputs[0]!r}: ...}}."
            )
        gain = {inputs[0]: gain}
    return _by_place("gain", gain, inputs)


def _checked_curves(given: Sequence[str] | None, inputs: Sequence[str]) -> tuple[Curve, ...]:
    """Return a curve, as yet without knots, for each input that is named as nonlinear."""
    if given is None:
        return ()
    if isinstance(given, Mapping) or not isinstance(given, Iterable):
        raise TypeError(
            f"nonlinear must list names of inputs, such as {list(inputs[:1])}, not be {given!r}."
        )
    names = [given] if isinstance(given, str) else list(given)
    for name in names:
        check_choice("A name in nonlinear (one of the inputs)", name, inputs)
    return tuple(Curve(k) for k, name in enumerate(inputs) if name in names)


def _by_place(
    keyword: str, given: Mapping[str, float], inputs: Sequence[str]
) -> tuple[tuple[int, float], ...]:
    """Check a keyword's numbers by input, and return them as sorted pairs (place, number)."""
    for name, value in given.items():
        check_choice(f"A name in {keyword}", name, inputs)
        is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
        if not (is_number and math.isfinite(value)):
            raise ValueError(f"The {keyword} of {name!r} must be a finite number, not {value!r}.")
    return tuple(sorted((inputs.index(name), float(value)) for name, value in given.items()))


def _checked_at_rest(
    at_rest: bool | Mapping[str, float] | None, transient: bool, offset: bool
) -> bool | None:
    """Return whether the record is said to begin at rest, as levels imply; None if unsaid."""
    if at_rest is None:
        return None
    is_resting = isinstance(at_rest, Mapping) or check_flag("at_rest", at_rest)
    if is_resting and not offset:
        raise ValueError(
            "at_rest leaves the output's level unknown, and offset=False says that there is none. "
            "For signals that were all zero before the record, use transient=False, offset=False "
            "alone."
        )
    if not (is_resting or transient):
        raise ValueError("at_rest=False contradicts transient=False, which states a start at rest.")
    return is_resting


def _checked_sensor_noise(
    given: Mapping[str, float] | None, signals: Sequence[str]
) -> tuple[tuple[int, float], ...]:
    """Return the sensors' standard deviations by their places in ``signals``, less any zeros."""
    if given is None:
        return ()
    if not isinstance(given, Mapping):
        raise TypeError(
            f"sensor_noise must map names to standard deviations, as {{{signals[1]!r}: 0.1}} "
            f"does, not be {given!r}."
        )
    for name in given:
        check_choice("A name in sensor_noise", name, signals)
    sizes = {name: size for name, size in given.items() if size != 0}
    return tuple(
        (k, check_positive(f"The sensor_noise of {name!r}", sizes[name]))
        for k, name in enumerate(signals)
        if name in sizes
    )


def check_physics(structure: Structure, has_orders: bool) -> None:
    """Refuse a gain or an integrator that the rest of the model cannot have.

    ``has_orders`` says that nb and nf were both stated, so that the search will not raise them.
    """
    target = structure.core_target()
    if target.integrator and target.gain is not None:
        raise ValueError(
            f"An integrator has no static gain: leave out integrator, or the gain of "
            f"{structure.target!r}."
        )
    if target.integrator and not target.nf:
        raise ValueError("The integrator is one of F's roots, so nf must be at least 1.")
    has_other_gains = any(place > 0 for place, _ in structure.gains)
    if structure.form == "equation-error" and target and has_other_gains:
        raise ValueError(
            "In the equation-error form the other modules share the target's poles, and their "
            "gains cannot be held. Use the default form."
        )
    if target.gain is not None and has_orders and not target.size:
        raise ValueError("With nb=1 and nf=0 the gain is all there is, so nothing is left to fit.")
    if structure.process and target.gain == 0:
        raise ValueError("A Process with a gain of zero does not respond at all. Use nb and nf.")


def check_level(structure: Structure) -> None:
    """Refuse a trend or a cycle that the rest of the model leaves no room for."""
    has_trend = structure.trend not in (None, NO_TREND)
    if (has_trend or structure.periods) and not structure.offset:
        raise ValueError("A trend or a period moves the output's level, so it needs offset=True.")


def is_papers_model(structure: Structure) -> bool:
    """Whether this is the paper's exact model, which nothing automatic may change."""
    starts_from_zero = not (structure.transient or structure.offset)
    return structure.form == "equation-error" and starts_from_zero and structure.length is not None


def unstated_of(
    structure: Structure,
    *,
    nb: int | None,
    nf: int | None,
    delay: int | Mapping[str, int] | None,
    kernel: str | None,
    noise: str | None,
) -> Unstated:
    """Return what the data are to choose, given the arguments of `MISO` as the user wrote them."""
    is_papers = is_papers_model(structure)
    has_polynomials = structure.target is not None and not structure.process
    open_orders = set()
    if has_polynomials:
        open_orders = {name for name, order in [("nb", nb), ("nf", nf)] if order is None}

    unstated_delays = set()
    if not is_papers:
        known = {*_delays_by_name(delay, structure.inputs), *structure.derived}
        unstated_delays = {k for k, name in enumerate(structure.inputs) if name not in known}
    searched_delays = set(unstated_delays)
    if has_polynomials and not open_orders:
        # With both orders given the target keeps delay 1, so that θ means what the caller expects.
        searched_delays.discard(0)

    has_default_filters = (
        structure.form == "output-error" and kernel is None and structure.length is None
    )
    return Unstated(
        orders=frozenset(open_orders),
        delays=frozenset(searched_delays),
        unstated_delays=frozenset(unstated_delays),
        kernel=kernel is None and not is_papers,
        length=structure.length is None,
        noise=noise is None,
        rest=structure.at_rest is None and structure.transient and structure.offset,
        trend=structure.trend is None and structure.offset,
        simulation=structure.focus == "simulation",
        pole=has_default_filters and noise is None and not structure.module_poles,
    )
