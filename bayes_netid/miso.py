"""One node's equation, as the user states it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal, TypeVar

import pandas as pd

from bayes_netid.checks.catalogue import examine
from bayes_netid.choice.hand_tests import may_have_rested
from bayes_netid.core.likelihood.evidence import TIGHT, Evidence
from bayes_netid.core.parts.modules import FIRST_LENGTH
from bayes_netid.core.threads import single_threaded
from bayes_netid.data.decimation import decimation_of
from bayes_netid.data.elapsed import Periods, checked_periods
from bayes_netid.data.record import Record, Time, same_rate
from bayes_netid.data.tables import Data
from bayes_netid.data.time.durations import Duration, is_duration
from bayes_netid.fitting import ranking
from bayes_netid.fitting.analysis import Analysis
from bayes_netid.fitting.bounded import bounded
from bayes_netid.fitting.default_search import DefaultSearch
from bayes_netid.fitting.ranking import Candidates
from bayes_netid.model.imputation import stated_equation
from bayes_netid.model.innovations import read_record
from bayes_netid.model.parameters import Parameters
from bayes_netid.model.process import Process
from bayes_netid.model.restating import merging_settings, with_settings
from bayes_netid.model.statement import checked_structure, is_papers_model, unstated_of
from bayes_netid.results.estimate import EmpiricalBayes, Posterior, as_empirical_bayes, as_posterior
from bayes_netid.results.wording import report
from bayes_netid.results.wording.outliers import fault_notes
from bayes_netid.support import progress
from bayes_netid.support.errors import warn

if TYPE_CHECKING:
    import pymc as pm


_Result = TypeVar("_Result", EmpiricalBayes, Posterior)


class MISO:
    """A linear model of one output that several inputs drive, with the data to fit it to.

    The output is the sum of each input's response and of coloured noise. The transfer function from
    one input, the target, is parametric: a ratio B/F of polynomials, or a `Process`. The other
    transfer functions and the noise need no orders, because they get Gaussian-process priors. Any
    of them may be unstable. What you state is honoured, and what you leave out of ``nb``, ``nf``,
    ``delay``, ``kernel`` and ``length`` is chosen from the data.

    Parameters
    ----------
    data
        A table of pandas, polars or Arrow, a mapping of arrays, an xarray Dataset, or a list of
        them with one for each experiment. NaN marks a missing sample, and words such as ON and OFF
        count as 1 and 0. The signals are copied.
    output, inputs
        The names of the output and of the signals that drive it.
    target
        The input whose module is wanted. Without one, every module is non-parametric. A single
        input needs no naming if ``nb``, ``nf``, ``process`` or ``integrator`` is given.
    nb, nf
        The number of coefficients in B, and in F after its leading one.
    excitation
        The name of a measured signal that adds straight to the output.
    delay
        Samples before an input acts: one number, or a mapping by name. If nb and nf are both given,
        a target that is left out here keeps delay 1.
    dt
        The sampling interval: a number, or a duration such as ``"5min"``, which counts in seconds.
        By default it comes from the data's time, or is 1.
    time
        The name of the time column. True looks for one, or at the index; False ignores both.
    length
        The number of lags in each non-parametric impulse response, or ``"auto"``.
    kernel
        ``"tc"``, the first-order stable spline; ``"dc"``, for responses that oscillate; or
        ``"ss"``, the second-order stable spline, for smooth ones.
    form
        ``"output-error"``, or the paper's ``"equation-error"``, whose θ is more biased.
    transient
        Whether the record may start mid-run. False says that every signal was zero before it or,
        with an offset and without ``at_rest``, at its mean.
    offset
        Whether each experiment sits on an unknown operating point.
    focus
        ``"prediction"`` gives the best one-step predictor, which may be unstable. ``"simulation"``
        gives the stable model whose free run is best on held-out parts of the record.
    process
        A continuous-time target, instead of ``nb`` and ``nf``. If it has a dead time, its ``delay``
        only says when an input sample is held: 1 for after its time, 0 for before, as an average.
    gain
        A known static gain, which is held exactly: the target's, or a mapping by input.
    integrator
        True if the target holds an exact integrator, and 2 if it holds two. ``nf`` counts them,
        and a `Process` does not.
    outliers
        What to do with spikes, a logger's codes, and frozen or clipped stretches: ``"warn"`` of
        them, ``"remove"`` them as if they were missing, or ``"keep"`` them without looking.
    gaps
        ``"auto"`` infers short holes, splits the record at long gaps, and allows a multirate
        output. ``"split"`` splits it wherever a sample is missing.
    sensor_noise
        The standard deviation of the white noise with which a signal was measured, by name.
    at_rest
        Whether the plant was in equilibrium when the record began, at the inputs' first values. If
        it is left out, the evidence decides for each experiment. A mapping gives the levels of
        inputs before the first row, for a step in that row.
    trend
        A slow disturbance that no input explains: ``"none"``, ``"linear"``, ``"warm-up"`` or
        ``"random-walk"``. If it is left out, the evidence decides.
    period
        The period of a disturbance that repeats, or several: in the unit of ``dt``, or as
        durations such as ``"1D"``. Its harmonics need no count.
    nonlinear
        The inputs that pass through a smooth static curve before their modules, as through a
        valve. The curve's prior shrinks it to a straight line. See the result's ``curve``.
    settings
        The rest of a model, as a result's ``structure`` holds it: a mapping of the keywords above,
        which those that are given directly override. It may also state the ``noise`` model, a
        ``shared_pole`` or ``module_poles``, and the ``innovations`` that a network adds to the
        inputs.
    """

    @merging_settings
    def __init__(
        self,
        data: Data,
        *,
        output: str,
        inputs: Sequence[str],
        target: str | None = None,
        nb: int | None = None,
        nf: int | None = None,
        excitation: str | None = None,
        delay: int | Mapping[str, int] | None = None,
        dt: float | Duration | None = None,
        time: Time = True,
        length: int | Literal["auto"] = "auto",
        kernel: str | None = None,
        form: str = "output-error",
        transient: bool = True,
        offset: bool = True,
        focus: Literal["prediction", "simulation"] = "prediction",
        process: Process | None = None,
        gain: float | Mapping[str, float] | None = None,
        integrator: int = False,
        outliers: Literal["warn", "remove", "keep"] = "warn",
        gaps: Literal["auto", "split"] = "auto",
        sensor_noise: Mapping[str, float] | None = None,
        at_rest: bool | Mapping[str, float] | None = None,
        trend: Literal["none", "linear", "warm-up", "random-walk"] | None = None,
        period: Periods = None,
        nonlinear: Sequence[str] | None = None,
        settings: Mapping[str, Any] | None = None,
    ) -> None:
        structure = checked_structure(
            output=output,
            inputs=inputs,
            target=target,
            nb=nb,
            nf=nf,
            delay=delay,
            excitation=excitation,
            kernel=kernel,
            form=form,
            transient=transient,
            offset=offset,
            at_rest=at_rest,
            trend=trend,
            process=process,
            gain=gain,
            integrator=integrator,
            outliers=outliers,
            gaps=gaps,
            sensor_noise=sensor_noise,
            nonlinear=nonlinear,
            focus=focus,
            length=length,
            dt=dt,
            time=time,
        )
        settings = settings or {}
        structure = with_settings(structure, settings)
        noise = settings.get("noise")
        unstated = unstated_of(structure, nb=nb, nf=nf, delay=delay, kernel=kernel, noise=noise)
        if is_papers_model(structure):
            structure = structure.with_sensors(gaps="split")
        record = read_record(structure, data, time)
        record = _with_stated_interval(record, structure.sensors.dt, is_duration(dt))
        periods = checked_periods(period, record)
        structure = structure.with_level(periods=periods).with_parametric(
            decimation=decimation_of(data)
        )
        structure.level.check_offset()
        with single_threaded():
            lags = structure.modules.length or FIRST_LENGTH
            stated = stated_equation(structure, record, lags, chooses_noise=unstated.noise)
        if unstated.rest and not may_have_rested(stated.problem):
            unstated = replace(unstated, rest=False)
        self._analysis = Analysis(DefaultSearch(stated, unstated))

    @property
    def dt(self) -> float:
        """The sampling interval."""
        return self._analysis.stated.dt

    @property
    def n_samples(self) -> int:
        """The number of samples that are used."""
        return self._analysis.stated.problem.n_samples

    @property
    def length(self) -> int:
        """The number of lags in each non-parametric response. Choosing it takes a fit."""
        analysis = self._analysis
        equation = analysis.equation if analysis.unstated.length else analysis.stated
        return equation.problem.length

    def log_evidence(self, parameters: Parameters) -> float:
        """Return the log marginal likelihood of these parameters, with all its constants.

        If no kernel was stated, parameters with a ``kernel_correlation`` are evaluated under the
        kernel ``"dc"``, and others under the chosen spline. Parameters without ``module_poles`` are
        evaluated for modules without poles. A shared pole or a parameter of the noise model that
        they leave out has its fitted value.
        """
        equation, point = self._analysis.located(parameters)
        with single_threaded():
            at = Evidence(equation.problem, TIGHT, slopes=False)(point)
        return at.value + equation.log_jacobian

    def fit(
        self,
        method: Literal["auto", "em"] = "auto",
        start: Mapping[str, float] | Parameters | None = None,
        max_iter: int | None = None,
        tol: float | None = None,
        *,
        priors: Mapping[str, Any] | None = None,
        bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
        progressbar: bool = True,
    ) -> EmpiricalBayes:
        """Estimate the model by empirical Bayes, which maximizes the marginal likelihood.

        Parameters
        ----------
        method
            ``"auto"`` tries several starts and follows EM with a quasi-Newton finish. ``"em"`` is
            the paper's Algorithm 1 alone, which tends to stop short of the optimum. What the model
            leaves out is chosen by the default search in either case.
        start
            Initial values of some parameters, by their names in the result's ``table`` and in the
            data's units, as in ``{"gain": 2}``. The rest come from the data. If the default search
            ends clearly higher, its optimum is returned. Whole `Parameters` without ``bounds`` are
            the only start, so their optimum may be a local one.
        max_iter
            The most iterations from one start: 200, or the paper's 50 for ``"em"``.
        tol
            When to stop. For ``"auto"``, the log evidence left to gain (0.01, or a hundredth of
            that past 40,000 samples); for ``"em"``, the relative change of η (the paper's 0.01).
        priors
            As for `to_pymc`. The fit then maximizes the evidence times these priors.
        bounds
            A pair (lower, upper) for some parameters, named as in ``start``, with None for an open
            end. The estimate and its intervals keep within them, and an estimate at its bound gets
            a warning.
        progressbar
            Whether to show progress after the first few seconds.

        Warns
        -----
        IdentificationWarning
            Once for each entry of the result's ``notes``.
        """
        # Whole `Parameters` take the place of the search's own starts. Any other start joins them.
        only_start = None
        if isinstance(start, Parameters) and not bounds:
            only_start = start
            start = None
        replaced_priors = None
        with progress.showing(f"Fitting {self._analysis.title}", progressbar):
            analysis = bounded(self._analysis, bounds, start)
            if priors is not None:
                from bayes_netid.bayes.penalized_fit import for_fit

                replaced_priors = for_fit(priors, analysis.equation)
            fit = analysis.fit(method, only_start, max_iter, tol, replaced_priors)
        return _with_warnings(as_empirical_bayes(fit))

    def sample(
        self,
        draws: int = 1000,
        *,
        chains: int = 4,
        seed: int | None = None,
        priors: Mapping[str, Any] | None = None,
        bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
        start: Mapping[str, float] | Parameters | None = None,
        tune: int = 120,
        cores: int | None = None,
        target_accept: float = 0.8,
        log_likelihood: bool = False,
        posterior_predictive: bool = False,
        progressbar: bool = True,
    ) -> Posterior:
        """Draw from the full posterior by `NUTS`, started at the EB fit.

        If 4000 draws or more fall short in R-hat or effective size, the sampler runs again, up to
        four times in all. The runs are joined and thinned to ``draws``, and the summary says so.

        Parameters
        ----------
        draws, tune
            Draws to keep, and draws to adapt on first, in each chain.
        chains, cores
            The number of chains, and how many run at once.
        seed
            Makes the run repeatable.
        priors, bounds, start
            As for `to_pymc`.
        target_accept
            Raise it towards 1 if there are divergences.
        log_likelihood, posterior_predictive
            Whether to add these one-step-ahead groups to ``idata``. The first brings ``log_prior``
            with it, for ArviZ's checks of prior sensitivity.
        progressbar
            Whether to show progress.

        Warns
        -----
        IdentificationWarning
            If R-hat exceeds 1.01, an effective sample size is below 400 or 0.5% of draws diverge.
        """
        from bayes_netid.bayes.sampling import Settings, sample_posterior

        extras = {"log_likelihood": log_likelihood, "posterior_predictive": posterior_predictive}
        groups = tuple(name for name, wanted in extras.items() if wanted)
        settings = Settings(draws, tune, chains, cores, target_accept, progressbar, groups)
        # The search and the checks' refits are slow, and keep their results. So they run here,
        # under the line of progress, before the sampler shows its own.
        with progress.showing(f"Fitting {self._analysis.title}", progressbar), single_threaded():
            analysis = bounded(self._analysis, bounds, start)
            examine(analysis.subject(analysis.optimum))
        fit = sample_posterior(analysis, priors, settings, seed)
        return _with_warnings(as_posterior(fit))

    def sample_prior(
        self,
        draws: int = 500,
        *,
        seed: int | None = None,
        priors: Mapping[str, Any] | None = None,
        bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    ) -> Any:
        """Return ArviZ data whose ``prior`` group holds parameters and the responses they give.

        Those are ``impulse_response`` for the filters and ``target_response`` for the target.
        """
        from bayes_netid.bayes.sampling import sample_prior

        return sample_prior(bounded(self._analysis, bounds, None), priors, draws, seed)

    def to_pymc(
        self,
        marginalize: bool = False,
        priors: Mapping[str, Any] | None = None,
        *,
        name: str | None = None,
        signals: Mapping[str, Any] | None = None,
        likelihood: Callable[..., Any] | None = None,
        time_dim: str = "sample",
        bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
        start: Mapping[str, float] | Parameters | None = None,
    ) -> pm.Model:
        """Return the equation as a PyMC model, to sample or to extend.

        Each signal is a ``pm.Data`` under its own name. The filters ``impulse_response`` have the
        prior `StableSpline`, and make the ``prediction``, which is the mean of ``output``. Sample
        the model with ``pm.sample(step=bn.NUTS())``.

        Parameters
        ----------
        marginalize
            Whether to integrate the filters out. That samples faster, and leaves the model
            without ``impulse_response``, ``prediction`` and ``output``.
        priors
            Replacements for the default priors, by variable name and in the data's units. Each is
            an unnamed distribution such as ``pm.Normal.dist(0, 2)``, a function of ``(name, dims)``
            that creates the variable, or a variable of the enclosing model. For ``"theta"`` it may
            be ``"stable"``, a broad prior under which the target is stable.
        name
            With one, the equation joins the model in whose context this is called, and its
            variables and dimensions are named ``name::theta`` and so on. Without one it is a model
            of its own.
        signals
            Differentiable expressions in the enclosing model's variables, by the name of the signal
            that each stands for: an input, or the output less a term of yours. They are in the
            data's units, with an entry for each row. What `MISO` leaves out is still chosen from
            the data's own columns, so these should hold a first guess.
        likelihood
            Replaces the normal distribution of ``output``. It is a function of ``(name, mu, sigma,
            *, observed, dims)`` that creates the observed variable. It needs ``marginalize=False``.
        time_dim
            The name of the output's dimension. ArviZ has a use of its own for the default, so give
            another, such as ``"time"``, if you want its functions on predictive draws.
        bounds
            As for `fit`. They truncate the priors: the default ones, or unnamed distributions.
        start
            Initial values as for `fit`. Samplers begin at the fit that they lead to, unless the
            default search ends clearly higher.

        Warns
        -----
        IdentificationWarning
            Where this model differs from that of `fit`: if the record is imputed, or if the noise
            is taken as white for a free run.
        """
        from bayes_netid.bayes.model import Options, build_model, enclosing_model
        from bayes_netid.bayes.signals import checked_signals
        from bayes_netid.bayes.user_priors import with_bounds

        equation = self._analysis.equation
        analysis = bounded(self._analysis, bounds, start)
        priors = with_bounds(priors, analysis.bounds, equation)
        replaced = checked_signals(equation, signals, is_alone=name is None)
        options = Options(marginalize, priors, replaced, likelihood, time_dim)
        for note in [*fault_notes(equation), *self._analysis.pymc_notes]:
            warn(note)
        return build_model(enclosing_model(name), equation, analysis.optimum, options)

    def posterior(
        self, trace: Any, name: str | None = None, *, log_likelihood: bool = False
    ) -> Posterior:
        """Turn a trace of the model of `to_pymc` into a `Posterior`.

        Where the filters were integrated out, they are drawn here, each with that draw of any
        ``signals``. A variable that ``pm.do`` fixed has that value in every draw. The trace is not
        changed.

        Parameters
        ----------
        trace
            What ``pm.sample`` returned.
        name
            The equation's name in the model, if it has one.
        log_likelihood
            Whether to add each sample's one-step-ahead log density to ``idata``, for ``az.loo``
            and ``az.compare``. It is that of your own ``likelihood``, if the model had one.

        Warns
        -----
        IdentificationWarning
            As `sample` does, and if any other variable in the trace has not converged.
        """
        from bayes_netid.bayes.trace import from_trace

        with single_threaded():
            fit = from_trace(self._analysis, trace, name, log_likelihood=log_likelihood)
        return _with_warnings(as_posterior(fit))

    def rank(
        self,
        *,
        nb: Candidates = None,
        nf: Candidates = None,
        delay: Candidates | Mapping[str, Candidates] = None,
        kernel: str | Iterable[str] | None = None,
        process: Process | Iterable[Process] | None = None,
        progressbar: bool = True,
    ) -> pd.DataFrame:
        """Fit every combination of these choices and rank them.

        What is left out here stays as it was stated, or as the data chose it. The score is the log
        evidence less (log N)/2 for each free entry of θ, which approximates integrating θ out.
        No score can tell a plant that acts at lag 0 from a controller that does.

        Under the simulation focus each candidate is fitted as `fit` would fit it, and they are
        ranked by ``simulation_fit``. Their noise models may then differ, so a column ``noise`` says
        which each has, and ``probability`` is NaN.

        Parameters
        ----------
        nb, nf, kernel, process
            The candidates.
        delay
            The target's candidates, or a mapping of candidates by input. Without a target, plain
            candidates are for all inputs together.
        progressbar
            Whether to show progress after the first few seconds.

        Returns
        -------
        DataFrame
            A row for each candidate, best first. ``delay`` is the first input's, and another input
            whose delay varies has a column ``delay_NAME``. ``probability`` is the candidate's share
            among them. ``simulation_fit`` scores free runs on each quarter of the record, with
            that quarter left out of the fit; it is NaN if they diverge.
        """
        analysis = self._analysis
        for note in fault_notes(analysis.stated):
            warn(note)
        # Any mistake in the candidates is raised before the search begins.
        ranking.candidates(analysis.stated.structure, nb, nf, delay, kernel, process)
        with single_threaded(), progress.showing(f"Ranking {analysis.title}", progressbar):
            structures = ranking.candidates(
                ranking.base_of(analysis), nb, nf, delay, kernel, process
            )
            return ranking.ranked(analysis, structures)

    def __repr__(self) -> str:
        return str(report.describe(self._analysis.stated, self._analysis.unstated))

    def _repr_html_(self) -> str:
        return report.describe(self._analysis.stated, self._analysis.unstated).html()


def _with_stated_interval(record: Record, dt: float | None, is_in_seconds: bool) -> Record:
    """Return the record with a stated ``dt``, and warn if its own time says otherwise."""
    if dt is None:
        return record
    if record.dt and not same_rate(dt, record.dt):
        warn(f"dt={dt:g} is used, although the data's time steps by {record.dt:g}.")
    return replace(record, dt=dt, is_in_seconds=is_in_seconds)


def analysis_of(miso: MISO) -> Analysis:
    """Return the `Analysis` behind a `MISO`, which holds its equation and its search."""
    return miso._analysis


def add_flaws(miso: MISO, flaws: tuple[str, ...]) -> None:
    """Add warnings that each fit of this model will raise.

    A `Network` calls this with the reasons why its topology may bias or hide the target module.
    """
    miso._analysis = replace(miso._analysis, notes=flaws)


def _with_warnings(result: _Result) -> _Result:
    """Raise a warning for each of a result's notes, and return the result."""
    for note in result.notes:
        warn(note)
    return result
