"""The model as the user states it: which signals, which orders, which form."""

from dataclasses import asdict, dataclass, fields, replace
from typing import Any, NamedTuple, Self

from bayes_netid.core.parts.multirate import Colour
from bayes_netid.core.parts.polynomials import Polynomials
from bayes_netid.core.parts.problem import Problem
from bayes_netid.core.parts.process import ProcessTarget
from bayes_netid.core.parts.target import Target
from bayes_netid.model.process import Process


class Innovation(NamedTuple):
    """The error of predicting a ``node``, less its excitation, from its past and these inputs."""

    node: str
    excitation: str | None
    inputs: tuple[str, ...]
    delays: tuple[int, ...]


@dataclass(frozen=True)
class Structure:
    """A checked statement of the model. ``inputs`` and ``delays`` start with the target's.

    Until the data have decided, what was left out holds the least orders, delay 1 and ``"tc"``.
    ``white_noise`` and ``shared_pole`` are the simulation focus's to set; see `Problem`. With
    ``held_start``, smooth signals are centred on their first sample instead of their mean.
    ``gains`` pairs the places of inputs with their known static gains. With a ``process``, ``nb``,
    ``nf`` and the target's delay are those of its samples, and ``hold`` is that delay less the dead
    time. ``sensor_noise`` pairs places among the `signals` with standard deviations. A rare output
    has the ``colour`` of its noise. The last inputs are `derived` from the ``innovations``.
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
    process: Process | None = None
    gains: tuple[tuple[int, float], ...] = ()
    integrator: bool = False
    hold: int = 1
    outliers: str = "keep"
    gaps: str = "split"
    sensor_noise: tuple[tuple[int, float], ...] = ()
    colour: Colour | None = None
    innovations: tuple[Innovation, ...] = ()

    @property
    def keywords(self) -> dict[str, Any]:
        """The arguments of `MISO` that state this target, these delays and this kernel."""
        target: dict[str, Any] = {"nb": self.nb, "nf": self.nf} if self.nb else {}
        pairs = zip(self.inputs, self.delays, strict=True)
        delays = {name: delay for name, delay in pairs if name not in self.derived}
        if self.process:
            target = {"process": self.process}
            delays[self.inputs[0]] = self.hold if self.process.dead_time else self.delays[0]
        target |= {"gain": {self.inputs[k]: gain for k, gain in self.gains}} if self.gains else {}
        target |= {"integrator": True} if self.integrator else {}
        return {**target, "delay": delays, "kernel": self.kernel}

    def parametric(self, unit: float = 1.0) -> Target:
        """Return the core's target, given the ``unit`` of its gain."""
        gain = dict(self.gains).get(0) if self.target is not None else None
        known = {"gain": None if gain is None else gain / unit, "integrator": self.integrator}
        if self.process:
            return ProcessTarget(**asdict(self.process), **known, hold=self.hold)  # type: ignore[arg-type]
        return Polynomials(self.nb, self.nf, **known)  # type: ignore[arg-type]

    def with_process(self, process: Process) -> Self:
        """Return the structure with this as its target."""
        target = replace(self, process=process).parametric()
        return replace(self, process=process, nb=target.nb, nf=target.nf)

    def like(self, problem: Problem) -> Self:
        """Return the structure with the choices that a problem holds."""
        names = ("delays", "nb", "nf", "white_noise", "shared_pole", "colour")
        target, process = problem.target, None
        if isinstance(target, ProcessTarget):
            process = Process(**{f.name: getattr(target, f.name) for f in fields(Process)})
        return replace(
            self,
            kernel=problem.kernel.name,
            process=process,
            integrator=target.integrator,
            hold=getattr(target, "hold", 1),
            **{name: getattr(problem, name) for name in names},
        )

    def with_innovations(self, innovations: tuple[Innovation, ...]) -> Self:
        """Return the structure with these as further inputs, which act at once."""
        wider = replace(self, innovations=innovations)
        delays = self.delays + (0,) * len(innovations)
        return replace(wider, inputs=self.inputs + wider.derived, delays=delays)

    @property
    def derived(self) -> tuple[str, ...]:
        """The names of the inputs that are innovations."""
        return tuple(f"innovation of {innovation.node}" for innovation in self.innovations)

    @property
    def auxiliary(self) -> tuple[str, ...]:
        """The columns that only the innovations need."""
        needed = (k for i in self.innovations for k in (i.node, i.excitation, *i.inputs))
        taken = {None, self.output, self.excitation, *self.inputs}
        return tuple(name for name in dict.fromkeys(needed) if name not in taken)  # type: ignore[misc]

    @property
    def signals(self) -> tuple[str, ...]:
        """The rows of the model's record: output, inputs, auxiliary columns, excitation."""
        excitation = [] if self.excitation is None else [self.excitation]
        return (self.output, *self.inputs, *self.auxiliary, *excitation)

    @property
    def filters(self) -> tuple[str, ...]:
        """The signal that each non-parametric filter acts on."""
        return (self.output, *self.inputs[self.target is not None :])
