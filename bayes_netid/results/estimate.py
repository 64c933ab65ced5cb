"""What both kinds of result can do."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from bayes_netid import compat
from bayes_netid.core import transfer
from bayes_netid.core.arrays import Array
from bayes_netid.core.threads import single_threaded
from bayes_netid.core.transfer import Transfers
from bayes_netid.data.record import Data, Record, Time, is_several
from bayes_netid.equation import Equation
from bayes_netid.errors import check_choice, check_count, check_probability, require, warn
from bayes_netid.parameters import Parameters
from bayes_netid.results import report, storage
from bayes_netid.results.dimensions import pooled
from bayes_netid.results.replay import Replay, as_series
from bayes_netid.results.report import Facts, Summary
from bayes_netid.results.validation import Validation, validate

if TYPE_CHECKING:
    import control

_VALIDATION_DRAWS = 200
_INTEGRATOR = 0.3  # time constants in the record


@dataclass(frozen=True, eq=False, repr=False)
class Estimate(ABC):
    """A fitted model with its uncertainty: an `EmpiricalBayes` or a `Posterior`.

    Responses are those of the module from ``input``, the target by default. Frequencies ``omega``
    are in radians per unit of time, and by default run up to the Nyquist frequency. Bands are
    pointwise and equal-tailed.

    Attributes
    ----------
    parameters
        The point estimate of η.
    filters : (n_filters, length)
        The posterior means of the non-parametric filters M, in the order of `Parameters`.
    notes
        The warnings that came with the fit.
    """

    _equation: Equation
    parameters: Parameters
    filters: Array
    notes: tuple[str, ...]
    _grounds: tuple[str, ...]  # of what the data chose

    @property
    def structure(self) -> dict[str, Any]:
        """``nb``, ``nf``, each input's ``delay`` and the ``kernel``, as `MISO` takes them."""
        return self._equation.structure.keywords

    @property
    def theta(self) -> Array:
        """θ = (b1..b_nb, f1..f_nf), where b1 multiplies q^−delay."""
        return self.parameters.theta.copy()

    @property
    def noise_variance(self) -> float:
        """σ̄², the variance of the one-step prediction error."""
        return self.parameters.noise_variance

    @property
    def dt(self) -> float:
        """The sampling interval."""
        return self._equation.dt

    @property
    def n_samples(self) -> int:
        """The number of samples that were used."""
        return self._equation.problem.n_samples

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
        return float((np.abs(poles) < 1).all(axis=1).mean())

    @cached_property
    def idata(self) -> Any:
        """The draws as ArviZ data."""
        return compat.make_idata(self._groups)

    def interval(self, prob: float = 0.9) -> Array:
        """Return an interval (n_θ, 2) for each entry of θ."""
        return self._intervals(check_probability(prob))[:-1]

    def table(self, prob: float = 0.9) -> pd.DataFrame:
        """Return the ``estimate``, ``sd``, ``lower`` and ``upper`` limit of θ and σ̄²."""
        lower, upper = self._intervals(check_probability(prob)).T
        estimate = np.append(self.theta, self.noise_variance)
        names = pd.Index(
            [*self._equation.structure.coefficients, "noise_variance"], name="parameter"
        )
        columns = {"estimate": estimate, "sd": self._spreads(), "lower": lower, "upper": upper}
        return pd.DataFrame(columns, names)

    def summary(self, prob: float = 0.9) -> Summary:
        """Return the model, the target's polynomials, poles and gain, and a table, as text."""
        structure = self._equation.structure
        model = report.describe(self._equation)
        facts = [*model.facts, *report.labelled_once("chosen", self._grounds), *self._facts()]
        if structure.target is not None:
            target = self._module(None)
            stable = "stable" if (np.abs(self.poles) < 1).all() else "unstable"
            stable += ", but too near an integrator to tell" * self._integrates(structure.target)
            facts += [
                ("B(q)", report.polynomial(target.numerators[0], target.delay)),
                ("F(q)", report.polynomial(target.denominators[0], 0)),
                ("poles", f"{report.root_list(self.poles) or 'none'}: {stable}"),
                ("zeros", report.root_list(self.zeros) or "none"),
                ("static gain", self._gain_with_band(structure.target, prob)),
            ]
        else:
            gains = [f"{name}: {self._gain_with_band(name, prob)}" for name in structure.inputs]
            facts += report.labelled_once("static gain", gains)
        if structure.filters[1:] and (radius := self._replay.free_run.radii[-1]) >= 1:
            names = ", ".join(map(str, structure.filters[1:]))
            pole = f"a pole of modulus {radius:.4g}"
            facts.append(("unstable", f"the non-parametric modules ({names}) share {pole}"))
        limits = {"lower": f"{50 - 50 * prob:.4g}%", "upper": f"{50 + 50 * prob:.4g}%"}
        table = self.table(prob).rename(columns=limits)
        return Summary.of(replace(model, facts=facts, table=table, notes=self.notes))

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
        estimate = self.impulse_response(n, input)
        return _band(estimate, self._module_draws(input).impulse(n), prob, self._times(n))

    def step_band(self, n: int, input: str | None = None, *, prob: float = 0.9) -> pd.DataFrame:
        """Return the step response's ``estimate``, ``lower`` and ``upper`` limit by time."""
        estimate = self.step_response(n, input)
        return _band(estimate, self._module_draws(input).respond(np.ones(n)), prob, self._times(n))

    def frequency_band(
        self, omega: ArrayLike | None = None, input: str | None = None, *, prob: float = 0.9
    ) -> pd.DataFrame:
        """Return bands by frequency, in the column groups ``gain`` and ``phase`` (degrees)."""
        index = pd.Index(self._frequencies(omega), name="omega")
        estimate = self._module(input).at(index.to_numpy() * self.dt)[0]
        draws = self._module_draws(input).at(index.to_numpy() * self.dt)
        phase = np.unwrap(np.angle(estimate))
        phases = phase + np.angle(draws * estimate.conj())
        gain = _band(np.abs(estimate), np.abs(draws), prob, index)
        return pd.concat(
            {"gain": gain, "phase": np.degrees(_band(phase, phases, prob, index))}, axis=1
        )

    def noise_spectrum(self, omega: ArrayLike | None = None, *, prob: float = 0.9) -> pd.DataFrame:
        """Return a band for σ² |H|² by frequency; its mean over frequency is the noise variance."""
        index = pd.Index(self._frequencies(omega), name="omega")
        thetas, filters, variances = self._draws()

        def power(thetas: Array, filters: Array) -> Array:
            noise = transfer.noise_filter(self._equation.problem, thetas, filters)
            return np.abs(noise.at(index.to_numpy() * self.dt)) ** 2

        estimate = self.noise_variance * power(self.theta[None], self.filters[None])[0]
        return _band(estimate, variances[:, None] * power(thetas, filters), prob, index)

    def derived(self, input: str | None = None) -> xr.Dataset:
        """Return draws of ``static_gain``, ``peak_gain`` and a target's ``poles``, ``zeros``."""
        module, draws = self._module_draws(input), self._groups["posterior"]
        values = {"static_gain": module.static_gain(), "peak_gain": module.peak_gain()}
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
        """Return bands for the static and the peak gain, and for the target's roots' moduli."""

        def figures(module: Transfers) -> pd.DataFrame:
            columns = {"static gain": module.static_gain(), "peak gain": module.peak_gain()}
            if self._input(input) == self._equation.structure.target:
                for kind, roots in (("pole", module.poles()), ("zero", module.zeros())):
                    columns |= {f"|{kind} {k}|": np.abs(r) for k, r in enumerate(roots.T, 1)}
            return pd.DataFrame(columns)

        point, draws = figures(self._module(input)), figures(self._module_draws(input))
        return _band(point.to_numpy()[0], draws.to_numpy(), prob, point.columns)

    def predict(self, data: Data | None = None, *, time: Time = True) -> Any:
        """Predict each output sample one step ahead, from the measured past of every signal.

        This looks good for any model of a smooth signal; `simulate` is the harder test.

        Returns
        -------
        Series, or a list of them for a list of experiments
            On the rows of ``data``, the fitted record by default. NaN where a signal is missing.
        """
        record = self._replay.read(data, time)
        return self._per_table(data, record, self._replay.predict(record))

    def simulate(self, data: Data | None = None, *, time: Time = True, initial: int = 0) -> Any:
        """Run the model freely on the inputs, around the fitted operating point.

        Parameters
        ----------
        initial
            How many of the first measured outputs give the initial state, at the start and after
            each gap in the inputs. With none, the run never sees the output in ``data``. It then
            starts as the fitted record did, if the inputs repeat or continue that, and otherwise
            in equilibrium.

        Returns
        -------
        As `predict` does.
        """
        if check_count("initial", initial, 0) and not self._equation.structure.transient:
            raise ValueError("initial has no use: with transient=False the model starts at rest.")
        record = self._replay.read(data, time, with_output=initial > 0)
        if (name := self._replay.divergent_input(record)) is not None:
            warn(f"The module from {name!r} is unstable, so the free run diverges. Use predict.")
        with np.errstate(over="ignore", invalid="ignore"):
            return self._per_table(data, record, self._replay.simulate(record, initial))

    def validate(
        self, data: Data | None = None, *, lags: int = 20, level: float = 0.05, time: Time = True
    ) -> Validation:
        """Test the residuals on ``data``, the fitted record by default.

        Parameters
        ----------
        lags
            How far back the correlations are tested.
        level
            How often a correct model may fail.
        """
        if not 0 < level < 1:
            raise ValueError(f"level must lie between 0 and 1, such as 0.05, not {level!r}.")
        thetas, filters, _ = self._draws()
        chosen = range(0, len(thetas), max(len(thetas) // _VALIDATION_DRAWS, 1))
        draws = [replace(self._replay, theta=thetas[k], filters=filters[k]) for k in chosen]
        record = self._replay.read(data, time)
        with single_threaded():
            return validate(self._replay, draws, record, check_count("lags", lags, 1), level)

    def to_control(self, input: str | None = None) -> control.TransferFunction:
        """Return a module as a python-control transfer function, with its delay and ``dt``.

        python-control's impulse has area one, so its response is `impulse_response` over ``dt``.
        """
        module = self._module(input)
        numerator = np.pad(module.numerators[0], (module.delay, 0))
        polynomials = [np.trim_zeros(p, "b") for p in (numerator, module.denominators[0])]
        order = max(map(len, polynomials))
        in_z = [np.pad(p, (0, order - len(p))) for p in polynomials]
        # python-control reserves the dot in signal names.
        names = (self._input(input), self._equation.structure.output)
        source, sink = (str(name).replace(".", "_") for name in names)
        return require("control", "control").tf(*in_z, self.dt, inputs=source, outputs=sink)

    def save(self, path: str | PathLike[str]) -> None:
        """Write one netCDF file, with the data, that `load` and ArviZ both open."""
        # The user may have added groups to idata.
        groups = compat.groups_of(self.idata) if "idata" in vars(self) else self._groups
        common = storage.Common(
            self._equation, self.parameters, self.filters, self.notes, self._grounds
        )
        storage.write(path, storage.Saved(common, *self._extras(), groups))

    @property
    @abstractmethod
    def _groups(self) -> dict[str, xr.Dataset]:
        """The groups of `idata`."""

    @abstractmethod
    def _intervals(self, prob: float) -> Array:
        """Return the limits (n_θ + 1, 2) of θ and σ̄²."""

    @abstractmethod
    def _spreads(self) -> Array:
        """Return the standard deviations of θ and σ̄²."""

    @abstractmethod
    def _facts(self) -> Facts:
        """Say how the estimate was made."""

    @abstractmethod
    def _extras(self) -> tuple[str, dict[str, Any]]:
        """Return the name of this kind of result in a file, and what else it needs there."""

    @cached_property
    def _replay(self) -> Replay:
        return Replay(self._equation, self.theta, self.filters, self.noise_variance)

    def _draws(self) -> tuple[Array, Array, Array]:
        draws = self._groups["posterior"]
        return (
            pooled(draws, "theta"),
            pooled(draws, "impulse_response"),
            pooled(draws, "noise_variance"),
        )

    def _module(self, input: str | None) -> Transfers:
        return self._modules(self.theta[None], self.filters[None], input)

    def _module_draws(self, input: str | None) -> Transfers:
        return self._modules(*self._draws()[:2], input)

    def _modules(self, thetas: Array, filters: Array, input: str | None) -> Transfers:
        k = self._equation.structure.inputs.index(self._input(input))
        return transfer.module(self._equation.problem, thetas, filters, k)

    def _integrates(self, input: str) -> bool:
        """Whether a pole is so near one that its mode hardly changes over the record."""
        poles = self._replay.free_run.poles[self._equation.structure.inputs.index(input)]
        return bool((np.abs(poles - 1) * self._equation.problem.longest < _INTEGRATOR).any())

    def _gain_with_band(self, input: str, prob: float) -> str:
        draws, gain = self._module_draws(input), report.number(self.static_gain(input))
        low, high = quantiles(draws.denominators.sum(axis=1)[:, None], prob)[0]
        if low <= 0 <= high or self._integrates(input):
            return f"{gain}, but unbounded: the module may hold an integrator"
        low, high = map(report.number, quantiles(draws.static_gain()[:, None], prob)[0])
        return f"{gain}, {prob:.0%} band {low} to {high}"

    def _input(self, input: str | None) -> str:
        structure = self._equation.structure
        if input is None and (structure.target is not None or len(structure.inputs) == 1):
            return structure.inputs[0]
        check_choice("input", input, structure.inputs)
        return structure.inputs[structure.inputs.index(input)]

    def _target(self) -> str:
        if self._equation.structure.target is None:
            raise ValueError("Only a parametric target has poles and zeros, and this fit has none.")
        return self._equation.structure.target

    def _frequencies(self, omega: ArrayLike | None) -> Array:
        if omega is None:
            lowest = min(max(1 / self._equation.problem.longest, 1e-3), 1e-2)
            return np.geomspace(lowest, 1, 300) * np.pi / self.dt
        grid = np.array(omega, float, ndmin=1)
        if grid.ndim != 1 or not np.isfinite(grid).all():
            raise ValueError("omega must be a sequence of finite frequencies.")
        return grid

    def _times(self, n: int) -> pd.Index:
        return pd.Index(np.arange(n) * self.dt, name="time")

    def _per_table(self, data: Data | None, record: Record, runs: list[Array]) -> Any:
        series = as_series(record, runs, self._equation.structure.output)
        return series if is_several(data) or len(series) > 1 else series[0]

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def quantiles(draws: Array, prob: float) -> Array:
    """Return the equal-tailed limits (n, 2) of the columns of ``draws``."""
    tail = (1 - check_probability(prob)) / 2
    return np.quantile(draws, [tail, 1 - tail], axis=0).T


def _band(estimate: Array, draws: Array, prob: float, index: pd.Index) -> pd.DataFrame:
    lower, upper = quantiles(draws, prob).T
    return pd.DataFrame({"estimate": estimate, "lower": lower, "upper": upper}, index)
