"""One node's equation, as the user states it."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from bayes_netid import fitting
from bayes_netid.core.evidence import TIGHT, Evidence
from bayes_netid.core.kernels import KERNELS
from bayes_netid.core.length import FIRST_LENGTH
from bayes_netid.core.search import MAX_ITER, TOLERANCE, Optimum, search
from bayes_netid.core.threads import single_threaded
from bayes_netid.data.record import Data, Time, as_record, same_rate
from bayes_netid.equation import Equation
from bayes_netid.errors import check_choice, check_count, check_positive, warn
from bayes_netid.parameters import Parameters
from bayes_netid.results import report
from bayes_netid.results.empirical_bayes import EmpiricalBayes
from bayes_netid.results.posterior import Posterior
from bayes_netid.structure import Structure, checked_structure

if TYPE_CHECKING:
    import pymc as pm


class MISO:
    """The equation of one node: w_j = G_ji w_i + Σ_k G_jk w_k + r_j + H_j e_j.

    The target G_ji = B/F is parametric. The other modules and the noise filter need no orders: they
    get Gaussian-process priors, and may be unstable.

    Parameters
    ----------
    data
        A DataFrame, a mapping of arrays, an xarray Dataset, or a list of them (experiments). NaN
        marks a missing sample. The signals are copied.
    output, inputs
        The names of w_j and of the signals that drive it.
    target
        The input whose module is wanted. Without one, every module is non-parametric.
    nb, nf
        The number of coefficients in B, and in F after its leading one.
    excitation
        The name of r_j, a measured signal that adds straight to the output.
    delay
        Samples before an input acts: one number, or a mapping by name in which the others get 1.
    dt
        The sampling interval. By default it comes from the data's time, or is 1.
    time
        The name of the time column. True looks for one, or at the index; False ignores both.
    length
        The lags in each non-parametric filter (the paper's l), or ``"auto"``.
    kernel
        ``"tc"``, the first-order stable spline; ``"dc"``, for responses that oscillate; or
        ``"ss"``, the second-order stable spline, for smooth ones.
    form
        ``"output-error"``, or the paper's ``"equation-error"``, whose θ is more biased.
    transient
        Whether the record may start mid-run. False says that it starts at rest.
    offset
        Whether each experiment sits on an unknown operating point.
    """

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
        delay: int | Mapping[str, int] = 1,
        dt: float | None = None,
        time: Time = True,
        length: int | Literal["auto"] = "auto",
        kernel: str = "tc",
        form: str = "output-error",
        transient: bool = True,
        offset: bool = True,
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
        )
        if isinstance(length, str):
            check_choice("length, unless it is a number,", length, ["auto"])
        self._length = None if length == "auto" else check_count("length", length, 1)
        record = as_record(data, structure.signals, time)
        if dt is not None:
            dt = check_positive("dt", dt)
            if record.dt and not same_rate(dt, record.dt):
                warn(f"dt={dt:g} is used, although the data's time steps by {record.dt:g}.")
            record = replace(record, dt=dt)
        self._stated = Equation.build(structure, record, self._length or FIRST_LENGTH)

    @property
    def dt(self) -> float:
        """The sampling interval."""
        return self._stated.dt

    @property
    def n_samples(self) -> int:
        """The number of samples that are used."""
        return self._stated.problem.n_samples

    @property
    def length(self) -> int:
        """The lags in each filter. Finding an automatic length takes a fit."""
        return self._length or self._optimum.at.problem.length

    def log_evidence(self, parameters: Parameters) -> float:
        """Return log p(w_j; η), with the filters integrated out and all constants included."""
        equation = self._equation
        with single_threaded():
            at = Evidence(equation.problem, TIGHT)(equation.to_point(parameters))
        return at.value + equation.log_jacobian

    def fit(
        self,
        method: Literal["auto", "em"] = "auto",
        start: Parameters | None = None,
        max_iter: int | None = None,
        tol: float | None = None,
    ) -> EmpiricalBayes:
        """Estimate by empirical Bayes: maximize the evidence.

        Parameters
        ----------
        method
            ``"auto"`` tries several starts and follows EM with a quasi-Newton finish. ``"em"`` is
            the paper's Algorithm 1 alone, which tends to stop short of the optimum.
        start
            Where to begin, instead of the starts that are derived from the data.
        max_iter
            The most iterations from one start: 200, or the paper's 50 for ``"em"``.
        tol
            When to stop. For ``"auto"``, the log evidence left to gain (0.001); for ``"em"``, the
            relative change of η (the paper's 0.01).

        Warns
        -----
        IdentificationWarning
            Once for each entry of the result's ``notes``.
        """
        result = self._fit(method, start, max_iter, tol)
        for note in result.notes:
            warn(note)
        return result

    def sample(
        self,
        draws: int = 1000,
        *,
        chains: int = 4,
        seed: int | None = None,
        priors: Mapping[str, Any] | None = None,
        tune: int = 300,
        cores: int | None = None,
        target_accept: float = 0.8,
        log_likelihood: bool = False,
        posterior_predictive: bool = False,
        progressbar: bool = True,
    ) -> Posterior:
        """Draw from the full posterior with NUTS, started and preconditioned by the EB fit.

        Parameters
        ----------
        draws, tune
            Draws to keep, and draws to adapt on first, in each chain.
        chains, cores
            The number of chains, and how many run at once.
        seed
            Makes the run repeatable.
        priors
            As for `to_pymc`.
        target_accept
            Raise it towards 1 if there are divergences.
        log_likelihood, posterior_predictive
            Whether to add these one-step-ahead groups to ``idata``.
        progressbar
            Whether to show progress.

        Warns
        -----
        IdentificationWarning
            If R-hat exceeds 1.01, an effective sample size is below 400 or 0.5% of draws diverge.
        """
        from bayes_netid.bayes.sampling import Settings, sample_posterior

        settings = Settings(draws, tune, chains, cores, target_accept, progressbar)
        extras = {"log_likelihood": log_likelihood, "posterior_predictive": posterior_predictive}
        result = sample_posterior(self._equation, self._optimum, priors, settings, seed, **extras)
        for note in result.notes:
            warn(note)
        return result

    def sample_prior(
        self, draws: int = 500, *, seed: int | None = None, priors: Mapping[str, Any] | None = None
    ) -> Any:
        """Return ArviZ data whose ``prior`` group holds parameters and the responses they give.

        Those are ``impulse_response`` for the filters and ``target_response`` for the target.
        """
        from bayes_netid.bayes.sampling import sample_prior

        return sample_prior(self._equation, self._optimum, priors, draws, seed)

    def to_pymc(
        self, marginalize: bool = False, priors: Mapping[str, Any] | None = None
    ) -> pm.Model:
        """Return the equation as a PyMC model, to sample or to extend.

        Parameters
        ----------
        marginalize
            Whether to integrate the filters out. That samples far faster, and leaves the model
            without ``impulse_response`` and without an observed variable.
        priors
            Replacements for the default priors, by variable name and in the data's units. Each is
            an unnamed distribution such as ``pm.Normal.dist(0, 2)``, or a function of
            ``(name, dims)`` that creates the variable.
        """
        from bayes_netid.bayes.model import build_model

        return build_model(self._equation, self._optimum, marginalize, priors, TIGHT)

    def rank(
        self,
        *,
        nb: int | Iterable[int] | None = None,
        nf: int | Iterable[int] | None = None,
        delay: int | Iterable[int] | None = None,
        kernel: str | Iterable[str] | None = None,
    ) -> pd.DataFrame:
        """Fit every combination of these choices and rank them. What is left out stays as it is.

        ``delay`` is the target's. The score is the log evidence less (nb + nf)/2 · log N, which
        approximates the evidence with θ integrated out.

        Returns
        -------
        DataFrame
            A row for each candidate, best first. ``probability`` is its share among them.
        """
        stated = self._stated.structure
        if stated.target is None and (nb, nf, delay) != (None, None, None):
            raise ValueError("Without a target there are no orders to rank, only kernels.")
        choices = itertools.product(
            _choices("nb", nb, stated.nb),
            _choices("nf", nf, stated.nf),
            _choices("delay", delay, stated.delays[0]),
            _choices("kernel", kernel, stated.kernel),
        )
        rows = [self._score(candidate) for candidate in [_varied(stated, *c) for c in choices]]
        table = pd.DataFrame(rows).sort_values("score", ascending=False, ignore_index=True)
        odds = np.exp(table["score"] - table["score"].max())
        return table.assign(probability=odds / odds.sum())

    def _fit(
        self,
        method: str = "auto",
        start: Parameters | None = None,
        max_iter: int | None = None,
        tol: float | None = None,
    ) -> EmpiricalBayes:
        check_choice("method", method, ["auto", "em"])
        max_iter = None if max_iter is None else check_count("max_iter", max_iter, 1)
        if tol is not None and tol != 0:
            check_positive("tol", tol)
        point = None if start is None else self._stated.to_point(start)
        equation = self._equation
        with single_threaded():
            if method == "em":
                tol = fitting.EM_TOLERANCE if tol is None else tol
                optimum = fitting.plain_em(equation, point, max_iter or fitting.EM_MAX_ITER, tol)
                return fitting.to_result(equation, optimum, method, [])
            if start is None and max_iter is None and tol is None:
                optimum = self._optimum
            else:
                tol = TOLERANCE if tol is None else tol
                optimum = search(equation.problem, point, max_iter or MAX_ITER, tol)
            notes = fitting.length_notes(optimum, not self._length) if optimum.converged else []
            return fitting.to_result(equation, optimum, method, notes)

    def _score(self, structure: Structure) -> dict[str, Any]:
        stated = self._stated
        optimum = self._search(Equation.build(structure, stated.record, stated.problem.length))
        evidence = optimum.at.value + stated.log_jacobian
        return {
            "nb": structure.nb,
            "nf": structure.nf,
            "delay": structure.delays[0],
            "kernel": structure.kernel,
            "converged": optimum.converged,
            "log_evidence": evidence,
            "score": evidence - (structure.nb + structure.nf) / 2 * math.log(self.n_samples),
        }

    def _search(self, equation: Equation) -> Optimum:
        with single_threaded():
            return fitting.best_optimum(equation, automatic=not self._length)

    @cached_property
    def _optimum(self) -> Optimum:
        """The default search, which also fixes an automatic length and starts the sampler."""
        return self._search(self._stated)

    @cached_property
    def _equation(self) -> Equation:
        if self.length == self._stated.problem.length:
            return self._stated
        return self._stated.with_length(self.length)

    def __repr__(self) -> str:
        return report.describe(self._stated, self._length).text()

    def _repr_html_(self) -> str:
        return report.describe(self._stated, self._length).html()


def _choices(name: str, given: Any, stated: Any) -> list[Any]:
    if given is None:
        return [stated]
    choices = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not choices:
        raise ValueError(f"{name} lists no candidates.")
    return list(dict.fromkeys(choices))


def _varied(stated: Structure, nb: int, nf: int, delay: int, kernel: str) -> Structure:
    check_choice("kernel", kernel, KERNELS)
    return replace(
        stated,
        nb=check_count("nb", nb, min(stated.nb, 1)),
        nf=check_count("nf", nf, 0),
        delays=(check_count("delay", delay, 0), *stated.delays[1:]),
        kernel=kernel,
    )
