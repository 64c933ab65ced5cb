"""The full posterior: sample η with the filters integrated out, and draw the filters beside it."""

import time
from collections import Counter
from dataclasses import dataclass
from typing import Any

import joblib
import numpy as np
import pymc as pm

from bayes_netid.bayes.density import KEPT, Density
from bayes_netid.bayes.imputations import Imputations
from bayes_netid.bayes.mode import covariance_root, highest
from bayes_netid.bayes.step import LATENT, Point, Sampler, initial_points
from bayes_netid.bayes.trace import log_prior, pointwise, to_posterior, with_latent
from bayes_netid.bayes.user_priors import Priors
from bayes_netid.core.arrays import Array
from bayes_netid.core.likelihood.latent import completed
from bayes_netid.core.search.climb import QUICK
from bayes_netid.core.threads import single_threaded
from bayes_netid.fitting.analysis import Analysis
from bayes_netid.results.posterior import IMPUTATIONS, Posterior
from bayes_netid.results.wording.diagnostics import prior_notes
from bayes_netid.support import compat
from bayes_netid.support.errors import check_count
from bayes_netid.support.memory import check_memory


@dataclass(frozen=True)
class Settings:
    """The arguments of `MISO.sample`. ``groups`` names the pointwise ones to add."""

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
) -> Posterior:
    """Do the work of `MISO.sample`."""
    equation, problem, chains = analysis.equation, analysis.equation.problem, settings.chains
    per_draw = (
        2 * problem.n_filters * problem.length + 3 * bool(settings.groups) * problem.n_samples
    )
    check_memory(24.0 * settings.draws * chains * per_draw, "The sample", "draws or chains")
    rng, began = np.random.default_rng(seed), time.perf_counter()
    with single_threaded(), compat.quiet(), np.errstate(all="ignore"):
        density = Density(equation, analysis.optimum, priors)
        mode = highest(density, analysis.optimum, QUICK, defaults=True)
        density.prepare(chains * (settings.draws + settings.tune))
        problems, root = list(analysis.imputations()), covariance_root(density, mode)
        starts = initial_points(density, mode.position, root, chains, rng)
        imputations = Imputations(density, problems, mode.position)
        step, notes = _step_method(density, imputations, root, starts[0], settings)
        setup_time = time.perf_counter() - began
        groups = compat.groups_of(_run(step, starts, settings, int(rng.integers(2**31))))

        statistics = groups["sample_stats"]
        latent = statistics[LATENT].to_numpy().ravel()
        groups["sample_stats"] = statistics.drop_vars(LATENT).assign_attrs(setup_time=setup_time)
        points = np.array([draw.point for draw in latent])
        white = completed(problem, points, [draw.white for draw in latent], rng)
        draws = groups["posterior"]
        draws = (
            draws.drop_dims(set(draws[KEPT].dims) - {"chain", "draw"}) if KEPT in draws else draws
        )
        groups["posterior"], linear = with_latent(equation, draws, points, white)
        numbers = np.array([draw.imputation for draw in latent])
        if problems:
            groups["posterior"].attrs[IMPUTATIONS] = len(problems)
            groups["sample_stats"]["imputation"] = ("chain", "draw"), numbers.reshape(chains, -1)
        if settings.groups:
            records = [(problems or [problem])[number] for number in numbers]
            added = pointwise(equation, records, points, linear, chains, rng)
            groups |= {name: added[name] for name in settings.groups}
        if "log_likelihood" in settings.groups:
            groups["log_prior"] = log_prior(analysis, priors, groups["posterior"])
    notes += prior_notes(analysis.optimum, mode.optimum, density.stated)
    return to_posterior(analysis, groups, notes)


def _step_method(
    density: Density, imputations: Imputations, root: Array, point: Point, settings: Settings
) -> tuple[Sampler, list[str]]:
    """Return the fast step method or, with a warning, that on PyMC's public NUTS."""
    options = {
        "density": density,
        "imputations": imputations,
        "schedule": (settings.tune, settings.draws),
        "model": density.model,
        "target_accept": settings.target_accept,
    }
    try:
        from bayes_netid.bayes.trajectories import Hamiltonian

        Hamiltonian(root=root, initial_point=point, rng=0, **options).rehearse(point)
        return Hamiltonian(root=root, initial_point=point, **options), []
    except (ImportError, AttributeError, TypeError, KeyError, ValueError) as error:
        with compat.interpreted():
            step = Sampler(scaling=root @ root.T, is_cov=True, **options)
        return step, [
            f"The package's own sampler does not work with PyMC {pm.__version__} ({error}), so "
            "PyMC's plain NUTS made these draws. They are as valid, but take longer. Upgrade "
            "bayes-netid."
        ]


def _run(step: Sampler, starts: list[Point], settings: Settings, seed: int) -> Any:
    """Call ``pm.sample``, and raise the KeyboardInterrupt that it would swallow."""
    model, chains = step.density.model, settings.chains
    cores = min(settings.cores or joblib.cpu_count(), chains)
    made, total = Counter[int](), settings.tune + settings.draws

    def count(trace: Any, draw: Any) -> None:
        if cores == 1 and draw.chain and made[draw.chain - 1] < total:
            raise KeyboardInterrupt  # PyMC has gone on to the next chain
        made[draw.chain] += 1

    # The parameters that keep their prior follow from the points, all at once.
    derived = step.density.equation.problem.places.keys() - step.density.priors.keys()
    recorded = [v.name for v in (*model.free_RVs, *model.deterministics) if v.name not in derived]
    with compat.interpreted():
        try:
            trace = pm.sample(
                settings.draws,
                tune=settings.tune,
                chains=chains,
                cores=cores,
                step=step,
                initvals=starts,
                var_names=recorded,
                random_seed=seed,
                progressbar=settings.progressbar,
                compute_convergence_checks=False,
                blas_cores=cores,
                callback=count,
                model=model,
            )
        except Exception as error:
            if made.total() == chains * total or not compat.is_from_wrapping_up(error):
                raise
        if made.total() < chains * total:
            raise KeyboardInterrupt from None
    return trace
