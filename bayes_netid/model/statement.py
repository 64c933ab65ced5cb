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
    form: str = FORMS[0],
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
    focus: str = FOCUSES[0],
    length: int | str = "auto",
    dt: float | Duration | None = None,
    time: bool | str = True,
) -> Structure:
    """Check the arguments of `MISO` that need no data."""
    if isinstance(output, list | set):
        raise TypeError(
            f"A MISO has one output, not {output!r}. For several, use "
            "MIMO(data, outputs=[...], inputs=[...])."
        )
    inputs = [inputs] if isinstance(inputs, str) else list(inputs)
    if not inputs:
        raise ValueError("inputs is empty: name at least one input.")
    check_limit("the number of inputs", len(inputs), MOST_INPUTS)
    if repeated := [name for name in inputs if inputs.count(name) > 1]:
        raise ValueError(f"Input {repeated[0]!r} is repeated in inputs.")
    if output in inputs:
        raise ValueError(f"The output {output!r} cannot also be one of the inputs.")
    if excitation in (output, *inputs):
        raise ValueError(f"The excitation {excitation!r} cannot also be the output or an input.")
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
    has_orders = nb is not None and nf is not None

    integrator = check_flag("integrator", integrator)
    if process is not None:
        stated = _by_name(delay, inputs) if len(inputs) == 1 else delay
        check_process(process, target, nb, nf, stated, integrator)
    if target is None:
        if integrator:
            raise ValueError(f"integrator=True is said of a target: name one of {listing(inputs)}.")
        if nb is not None or nf is not None:
            raise ValueError(
                f"nb and nf are the orders of a target. Name one of {listing(inputs)} as target, "
                "or leave the orders out for a non-parametric fit."
            )
        nb = nf = 0
    else:
        check_choice("target (one of the inputs)", target, inputs)
        nb = 1 + (nf == 0 and gain is not None) if nb is None else check_count("nb", nb, 1)
        nf = int(integrator) if nf is None else check_count("nf", nf, 0)
        inputs.sort(key=lambda name: name != target)

    by_name = _by_name(delay, inputs)
    for name in by_name:
        check_choice("A name in delay", name, inputs)
    structure = Structure(
        output=output,
        inputs=tuple(inputs),
        delays=tuple(check_count("delay", by_name.get(name, 1), 0) for name in inputs),
        target=target,
        nb=nb,
        nf=nf,
        excitation=excitation,
        kernel=kernel,
        form=form,
        transient=check_flag("transient", transient),
        offset=check_flag("offset", offset),
        at_rest=_at_rest(at_rest, transient, offset),
        levels=_by_place("at_rest", at_rest, inputs) if isinstance(at_rest, Mapping) else (),
        trend=trend,
        centred_on_start=True,
        lead_level=True,
        gains=_gains(gain, inputs, target),
        integrator=integrator,
        curves=_curves(nonlinear, inputs),
        outliers=outliers,
        gaps=gaps,
        focus=focus,
        length=None if length == "auto" else check_count("length", length, 1),
        dt=None if dt is None else length_of_time("dt", dt),
        time=time,
    )
    structure = replace(structure, sensor_noise=_sensor_noise(sensor_noise, structure.signals))
    if process:
        structure = replace(structure, hold=min(structure.delays[0], 1)).with_process(process)
    check_physics(structure, has_orders)
    return structure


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
    if not isinstance(process, Process):
        return
    if not (process.poles or integrator):
        raise ValueError("A Process needs at least one pole, or integrator=True.")
    if process.zero and process.poles + integrator < 2:
        raise ValueError(
            "A zero needs poles=2 or 3, or one pole and integrator=True: with fewer the output "
            "would jump."
        )
    if process.dead_time and isinstance(delay, Mapping) and delay.get(target, 1) not in (0, 1):
        raise ValueError(
            f"The process has a dead time of its own, so the delay of {target!r} is 1, or 0 for "
            "averaged signals. Leave it out, or use Process(dead_time=False)."
        )


def _gains(
    gain: float | Mapping[str, float] | None, inputs: Sequence[str], target: str | None
) -> tuple[tuple[int, float], ...]:
    if gain is None:
        return ()
    if not isinstance(gain, Mapping):
        if target is None and len(inputs) > 1:
            raise ValueError(
                f"A plain gain is the target's. Name one, or use gain={{{inputs[0]!r}: ...}}."
            )
        gain = {inputs[0]: gain}
    return _by_place("gain", gain, inputs)


def _curves(given: Sequence[str] | None, inputs: Sequence[str]) -> tuple[Curve, ...]:
    if isinstance(given, Mapping) or not isinstance(given, Iterable | None):
        raise TypeError(
            f"nonlinear must list names of inputs, such as {list(inputs[:1])}, not be {given!r}."
        )
    names = [given] if isinstance(given, str) else list(() if given is None else given)
    for name in names:
        check_choice("A name in nonlinear (one of the inputs)", name, inputs)
    return tuple(Curve(k) for k, name in enumerate(inputs) if name in names)


def _by_place(
    keyword: str, given: Mapping[str, float], inputs: Sequence[str]
) -> tuple[tuple[int, float], ...]:
    """Check a mapping of numbers by input, and put the inputs' places for their names."""
    for name, value in given.items():
        check_choice(f"A name in {keyword}", name, inputs)
        if (
            isinstance(value, bool)
            or not isinstance(value, numbers.Real)
            or not math.isfinite(value)
        ):
            raise ValueError(f"The {keyword} of {name!r} must be a finite number, not {value!r}.")
    return tuple(sorted((inputs.index(name), float(value)) for name, value in given.items()))


def _at_rest(
    at_rest: bool | Mapping[str, float] | None, transient: bool, offset: bool
) -> bool | None:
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


def _sensor_noise(
    given: Mapping[str, float] | None, signals: Sequence[str]
) -> tuple[tuple[int, float], ...]:
    if given is not None and not isinstance(given, Mapping):
        raise TypeError(
            f"sensor_noise must map names to standard deviations, as {{{signals[1]!r}: 0.1}} "
            f"does, not be {given!r}."
        )
    for name in given or {}:
        check_choice("A name in sensor_noise", name, signals)
    sizes = {name: size for name, size in (given or {}).items() if size != 0}
    return tuple(
        (k, check_positive(f"The sensor_noise of {name!r}", sizes[name]))
        for k, name in enumerate(signals)
        if name in sizes
    )


def check_physics(structure: Structure, has_orders: bool) -> None:
    """Refuse statements that no system meets."""
    target = structure.parametric()
    if target.integrator and target.gain is not None:
        raise ValueError(
            f"An integrator has no static gain: leave out integrator, or the gain of "
            f"{structure.target!r}."
        )
    if target.integrator and not target.nf:
        raise ValueError("The integrator is one of F's roots, so nf must be at least 1.")
    if structure.form != FORMS[0] and target and any(k for k, _ in structure.gains):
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
    at_rest = not (structure.transient or structure.offset)
    return structure.form == "equation-error" and at_rest and structure.length is not None


def unstated_of(
    structure: Structure,
    *,
    nb: int | None,
    nf: int | None,
    delay: int | Mapping[str, int] | None,
    kernel: str | None,
    noise: str | None,
) -> Unstated:
    """Return what these arguments of `MISO` leave to the data."""
    has_target = structure.target is not None
    orders = {
        name
        for name, order in {"nb": nb, "nf": nf}.items()
        if order is None and has_target and not structure.process
    }
    stated = _by_name(delay, structure.inputs)
    given_inputs = [name for name in structure.inputs if name not in structure.derived]
    unstated = {k for k, name in enumerate(given_inputs) if name not in stated}
    if is_papers := is_papers_model(structure):
        unstated = set()
    # With both orders given the target keeps delay 1, so that θ means what the caller expects.
    delays = unstated - {0} if has_target and not (orders or structure.process) else unstated
    has_usual_filters = structure.form == FORMS[0] and kernel is None and structure.length is None
    return Unstated(
        frozenset(orders),
        frozenset(delays),
        frozenset(unstated),
        kernel=kernel is None and not is_papers,
        length=structure.length is None,
        noise=noise is None,
        rest=structure.at_rest is None and structure.transient and structure.offset,
        trend=structure.trend is None and structure.offset,
        simulation=structure.focus == "simulation",
        pole=has_usual_filters and noise is None and not structure.module_poles,
    )


def _by_name(delay: int | Mapping[str, int] | None, inputs: Sequence[str]) -> Mapping[str, int]:
    if delay is None:
        return {}
    return delay if isinstance(delay, Mapping) else dict.fromkeys(inputs, delay)
