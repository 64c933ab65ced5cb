"""From a trace, the package's or the user's own, to a `Posterior`."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import repeat
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from bayes_netid.bayes.model import build_model
from bayes_netid.bayes.user_priors import Priors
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
    CHECKSUM,
    DIMS,
    REPLACED,
    SIGNALS,
    coordinates,
    labelled,
    level_variables,
    pooled,
    pooled_offsets,
)
from bayes_netid.results.posterior import IMPUTATIONS, Posterior
from bayes_netid.results.wording import differences
from bayes_netid.results.wording.outliers import fault_notes
from bayes_netid.support import compat
from bayes_netid.support.errors import listing

Groups = dict[str, xr.Dataset]


def to_posterior(
    analysis: Analysis, groups: Groups, notes: Sequence[str], subject: Subject | None = None
) -> Posterior:
    """Wrap complete draws, with the sampler's notes and the findings about the model."""
    equation = analysis.equation
    groups["observed_data"] = labelled(equation, None, output=equation.observed())
    if equation.problem.noise.is_nominal:
        notes = [*notes, differences.WHITE_NOISE]
    result = replace(
        Posterior._from_draws(equation, groups, list(notes)), _reasons=analysis.reasons
    )
    return with_findings(result, subject or analysis.subject(analysis.optimum))


def with_latent(
    equation: Equation, draws: xr.Dataset, points: Array, white: Coefficients
) -> tuple[xr.Dataset, Coefficients]:
    """Add every variable of the latent model to the draws; return the linear unknowns too."""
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
    """Return the one-step-ahead ``log_likelihood`` and ``posterior_predictive``.

    Each draw has its own of the ``problems``: the imputation that it was made on.
    """
    scale, own = equation.units.output, _outputs(equation.problem)
    draws = list(zip(problems, points, *linear, strict=True))
    errors = scale * np.array([residuals(p, point, Coefficients(*c)) for p, point, *c in draws])
    spreads = scale * np.array([noise_spread(problem, point) for problem, point, *_ in draws])
    outputs = equation.observed() + scale * (np.array(list(map(_outputs, problems))) - own)
    density = -((errors / spreads) ** 2 + np.log(2 * np.pi * spreads**2)) / 2
    predicted = rng.normal(outputs - errors, spreads)
    return {
        "log_likelihood": labelled(equation, chains, output=density),
        "posterior_predictive": labelled(equation, chains, output=predicted),
    }


def _outputs(problem: Problem) -> Array:
    pairs = zip(problem.segments, problem.readings, strict=True)
    return np.concatenate([segment.output[rows] for segment, rows in pairs])


def log_prior(analysis: Analysis, priors: Priors | None, draws: xr.Dataset) -> xr.Dataset:
    """Return the prior density of each parameter's draws, in the data's units."""
    model = build_model(pm.Model(model=None), analysis.equation, analysis.optimum, True, priors)
    with compat.interpreted():
        found = pm.stats.compute_log_prior(
            compat.make_idata({"posterior": draws}), model=model, progressbar=False
        )
    return compat.groups_of(found)["log_prior"]


def from_trace(analysis: Analysis, trace: Any, name: str | None) -> Posterior:
    """Do the work of `MISO.posterior`."""
    equation = analysis.equation
    groups = _own_groups(_groups_of(trace), name)
    _check(equation, groups)
    draws = groups["posterior"]
    if signals := _expressions(groups):
        equation = with_signals(equation, {k: own.mean(axis=0) for k, own in signals.items()})
    values = {name: pooled(draws, name) for name in equation.problem.places}
    with np.errstate(all="ignore"):
        points = equation.to_points(values | {"theta": equation.theta_of(values)})
    if not np.isfinite(points).all():
        raise ValueError("The trace has draws that are not finite, or outside their range.")

    if signals or (white := _stored_latent(equation, draws, points)) is None:
        draws = draws.drop_vars([name for name in _LATENT if name in draws])
        rng = np.random.default_rng(0)  # the same trace gives the same result
        pairs = zip(_evidences(equation, signals), points, strict=False)
        white = completed(equation.problem, points, [e(x).draw_white(rng) for e, x in pairs], rng)
    groups["posterior"], _ = with_latent(equation, draws, points, white)
    if analysis.is_imputed:
        groups["posterior"].attrs[IMPUTATIONS] = 1
    notes = [note for note in analysis.pymc_notes if note != differences.WHITE_NOISE]
    if signals:  # what was found against the model of the plain signals does not hold of this one
        groups["observed_data"] = labelled(equation, None, output=equation.observed())
        notes += [differences.WHITE_NOISE] * equation.problem.noise.is_nominal
        result = Posterior._from_draws(equation, groups, [*fault_notes(equation), *notes])
        return replace(result, _reasons=analysis.reasons, _attrs=dict(trace.attrs))
    stuck = _stuck_notes(analysis, points.reshape(draws.sizes["chain"], -1, points.shape[1]))
    return replace(to_posterior(analysis, groups, [*stuck, *notes]), _attrs=dict(trace.attrs))


def _expressions(groups: Groups) -> dict[int, Array]:
    """Return the draws (n_draws, n_rows) of each of the user's expressions, by its place."""
    draws, constants = groups["posterior"], groups.get("constant_data", xr.Dataset())
    if ("replaced_signal" in draws.dims) != (REPLACED in constants):
        raise ValueError(
            "The model had expressions in signals, so its whole trace is needed, with the "
            f"variable {SIGNALS!r} and the constant data."
        )
    if REPLACED not in constants:
        return {}
    places = constants[REPLACED].to_numpy().astype(int).tolist()
    return dict(zip(places, pooled(draws, SIGNALS).transpose(1, 0, 2), strict=True))


def _evidences(equation: Equation, signals: dict[int, Array]) -> Iterator[Evidence]:
    """Yield the evidence for each draw, with that draw of any expressions."""
    if not signals:
        yield from repeat(Evidence(equation.problem, ROUGH, slopes=False))
    replacements = [Replacement(equation, k) for k in signals]
    for values in zip(*signals.values(), strict=True):
        changed = equation.problem.with_changes(changes_of(replacements, values))
        yield Evidence(changed, ROUGH, slopes=False)


def _stuck_notes(analysis: Analysis, points: Array) -> list[str]:
    """Report chains whose last draws lie far below the peak of the marginal likelihood."""
    evidence, top = Evidence(analysis.equation.problem, ROUGH, slopes=False), analysis.optimum.at
    falls = [top.value - max(evidence(point).value for point in chain[-4:]) for chain in points]
    low = [str(chain) for chain, fall in enumerate(falls) if fall > CLEAR + len(top.point)]
    if not low:
        return []
    return [
        f"Chain(s) {', '.join(low)} end up to {max(falls):.0f} below the highest log evidence. "
        "Either the data contradict the rest of your model, or the sampler is stuck at a poor "
        "optimum: give your own variables initvals near those of fit()."
    ]


_LATENT = ("white_response", "initial_state", "offset", "white_level", "impulse_response")


def _stored_latent(equation: Equation, draws: xr.Dataset, points: Array) -> Coefficients | None:
    """Return the latent model's own draws of the linear unknowns, if the trace has them all."""
    problem = equation.problem
    needed = zip(
        _LATENT,
        (True, problem.n_states, problem.level.has_offset, problem.level.terms),
        strict=False,
    )
    if any(is_needed and name not in draws for name, is_needed in needed):
        return None
    white, states = (pooled(draws, name) for name in _LATENT[:2])
    offsets = pooled_offsets(problem, points, draws)
    return Coefficients(white, states.reshape(len(white), len(problem.segments), -1), offsets)


def _groups_of(trace: Any) -> Groups:
    if isinstance(trace, xr.DataTree) and trace.is_leaf:
        trace = trace.to_dataset()
    if isinstance(trace, xr.Dataset):
        return {"posterior": trace}
    if not hasattr(trace, "posterior"):
        raise TypeError(
            "trace must be what pm.sample returns: ArviZ data with a posterior group, not "
            f"{type(trace).__name__}."
        )
    groups = compat.groups_of(trace)
    if any(str(name).endswith("em_iterate") for name in groups.get("sample_stats", ())):
        raise ValueError("This trace holds the iterates of EMStep, which are no posterior draws.")
    return groups


def _own_groups(groups: Groups, name: str | None) -> Groups:
    """Copy one equation's part without its prefix, with the variables that are of no equation."""
    prefix, mark = "" if name is None else f"{name}::", "noise_variance"
    prefixes = [str(v).removesuffix(mark) for v in groups["posterior"] if str(v).endswith(mark)]
    named = [found.removesuffix("::") for found in prefixes if found.endswith("::")]
    if prefix not in prefixes:
        known = f"Give one of {listing(named)} as name." if named else "Leave name out."
        cure = known if prefixes else "It must come from a model of to_pymc()."
        raise ValueError(f"The trace has no variable {prefix + mark!r}. {cure}")
    others = tuple(f"{other}::" for other in named if other != name)

    def own_part(group: xr.Dataset) -> xr.Dataset:
        names = [str(key) for key in {*group.variables, *group.dims}]
        renamed = {
            key: key.removeprefix(prefix) for key in names if prefix and key.startswith(prefix)
        }
        foreign = [key for key in names if key not in renamed and key.startswith(others)]
        foreign += [key for key in names if key in renamed.values()]
        group = group.drop_dims([key for key in foreign if key in group.dims])
        return group.drop_vars(foreign, errors="ignore").rename(renamed).copy(deep=True)

    return {key: part for key, group in groups.items() if (part := own_part(group)).data_vars}


def _check(equation: Equation, groups: Groups) -> None:
    """Refuse the trace of another model, or of other data."""
    draws, labels = groups["posterior"], coordinates(equation)
    if not {"chain", "draw"} <= set(draws.dims) or draws.sizes["draw"] < 4:
        raise ValueError("The trace needs the dimensions chain and draw, and at least four draws.")
    wanted = list(equation.problem.places)
    if missing := [name for name in wanted if name not in draws]:
        raise ValueError(f"The trace lacks {listing(missing)}: it is not of this equation's model.")
    for name in (name for name in (*wanted, *_LATENT) if name in draws):
        shape = tuple(len(labels.get(dim, ())) for dim in DIMS.get(name, ()))
        if (found := pooled(draws, name).shape[1:]) != shape:
            raise ValueError(
                f"The trace's {name} has shape {found}, where this equation's has {shape}."
            )
    observed = groups.get("observed_data", xr.Dataset()).get("output")
    if observed is not None and not np.array_equal(observed, equation.observed()):
        raise ValueError("The trace is of another equation: its output differs from this one's.")
    constants = groups.get("constant_data", xr.Dataset())
    if CHECKSUM in constants and constants[CHECKSUM].item() != equation.checksum:
        raise ValueError(
            "The trace is of another equation: its data or its structure differ from this one's."
        )
