"""The model as the user states it: which signals, which orders, which form."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any, NamedTuple, Self

from bayes_netid.core.parts.curve import N_WEIGHTS, Curve
from bayes_netid.core.parts.level import NO_TREND
from bayes_netid.core.parts.problem import Problem
from bayes_netid.core.parts.target import Target
from bayes_netid.model.kinds import DEFAULT_NOISE_MODELS
from bayes_netid.model.process import Process
from bayes_netid.model.structure_parts import (
    ByPlace,
    LevelSettings,
    ModuleSettings,
    NoiseSettings,
    SensorSettings,
    StartSettings,
    TargetSettings,
)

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

#: The name under which a saved file holds each setting, and where a `Structure` has it. A change to
#: these names is a change of the file format.
_FLAT_NAMES = {
    "output": "output",
    "inputs": "inputs",
    "delays": "delays",
    "target": "target",
    "nb": "parametric.nb",
    "nf": "parametric.nf",
    "excitation": "excitation",
    "kernel": "modules.kernel",
    "form": "parametric.form",
    "transient": "start.transient",
    "offset": "level.offset",
    "noise": "noise.name",
    "shared_pole": "modules.shared_pole",
    "module_poles": "modules.own_poles",
    "centred_on_start": "start.centred",
    "lead_level": "start.lead_level",
    "process": "parametric.process",
    "gains": "gains",
    "integrator": "parametric.integrator",
    "hold": "parametric.hold",
    "decimation": "parametric.decimation",
    "outliers": "sensors.outliers",
    "gaps": "sensors.gaps",
    "sensor_noise": "sensors.noise",
    "at_rest": "start.at_rest",
    "levels": "start.levels",
    "resting": "start.resting",
    "trend": "level.trend",
    "periods": "level.periods",
    "resolution": "sensors.resolution",
    "innovations": "innovations",
    "curves": "curves",
    "replaced": "replaced",
    "focus": "noise.focus",
    "length": "modules.length",
    "dt": "sensors.dt",
    "time": "sensors.time",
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
    """A checked statement of the model: its signals, and the settings of each of its parts.

    Until the data have decided, what was left out holds the least orders, delay 1 and ``"tc"``.
    A *place* is an index into ``inputs``, unless it is said to be one into `signals`.

    Attributes
    ----------
    output, inputs, target, excitation
        The signals' names. The target's input comes first.
    delays
        Each input's delay, in samples.
    gains
        The static gains that are known, by place.
    curves
        The curves of the nonlinear inputs, in the user's units. Their knots come from the record.
    innovations
        What the last inputs are `derived` from.
    replaced
        The places in `signals` of those that the user has replaced with expressions.
    parametric, modules, noise, start, level, sensors
        The settings of the target, the other modules, the noise model, the record's start, the
        output's level and the sensors. ``with_parametric`` and its like change some of them.
    """

    output: str
    inputs: tuple[str, ...]
    delays: tuple[int, ...]
    target: str | None = None
    excitation: str | None = None
    gains: ByPlace = ()
    curves: tuple[Curve, ...] = ()
    innovations: tuple[Innovation, ...] = ()
    replaced: tuple[int, ...] = ()

    parametric: TargetSettings = field(default_factory=TargetSettings)
    modules: ModuleSettings = field(default_factory=ModuleSettings)
    noise: NoiseSettings = field(default_factory=NoiseSettings)
    start: StartSettings = field(default_factory=StartSettings)
    level: LevelSettings = field(default_factory=LevelSettings)
    sensors: SensorSettings = field(default_factory=SensorSettings)

    def with_parametric(self, **changes: Any) -> Self:
        return replace(self, parametric=replace(self.parametric, **changes))

    def with_modules(self, **changes: Any) -> Self:
        return replace(self, modules=replace(self.modules, **changes))

    def with_noise(self, **changes: Any) -> Self:
        return replace(self, noise=replace(self.noise, **changes))

    def with_start(self, **changes: Any) -> Self:
        return replace(self, start=replace(self.start, **changes))

    def with_level(self, **changes: Any) -> Self:
        return replace(self, level=replace(self.level, **changes))

    def with_sensors(self, **changes: Any) -> Self:
        return replace(self, sensors=replace(self.sensors, **changes))

    def as_flat_dict(self) -> dict[str, Any]:
        """Return every setting under its name in a saved file. A process becomes a dictionary."""
        nested = asdict(self)
        flat = {}
        for name, path in _FLAT_NAMES.items():
            part, _, setting = path.rpartition(".")
            flat[name] = nested[part][setting] if part else nested[setting]
        return flat

    @classmethod
    def from_flat_dict(cls, flat: Mapping[str, Any]) -> Self:
        """Return the structure with these settings, named as in a saved file.

        A process must be an object again. What an older file lacks keeps its default.
        """
        by_part: dict[str, dict[str, Any]] = defaultdict(dict)
        for name, value in flat.items():
            part, _, setting = _FLAT_NAMES[name].rpartition(".")
            by_part[part][setting] = value
        return cls(
            **by_part[""],
            parametric=TargetSettings(**by_part["parametric"]),
            modules=ModuleSettings(**by_part["modules"]),
            noise=NoiseSettings(**by_part["noise"]),
            start=StartSettings(**by_part["start"]),
            level=LevelSettings(**by_part["level"]),
            sensors=SensorSettings(**by_part["sensors"]),
        )

    @property
    def keywords(self) -> dict[str, Any]:
        """The arguments of `MISO` that state this target, these delays and this kernel."""
        pairs = zip(self.inputs, self.delays, strict=True)
        delays = {name: delay for name, delay in pairs if name not in self.derived}
        if self.parametric.has_dead_time:  # the rest of the target's delay is estimated
            delays[self.inputs[0]] = self.parametric.hold

        keywords: dict[str, Any] = {}
        if self.parametric.process:
            keywords["process"] = self.parametric.process
        elif self.parametric.nb:
            keywords |= {"nb": self.parametric.nb, "nf": self.parametric.nf}
        if self.gains:
            keywords["gain"] = {self.inputs[k]: gain for k, gain in self.gains}
        if self.parametric.integrator:
            keywords["integrator"] = self.parametric.integrator
        if self.curves:
            keywords["nonlinear"] = self.nonlinear
        return keywords | {"delay": delays, "kernel": self.modules.kernel}

    @property
    def nonlinear(self) -> list[str]:
        """The names of the inputs that have a curve."""
        return [self.inputs[curve.place] for curve in self.curves]

    @property
    def weights(self) -> list[str]:
        """A label for each weight of the inputs' curves."""
        return [f"{name} {k + 1}" for name in self.nonlinear for k in range(N_WEIGHTS)]

    def settings(self, length: int) -> dict[str, Any]:
        """Return the ``settings`` of `MISO` that, together with `keywords`, state this model again.

        Defaults are omitted. ``length`` is that of the fitted filters. The noise model, any shared
        pole and that length are included only if the noise model or the focus is not the default
        one.
        """
        flat = self.as_flat_dict()
        stated = {name: flat[name] for name, default in _DEFAULTS.items() if flat[name] != default}
        if self.level.offset:  # left out, it would be chosen again
            stated.setdefault("trend", NO_TREND)
        if self.level.periods:
            stated["period"] = self.level.periods
        if self.start.levels:
            stated["at_rest"] = {self.inputs[k]: level for k, level in self.start.levels}
        if self.sensors.noise:
            stated["sensor_noise"] = {self.signals[k]: size for k, size in self.sensors.noise}
        has_default_noise = self.noise.model in DEFAULT_NOISE_MODELS
        if self.noise.focus != "prediction" or not has_default_noise:
            stated |= {
                "noise": self.noise.name,
                "shared_pole": self.modules.shared_pole,
                "length": length,
            }
        if self.modules.own_poles:
            stated["module_poles"] = True
        if self.innovations:
            stated["innovations"] = self.innovations
        return stated

    def core_target(self, gain_unit: float = 1.0) -> Target:
        """Return the core's target. A known gain is divided by ``gain_unit`` to scale it."""
        gains = dict(self.gains)  # by place, and the target's place is 0
        is_known = self.target is not None and 0 in gains
        return self.parametric.to_core(gains[0] / gain_unit if is_known else None)

    def with_process(self, process: Process) -> Self:
        """Return the structure with this process as its target, and with the orders of that."""
        target = self.with_parametric(process=process).core_target()
        return self.with_parametric(process=process, nb=target.nb, nf=target.nf)

    def like(self, problem: Problem) -> Self:
        """Return the structure with the choices that the search has made in ``problem``.

        Those are the target, the delays, the kernel and any poles, the noise model, the trend, and
        the spreads of the curves.
        """
        # The problem's curves have the chosen spreads, but their knots are in the core's units.
        pairs = zip(self.curves, problem.curves or self.curves, strict=True)
        return replace(
            self,
            delays=problem.delays,
            curves=tuple(chosen._replace(knots=stated.knots) for stated, chosen in pairs),
            parametric=self.parametric.like(problem.target),
            modules=self.modules.like(problem.modules),
            noise=replace(self.noise, name=problem.noise.name),
            level=self.level.like(problem.level),
        )

    def with_innovations(self, innovations: tuple[Innovation, ...]) -> Self:
        """Return the structure with these innovations as further inputs, of delay zero."""
        wider = replace(self, innovations=innovations)
        delays = self.delays + (0,) * len(innovations)
        return replace(wider, inputs=self.inputs + wider.derived, delays=delays)

    @property
    def derived(self) -> tuple[str, ...]:
        """The names of the inputs that are innovations."""
        return tuple(f"innovation of {innovation.node}" for innovation in self.innovations)

    @property
    def auxiliary(self) -> tuple[str, ...]:
        """The names of the signals that the innovations need and the equation itself lacks."""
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
