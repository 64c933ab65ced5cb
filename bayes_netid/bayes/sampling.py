"""The full posterior: sample η with the filters integrated out, then draw the filters."""

import logging
import time
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import joblib
import numpy as np
import pymc as pm
import pytensor
import xarray as xr
from pymc.initial_point import make_initial_point_fn

from bayes_netid.bayes.model import build_model, origin_of
from bayes_netid.bayes.nuts import preconditioned_nuts
from bayes_netid.core.arrays import Array
from bayes_netid.core.climb import Optimum
from bayes_netid.core.evidence import ROUGH, Evidence
from bayes_netid.core.prediction import noise_spread, residuals
from bayes_netid.core.problem import Coefficients
from bayes_netid.core.threads import single_threaded
from bayes_netid.model.equation import Equation
from bayes_netid.model.parameters import as_dict
from bayes_netid.results import diagnostics
from bayes_netid.results.dimensions import labelled, pooled
from bayes_netid.results.posterior import Posterior
from bayes_netid.support import compat
from bayes_netid.support.errors import check_count
from bayes_netid.support.memory import check_memory


@dataclass(frozen=True)
class Settings:
    """The sampler's arguments in `MISO.sample`."""

    draws: int
    tune: int
    chains: int
    cores: int | None
    target_accept: float
    progressbar: bool

    def __post_init__(self) -> None:
        check_count("draws", self.draws, 4)
        check_count("tune", self.tune, 0)
        check_count("chains", self.chains, 1)
        check_count("cores", 1 if self.cores is None else self.cores, 1)
        if not 0 < self.target_accept < 1:
            raise ValueError(f"target_accept must lie between 0 and 1, not {self.target_accept!r}.")


def sample_posterior(
    equation: Equation,
    optimum: Optimum,
    priors: Mapping[str, Any] | None,
    settings: Settings,
    seed: int | None,
    *,
    log_likelihood: bool,
    posterior_predictive: bool,
) -> Posterior:
    """Do the work of `MISO.sample`."""
    problem, pointwise = equation.problem, log_likelihood or posterior_predictive
    per_draw = problem.n_filters * problem.length + 3 * pointwise * problem.n_samples
    check_memory(
        24.0 * settings.draws * settings.chains * per_draw, "The sample", "draws or chains"
    )
    rng = np.random.default_rng(seed)
    cores = min(settings.cores or joblib.cpu_count(), settings.chains)
    began = time.perf_counter()
    with single_threaded(), _quiet(), compat.exact_arithmetic():
        model = build_model(equation, optimum, True, priors, ROUGH)
        start = _start(model, equation, optimum)
        step, points = preconditioned_nuts(
            model, start, settings.chains, settings.target_accept, rng
        )
        setup_time = time.perf_counter() - began
        # What is left to compile runs once a draw, and would not repay a compiler.
        with pytensor.config.change_flags(mode="FAST_COMPILE"):
            idata = pm.sample(
                settings.draws,
                tune=settings.tune,
                chains=settings.chains,
                cores=cores,
                step=step,
                initvals=points,
                random_seed=int(rng.integers(2**31)),
                progressbar=settings.progressbar,
                compute_convergence_checks=False,
                blas_cores=cores,
                model=model,
            )
        groups = compat.groups_of(idata)
        groups["sample_stats"].attrs["setup_time"] = setup_time
        etas = _points(equation, groups["posterior"])
        linear = _draw_linear(equation, etas, rng)

    chains = settings.chains
    in_units = linear.filters * equation.units.filters[:, None]
    latent = labelled(
        equation,
        chains,
        impulse_response=in_units,
        initial_state=linear.states,
        offset=linear.offsets,
    )
    groups["posterior"] = groups["posterior"].assign(latent)
    groups["observed_data"] = labelled(equation, None, output=equation.observed())
    if pointwise:
        errors, spreads = _one_step(equation, etas, linear)
        if log_likelihood:
            density = -((errors / spreads) ** 2 + np.log(2 * np.pi * spreads**2)) / 2
            groups["log_likelihood"] = labelled(equation, chains, output=density)
        if posterior_predictive:
            predicted = rng.normal(equation.observed() - errors, spreads)
            groups["posterior_predictive"] = labelled(equation, chains, output=predicted)
    notes = [*diagnostics.rival_notes(equation, optimum), *diagnostics.data_notes(equation)]
    if problem.white_noise:
        notes.append(
            "This posterior takes the free run's errors to be white. Where they are not, it is too "
            "narrow: the intervals of fit() allow for that."
        )
    return Posterior._from_draws(equation, groups, notes)


def sample_prior(
    equation: Equation,
    optimum: Optimum,
    priors: Mapping[str, Any] | None,
    draws: int,
    seed: int | None,
) -> Any:
    """Do the work of `MISO.sample_prior`."""
    check_count("draws", draws, 1)
    model = build_model(equation, optimum, False, priors, ROUGH)
    names = [*equation.problem.places, "impulse_response"]
    with _quiet(), pytensor.config.change_flags(mode="FAST_COMPILE"):
        idata = pm.sample_prior_predictive(draws, model, var_names=names, random_seed=seed)
    groups = compat.groups_of(idata)
    if equation.structure.target is not None:
        thetas, filters = (pooled(groups["prior"], name) for name in ("theta", "impulse_response"))
        target = equation.module(thetas, filters, 0)._replace(delay=0)
        response = labelled(equation, 1, target_response=target.impulse(equation.problem.length))
        groups["prior"] = groups["prior"].assign(response)
    return compat.make_idata(groups)


def _start(model: pm.Model, equation: Equation, optimum: Optimum) -> dict[str, Array]:
    """Return the model's initial point, with the EB values wherever a user's prior allows them."""
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        start = model.initial_point(random_seed=0)
        fitted = as_dict(equation.to_parameters(optimum.at.point))
        for name in ("theta", "noise_variance"):
            if name in origin_of(model).replaced_priors and model[name] in model.free_RVs:
                trial = make_initial_point_fn(model=model, overrides={name: fitted[name]})
                key = model.rvs_to_values[model[name]].name
                with np.errstate(all="ignore"):
                    value = trial(0)[key]
                start[key] = np.where(np.isfinite(value), value, start[key])
    return start


def _points(equation: Equation, draws: xr.Dataset) -> Array:
    names = {"theta", *equation.problem.places}
    return equation.to_points({name: pooled(draws, name) for name in names})


def _draw_linear(equation: Equation, points: Array, rng: np.random.Generator) -> Coefficients:
    evidence, stay = Evidence(equation.problem, ROUGH), np.zeros((1, equation.problem.n_theta))
    draws = [evidence(point).draw(rng, stay) for point in points]
    return Coefficients(*map(np.concatenate, zip(*draws, strict=True)))


def _one_step(equation: Equation, points: Array, linear: Coefficients) -> tuple[Array, Array]:
    """Return each draw's prediction errors and their standard deviations, in the user's units."""
    problem, scale = equation.problem, equation.scales[0]
    errors = [
        residuals(problem, problem.split(point).theta, Coefficients(*draw))
        for point, *draw in zip(points, *linear, strict=True)
    ]
    return scale * np.array(errors), scale * np.array([noise_spread(problem, x) for x in points])


@contextmanager
def _quiet() -> Iterator[None]:
    """Keep PyMC's running commentary out; the result reports what matters."""
    logger = logging.getLogger("pymc")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            # The linear algebra runs in NumPy, whether or not PyTensor finds a BLAS.
            warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS")
            yield
    finally:
        logger.setLevel(level)
