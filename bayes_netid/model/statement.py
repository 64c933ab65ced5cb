"""Checking the arguments of `MISO` that need no data, and noting what they leave open.

Each of the `structure_parts` checks its own keywords. The checks here are those of the signals,
and those that involve several parts.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from bayes_netid.choice.unstated import Unstated
from bayes_netid.core.parts.curve import Curve
from bayes_netid.data.time.durations import Duration
from bayes_netid.model.kinds import TARGETS
from bayes_netid.model.limits import MOST_INPUTS, check_limit
from bayes_netid.model.process import Process
from bayes_netid.model.structure import Structure
from bayes_netid.model.structure_parts import (
    ByPlace,
    LevelSettings,
    ModuleSettings,
    NoiseSettings,
    SensorSettings,
    StartSettings,
    TargetSettings,
    by_place,
)
from bayes_netid.support.errors import as_names, check_choice, check_count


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
    integrator: int = False,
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
    modules = ModuleSettings.checked(kernel, length)
    noise = NoiseSettings.checked(focus)
    level = LevelSettings.checked(offset, trend)
    integrator = _checked_integrator(integrator)
    describes_a_target = integrator or any(given is not None for given in (process, nb, nf))
    if target is None and describes_a_target and len(inputs) == 1:
        (target,) = inputs
    if process is not None:
        # One delay for several inputs is not taken to be meant for the process.
        stated_delay = _delays_by_name(delay, inputs) if len(inputs) == 1 else delay
        check_process(process, target, nb, nf, stated_delay, integrator)
    parametric = TargetSettings.checked(
        target, inputs, nb=nb, nf=nf, form=form, integrator=integrator, has_gain=gain is not None
    )

    inputs.sort(key=lambda name: name != target)  # the target comes first; this fixes the places
    signals = [output, *inputs] if excitation is None else [output, *inputs, excitation]
    structure = Structure(
        output=output,
        inputs=tuple(inputs),
        delays=_checked_delays(delay, inputs),
        target=target,
        excitation=excitation,
        gains=_checked_gains(gain, inputs, target),
        curves=_checked_curves(nonlinear, inputs),
        parametric=parametric,
        modules=modules,
        noise=noise,
        start=StartSettings.checked(inputs, transient=transient, at_rest=at_rest, offset=offset),
        level=level,
        sensors=SensorSettings.checked(
            signals, outliers=outliers, gaps=gaps, sensor_noise=sensor_noise, dt=dt, time=time
        ),
    )
    if process:
        hold = min(structure.delays[0], 1)  # 0 only if the target's delay was stated as 0
        structure = structure.with_parametric(hold=hold).with_process(process)
    check_physics(structure, has_orders=nb is not None and nf is not None)
    return structure


def _checked_inputs(output: str, inputs: Sequence[str], excitation: str | None) -> list[str]:
    """Return the inputs as a list, once it is clear that no signal has two roles."""
    if isinstance(output, list | set):
        raise TypeError(
            f"A MISO has one output, not {output!r}. For several, use "
            "MIMO(data, outputs=[...], inputs=[...])."
        )
    names = as_names(inputs)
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


def _checked_integrator(given: int) -> int:
    """Return the argument ``integrator`` as False, True or 2, and refuse any other value."""
    if given not in (False, True, 2):
        raise ValueError(
            f"integrator must be True or False, or 2 for a double integrator, not {given!r}."
        )
    return 2 if given == 2 else bool(given)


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
    integrator: int,
) -> None:
    """Refuse a process that does not go with the other arguments."""
    if type(process) not in TARGETS:
        raise TypeError(f"process must be a bayes_netid.Process, not {process!r}.")
    if target is None:
        raise ValueError("process describes a target, and none of the inputs is named as that.")
    if nb is not None or nf is not None:
        raise ValueError("process takes the place of nb and nf: give one or the other.")
    if not isinstance(process, Process):  # the rest does not apply to other kinds of target
        return
    if not (process.poles or integrator):
        raise ValueError("A Process needs at least one pole, or integrator=True.")
    n_poles = process.poles + int(integrator)
    if process.zero and n_poles < 2:
        raise ValueError(
            "A zero needs poles=2 or 3, or one pole and integrator=True: with fewer the output "
            "would jump."
        )
    target_delay = delay.get(target, 1) if isinstance(delay, Mapping) else 1
    if process.dead_time and target_delay not in (0, 1):
        raise ValueError(
            f"The process has a dead time of its own, so the delay of {target!r} is 1, or 0 for "
            "averaged signals. Leave it out, or use Process(dead_time=False)."
        )


def _checked_gains(
    gain: float | Mapping[str, float] | None, inputs: Sequence[str], target: str | None
) -> ByPlace:
    """Return the known gains by place. A plain number is the target's, or the only input's."""
    if gain is None:
        return ()
    if not isinstance(gain, Mapping):
        if target is None and len(inputs) > 1:
            raise ValueError(
                f"A plain gain is the target's. Name one, or use gain={{{inputs[0]!r}: ...}}."
            )
        gain = {inputs[0]: gain}
    return by_place("gain", gain, inputs)


def _checked_curves(given: Sequence[str] | None, inputs: Sequence[str]) -> tuple[Curve, ...]:
    """Return a curve, as yet without knots, for each input that is named as nonlinear."""
    if given is None:
        return ()
    if isinstance(given, Mapping) or not isinstance(given, Iterable):
        raise TypeError(
            f"nonlinear must list names of inputs, such as {list(inputs[:1])}, not be {given!r}."
        )
    names = as_names(given)
    for name in names:
        check_choice("A name in nonlinear (one of the inputs)", name, inputs)
    return tuple(Curve(k) for k, name in enumerate(inputs) if name in names)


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
    if target.nf < target.n_integrators:
        raise ValueError(
            f"An integrator is one of F's roots, so nf must be at least {target.n_integrators}."
        )
    has_other_gains = any(place > 0 for place, _ in structure.gains)
    if structure.parametric.form == "equation-error" and target and has_other_gains:
        raise ValueError(
            "In the equation-error form the other modules share the target's poles, and their "
            "gains cannot be held. Use the default form."
        )
    if target.gain is not None and has_orders and not target.size:
        raise ValueError("With nb=1 and nf=0 the gain is all there is, so nothing is left to fit.")
    if structure.parametric.process and target.gain == 0:
        raise ValueError("A Process with a gain of zero does not respond at all. Use nb and nf.")


def is_papers_model(structure: Structure) -> bool:
    """Whether the user has stated the paper's exact model, which nothing automatic may change.

    That is the equation-error form with filters of a stated length, with no start-up transient and
    no offset.
    """
    starts_from_zero = not (structure.start.transient or structure.level.offset)
    has_length = structure.modules.length is not None
    return structure.parametric.form == "equation-error" and starts_from_zero and has_length


def unstated_of(
    structure: Structure,
    *,
    nb: int | None,
    nf: int | None,
    delay: int | Mapping[str, int] | None,
    kernel: str | None,
    noise: str | None,
) -> Unstated:
    """Return what the data are to choose, given the arguments of `MISO` as the user wrote them.

    An argument that was left out is None. The ``structure`` cannot show that, since it holds the
    simplest value in its place.
    """
    is_papers = is_papers_model(structure)
    has_polynomials = structure.target is not None and not structure.parametric.process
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

    is_length_open = structure.modules.length is None
    is_output_error = structure.parametric.form == "output-error"
    has_default_filters = is_output_error and kernel is None and is_length_open
    start = structure.start
    level = structure.level
    return Unstated(
        orders=frozenset(open_orders),
        delays=frozenset(searched_delays),
        unstated_delays=frozenset(unstated_delays),
        kernel=kernel is None and not is_papers,
        length=is_length_open,
        noise=noise is None,
        rest=start.at_rest is None and start.transient and level.offset,
        trend=level.trend is None and level.offset,
        simulation=structure.noise.focus == "simulation",
        pole=has_default_filters and noise is None and not structure.modules.own_poles,
    )
