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

#: Keywords of `MISO` with their defaults. A result's ``settings`` lists those that differ.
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
    """A derived input: the one-step prediction error of a node that shares the output's noise.

    The ``node``, less its ``excitation``, is predicted from its own past and from these ``inputs``.
    """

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
    """A checked statement of the model. Most fields are the keywords of `MISO` of the same names.

    Until the data have decided, what was left out holds the least orders, delay 1 and ``"tc"``.
    ``inputs`` and ``delays`` start with the target's. A *place* is an index into ``inputs``, unless
    it is said to be one into `signals`.

    Attributes
    ----------
    noise
        The name of the noise model.
    shared_pole, module_poles
        Whether the non-parametric modules share one pole, or have one each.
    centred_on_start
        Whether smooth signals are centred on their first sample instead of their mean.
    lead_level
        Whether the rows within a long delay of a start in mid-run have a level of their own.
    process, hold
        A target that is not stated by its orders. Then ``nb``, ``nf`` and the target's delay are
        those of its samples, and ``hold`` is that delay less any dead time.
    decimation
        The factor by which `decimate` has thinned the record, for which a dead time allows.
    gains
        Pairs of a place and that input's known static gain.
    sensor_noise
        Pairs of a place in `signals` and the standard deviation of that sensor's noise.
    at_rest
        Whether the user said that the record begins in equilibrium; None if nothing was said.
    levels
        Pairs of a place and the value that this input was said to have before the record.
    resting
        The numbers of the experiments that are taken to begin in equilibrium.
    trend, periods
        The trend that was stated or added, and the periods of any cycles in the unit of ``dt``.
    resolution
        The step in which the output is read, or zero. It bounds the noise variance from below.
    innovations
        What the last inputs are `derived` from.
    curves
        The curves of the nonlinear inputs, in the user's units. Their knots come from the record.
    replaced
        The places in `signals` of those that the user has replaced with expressions.
    focus, length, dt, time
        As they were stated, with None for a length or a dt that was left out.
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
        """The core's class for the noise model."""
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
        pairs = zip(self.inputs, self.delays, strict=True)
        delays = {name: delay for name, delay in pairs if name not in self.derived}
        if self.has_dead_time:  # the rest of the target's delay is estimated
            delays[self.inputs[0]] = self.hold

        keywords: dict[str, Any] = {}
        if self.process:
            keywords["process"] = self.process
        elif self.nb:
            keywords |= {"nb": self.nb, "nf": self.nf}
        if self.gains:
            keywords["gain"] = {self.inputs[k]: gain for k, gain in self.gains}
        if self.integrator:
            keywords["integrator"] = True
        if self.curves:
            keywords["nonlinear"] = self.nonlinear
        return keywords | {"delay": delays, "kernel": self.kernel}

    @property
    def nonlinear(self) -> list[str]:
        """The names of the inputs that have a curve."""
        return [self.inputs[curve.place] for curve in self.curves]

    @property
    def weights(self) -> list[str]:
        """A label for each weight of the inputs' curves."""
        return [f"{name} {k + 1}" for name in self.nonlinear for k in range(N_WEIGHTS)]

    def settings(self, length: int) -> dict[str, Any]:
        """Return the ``settings`` of `MISO` that state what `keywords` leaves out of this model.

        Defaults are omitted. ``length`` is that of the fitted filters.
        """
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
        is_default_noise = self.noise_model.has_filter or self.is_multirate
        if self.focus != "prediction" or not is_default_noise:
            stated |= {"noise": self.noise, "shared_pole": self.shared_pole, "length": length}
        if self.module_poles:
            stated["module_poles"] = True
        if self.innovations:
            stated["innovations"] = self.innovations
        return stated

    @property
    def has_dead_time(self) -> bool:
        """Whether the target is a process with a dead time, and so estimates its own delay."""
        return getattr(self.process, "dead_time", False)

    def core_target(self, gain_unit: float = 1.0) -> Target:
        """Return the core's target. A known gain is divided by ``gain_unit`` to scale it."""
        gains = dict(self.gains)
        arguments: dict[str, Any] = {}
        if self.target is not None and 0 in gains:
            arguments["gain"] = gains[0] / gain_unit
        if self.integrator:
            arguments["integrator"] = True
        if not self.process:
            return Polynomials(self.nb, self.nf, **arguments)

        kind: Any = TARGETS[type(self.process)]
        accepted = {field.name for field in fields(kind)}
        for name in arguments:
            if name not in accepted:
                raise ValueError(f"A {type(self.process).__name__} cannot be given its {name}.")
        if kind.is_continuous:
            arguments["hold"] = self.hold
        if issubclass(kind, ProcessTarget):
            arguments["decimation"] = self.decimation
        return kind(**asdict(self.process), **arguments)  # type: ignore[no-any-return]

    def with_process(self, process: Process) -> Self:
        """Return the structure with this process as its target, and with the orders of that."""
        target = replace(self, process=process).core_target()
        return replace(self, process=process, nb=target.nb, nf=target.nf)

    def like(self, problem: Problem) -> Self:
        """Return the structure with the orders, delays and other choices of a problem."""
        target = problem.target
        # The problem's curves have the chosen spreads, but their knots are in the core's units.
        chosen = zip(self.curves, problem.curves or self.curves, strict=True)
        return replace(
            self,
            curves=tuple(theirs._replace(knots=own.knots) for own, theirs in chosen),
            delays=problem.delays,
            nb=target.nb,
            nf=target.nf,
            process=_process_of(target),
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
        """The names of the columns that only the innovations need."""
        in_equation = {self.output, self.excitation, *self.inputs}
        names = []
        for innovation in self.innovations:
            for name in (innovation.node, innovation.excitation, *innovation.inputs):
                if name is not None and name not in in_equation and name not in names:
                    names.append(name)
        return tuple(names)

    @property
    def signals(self) -> tuple[str, ...]:
        """The rows of the model's record: output, inputs, auxiliary columns, excitation."""
        excitation = [] if self.excitation is None else [self.excitation]
        return (self.output, *self.inputs, *self.auxiliary, *excitation)

    @property
    def filters(self) -> tuple[str, ...]:
        """The signal that each filter M acts on: the output, and every input but the target's."""
        others = self.inputs if self.target is None else self.inputs[1:]
        return (self.output, *others)

    @property
    def has_modules(self) -> bool:
        """Whether any input has a non-parametric module."""
        return len(self.filters) > 1


def _process_of(target: Target) -> Process | None:
    """Return the ``process`` that states one of the core's targets; None if its orders do."""
    process = None
    for statement, kind in TARGETS.items():  # a later entry may be a subclass of an earlier one
        if isinstance(target, kind):
            names = [field.name for field in fields(statement)]
            process = statement(**{name: getattr(target, name) for name in names})
    return process
