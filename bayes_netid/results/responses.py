"""A result's modules: their responses and figures, with bands."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from bayes_netid.core.arrays import Array, unit_impulse
from bayes_netid.core.simulation import transfer_functions
from bayes_netid.core.systems.characteristics import bandwidth, modes, step_figures
from bayes_netid.core.systems.resonances import with_resonances
from bayes_netid.core.systems.transfer import Transfers
from bayes_netid.results import export
from bayes_netid.results.bands import band, band_in_blocks, blocks, check_length, gain_and_phase
from bayes_netid.results.curves import Curves
from bayes_netid.support.errors import check_count, check_flag, warn

if TYPE_CHECKING:
    import control

_PERCENT = " (%)"


class Responses(Curves):
    """The methods of an `Estimate` that describe one module."""

    @property
    def poles(self) -> np.ndarray:
        """The roots of F, slowest first."""
        return self._module(self._target()).poles()[0]

    @property
    def zeros(self) -> np.ndarray:
        """The roots of B."""
        return self._module(self._target()).zeros()[0]

    @property
    def probability_stable(self) -> float:
        """The probability that all of the target's poles lie inside the unit circle."""
        poles = self._module_draws(self._target()).poles()
        return float((np.abs(poles) < 1).all(axis=1).mean()) * (
            not self._equation.structure.integrator
        )

    def static_gain(self, input: str | None = None) -> float:
        """Return the gain at frequency zero."""
        return float(self._module(input).static_gain()[0])

    def impulse_response(self, n: int, input: str | None = None) -> Array:
        """Return lags 0..n−1 of the response to a unit pulse, not scaled by ``dt``."""
        module, name = self._module(input), self._input(input)
        if name != self._equation.structure.target and (np.abs(module.poles()) > 1).any():
            warn(
                f"The impulse response from {name!r} grows. It is M_jk / (1 − M_j), and 1 − M_j "
                "holds the unstable poles of every non-parametric module; even for a stable module "
                "they cancel only roughly. The frequency response is not affected: use that."
            )
        return module.impulse(check_count("n", n, 1))[0]

    def step_response(self, n: int, input: str | None = None) -> Array:
        """Return samples 0..n−1 of the response to a unit step."""
        return np.cumsum(self.impulse_response(n, input))

    def frequency_response(
        self, omega: ArrayLike | None = None, input: str | None = None
    ) -> xr.DataArray:
        """Return the complex response G(exp(iω dt)), labelled by ``omega``."""
        grid = self._frequencies(omega)
        values = self._module(input).at(grid * self.dt)[0]
        return xr.DataArray(values, {"omega": grid}, name="frequency_response")

    def impulse_band(self, n: int, input: str | None = None, *, prob: float = 0.9) -> pd.DataFrame:
        """Return the impulse response's ``estimate``, ``lower`` and ``upper`` limit by time."""
        check_length(check_count("n", n, 1))
        return self._response_band(self.impulse_response(n, input), unit_impulse(n), input, prob)

    def step_band(self, n: int, input: str | None = None, *, prob: float = 0.9) -> pd.DataFrame:
        """Return the step response's ``estimate``, ``lower`` and ``upper`` limit by time."""
        check_length(check_count("n", n, 1))
        return self._response_band(self.step_response(n, input), np.ones(n), input, prob)

    def _response_band(
        self, estimate: Array, signal: Array, input: str | None, prob: float
    ) -> pd.DataFrame:
        """Put a band around the estimate of a module's response to a signal."""
        modules, n = self._plausible_modules(input), len(signal)
        draws = modules.respond_in_blocks(signal, blocks(n, len(modules.numerators)))
        return band_in_blocks(estimate, draws, prob, self._times(n))

    def frequency_band(
        self, omega: ArrayLike | None = None, input: str | None = None, *, prob: float = 0.9
    ) -> pd.DataFrame:
        """Return bands by frequency, in the column groups ``gain`` and ``phase`` (degrees)."""
        index = pd.Index(self._frequencies(omega), name="omega")
        check_length(len(index))
        estimate = self._module(input).at(index.to_numpy() * self.dt)[0]
        modules = self._plausible_modules(input)
        return gain_and_phase(
            estimate,
            lambda omega: modules.at(omega * self.dt),
            len(modules.numerators),
            prob,
            index,
        )

    def noise_spectrum(self, omega: ArrayLike | None = None, *, prob: float = 0.9) -> pd.DataFrame:
        """Return a band for the noise's power spectrum, whose mean is the noise's variance."""
        index = pd.Index(self._frequencies(omega), name="omega")
        check_length(len(index))
        problem, angles = self._equation.problem, index.to_numpy() * self.dt
        points, filters, _, variances = self._draws
        fitted = transfer_functions.noise_filter(problem, self._point[None], self.filters[None])
        drawn = transfer_functions.noise_filter(problem, points, filters)
        estimate = self.noise_variance * np.abs(fitted.at(angles)[0]) ** 2
        draws = (
            variances[:, None] * np.abs(drawn.at(angles[rows])) ** 2
            for rows in blocks(len(angles), len(points))
        )
        return band_in_blocks(estimate, draws, prob, index)

    def derived(self, input: str | None = None) -> xr.Dataset:
        """Return draws of the `characteristics`, and of a target's ``poles`` and ``zeros``.

        Their names have underscores, as in ``static_gain``, ``rise_time`` and ``overshoot``.
        """
        module, draws = self._module_draws(input), self._groups["posterior"]
        figures = self._figures(input, module, self._draws.thetas)
        values = {name.removesuffix(_PERCENT).replace(" ", "_"): v for name, v in figures.items()}
        if self._input(input) == self._equation.structure.target:
            values |= {"poles": module.poles(), "zeros": module.zeros()}
        shape = draws.sizes["chain"], draws.sizes["draw"]
        return xr.Dataset(
            {
                name: (("chain", "draw", name[:-1])[: 1 + v.ndim], v.reshape(*shape, *v.shape[1:]))
                for name, v in values.items()
            },
            {"chain": draws["chain"], "draw": draws["draw"]},
        )

    def characteristics(self, input: str | None = None, *, prob: float = 0.9) -> pd.DataFrame:
        """Return a module's figures with their bands, in the data's units.

        They are the static and the peak gain; the moduli of a target's roots; its time constants,
        or natural frequency and damping; the dead time; the time from the step to 63% (``response
        time``), from 10% to 90% (``rise time``) and to within 2% for good (``settling time``); the
        overshoot; and the bandwidth, 3 dB below the static gain. A figure that the module does not
        have, as when it is unstable, is infinite. The roots, their modes and the dead time are
        those of the chosen orders.
        """

        def figures(module: Transfers, thetas: Array) -> pd.DataFrame:
            items = list(self._figures(input, module, thetas).items())
            if self._input(input) == self._equation.structure.target:
                items[2:2] = (
                    (f"|{kind} {k}|", np.abs(root))
                    for kind, roots in (("pole", module.poles()), ("zero", module.zeros()))
                    for k, root in enumerate(roots.T, 1)
                )
            return pd.DataFrame(dict(items))

        point = figures(self._module(input), self.theta[None])
        draws = figures(self._module_draws(input), self._draws.thetas)
        if self._other_shapes:
            draws = draws.assign(**self._response_figures(input, self._plausible_modules(input)))
        point = point[point.columns.intersection(draws.columns)]
        return band(point.to_numpy()[0], draws[point.columns].to_numpy(), prob, point.columns)

    def to_control(
        self,
        input: str | None = None,
        *,
        continuous: bool = False,
        pade: int | None = None,
        time_unit: str | None = None,
        operating_point: float | None = None,
    ) -> control.TransferFunction:
        """Return a module as a python-control transfer function, with its delay and ``dt``.

        Data without time give ``dt=True``, which connects to a discrete system of any interval.
        python-control's impulse has area one, so its response is `impulse_response` over ``dt``.

        Parameters
        ----------
        continuous
            Return instead the continuous-time system whose samples, under a held input, are the
            target.
        pade
            python-control has no dead time, so it becomes a Padé approximant of this order, 5 by
            default. Zero leaves it out.
        time_unit
            For data with dates, whose time is otherwise in seconds: ``"ms"``, ``"s"``, ``"min"``,
            ``"h"``, ``"D"`` or ``"W"``. python-control cannot simulate a continuous model of
            daily data in seconds; the default ``pade`` is then lowered, with a warning.
        operating_point
            For an input with a curve, the level at which to linearize: the module is multiplied by
            the curve's slope there. Without one it has the mean slope over the fitted range.

        Raises
        ------
        ValueError
            If no continuous-time system has these samples.
        """
        name, slope = self._input(input), 1.0
        if operating_point is not None:
            slope = float(self._slopes(name, operating_point, self._point))
        if check_flag("continuous", continuous):
            order = None if pade is None else check_count("pade", pade, 0)
            return export.in_s(self._equation, self.theta, name, order, time_unit, slope)
        return export.in_z(self._equation, self._module(name).times(slope), name, time_unit)

    def _figures(self, input: str | None, module: Transfers, thetas: Array) -> dict[str, Array]:
        """Return the characteristics, but for the roots, for rows of a module and of θ."""
        structure, dt, typical = self._equation.structure, self.dt, self._module(input)
        read = self._response_figures(input, module)
        figures = {name: read.pop(name) for name in ("static gain", "peak gain")}
        if self._input(input) == structure.target and self._equation.problem.target.is_continuous:
            names = (name.replace("_", " ") for name in self._equation.problem.target.names)
            figures |= dict(list(zip(names, thetas.T, strict=True))[1:])
        elif self._input(input) == structure.target:
            poles = (
                _besides_integrator(m.poles(), structure.integrator) for m in (module, typical)
            )
            found = modes(next(poles), next(poles)[0]).items()
            powers = {"time": 1, "natural": -1, "damping": 0}
            figures |= {name: v * dt ** powers[name.split()[0]] for name, v in found}
        figures.setdefault("dead time", np.full(len(thetas), max(typical.delay - 1, 0) * dt))
        return figures | read

    def _response_figures(self, input: str | None, module: Transfers) -> dict[str, Array]:
        """Return those of the `_figures` that modules of any orders have."""
        figures = {"static gain": module.static_gain(), "peak gain": module.peak_gain()}
        dt, times = self.dt, step_figures(module, self._module(input))
        overshoot = {"overshoot" + _PERCENT: times.pop("overshoot")}
        figures |= {name: values * dt for name, values in times.items()} | overshoot
        return figures | {"bandwidth": bandwidth(module) / dt}

    def _frequencies(self, omega: ArrayLike | None) -> Array:
        if omega is None:
            lowest = min(max(1 / self._equation.problem.longest, 1e-3), 1e-2)
            return np.geomspace(lowest, 1, 300) * np.pi / self.dt
        grid = np.array(omega, float, ndmin=1)
        if grid.ndim != 1 or not np.isfinite(grid).all():
            raise ValueError("omega must be a sequence of finite frequencies.")
        return grid

    def _plotted_frequencies(self, input: str | None) -> Array:
        """Return the default frequencies, with more of them around a module's resonances."""
        poles = self._module(input).trimmed().poles()[0]
        return with_resonances(self._frequencies(None) * self.dt, poles) / self.dt

    def _times(self, n: int) -> pd.Index:
        return pd.Index(np.arange(n) * self.dt, name="time")


def _besides_integrator(poles: np.ndarray, integrator: bool) -> np.ndarray:
    if not integrator:
        return poles
    others = np.arange(poles.shape[1]) != np.abs(poles - 1).argmin(axis=1)[:, None]
    return poles[others].reshape(len(poles), -1)
