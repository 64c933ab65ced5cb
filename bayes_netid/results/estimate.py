"""The results that a user receives: `EmpiricalBayes` and `Posterior`.

Each holds a `FittedEquation`, and its methods only call the functions on that record. The rest of
the package gets the record from `fitted_of`.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from bayes_netid.core.arrays import Array
from bayes_netid.data.record import Time
from bayes_netid.data.tables import Data
from bayes_netid.model.parameters import Parameters
from bayes_netid.results import curves, export, responses, saving
from bayes_netid.results.dimensions import on_times
from bayes_netid.results.empirical_bayes import Laplace, draw_groups
from bayes_netid.results.fitted import FittedEquation, estimated_module, input_name, target_name
from bayes_netid.results.loop import Loop, margins
from bayes_netid.results.new_data import runs
from bayes_netid.results.new_data.replay import Signals
from bayes_netid.results.new_data.validation import Validation
from bayes_netid.results.posterior import Chains
from bayes_netid.results.storage import files
from bayes_netid.results.summary import parameter_table, summarize
from bayes_netid.results.wording import outliers
from bayes_netid.results.wording.report import Summary
from bayes_netid.support import compat
from bayes_netid.support.errors import check_flag, check_probability

if TYPE_CHECKING:
    import control


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """A fitted model with its uncertainty: an `EmpiricalBayes` or a `Posterior`.

    Responses are those of the module from ``input``, the target by default. Frequencies ``omega``
    are in radians per unit of time, and by default run up to the Nyquist frequency. Bands are
    pointwise and equal-tailed.

    In the methods that take data, ``time`` is that of `MISO`. If it is left out, what was stated
    for the fit holds. If the model had expressions in ``to_pymc(signals=...)``, new data need their
    values in ``signals`` too: for each name, one for each row, or draws of those on the leading
    axes.
    """

    #: The point estimate of η.
    parameters: Parameters
    #: The posterior means (n_filters, length) of the non-parametric filters M.
    filters: Array
    #: The warnings that came with the fit.
    notes: tuple[str, ...]
    _record: FittedEquation = field(kw_only=True)
    #: The input that is meant if none is named. A plant sets it for its non-parametric modules.
    _default_input: str | None = field(default=None, kw_only=True)

    @cached_property
    def _fitted(self) -> FittedEquation:
        """The record, with any fields that ``dataclasses.replace`` has changed in this result."""
        return _updated(
            self._record, parameters=self.parameters, filters=self.filters, notes=self.notes
        )

    # The estimate

    @property
    def structure(self) -> dict[str, Any]:
        """The keywords with which `MISO` states this very model.

        They are the target's form, each input's ``delay`` and the ``kernel``. Whatever else differs
        from the defaults is in ``settings``, so that a call can still give any of it directly.
        """
        equation = self._fitted.equation
        keywords = dict(equation.structure.keywords)
        settings = equation.structure.settings(equation.problem.length)
        if settings:
            keywords["settings"] = settings
        return keywords

    @property
    def theta(self) -> Array:
        """θ = (b1..b_nb, f1..f_nf), where b1 multiplies q^−delay; or that of a `Process`."""
        return self.parameters.theta.copy()

    @property
    def noise_variance(self) -> float:
        """σ̄², the variance of the one-step prediction error."""
        return self.parameters.noise_variance

    @property
    def dt(self) -> float:
        """The sampling interval."""
        return self._fitted.equation.dt

    @property
    def n_samples(self) -> int:
        """The number of samples that were used."""
        return self._fitted.equation.problem.n_samples

    @property
    def outliers(self) -> pd.DataFrame:
        """A row for each faulty sample that was found.

        It has the ``signal``, the ``experiment``, the ``row`` there and its ``label``, the
        ``value``, the ``kind`` (spike, code, frozen or clipped), and whether it was ``removed``.
        """
        return outliers.table(self._fitted.equation)

    def interval(self, prob: float = 0.9) -> Array:
        """Return an interval (n_θ, 2) for each entry of θ."""
        return self._fitted.inference.intervals(check_probability(prob))[:-1]  # the last is σ̄²'s

    def table(self, prob: float = 0.9) -> pd.DataFrame:
        """Return the ``estimate``, ``sd``, ``lower`` and ``upper`` limit of θ and σ̄²."""
        return parameter_table(self._fitted, prob)

    def summary(self, prob: float = 0.9) -> Summary:
        """Return the model, the target's polynomials, poles and gain, and a table, as text."""
        return summarize(self._fitted, prob)

    # The modules

    @property
    def poles(self) -> np.ndarray:
        """The roots of F, slowest first."""
        return estimated_module(self._fitted, target_name(self._fitted.equation)).poles()[0]

    @property
    def zeros(self) -> np.ndarray:
        """The roots of B."""
        return estimated_module(self._fitted, target_name(self._fitted.equation)).zeros()[0]

    @property
    def probability_stable(self) -> float:
        """The probability that all of the target's poles lie inside the unit circle."""
        return responses.probability_stable(self._fitted)

    def static_gain(self, input: str | None = None) -> float:
        """Return the gain at frequency zero."""
        return responses.static_gain(self._fitted, input_of(self, input))

    def impulse_response(self, n: int, input: str | None = None) -> Array:
        """Return lags 0..n−1 of the response to a unit pulse, not scaled by ``dt``."""
        return responses.impulse_response(self._fitted, input_of(self, input), n)

    def step_response(self, n: int, input: str | None = None) -> Array:
        """Return samples 0..n−1 of the response to a unit step."""
        return responses.step_response(self._fitted, input_of(self, input), n)

    def frequency_response(
        self, omega: ArrayLike | None = None, input: str | None = None
    ) -> xr.DataArray:
        """Return the complex response G(exp(iω dt)), labelled by ``omega``."""
        return responses.frequency_response(self._fitted, input_of(self, input), omega)

    def impulse_band(self, n: int, input: str | None = None, *, prob: float = 0.9) -> pd.DataFrame:
        """Return the impulse response's ``estimate``, ``lower`` and ``upper`` limit by time."""
        return responses.impulse_band(self._fitted, input_of(self, input), n, prob)

    def step_band(self, n: int, input: str | None = None, *, prob: float = 0.9) -> pd.DataFrame:
        """Return the step response's ``estimate``, ``lower`` and ``upper`` limit by time."""
        return responses.step_band(self._fitted, input_of(self, input), n, prob)

    def frequency_band(
        self, omega: ArrayLike | None = None, input: str | None = None, *, prob: float = 0.9
    ) -> pd.DataFrame:
        """Return bands by frequency, in the column groups ``gain`` and ``phase`` (degrees)."""
        return responses.frequency_band(self._fitted, input_of(self, input), omega, prob)

    def noise_spectrum(self, omega: ArrayLike | None = None, *, prob: float = 0.9) -> pd.DataFrame:
        """Return a band for the noise's power spectrum, whose mean is the noise's variance."""
        return responses.noise_spectrum(self._fitted, omega, prob)

    def derived(self, input: str | None = None) -> xr.Dataset:
        """Return draws of the `characteristics`, and of a target's ``poles`` and ``zeros``.

        Their names have underscores, as in ``static_gain``, ``rise_time`` and ``overshoot``.
        """
        return responses.derived(self._fitted, input_of(self, input))

    def characteristics(self, input: str | None = None, *, prob: float = 0.9) -> pd.DataFrame:
        """Return a module's figures with their bands, in the data's units.

        They are the static and the peak gain; the moduli of a target's roots; its time constants,
        or natural frequency and damping; the dead time; the time from the step to 63% (``response
        time``), from 10% to 90% (``rise time``) and to within 2% for good (``settling time``); the
        overshoot; and the bandwidth, 3 dB below the static gain. A figure that the module does not
        have, as when it is unstable, is infinite. The roots, their modes and the dead time are
        those of the chosen orders.
        """
        return responses.characteristics(self._fitted, input_of(self, input), prob)

    def curve(
        self, input: str | None = None, values: ArrayLike | None = None, *, prob: float = 0.9
    ) -> pd.DataFrame:
        """Return an input's static curve: ``estimate``, ``lower`` and ``upper`` by its value.

        The curve is in the input's units, and meets the line of slope one at both ends of the
        fitted range. The module's static gain is therefore the plant's mean slope over that range.
        With ``offset=False`` the curve is shifted so that it passes through zero.

        Parameters
        ----------
        input
            By default the only input with a curve, or else the target.
        values
            Where to evaluate it; by default across the fitted range.
        """
        name = self._default_input if input is None else input
        return curves.curve_band(self._fitted, name, values, prob)

    # Runs on data

    def predict(
        self,
        data: Data | None = None,
        *,
        horizon: int = 1,
        time: Time | None = None,
        signals: Signals = None,
    ) -> Any:
        """Predict each output sample from the earlier outputs, with the inputs known.

        One step ahead, any model of a smooth signal looks good. A longer ``horizon`` is a harder
        test, and `simulate` the hardest, but that cannot judge a plant that integrates.

        Parameters
        ----------
        horizon
            How many samples before each prediction the last known output lies. The first so many
            rows have no known output, and the next few have little to give the initial state.

        Returns
        -------
        Series, or a list of them for a list of experiments
            On the rows of ``data``, the fitted record by default. NaN where a signal is missing.
        """
        return runs.predict(self._fitted.replay, data, horizon, time, signals)

    def simulate(
        self,
        data: Data | None = None,
        *,
        time: Time | None = None,
        initial: int = 0,
        signals: Signals = None,
    ) -> Any:
        """Run the model freely on the inputs, around the fitted operating point.

        The fitted trend and cycles are added by the record's clock, or by the numbers of its rows.
        Beyond the fitted record a ramp or a warm-up goes on. A random walk stays where it ended.

        Parameters
        ----------
        initial
            How many of the first measured outputs give the initial state, at the start and after
            each gap in the inputs. With none, the run starts as the fitted record did if the data
            repeat, continue or vary that, and otherwise in equilibrium. An output in ``data`` then
            serves only to recognize the fitted record.

        Returns
        -------
        As `predict` does.
        """
        return runs.simulate(self._fitted.replay, data, time, initial, signals)

    def forecast(
        self,
        data: Data,
        horizon: int,
        *,
        prob: float = 0.9,
        time: Time | None = None,
        signals: Signals = None,
    ) -> pd.DataFrame:
        """Forecast the output from its measured past and from given future inputs.

        The band holds the noise and the model's uncertainty. The inputs are taken as they are
        given: if feedback will make them follow the noise, it is wider than it need be.

        Parameters
        ----------
        data
            The measured rows, followed by rows with the future inputs and an empty output. If
            fewer than ``horizon`` are empty, the last ``horizon`` rows are forecast, and their
            outputs are not looked at.
        horizon
            The number of samples to forecast.
        signals
            The values of any expressions on the rows of ``data``. Give one set for each of the
            posterior's draws, in their order, and the band holds their uncertainty too.

        Returns
        -------
        DataFrame
            The ``estimate``, ``lower`` and ``upper`` limit, on those rows of ``data``.
        """
        return runs.forecast(self._fitted, data, horizon, prob, time, signals)

    def validate(
        self,
        data: Data | None = None,
        *,
        lags: int = 20,
        level: float = 0.05,
        horizon: int | None = None,
        time: Time | None = None,
        signals: Signals = None,
    ) -> Validation:
        """Test the residuals on ``data``, the fitted record by default.

        Parameters
        ----------
        lags
            How far back the correlations are tested.
        level
            How often a correct model may fail.
        horizon
            Also score predictions so many samples ahead. That is done in any case where a module
            integrates or is unstable: by default ``lags`` ahead, or less far if the noise alone
            would then exceed half of the output's spread.
        """
        fit = self._fitted
        return runs.validate(fit, fit.replay, data, lags, level, horizon, time, signals)

    def components(self, *, prob: float = 0.9) -> Any:
        """Return the trend and the cycles that were found in the output, with their bands.

        Returns
        -------
        DataFrame, or a list of them for several experiments
            On the rows of the fitted record, with a group of columns for the ``"trend"`` and for
            the ``"cycle"``: ``estimate``, ``lower`` and ``upper``. Several cycles have their
            periods in their names. They are in the output's units, and about zero.
        """
        return runs.components(self._fitted, prob)

    # Other tools, and files

    def to_control(
        self,
        input: str | None = None,
        *,
        continuous: bool = False,
        pade: int | None = None,
        time_unit: str | None = None,
        operating_point: float | Mapping[str, float] | None = None,
        noise: bool = False,
    ) -> Any:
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
            With ``noise``, it may map several inputs to their levels.
        noise
            Return instead the whole equation as a state-space system in innovations form. Its
            inputs are the equation's, with the target first, then any excitation, and last the
            innovation, whose variance is `noise_variance`. So the last column of B is the Kalman
            gain. The signals are departures from the operating point, and any trend is left out.

        Raises
        ------
        ValueError
            If no continuous-time system has these samples.
        """
        fit = self._fitted
        if check_flag("noise", noise):
            export.check_beside_noise(input=input, continuous=continuous, pade=pade)
            levels = curves.curve_levels(fit.equation, operating_point)
            return export.with_noise(fit, levels, time_unit)
        if isinstance(operating_point, Mapping):
            raise TypeError("The operating point of one module is a number: its input's level.")
        name = input_of(self, input)
        return export.to_control(fit, name, continuous, pade, time_unit, operating_point)

    def draw_plants(
        self,
        n: int = 100,
        input: str | None = None,
        *,
        time_unit: str | None = None,
        operating_point: float | None = None,
    ) -> list[control.TransferFunction]:
        """Return ``n`` draws of a module, each as `to_control` gives the estimate.

        They are spread evenly over the draws that give the bands, and are the same at every call.
        """
        name = input_of(self, input)
        return export.draw_plants(self._fitted, name, n, time_unit, operating_point)

    def margins(
        self,
        controller: Any,
        input: str | None = None,
        *,
        prob: float = 0.9,
        time_unit: str | None = None,
        operating_point: float | None = None,
    ) -> pd.DataFrame:
        """Return the margins of the loop u = −C y around a module, with their intervals.

        Parameters
        ----------
        controller
            C, as a python-control system or a plain gain. A discrete one must have the model's
            sampling interval. A continuous one acts on the plant without a hold, and the dead time
            stays exact.
        time_unit, operating_point
            As for `to_control`. The controller and the crossover are in that unit of time.

        Returns
        -------
        DataFrame
            The ``estimate``, ``lower`` and ``upper`` limit of the ``gain_margin`` (a factor), the
            ``phase_margin`` (degrees), the ``crossover`` frequency at which the gain is one, and
            the ``peak_sensitivity``. They are defined as in python-control, and mean little unless
            the loop is stable. The row ``probability_stable`` has that probability in each column.
        """
        name = input_of(self, input)
        loop = Loop.checked(self._fitted, name, controller, time_unit, operating_point)
        return margins(loop, check_probability(prob))

    @cached_property
    def idata(self) -> Any:
        """The draws as ArviZ data, in the PyMC model's dimensions. See also `to_arviz`."""
        return compat.make_idata(self._fitted.inference.groups, self._fitted.attrs)

    def to_arviz(self) -> Any:
        """Return a copy of `idata` whose outputs lie along ``time``, the record's own.

        ArviZ's predictive checks need that: they keep the name ``sample`` for themselves. Dates are
        in UTC.
        """
        return self._along_time(compat.groups_of(self.idata))

    def save(self, path: str | PathLike[str]) -> None:
        """Write one netCDF file, with the data, that `load` and ArviZ both open."""
        files.write(path, file_content(self))

    def _along_time(self, groups: dict[str, xr.Dataset]) -> Any:
        """Return a copy of these groups as ArviZ data, with ``time`` in the place of ``sample``."""
        equation = self._fitted.equation
        timed = {name: on_times(equation, group).copy(deep=True) for name, group in groups.items()}
        return compat.make_idata(timed, self.idata.attrs)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


@dataclass(frozen=True, eq=False, repr=False)
class EmpiricalBayes(Estimate):
    """The result of `MISO.fit`: the most probable parameters, and their uncertainty.

    The parameters maximize the marginal likelihood, or evidence, and a Laplace approximation around
    them gives the intervals.

    The draws in `idata` are independent ones from that approximation, and are marked as such.

    Attributes
    ----------
    parameters
        The estimates of all the parameters, as `Parameters`.
    filters
        The non-parametric weights of the one-step predictor, with a row for each signal.
    notes
        The warnings that came with the fit.
    log_evidence
        The logarithm of the marginal likelihood at `parameters`.
    converged
        Whether the method's stopping rule was met.
    method
        ``"auto"`` or ``"em"``.
    """

    log_evidence: float
    converged: bool
    method: str

    @cached_property
    def _fitted(self) -> FittedEquation:
        """The record, with what ``dataclasses.replace`` has changed, in its `Laplace` too."""
        fit = super()._fitted
        laplace = cast(Laplace, fit.inference)
        laplace = _updated(
            laplace,
            errors=_updated(laplace.errors, parameters=self.parameters),
            log_evidence=self.log_evidence,
            converged=self.converged,
            method=self.method,
        )
        return _updated(fit, inference=laplace)

    @property
    def _laplace(self) -> Laplace:
        return cast(Laplace, self._fitted.inference)

    @cached_property
    def history(self) -> pd.DataFrame:
        """The ``stage`` (start, em or quasi-newton), log evidence, θ and σ̄² of each iterate."""
        return pd.DataFrame(self._laplace.history).rename_axis("iteration")

    @property
    def covariance(self) -> Array:
        """The covariance (n_θ, n_θ) of θ."""
        return self._laplace.errors.covariance[:-1, :-1].copy()  # the last is of log σ̄²

    def to_arviz(self, like: Estimate | None = None) -> Any:
        """Return the draws for ArviZ, with the outputs along the record's own ``time``.

        Parameters
        ----------
        like
            Another result, whose numbers of chains and draws these draws then have. ArviZ needs
            that to plot the two together.
        """
        if like is None:
            return super().to_arviz()
        if not isinstance(like, Estimate):
            raise TypeError(f"like must be a result, not {type(like).__name__}.")
        sizes = fitted_of(like).posterior.sizes
        return self._along_time(draw_groups(self._laplace, sizes["chain"], sizes["draw"]))


@dataclass(frozen=True, eq=False, repr=False)
class Posterior(Estimate):
    """The result of `MISO.sample`: draws from the full posterior.

    `theta`, `noise_variance`, `filters` and any curves are posterior means, and the point responses
    are those of the model that they make. The hyperparameters in `parameters` are medians.
    """

    @property
    def divergences(self) -> int:
        """The number of draws that ended in a divergence."""
        return cast(Chains, self._fitted.inference).divergences

    def table(self, prob: float = 0.9) -> pd.DataFrame:
        """Return the columns of `EmpiricalBayes.table`, with ``r_hat`` and the bulk ``ess``."""
        return parameter_table(self._fitted, prob)


def fitted_of(result: Estimate) -> FittedEquation:
    """Return the `FittedEquation` inside a result, on which the package's functions work."""
    return result._fitted


def as_result(fit: FittedEquation, default_input: str | None = None) -> EmpiricalBayes | Posterior:
    """Return the result that the user receives for a record. Several may share one record."""
    if fit.is_sampled:
        return as_posterior(fit, default_input)
    return as_empirical_bayes(fit, default_input)


def as_posterior(fit: FittedEquation, default_input: str | None = None) -> Posterior:
    """Return the result for a record that holds Markov chains."""
    return Posterior(
        fit.parameters, fit.filters, fit.notes, _record=fit, _default_input=default_input
    )


def as_empirical_bayes(fit: FittedEquation, default_input: str | None = None) -> EmpiricalBayes:
    """Return the result for a record that holds a Laplace approximation."""
    laplace = cast(Laplace, fit.inference)
    return EmpiricalBayes(
        parameters=fit.parameters,
        filters=fit.filters,
        notes=fit.notes,
        log_evidence=laplace.log_evidence,
        converged=laplace.converged,
        method=laplace.method,
        _record=fit,
        _default_input=default_input,
    )


def _updated(record: Any, **fields: Any) -> Any:
    """Return ``replace(record, **fields)``, or if none differs the record with its caches."""
    has_them = all(getattr(record, name) is value for name, value in fields.items())
    return record if has_them else replace(record, **fields)


def input_of(result: Estimate, input: str | None) -> str:
    """Check the name of an input. None gives the result's default, which is usually the target."""
    name = result._default_input if input is None else input
    return input_name(fitted_of(result).equation, name)


def file_content(result: Estimate, *, with_draws: bool = True) -> files.Saved:
    """Return what a result's file holds, including what the user has added to its ``idata``."""
    fit = fitted_of(result)
    if not with_draws:
        groups, attrs = {}, {}
    elif "idata" in vars(result):  # the cached property was read, so the user may have changed it
        groups, attrs = compat.groups_of(result.idata), result.idata.attrs
    else:
        groups, attrs = fit.inference.groups, fit.attrs
    return saving.to_saved(fit, result._default_input, groups, attrs)


def restored_result(saved: files.Saved) -> EmpiricalBayes | Posterior:
    """Return the result whose `file_content` this is."""
    return as_result(saving.from_saved(saved), saved.extras.get("input"))
