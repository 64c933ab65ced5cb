"""The model as the user states it: which signals, which orders, which form."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields, replace
from typing import Any, NamedTuple, Self

from bayes_netid.core.parts.curve import N_WEIGHTS, Curve
from bayes_netid.core.parts.level import NO_TREND
from bayes_netid.core.parts.modules import Poles
from bayes_netid.core.parts.noise import Autoregressive, NoiseModel
from bayes_netid.core.parts.polynomials import Polynomials
from bayes_netid.core.parts.problem import Problem
from bayes_netid.core.parts.process import ProcessTarget
from bayes_netid.core.parts.target import Target
from bayes_netid.model.kinds import NOISE_MODELS, TARGETS
from bayes_netid.model.process import Process

#: The keywords of `MISO` that a `Structure` holds as they were given, with their defaults.
_DEFAULTS = {
    "excitation": None,
    "dt": None,
    "time": True,
    "length": None,
    "form": "output-error",
    "transient": True,
    "offset": True,
    "at_rest": None,
    "trend": None,
    "focus": "prediction",
    "outliers": "warn",
    "gaps": "auto",
}


class Innovation(NamedTuple):
    """The error of predicting a ``node``, less its excitation, from its past and these inputs."""

    node: str
    excitation: str | None
    inputs: tuple[str, ...]
    delays: tuple[int, ...]

    @classmethod
    def of(cls, fields: Sequence[Any]) -> Self:
        """Return the innovation with these fields, which may have become lists in JSON."""
        node, excitation, inputs, delays = fields
        return cls(node, excitation, tuple(inputs), tuple(delays))


@dataclass(frozen=True)
class Structure:
    """A checked statement of the model. ``inputs`` and ``delays`` start with the target's.

    Until the data have decided, what was left out holds the least orders, delay 1 and ``"tc"``.

    Attributes
    ----------
    noise, shared_pole, module_poles
        The name of the noise model, and whether the non-parametric modules share a pole, or have
        one each.
    centred_on_start
        Whether smooth signals are centred on their first sample instead of their mean.
    lead_level
        Whether the rows within a long delay of a start in mid-run have a level of their own.
    process, hold
        A target that is not stated by its orders. Then ``nb``, ``nf`` and the target's delay are
        those of its samples, and ``hold`` is that delay less any dead time.
    decimation
        The factor by which `decimate` has thinned the record, for which a dead time allows.
    gains, sensor_noise
        The places of inputs with their known static gains, and places among the `signals` with
        standard deviations.
    at_rest, levels
        Whether the record was said to begin in equilibrium, and the places of inputs with their
        stated values before it.
    resting
        The experiments that are taken to begin so.
    trend, periods
        The trend that was stated or added, and the periods in the unit of ``dt``.
    resolution
        The steps in which the output is read, or zero. They bound the noise variance from below.
    innovations
        What the last inputs are `derived` from.
    curves
        Those of the nonlinear inputs, in the user's units. They get their knots from the record.
    replaced
        The places among the `signals` of those that an expression of the user's stands for.
    focus, length, dt, time
        As they were stated. Only `settings` needs them.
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
    noise: str = Autoregressive.name
    shared_pole: bool = False
    module_poles: bool = False
    centred_on_start: bool = False
    lead_level: bool = False
    process: Process | None = None
    gains: tuple[tuple[int, float], ...] = ()
    integrator: bool = False
    hold: int = 1
    decimation: int = 1
    outliers: str = "keep"
    gaps: str = "split"
    sensor_noise: tuple[tuple[int, float], ...] = ()
    at_rest: bool | None = None
    levels: tuple[tuple[int, float], ...] = ()
    resting: tuple[int, ...] = ()
    trend: str | None = None
    periods: tuple[float, ...] = ()
    resolution: float = 0.0
    innovations: tuple[Innovation, ...] = ()
    curves: tuple[Curve, ...] = ()
    replaced: tuple[int, ...] = ()
    focus: str = "prediction"
    length: int | None = None
    dt: float | None = None
    time: bool | str = True

    @property
    def noise_model(self) -> type[NoiseModel]:
        return NOISE_MODELS[self.noise]

    @property
    def poles(self) -> Poles:
        """Which poles the non-parametric modules have."""
        if self.module_poles:
            return Poles.OWN
        return Poles.SHARED if self.shared_pole else Poles.NONE

    @property
    def is_multirate(self) -> bool:
        """Whether the output is only read now and then."""
        return self.noise_model.is_multirate

    @property
    def keywords(self) -> dict[str, Any]:
        """The arguments of `MISO` that state this target, these delays and this kernel."""
        target: dict[str, Any] = {"nb": self.nb, "nf": self.nf} if self.nb else {}
        pairs = zip(self.inputs, self.delays, strict=True)
        delays = {name: delay for name, delay in pairs if name not in self.derived}
        if self.process:
            target = {"process": self.process}
            delays[self.inputs[0]] = self.hold if self.has_dead_time else self.delays[0]
        target |= {"gain": {self.inputs[k]: gain for k, gain in self.gains}} if self.gains else {}
        target |= {"integrator": True} if self.integrator else {}
        target |= {"nonlinear": self.nonlinear} if self.curves else {}
        return {**target, "delay": delays, "kernel": self.kernel}

    @property
    def nonlinear(self) -> list[str]:
        """The names of the inputs that have a curve."""
        return [self.inputs[curve.place] for curve in self.curves]

    @property
    def weights(self) -> list[str]:
        """A label for each weight of those curves."""
        return [f"{name} {k + 1}" for name in self.nonlinear for k in range(N_WEIGHTS)]

    def settings(self, length: int) -> dict[str, Any]:
        """Return the rest of a model with filters of this length, where it is not the default."""
        stated = {
            name: getattr(self, name)
            for name, usual in _DEFAULTS.items()
            if getattr(self, name) != usual
        }
        if self.offset:  # left out, it would be chosen again
            stated.setdefault("trend", NO_TREND)
        if self.periods:
            stated["period"] = self.periods
        if self.levels:
            stated["at_rest"] = {self.inputs[k]: level for k, level in self.levels}
        if self.sensor_noise:
            stated["sensor_noise"] = {self.signals[k]: size for k, size in self.sensor_noise}
        if "focus" in stated or not (self.noise_model.has_filter or self.is_multirate):
            stated |= {"noise": self.noise, "shared_pole": self.shared_pole, "length": length}
        if self.module_poles:
            stated["module_poles"] = True
        return stated | ({"innovations": self.innovations} if self.innovations else {})

    @property
    def has_dead_time(self) -> bool:
        """Whether the target finds its own delay."""
        return getattr(self.process, "dead_time", False)

    def parametric(self, unit: float = 1.0) -> Target:
        """Return the core's target, given the ``unit`` of its gain."""
        gain = dict(self.gains).get(0) if self.target is not None else None
        known: dict[str, Any] = {"gain": gain / unit} if gain is not None else {}
        known |= {"integrator": True} if self.integrator else {}
        if not self.process:
            return Polynomials(self.nb, self.nf, **known)
        kind: Any = TARGETS[type(self.process)]
        if unknown := sorted(known.keys() - {field.name for field in fields(kind)}):
            raise ValueError(f"A {type(self.process).__name__} cannot be given its {unknown[0]}.")
        known |= {"hold": self.hold} if kind.is_continuous else {}
        if issubclass(kind, ProcessTarget):
            known["decimation"] = self.decimation
        return kind(**asdict(self.process), **known)  # type: ignore[no-any-return]

    def with_process(self, process: Process) -> Self:
        """Return the structure with this as its target."""
        target = replace(self, process=process).parametric()
        return replace(self, process=process, nb=target.nb, nf=target.nf)

    def like(self, problem: Problem) -> Self:
        """Return the structure with the choices that a problem holds."""
        target, process = problem.target, None
        for statement, kind in TARGETS.items():
            if isinstance(target, kind):
                process = statement(**{f.name: getattr(target, f.name) for f in fields(statement)})
        chosen = zip(self.curves, problem.curves or self.curves, strict=True)
        return replace(
            self,
            curves=tuple(theirs._replace(knots=own.knots) for own, theirs in chosen),
            delays=problem.delays,
            nb=target.nb,
            nf=target.nf,
            process=process,
            integrator=target.integrator,
            hold=target.hold,
            kernel=problem.kernel.name,
            noise=problem.noise.name,
            shared_pole=problem.modules.poles is Poles.SHARED,
            module_poles=problem.modules.poles is Poles.OWN,
            trend=self.trend if problem.level.trend == NO_TREND else problem.level.trend,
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
