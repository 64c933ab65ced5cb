"""The model as the user states it: which signals, which orders, which form."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

from bayes_netid.choice.open import Open
from bayes_netid.core.kernels import KERNELS
from bayes_netid.core.problem import Problem
from bayes_netid.support.errors import check_choice, check_count, check_flag, listing

FORMS = ("output-error", "equation-error")
FOCUSES = ("prediction", "simulation")


@dataclass(frozen=True)
class Structure:
    """A checked statement of the model. ``inputs`` and ``delays`` start with the target's.

    Until the data have decided, what was left out holds the least orders, delay 1 and ``"tc"``.
    ``white_noise`` and ``shared_pole`` are the simulation focus's to set; see `Problem`. With
    ``held_start``, smooth signals are centred on their first sample instead of their mean.
    """

    output: str
    inputs: tuple[str, ...]
    delays: tuple[int, ...]
    target: str | None
    nb: int
    nf: int
    excitation: str | None
    kernel: str
    form: str
    transient: bool
    offset: bool
    white_noise: bool = False
    shared_pole: float = 0.0
    held_start: bool = False

    @property
    def keywords(self) -> dict[str, Any]:
        """The arguments of `MISO` that state these orders, delays and kernel."""
        orders = {"nb": self.nb, "nf": self.nf} if self.nb else {}
        delays = dict(zip(self.inputs, self.delays, strict=True))
        return {**orders, "delay": delays, "kernel": self.kernel}

    def like(self, problem: Problem) -> Self:
        """Return the structure with the choices that a problem holds."""
        kernel = problem.kernel.name
        names = ("delays", "nb", "nf", "white_noise", "shared_pole")
        return replace(self, kernel=kernel, **{name: getattr(problem, name) for name in names})

    @property
    def signals(self) -> tuple[str, ...]:
        """The columns that the model reads: output, inputs, excitation."""
        return (self.output, *self.inputs, *([] if self.excitation is None else [self.excitation]))

    @property
    def filters(self) -> tuple[str, ...]:
        """The signal that each non-parametric filter acts on."""
        return (self.output, *self.inputs[self.target is not None :])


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
) -> Structure:
    """Check the arguments of `MISO` that need no data."""
    inputs = [inputs] if isinstance(inputs, str) else list(inputs)
    if not inputs:
        raise ValueError("inputs is empty: name at least one input.")
    if repeated := [name for name in inputs if inputs.count(name) > 1]:
        raise ValueError(f"Input {repeated[0]!r} is repeated in inputs.")
    if output in inputs:
        raise ValueError(f"The output {output!r} cannot also be one of the inputs.")
    if excitation in (output, *inputs):
        raise ValueError(f"The excitation {excitation!r} cannot also be the output or an input.")
    kernel = "tc" if kernel is None else kernel
    check_choice("kernel", kernel, KERNELS)
    check_choice("form", form, FORMS)

    if target is None:
        if nb is not None or nf is not None:
            raise ValueError(
                f"nb and nf are the orders of a target. Name one of {listing(inputs)} as target, "
                "or leave the orders out for a non-parametric fit."
            )
        nb = nf = 0
    else:
        check_choice("target (one of the inputs)", target, inputs)
        nb = 1 if nb is None else check_count("nb", nb, 1)
        nf = 0 if nf is None else check_count("nf", nf, 0)
        inputs.sort(key=lambda name: name != target)

    by_name = _by_name(delay, inputs)
    for name in by_name:
        check_choice("A name in delay", name, inputs)
    return Structure(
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
        held_start=True,
    )


def left_open(
    structure: Structure,
    *,
    nb: int | None,
    nf: int | None,
    delay: int | Mapping[str, int] | None,
    kernel: str | None,
    length: int | None,
    focus: str,
) -> Open:
    """Return what these arguments of `MISO` leave to the data."""
    check_choice("focus", focus, FOCUSES)
    has_target = structure.target is not None
    orders = {name for name, order in {"nb": nb, "nf": nf}.items() if order is None and has_target}
    stated = _by_name(delay, structure.inputs)
    unstated = {k for k, name in enumerate(structure.inputs) if name not in stated}
    at_rest = not (structure.transient or structure.offset)
    if is_papers := structure.form == "equation-error" and at_rest and length is not None:
        unstated = set()
    # With both orders given the target keeps delay 1, so that θ means what the caller expects.
    delays = unstated - {0} if has_target and not orders else unstated
    return Open(
        frozenset(orders),
        frozenset(delays),
        frozenset(unstated),
        kernel=kernel is None and not is_papers,
        length=length is None,
        simulation=focus == "simulation",
    )


def _by_name(delay: int | Mapping[str, int] | None, inputs: Sequence[str]) -> Mapping[str, int]:
    if delay is None:
        return {}
    return delay if isinstance(delay, Mapping) else dict.fromkeys(inputs, delay)
