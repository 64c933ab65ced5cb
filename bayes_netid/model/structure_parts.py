"""The parts of a `Structure`. Each holds the settings of one part of the model.

A part's ``checked`` makes it from the keywords of `MISO`, which documents them. Its ``to_core``
gives its counterpart in the core's `Problem`. A *place* is an index into the structure's inputs,
of which the target's is the first.
"""

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, fields, replace
from typing import Any, Self, TypeAlias

from bayes_netid.core.parts.curve import CURVE_FLOOR
from bayes_netid.core.parts.kernels import KERNELS
from bayes_netid.core.parts.level import NO_TREND, TRENDS, Level
from bayes_netid.core.parts.modules import Modules, Poles
from bayes_netid.core.parts.noise import NOISE_FLOOR, Autoregressive, NoiseModel
from bayes_netid.core.parts.polynomials import Polynomials
from bayes_netid.core.parts.process import ProcessTarget
from bayes_netid.core.parts.start import MidRun, Start
from bayes_netid.core.parts.target import Target
from bayes_netid.data.time.durations import Duration, length_of_time
from bayes_netid.model.kinds import NOISE_MODELS, TARGETS
from bayes_netid.model.process import Process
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

#: Numbers that belong to some of the signals, as pairs (place, number) in the order of the places.
ByPlace: TypeAlias = tuple[tuple[int, float], ...]


@dataclass(frozen=True)
class TargetSettings:
    """The parametric module B/F. Without a target, both orders are zero.

    Attributes
    ----------
    nb, nf
        The numbers of coefficients in B, and in F after its leading one.
    form
        ``"output-error"``, or the paper's ``"equation-error"``.
    integrator
        Whether F has a root at one, or 2 for a double root.
    process, hold
        A target that is not stated by its orders. Then ``nb``, ``nf`` and the target's delay are
        those of its samples, and ``hold`` is that delay less any dead time.
    decimation
        The factor by which `decimate` has thinned the record, for which a dead time allows.
    """

    nb: int = 0
    nf: int = 0
    form: str = "output-error"
    integrator: int = False
    process: Process | None = None
    hold: int = 1
    decimation: int = 1

    @classmethod
    def checked(
        cls,
        target: str | None,
        inputs: Sequence[str],
        *,
        nb: int | None,
        nf: int | None,
        form: str,
        integrator: int,
        has_gain: bool,
    ) -> Self:
        """Check the target and its orders. An order that was left out gets the least possible."""
        check_choice("form", form, FORMS)
        if target is None:
            if integrator:
                raise ValueError(
                    f"integrator={integrator} is said of a target: name one of {listing(inputs)}."
                )
            if nb is not None or nf is not None:
                raise ValueError(
                    f"nb and nf are the orders of a target. Name one of {listing(inputs)} as "
                    "target, or leave the orders out for a non-parametric fit."
                )
            return cls(form=form)
        check_choice("target (one of the inputs)", target, inputs)
        if nb is None:
            # Without poles a known gain fixes one coefficient, and another must be left to fit.
            nb = 2 if has_gain and nf == 0 else 1
        if nf is None:
            nf = int(integrator)
        return cls(check_count("nb", nb, 1), check_count("nf", nf, 0), form, integrator)

    @property
    def has_dead_time(self) -> bool:
        """Whether the target is a process with a dead time, and so estimates its own delay."""
        return getattr(self.process, "dead_time", False)

    def to_core(self, gain: float | None) -> Target:
        """Return the core's target, given any known static gain in the core's units.

        Without a ``process`` it is `Polynomials`. Otherwise it is of the class that `TARGETS`
        registers for the process, which must have a field for a gain or an integrator that was
        stated.
        """
        arguments: dict[str, Any] = {}
        if gain is not None:
            arguments["gain"] = gain
        if self.integrator:
            arguments["integrator"] = self.integrator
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

    def like(self, target: Target) -> Self:
        """Return the settings with the orders, integrator, process and hold of a core target."""
        process = None
        # The last match wins, since a later entry may be a subclass of an earlier one.
        for user_class, core_class in TARGETS.items():
            if isinstance(target, core_class):
                names = [field.name for field in fields(user_class)]
                process = user_class(**{name: getattr(target, name) for name in names})
        return replace(
            self,
            nb=target.nb,
            nf=target.nf,
            integrator=target.integrator,
            process=process,
            hold=target.hold,
        )


@dataclass(frozen=True)
class ModuleSettings:
    """The non-parametric modules, and the prior of all the filters M.

    Attributes
    ----------
    kernel
        The name of the filters' prior covariance.
    length
        The number of lags in each filter, if the user stated one.
    shared_pole, own_poles
        Whether the modules share one pole, or have one each.
    """

    kernel: str = "tc"
    length: int | None = None
    shared_pole: bool = False
    own_poles: bool = False

    @classmethod
    def checked(cls, kernel: str | None, length: int | str) -> Self:
        """Check the kernel and the length. A kernel that was left out begins as ``"tc"``."""
        kernel = "tc" if kernel is None else kernel
        check_choice("kernel", kernel, KERNELS)
        if isinstance(length, str):
            check_choice("length, unless it is a number,", length, ["auto"])
            return cls(kernel)
        return cls(kernel, check_count("length", length, 1))

    def to_core(self, length: int, gains: ByPlace) -> Modules:
        """Return the core's modules, given their length and any known gains in the core's units."""
        if self.own_poles:
            poles = Poles.OWN
        elif self.shared_pole:
            poles = Poles.SHARED
        else:
            poles = Poles.NONE
        return Modules(KERNELS[self.kernel], length, gains, poles)

    def like(self, modules: Modules) -> Self:
        """Return the settings with the kernel and the poles of the core's modules."""
        return replace(
            self,
            kernel=modules.kernel.name,
            shared_pole=modules.poles is Poles.SHARED,
            own_poles=modules.poles is Poles.OWN,
        )


@dataclass(frozen=True)
class SensorSettings:
    """How the signals were measured, and what is done about their faults and holes.

    Attributes
    ----------
    outliers, gaps, time
        The keywords of `MISO` of these names.
    noise
        The standard deviations of the sensors' noise, by their places in the structure's `signals`.
    resolution
        The step in which the output is read, or zero. It is found from the record.
    dt
        The sampling interval, if the user stated one.
    """

    outliers: str = "keep"
    gaps: str = "split"
    noise: ByPlace = ()
    resolution: float = 0.0
    dt: float | None = None
    time: bool | str = True

    @classmethod
    def checked(
        cls,
        signals: Sequence[str],
        *,
        outliers: str,
        gaps: str,
        sensor_noise: Mapping[str, float] | None,
        dt: float | Duration | None,
        time: bool | str,
    ) -> Self:
        """Check what was said of the sensors of these signals, and of their clock."""
        check_choice("outliers", outliers, OUTLIERS)
        check_choice("gaps", gaps, GAPS)
        interval = None if dt is None else length_of_time("dt", dt)
        noise = () if sensor_noise is None else _checked_sensor_noise(sensor_noise, signals)
        return cls(outliers, gaps, noise, dt=interval, time=time)


@dataclass(frozen=True)
class NoiseSettings:
    """The noise model's ``name``, and the ``focus`` by which it is chosen if it is not stated."""

    name: str = Autoregressive.name
    focus: str = "prediction"

    @classmethod
    def checked(cls, focus: str) -> Self:
        """Check the focus, and return settings with it and with the default noise model."""
        check_choice("focus", focus, FOCUSES)
        return cls(focus=focus)

    @property
    def model(self) -> type[NoiseModel]:
        """The class of the noise model that ``name`` stands for."""
        return NOISE_MODELS[self.name]

    def to_core(self, sensors: SensorSettings, output_scale: float, has_curves: bool) -> NoiseModel:
        """Return the core's noise model, for an output that is divided by ``output_scale``."""
        sensor_spread = dict(sensors.noise).get(0, 0.0)  # the output is signal 0
        return self.model.of_sensor(
            variance=(sensor_spread / output_scale) ** 2,
            resolution=sensors.resolution / output_scale,
            least_floor=CURVE_FLOOR if has_curves else NOISE_FLOOR,
        )


@dataclass(frozen=True)
class StartSettings:
    """How the record begins.

    Attributes
    ----------
    transient
        Whether a segment may begin in mid-run, with an unknown initial state.
    at_rest
        Whether the user said that the record begins in equilibrium; None if nothing was said.
    levels
        The values that inputs were said to have before the record.
    resting
        The numbers of the experiments that are taken to begin in equilibrium.
    centred
        Whether smooth signals are centred on their first sample instead of their mean.
    lead_level
        Whether the rows within a long delay of a start in mid-run have a level of their own.
    """

    transient: bool = True
    at_rest: bool | None = None
    levels: ByPlace = ()
    resting: tuple[int, ...] = ()
    centred: bool = False
    lead_level: bool = False

    @classmethod
    def checked(
        cls,
        inputs: Sequence[str],
        *,
        transient: bool,
        at_rest: bool | Mapping[str, float] | None,
        offset: bool,
    ) -> Self:
        """Check the keywords ``transient`` and ``at_rest``, and refuse a contradiction among them.

        ``at_rest`` may map inputs to their levels before the record, which implies a start at rest.
        """
        start = cls(check_flag("transient", transient), centred=True, lead_level=True)
        if at_rest is None:
            return start
        is_resting = isinstance(at_rest, Mapping) or check_flag("at_rest", at_rest)
        if is_resting and not offset:
            raise ValueError(
                "at_rest leaves the output's level unknown, and offset=False says that there is "
                "none. For signals that were all zero before the record, use transient=False, "
                "offset=False alone."
            )
        if not (is_resting or transient):
            raise ValueError(
                "at_rest=False contradicts transient=False, which states a start at rest."
            )
        levels = by_place("at_rest", at_rest, inputs) if isinstance(at_rest, Mapping) else ()
        return replace(start, at_rest=is_resting, levels=levels)

    def to_core(self) -> Start:
        """Return the core's start. Which experiments rest is noted in its segments."""
        return MidRun(self.lead_level) if self.transient else Start()


@dataclass(frozen=True)
class LevelSettings:
    """The output's own level, which no input explains.

    Attributes
    ----------
    offset
        Whether each experiment has an unknown constant.
    trend
        The trend that was stated or added; None if it was left out and none was added.
    periods
        The periods of any cycles, in the unit of the record's ``dt``.
    """

    offset: bool = True
    trend: str | None = None
    periods: tuple[float, ...] = ()

    @classmethod
    def checked(cls, offset: bool, trend: str | None) -> Self:
        """Check the offset and the trend. The periods need the record, and so come later."""
        if trend is not None:
            check_choice("trend", trend, TRENDS)
        return cls(check_flag("offset", offset), trend)

    def check_offset(self) -> None:
        """Refuse a trend or a cycle without an offset."""
        has_trend = self.trend not in (None, NO_TREND)
        if (has_trend or self.periods) and not self.offset:
            raise ValueError(
                "A trend or a period moves the output's level, so it needs offset=True."
            )

    def to_core(self, dt: float, span: float) -> Level:
        """Return the core's level, with the periods in samples and as yet without the trend.

        ``span`` is the duration of the longest experiment. `Problem.with_trend` adds the trend.
        """
        periods = tuple(period / dt for period in self.periods)
        return Level(self.offset, periods=periods, span=span)

    def like(self, level: Level) -> Self:
        """Return the settings with any trend that the core's level has."""
        return self if level.trend == NO_TREND else replace(self, trend=level.trend)


def by_place(keyword: str, given: Mapping[str, float], inputs: Sequence[str]) -> ByPlace:
    """Check a keyword's numbers by input name, and return them as sorted (place, number) pairs."""
    for name, value in given.items():
        check_choice(f"A name in {keyword}", name, inputs)
        is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
        if not (is_number and math.isfinite(value)):
            raise ValueError(f"The {keyword} of {name!r} must be a finite number, not {value!r}.")
    return tuple(sorted((inputs.index(name), float(value)) for name, value in given.items()))


def _checked_sensor_noise(given: Mapping[str, float], signals: Sequence[str]) -> ByPlace:
    """Return the sensors' standard deviations by their places in ``signals``, less any zeros."""
    if not isinstance(given, Mapping):
        raise TypeError(
            f"sensor_noise must map names to standard deviations, as {{{signals[1]!r}: 0.1}} "
            f"does, not be {given!r}."
        )
    for name in given:
        check_choice("A name in sensor_noise", name, signals)
    return tuple(
        (k, check_positive(f"The sensor_noise of {name!r}", given[name]))
        for k, name in enumerate(signals)
        if name in given and given[name] != 0
    )
