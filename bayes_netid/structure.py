"""The model as the user states it: which signals, which orders, which form."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from bayes_netid.core.kernels import KERNELS
from bayes_netid.errors import check_choice, check_count, check_flag, listing

FORMS = ("output-error", "equation-error")


@dataclass(frozen=True)
class Structure:
    """A checked statement of the model. ``inputs`` and ``delays`` start with the target's."""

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

    @property
    def signals(self) -> tuple[str, ...]:
        """The columns that the model reads: output, inputs, excitation."""
        return (self.output, *self.inputs, *([] if self.excitation is None else [self.excitation]))

    @property
    def filters(self) -> tuple[str, ...]:
        """The signal that each non-parametric filter acts on."""
        return (self.output, *self.inputs[self.target is not None :])

    @property
    def coefficients(self) -> list[str]:
        """The names of the entries of θ."""
        return [f"b{k + 1}" for k in range(self.nb)] + [f"f{k + 1}" for k in range(self.nf)]


def checked_structure(
    *,
    output: str,
    inputs: Sequence[str],
    target: str | None,
    nb: int | None,
    nf: int | None,
    delay: int | Mapping[str, int] = 1,
    excitation: str | None = None,
    kernel: str = "tc",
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
        nb, nf = check_count("nb", nb, 1), check_count("nf", nf, 0)
        inputs.sort(key=lambda name: name != target)

    by_name = delay if isinstance(delay, Mapping) else dict.fromkeys(inputs, delay)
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
    )
