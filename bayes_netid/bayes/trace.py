"""From a trace, the package's or the user's own, to a `Posterior`."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice, repeat
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from bayes_netid.bayes.model import Options, build_model
from bayes_netid.bayes.names import OWN_LIKELIHOOD, POINTWISE
from bayes_netid.bayes.user_priors import Priors
from bayes_netid.bayes.user_trace import LATENT_VARIABLES, Groups, mixing_notes, own_groups
from bayes_netid.checks.catalogue import with_findings
from bayes_netid.checks.subject import Subject
from bayes_netid.core.arrays import Array
from bayes_netid.core.likelihood.evidence import ROUGH, Evidence
from bayes_netid.core.likelihood.latent import completed, filters_of
from bayes_netid.core.likelihood.prediction import noise_spread, residuals
from bayes_netid.core.parts.problem import Coefficients, Problem
from bayes_netid.core.search.climb import CLEAR
from bayes_netid.fitting.analysis import Analysis
from bayes_netid.model.equation import Equation
from bayes_netid.model.expressions import Replacement, changes_of, with_signals
from bayes_netid.results.dimensions import (
    REPLACED,
    SIGNALS,
    labelled,
    level_variables,
    pooled,
    pooled_offsets,
)
from bayes_netid.results.fitted import FittedEquation
from bayes_netid.results.posterior import (
    FIXED,
    IMPUTATIONS,
    Chains,
    convergence_notes,
    point_estimate,
)
from bayes_netid.results.wording import differences
from bayes_netid.results.wording.outliers import fault_notes
from bayes_netid.support import compat


def checked_fit(
    analysis: Analysis, groups: Groups, notes: Sequence[str], subject: Subject | None = None
) -> FittedEquation:
    """Return the `FittedEquation` of a posterior, with these notes and the findings of the checks.

    The ``groups`` must hold the filters' draws already. The checks examine the ``subject``, which
    by default is the model at its EB optimum.
    """
    fit = _sampled_fit(analysis.equation, groups, notes, analysis.reasons)
    return with_findings(fit, subject or analysis.subject(analysis.optimum))


def _sampled_fit(
    equation: Equation, groups: Groups, notes: Sequence[str], reasons: tuple[str, ...]
) -> FittedEquation:
    """Return the `FittedEquation` of a posterior whose ``groups`` hold the filters' draws too.

    Its notes are any warnings about the chains' convergence, followed by these ``notes``.
    """
    observed = labelled(equation, None, output=equation.observed())
    chains = Chains(equation, groups | {"observed_data": observed})
    all_notes = [*convergence_notes(chains), *notes]
    if equation.problem.noise.is_nominal:
        all_notes.append(differences.WHITE_NOISE)
    return FittedEquation(
        equation=equation,
        parameters=point_estimate(chains),
        filters=pooled(groups["posterior"], "impulse_response").mean(axis=0),
        inference=chains,
        notes=tuple(all_notes),
        reasons=reasons,
    )


def with_latent(
    equation: Equation, draws: xr.Dataset, points: Array, white: Coefficients
) -> tuple[xr.Dataset, Coefficients]:
    """Return the draws with every variable of the latent model, and the linear coefficients.

    ``points`` has the core's point for each draw. ``white`` has each draw's whitened filters,
    initial states and offsets. The second result is ``white`` with the filters themselves, in the
    core's units.
    """
    linear = white._replace(filters=filters_of(equation.problem, points, white.filters))
    added = labelled(
        equation,
        draws.sizes["chain"],
        **equation.to_values(points),
        impulse_response=linear.filters * equation.units.filters[:, None],
        white_response=white.filters,
        initial_state=linear.states,
        **level_variables(equation.problem, points, linear.offsets),
    ).assign_coords(chain=draws["chain"], draw=draws["draw"])
    # The trace's own values stay, but for those of the target, which may have changed places.
    target = [declared.name for declared in equation.problem.target.declarations]
    others = draws.drop_vars([name for name in target if name != "theta"], errors="ignore")
    return added.assign(others.data_vars).assign_attrs(draws.attrs), linear


def pointwise(
    equation: Equation,
    problems: Sequence[Problem],
    points: Array,
    linear: Coefficients,
    chains: int,
    rng: np.random.Generator,
) -> Groups:
    """Return the groups ``log_likelihood`` and ``posterior_predictive``, one step ahead.

    For each draw and sample, they hold the normal log density of the output given its past, and a
    draw from that distribution. ``problems``, ``points`` and ``linear`` have an entry for each
    draw: the imputation that it was made on, its η, and its filters, states and offsets.
    """
    scale = equation.units.output
    errors_by_draw = []
    spreads_by_draw = []
    for k, (problem, point) in enumerate(zip(problems, points, strict=True)):
        unknowns = Coefficients(linear.filters[k], linear.states[k], linear.offsets[k])
        errors_by_draw.append(residuals(problem, point, unknowns))
        spreads_by_draw.append(noise_spread(problem, point))
    errors = scale * np.array(errors_by_draw)
    spreads = scale * np.array(spreads_by_draw)
    imputed_outputs = np.array([_outputs(problem) for problem in problems])
    outputs = equation.observed() + scale * (imputed_outputs - _outputs(equation.problem))
    density = -((errors / spreads) ** 2 + np.log(2 * np.pi * spreads**2)) / 2
    predicted = rng.normal(outputs - errors, spreads)
    return {
        "log_likelihood": labelled(equation, chains, output=density),
        "posterior_predictive": labelled(equation, chains, output=predicted),
    }


def _outputs(problem: Problem) -> Array:
    """Return the readings of the output in the core's units, with the segments end to end."""
    pairs = zip(problem.segments, problem.readings, strict=True)
    return np.concatenate([segment.output[rows] for segment, rows in pairs])


def log_prior(analysis: Analysis, priors: Priors | None, draws: xr.Dataset) -> xr.Dataset:
    """Return the prior density of each parameter's draws, in the data's units."""
    options = Options(marginalize=True, priors=priors)
    model = build_model(pm.Model(model=None), analysis.equation, analysis.optimum, options)
    with compat.interpreted():
        found = pm.stats.compute_log_prior(
            compat.make_idata({"posterior": draws}), model=model, progressbar=False
        )
    return compat.groups_of(found)["log_prior"]


def from_trace(
    analysis: Analysis, trace: Any, name: str | None, *, log_likelihood: bool
) -> FittedEquation:
    """Return the fit that a user's trace gives, with the arguments of `MISO.posterior`.

    The filters, initial states and offsets are read from the trace if it has them all, and are
    otherwise drawn given each draw of η.
    """
    equation = analysis.equation
    groups = own_groups(equation, trace, name)
    draws = groups["posterior"]
    notes = mixing_notes(equation, draws)
    notes += [note for note in analysis.pymc_notes if note != differences.WHITE_NOISE]
    has_own_likelihood = POINTWISE in draws or OWN_LIKELIHOOD in groups.get("constant_data", ())
    signals = _expressions(groups)
    if signals:
        equation = with_signals(equation, {k: own.mean(axis=0) for k, own in signals.items()})
    points = _points(equation, draws)

    white = _stored_latent(equation, draws, points)
    if white is None and has_own_likelihood:
        raise ValueError(
            "Under a likelihood of your own the filters cannot be drawn afterwards, so the trace "
            "needs all of the model's free variables. Leave var_names out, or list them there."
        )
    if white is None:
        if "impulse_response" in draws:
            notes.append(
                "The trace lacks some of the latent model's free variables, so its impulse "
                "responses were drawn anew, without any terms of yours on them. Leave var_names "
                "out, or list those there."
            )
        draws = draws.drop_vars([name for name in LATENT_VARIABLES if name in draws])
        white = _drawn_latent(equation, signals, points)
    completed_draws, linear = with_latent(equation, draws, points, white)
    groups["posterior"] = completed_draws.drop_vars(POINTWISE, errors="ignore")
    if analysis.default.is_imputed:
        groups["posterior"].attrs[IMPUTATIONS] = 1

    if log_likelihood:
        if has_own_likelihood:
            densities = labelled(equation, draws.sizes["chain"], output=_recorded_densities(draws))
        else:
            densities = _normal_densities(equation, signals, completed_draws, points, linear)
        densities = densities.assign_coords(chain=draws["chain"], draw=draws["draw"])
        others = groups.get("log_likelihood", xr.Dataset()).drop_vars("output", errors="ignore")
        groups["log_likelihood"] = densities.assign(others)

    if signals:  # the checks know only the model of the measured signals, so they are skipped
        fit = _sampled_fit(equation, groups, [*fault_notes(equation), *notes], analysis.reasons)
        return replace(fit, attrs=dict(trace.attrs))
    # Under another likelihood, or with fixed variables, sound draws may lie far below the peak.
    if not has_own_likelihood and FIXED not in draws.attrs:
        by_chain = points.reshape(draws.sizes["chain"], -1, points.shape[1])
        notes = [*_stuck_notes(analysis, by_chain), *notes]
    return replace(checked_fit(analysis, groups, notes), attrs=dict(trace.attrs))


def _points(equation: Equation, draws: xr.Dataset) -> Array:
    """Return the core's point for each draw."""
    values = {name: pooled(draws, name) for name in equation.problem.places}
    with np.errstate(all="ignore"):
        points = equation.to_points(values | {"theta": equation.theta_of(values)})
    if not np.isfinite(points).all():
        raise ValueError("The trace has draws that are not finite, or outside their range.")
    return points


def _normal_densities(
    equation: Equation,
    signals: dict[int, Array],
    draws: xr.Dataset,
    points: Array,
    linear: Coefficients,
) -> xr.Dataset:
    """Return the log density of each sample under normal errors, for each draw."""
    # The filters are read from the draws, since pm.do may have replaced them there.
    filters = pooled(draws, "impulse_response") / equation.units.filters[:, None]
    linear = linear._replace(filters=filters)
    problems = list(islice(_problems(equation, signals), len(points)))
    rng = np.random.default_rng(0)  # for the predictions, which are not kept
    groups = pointwise(equation, problems, points, linear, draws.sizes["chain"], rng)
    return groups["log_likelihood"]


def _recorded_densities(draws: xr.Dataset) -> Array:
    """Return the log density of each sample under the user's own likelihood, for each draw."""
    if POINTWISE not in draws:
        raise ValueError(
            f"Under a likelihood of your own, log_likelihood=True needs {POINTWISE!r} in the "
            "trace. Leave var_names out, or list it there."
        )
    return pooled(draws, POINTWISE)


def _expressions(groups: Groups) -> dict[int, Array]:
    """Return the draws (n_draws, n_rows) of each of the user's expressions, by its place."""
    draws = groups["posterior"]
    constants = groups.get("constant_data", xr.Dataset())
    if ("replaced_signal" in draws.dims) != (REPLACED in constants):
        raise ValueError(
            "The model had expressions in signals, so its whole trace is needed, with the "
            f"variable {SIGNALS!r} and the constant data."
        )
    if REPLACED not in constants:
        return {}
    places = constants[REPLACED].to_numpy().astype(int).tolist()
    return dict(zip(places, pooled(draws, SIGNALS).transpose(1, 0, 2), strict=True))


def _problems(equation: Equation, signals: dict[int, Array]) -> Iterator[Problem]:
    """Yield each draw's problem, whose signals are that draw of the user's expressions.

    Without expressions, it yields the equation's own problem without end.
    """
    if not signals:
        yield from repeat(equation.problem)
    replacements = [Replacement(equation, k) for k in signals]
    for values in zip(*signals.values(), strict=True):
        yield equation.problem.with_changes(changes_of(replacements, values))


def _drawn_latent(equation: Equation, signals: dict[int, Array], points: Array) -> Coefficients:
    """Draw the whitened filters, the initial states and the offsets, given each draw's point."""
    rng = np.random.default_rng(0)  # the same trace gives the same result
    evidence = Evidence(equation.problem, ROUGH, slopes=False)
    drawn = []
    for point, problem in zip(points, _problems(equation, signals), strict=False):
        if problem is not evidence.problem:
            evidence = Evidence(problem, ROUGH, slopes=False)
        drawn.append(evidence(point).draw_white(rng))
    return completed(equation.problem, points, drawn, rng)


def _stuck_notes(analysis: Analysis, points: Array) -> list[str]:
    """Return a warning if some chain's last four draws all lie far below the evidence's peak.

    ``points`` is (n_chains, n_draws, n_coordinates). A sound draw lies about half a unit of log
    evidence below the peak for each coordinate, so a whole unit for each is allowed, and `CLEAR`.
    """
    evidence = Evidence(analysis.equation.problem, ROUGH, slopes=False)
    top = analysis.optimum.at
    falls = [top.value - max(evidence(point).value for point in chain[-4:]) for chain in points]
    low = [str(chain) for chain, fall in enumerate(falls) if fall > CLEAR + len(top.point)]
    if not low:
        return []
    return [
        f"Chain(s) {', '.join(low)} end up to {max(falls):.0f} below the highest log evidence. "
        "Either the data contradict the rest of your model, or the sampler is stuck at a poor "
        "optimum: give your own variables initvals near those of fit()."
    ]


def _stored_latent(equation: Equation, draws: xr.Dataset, points: Array) -> Coefficients | None:
    """Return the trace's whitened filters, initial states and offsets, or None if it lacks any."""
    problem = equation.problem
    is_needed = {
        "white_response": True,
        "initial_state": problem.n_states > 0,
        "offset": problem.level.has_offset,
        "white_level": bool(problem.level.terms),
    }
    if any(needed and name not in draws for name, needed in is_needed.items()):
        return None
    white = pooled(draws, "white_response")
    states = pooled(draws, "initial_state")
    offsets = pooled_offsets(problem, points, draws)
    return Coefficients(white, states.reshape(len(white), len(problem.segments), -1), offsets)
