"""Draws from the full posterior, and from the prior.

The posterior of η is sampled with the filters integrated out, and the filters are drawn beside it.
"""

import sys
import time
import warnings
from collections import Counter
from dataclasses import dataclass, replace
from typing import Any, cast

import joblib
import numpy as np
import pymc as pm
import xarray as xr

from bayes_netid.bayes.density import KEPT, Density
from bayes_netid.bayes.imputations import Imputations
from bayes_netid.bayes.mode import highest, peaks_around
from bayes_netid.bayes.model import Options, build_model
from bayes_netid.bayes.recorder import LATENT, Recorder
from bayes_netid.bayes.trace import checked_fit, log_prior, pointwise, with_latent
from bayes_netid.bayes.user_priors import Priors, with_bounds
from bayes_netid.bayes.user_trace import Groups
from bayes_netid.core.likelihood.latent import completed
from bayes_netid.core.search.climb import QUICK
from bayes_netid.core.threads import single_threaded
from bayes_netid.fitting.analysis import Analysis
from bayes_netid.results.dimensions import labelled, pooled
from bayes_netid.results.fitted import FittedEquation
from bayes_netid.results.mixing import LEAST_ESS, MOST_R_HAT
from bayes_netid.results.posterior import IMPUTATIONS, Chains, worst_mixing
from bayes_netid.results.wording.differences import several_runs
from bayes_netid.support import compat
from bayes_netid.support.errors import check_count
from bayes_netid.support.memory import check_memory

#: The draws of a default run. A smaller one is not repeated, since its user asked for a quick one.
_FULL_SIZE = 4000
#: The most runs that are made in all, which bounds the wait for chains that will never mix.
_MOST_RUNS = 4


@dataclass(frozen=True)
class Settings:
    """The arguments of `MISO.sample`.

    ``groups`` names the optional groups to add: "log_likelihood" and "posterior_predictive".
    """

    draws: int
    tune: int
    chains: int
    cores: int | None
    target_accept: float
    progressbar: bool
    groups: tuple[str, ...]

    def __post_init__(self) -> None:
        check_count("draws", self.draws, 4)
        check_count("tune", self.tune, 0)
        check_count("chains", self.chains, 1)
        check_count("cores", 1 if self.cores is None else self.cores, 1)
        if not 0 < self.target_accept < 1:
            raise ValueError(f"target_accept must lie between 0 and 1, not {self.target_accept!r}.")


def sample_posterior(
    analysis: Analysis, priors: Priors | None, settings: Settings, seed: int | None
) -> FittedEquation:
    """Sample the full posterior. A full-sized run is repeated until its chains have mixed."""
    priors = with_bounds(priors, analysis.bounds, analysis.equation)
    problem = analysis.equation.problem
    values_per_draw = 2 * problem.n_filters * problem.length  # the filters, plain and whitened
    if settings.groups:
        values_per_draw += 3 * problem.n_samples
    total = settings.draws * settings.chains
    bytes_per_value = 24.0  # three times the size of a double
    check_memory(bytes_per_value * total * values_per_draw, "The sample", "draws or chains")
    most_runs = _MOST_RUNS if total >= _FULL_SIZE and settings.chains > 1 else 1
    with single_threaded(), compat.quiet(), np.errstate(all="ignore"):
        runs = _Runs(analysis, priors, settings, np.random.default_rng(seed))
        fit = runs.extended()
        first = worst_mixing(cast(Chains, fit.inference))
        worst = first
        while len(runs.made) < most_runs and (worst.r_hat > MOST_R_HAT or worst.ess < LEAST_ESS):
            fit = runs.extended()
            worst = worst_mixing(cast(Chains, fit.inference))
    if len(runs.made) == 1:
        return fit
    reason = several_runs(len(runs.made), first.r_hat, first.ess)
    return replace(fit, reasons=(*fit.reasons, reason))


class _Runs:
    """Repeated runs of the sampler on one posterior.

    The density, its modes and the imputations are set up once. ``made`` has each run's groups.
    """

    def __init__(
        self,
        analysis: Analysis,
        priors: Priors | None,
        settings: Settings,
        rng: np.random.Generator,
    ) -> None:
        began = time.perf_counter()
        self.analysis = analysis
        self.priors = priors
        self.settings = settings
        self.rng = rng
        self.made: list[Groups] = []
        self.density = Density(analysis.equation, analysis.optimum, priors, for_sampling=True)
        self.mode = highest(self.density, analysis.optimum, QUICK, defaults=True)
        self.density.prepare(settings.chains * (settings.draws + settings.tune))
        self.peaks = peaks_around(self.density, self.mode, analysis.optimum)
        self.problems = list(analysis.imputations())  # empty if the record needs none
        self.imputations = Imputations(self.density, self.problems, self.peaks[0].position)
        self.setup_time = time.perf_counter() - began

    def extended(self) -> FittedEquation:
        """Make another run, and return the posterior of all that have been made."""
        trace = _run(self, seed=int(self.rng.integers(2**31)))
        self.made.append(compat.groups_of(trace))
        groups = self._completed(_joined(self.made))
        optimum = self.analysis.optimum
        subject = replace(
            self.analysis.subject(optimum),
            priors=tuple(self.density.stated),
            prior_cost=optimum.at.value - self.mode.optimum.at.value,
        )
        return checked_fit(self.analysis, groups, [], subject)

    def _completed(self, groups: Groups) -> Groups:
        """Add the filters and the other linear unknowns to a trace, and any pointwise groups.

        The step method has drawn those unknowns beside each point, and left them in its statistics.
        """
        equation = self.analysis.equation
        settings = self.settings
        latent = groups["sample_stats"][LATENT].to_numpy().ravel()
        statistics = groups["sample_stats"].drop_vars(LATENT)
        groups["sample_stats"] = statistics.assign_attrs(setup_time=self.setup_time)
        points = np.array([draw.point for draw in latent])
        white = completed(equation.problem, points, [draw.white for draw in latent], self.rng)
        draws = groups["posterior"]
        if KEPT in draws:  # the sampler's own vector, which the named parameters replace
            draws = draws.drop_dims(set(draws[KEPT].dims) - {"chain", "draw"})
        groups["posterior"], linear = with_latent(equation, draws, points, white)

        imputations = np.array([draw.imputation for draw in latent])
        if self.problems:
            groups["posterior"].attrs[IMPUTATIONS] = len(self.problems)
            by_chain = imputations.reshape(settings.chains, -1)
            groups["sample_stats"]["imputation"] = ("chain", "draw"), by_chain
        if settings.groups:
            problems = self.problems or [equation.problem]
            by_draw = [problems[number] for number in imputations]
            added = pointwise(equation, by_draw, points, linear, settings.chains, self.rng)
            groups |= {name: added[name] for name in settings.groups}
        if "log_likelihood" in settings.groups:
            groups["log_prior"] = log_prior(self.analysis, self.priors, groups["posterior"])
        return groups


def _joined(runs: list[Groups]) -> Groups:
    """Put the runs' chains end to end, and keep evenly spaced draws, as many as one run has."""
    groups = dict(runs[0])
    if len(runs) == 1:
        return groups
    for name in ("posterior", "sample_stats"):
        whole = xr.concat([run[name] for run in runs], "draw")
        kept = whole.isel(draw=slice(None, None, len(runs)))
        groups[name] = kept.assign_coords(draw=runs[0][name]["draw"])
    return groups


def _run(runs: _Runs, seed: int) -> Any:
    """Run the chains once with ``pm.sample``, and return the trace.

    If the user interrupts it, PyMC returns the draws so far. So the draws are counted, and a
    KeyboardInterrupt is raised if any are missing.
    """
    density = runs.density
    settings = runs.settings
    model = density.model
    chains = settings.chains
    step = Recorder(
        model=model,
        density=density,
        peaks=runs.peaks,
        imputations=runs.imputations,
        n_tune=settings.tune,
        n_draws=settings.draws,
        target_accept=settings.target_accept,
    )
    cores = min(settings.cores or joblib.cpu_count(), chains)
    total = settings.tune + settings.draws
    made = Counter[int]()  # the draws so far, by chain

    def count(trace: Any, draw: Any) -> None:
        """Count a draw. Stop if chains run in turn, and the one before this was interrupted."""
        if cores == 1 and draw.chain > 0 and made[draw.chain - 1] < total:
            raise KeyboardInterrupt
        made[draw.chain] += 1

    # The parameters that keep their default prior are not recorded, but computed from the points.
    derived = density.equation.problem.places.keys() - density.priors.keys()
    recorded = [v.name for v in (*model.free_RVs, *model.deterministics) if v.name not in derived]
    # PyMC 5 would fork on Apple's processors, where a forked worker may crash in the system's BLAS.
    start_method = "spawn" if sys.platform == "darwin" else None
    with compat.interpreted():
        try:
            trace = pm.sample(
                settings.draws,
                tune=settings.tune,
                chains=chains,
                cores=cores,
                step=step,
                initvals=density.values(runs.peaks[0].position),
                var_names=recorded,
                random_seed=seed,
                progressbar=settings.progressbar,
                compute_convergence_checks=False,
                blas_cores=cores,
                mp_ctx=start_method,
                callback=count,
                model=model,
            )
        except Exception as error:
            if made.total() == chains * total or not compat.is_from_wrapping_up(error):
                raise
        if made.total() < chains * total:
            raise KeyboardInterrupt from None
    return trace


def sample_prior(analysis: Analysis, priors: Priors | None, draws: int, seed: int | None) -> Any:
    """Return ArviZ data of prior draws: the parameters, the filters and the target's response."""
    check_count("draws", draws, 1)
    equation = analysis.equation
    problem = equation.problem
    priors = with_bounds(priors, analysis.bounds, equation)
    model = build_model(pm.Model(model=None), equation, analysis.optimum, Options(priors=priors))
    names = [*problem.places, "impulse_response"]
    with compat.quiet(), compat.interpreted():
        warnings.filterwarnings("ignore", "The effect of Potentials")  # the known gains still hold
        idata = pm.sample_prior_predictive(draws, model, var_names=names, random_seed=seed)
    groups = compat.groups_of(idata)
    if problem.target:
        values = {name: pooled(groups["prior"], name) for name in names}
        thetas = equation.theta_of(values)
        with np.errstate(all="ignore"):  # only θ counts here
            points = equation.to_points(values | {"theta": thetas})
        target = equation.module(points, values["impulse_response"], 0)._replace(delay=0)
        response = labelled(
            equation, 1, theta=thetas, target_response=target.impulse(problem.length)
        )
        groups["prior"] = groups["prior"].assign(response)
    return compat.make_idata(groups)
