"""A fitted module in a feedback loop with the user's controller."""

import numbers
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from bayes_netid.core.arrays import Array
from bayes_netid.core.parts.process import ProcessTarget
from bayes_netid.core.systems import loops
from bayes_netid.core.systems.loops import Response, System
from bayes_netid.core.systems.resonances import with_resonances
from bayes_netid.core.systems.transfer import Transfers, stacked
from bayes_netid.data.record import same_rate
from bayes_netid.results.bands import blocks, quantiles
from bayes_netid.results.curves import drawn_slopes, slopes_at
from bayes_netid.results.export import length_of
from bayes_netid.results.fitted import (
    FittedEquation,
    estimated_module,
    plausible_modules,
    plausible_thetas,
)
from bayes_netid.support.errors import require

#: The grid's points in a decade, and its evenly spaced ones up to the Nyquist frequency. A dead
#: time L then turns the phase by under a radian between two of them, up to ωL = 25 or L = 40.
_PER_DECADE, _EVENLY_SPACED = 60, 128
#: A process is followed up to this multiple of the Nyquist frequency, for a continuous controller
#: may cross −180° beyond that.
_BEYOND_NYQUIST = 100.0


class Controller(NamedTuple):
    """A controller's polynomials in rising powers: of q⁻¹, or of s with time in samples."""

    numerator: Array
    denominator: Array
    is_continuous: bool

    @classmethod
    def checked(cls, given: Any, dt: float) -> Self:
        """Read a gain or a python-control system, for a plant with this sampling interval."""
        if isinstance(given, np.ndarray) and given.ndim == 0:
            given = given.item()
        if isinstance(given, numbers.Real) and not isinstance(given, bool):
            top, bottom = np.array([float(given)]), np.ones(1)
            own_dt = None
        else:
            top, bottom, own_dt = _polynomials_of(given)
        if not (np.isfinite(top).all() and np.isfinite(bottom).all()):
            raise ValueError("The controller's coefficients must be finite.")

        is_a_gain = len(top) == len(bottom) == 1
        if own_dt is None and not is_a_gain:
            raise ValueError("The controller has dt=None. Give it 0, or its sampling interval.")
        if own_dt == 0:  # python-control's mark of continuous time
            return cls(_in_samples(top, dt), _in_samples(bottom, dt), is_continuous=True)
        if own_dt is not None and own_dt is not True:  # True stands for any interval
            _check_interval(own_dt, dt)
        if len(top) > len(bottom):
            raise ValueError("The controller is not causal: it has more zeros than poles.")
        # At equal lengths, falling powers of z are rising powers of q⁻¹.
        top = np.pad(top, (len(bottom) - len(top), 0))
        return cls(top, bottom, is_continuous=False)

    @property
    def system(self) -> System:
        """The frequency response, as a function of frequencies in radians per sample."""
        if self.is_continuous:
            return loops.continuous(self.numerator[None], self.denominator[None], np.zeros(1))
        return loops.sampled(Transfers(self.numerator[None], self.denominator[None]))

    @property
    def poles(self) -> np.ndarray:
        """The poles in z. A continuous controller's are exp(s), for those with |s| below π."""
        if self.is_continuous:
            poles = np.roots(self.denominator[::-1])
            return np.exp(poles[np.abs(poles) < np.pi])
        return np.roots(self.denominator)


@dataclass(frozen=True, eq=False)
class Loop:
    """The loop u = −C y around the module from one ``input``. The other inputs are disturbances.

    Row 0 of the loop is that of the estimate, and the other rows are those of the draws.

    Attributes
    ----------
    dt
        The sampling interval, in the unit of the controller's time.
    level
        Where a curve of the input is linearized. None stands for its mean slope.
    """

    fit: FittedEquation
    input: str
    controller: Controller
    dt: float
    level: float | None

    @classmethod
    def checked(
        cls,
        fit: FittedEquation,
        input: str,
        controller: Any,
        time_unit: str | None,
        operating_point: float | None,
    ) -> Self:
        """Read the arguments of `Estimate.margins`."""
        dt = fit.equation.dt / length_of(time_unit, fit.equation.record)
        return cls(fit, input, Controller.checked(controller, dt), dt, operating_point)

    @cached_property
    def grid(self) -> Array:
        """Frequencies from zero upwards, in radians per sample, that resolve the response."""
        lowest = 0.01 / self.fit.equation.problem.longest  # far below what the record shows
        highest = np.pi * _BEYOND_NYQUIST if self._is_continuous_process else np.pi
        n_points = int(_PER_DECADE * np.log10(highest / lowest))
        poles = np.append(self._modules.rows([0]).trimmed().poles()[0], self.controller.poles)
        logarithmic = with_resonances(np.geomspace(lowest, highest, n_points), poles)
        below_nyquist = np.linspace(0, np.pi, _EVENLY_SPACED)
        return np.union1d(logarithmic, below_nyquist)

    @property
    def n_rows(self) -> int:
        """One for the estimate, plus the number of draws."""
        return len(self._modules.numerators)

    def system(self, rows: slice) -> System:
        """Return the open-loop response L = C G of these rows, as a function of frequency."""
        plant = self._plant(rows)
        slopes = self._slopes[rows, None]
        controller = self.controller.system

        def at(angles: Array) -> Response:
            numerator, denominator = plant(angles).in_series(controller(angles))
            return Response(slopes * numerator, denominator)

        return at

    def is_stable(self, rows: slice, on_grid: Response) -> Array:
        """Whether the closed loop is stable in each of these rows, by Nyquist's criterion.

        ``on_grid`` is their open-loop response on `grid`. In continuous time the criterion runs to
        infinite frequency, so it also needs the phase change of the denominator beyond the grid.
        """
        if not self.controller.is_continuous:
            return loops.is_stable(on_grid)
        beyond = self.grid[-1] * np.geomspace(1, 1e8, 50)  # eight decades stand for infinity
        turn = loops.phase_change(self.controller.system(beyond).denominator)
        if self._is_continuous_process:
            turn = turn + loops.phase_change(self._plant(rows)(beyond).denominator)
        return loops.is_stable(on_grid, turn)

    @property
    def _is_continuous_process(self) -> bool:
        """Whether both the controller and the module are given in continuous time."""
        is_target = self.input == self.fit.equation.structure.target
        is_process = isinstance(self.fit.equation.problem.target, ProcessTarget)
        return self.controller.is_continuous and is_target and is_process

    def _plant(self, rows: slice) -> System:
        """Return the frequency response G of these rows of the module, as a function of frequency.

        Under a discrete controller it is that of the sampled module. Under a continuous one it is
        the process's own G(s), or for any other module the sampled response with the hold divided
        out.
        """
        if not self.controller.is_continuous:
            return loops.sampled(self._modules.rows(rows))
        if not self._is_continuous_process:
            return loops.without_the_hold(self._modules.rows(rows))
        equation = self.fit.equation
        target = equation.problem.target
        assert isinstance(target, ProcessTarget)
        system = target.whole_system(self._thetas[rows], equation.problem.delays[0])
        numerators, denominators, dead_times = system
        return loops.continuous(equation.units.gain * numerators, denominators, dead_times)

    @cached_property
    def _modules(self) -> Transfers:
        """The module's transfer function in each row: the estimate, and then the draws."""
        estimate = estimated_module(self.fit, self.input)
        return stacked([estimate, plausible_modules(self.fit, self.input)]).trimmed()

    @cached_property
    def _thetas(self) -> Array:
        """The core's θ of each row."""
        thetas = np.vstack([self.fit.parameters.theta, plausible_thetas(self.fit)])
        return self.fit.equation.core_theta(thetas)

    @cached_property
    def _slopes(self) -> Array:
        """The slope of the input's curve in each row."""
        if self.level is None:
            return np.ones(self.n_rows)
        of_the_estimate = slopes_at(self.fit.equation, self.input, self.level, self.fit.point)
        return np.append(of_the_estimate, drawn_slopes(self.fit, self.input, self.level))


def margins_by_row(loop: Loop) -> pd.DataFrame:
    """Return the `Margins` of the estimate and of each draw, and whether each is ``stable``."""
    tables = []
    for rows in blocks(loop.n_rows, 8 * len(loop.grid)):  # so that the copies take little memory
        system = loop.system(rows)
        on_grid = system(loop.grid)
        figures = loops.margins(system, loop.grid, on_grid)._asdict()
        tables.append(pd.DataFrame(figures | {"stable": loop.is_stable(rows, on_grid)}))
    table = pd.concat(tables, ignore_index=True)
    table["crossover"] /= loop.dt
    return table


def margins(loop: Loop, prob: float) -> pd.DataFrame:
    """Return the table of `Estimate.margins`."""
    by_row = margins_by_row(loop)
    estimate = by_row.iloc[0]
    draws = by_row.iloc[1:]
    rows = {}
    for name in loops.Margins._fields:
        values = draws[name].dropna().to_numpy()  # a draw may have no crossover
        lower, upper = quantiles(values[:, None], prob)[0] if len(values) else (np.nan, np.nan)
        rows[name] = estimate[name], lower, upper
    probability = draws["stable"].mean()
    rows["probability_stable"] = probability, probability, probability
    return pd.DataFrame.from_dict(
        rows, orient="index", dtype=float, columns=["estimate", "lower", "upper"]
    )


def _polynomials_of(system: Any) -> tuple[Array, Array, Any]:
    """Return a python-control system's numerator and denominator in falling powers, and its dt."""
    control = require("control", "control")
    if not isinstance(system, control.TransferFunction | control.StateSpace):
        raise TypeError(
            "controller must be a python-control transfer function or state-space system, or a "
            f"plain gain, not {type(system).__name__}."
        )
    if not system.issiso():
        raise ValueError(
            "Margins are those of one loop, so the controller must have one input and one output. "
            "For several loops at once, close them around each of draw_plants()."
        )
    fraction = control.tf(system)
    return np.array(fraction.num[0][0], float), np.array(fraction.den[0][0], float), system.dt


def _in_samples(polynomial: Array, dt: float) -> Array:
    """Turn a polynomial in falling powers of s into one in rising powers, with time in samples."""
    return polynomial[::-1] / dt ** np.arange(len(polynomial))


def _check_interval(own: float, dt: float) -> None:
    """Refuse a discrete controller whose sampling interval is not the plant's."""
    if not same_rate(own, dt):
        raise ValueError(
            f"The controller's sampling interval is {own:g}, but the model's is {dt:g}. Sample the "
            "controller at that interval, or give it in continuous time. If only the unit differs, "
            "give time_unit for data with dates, and otherwise give MISO its dt."
        )
