"""Reading one equation's part of a trace that the user made with the model of `MISO.to_pymc`."""

from typing import Any

import numpy as np
import xarray as xr

from bayes_netid.bayes.names import POINTWISE, PREDICTION
from bayes_netid.bayes.recorded import OUTPUT, check_unchanged
from bayes_netid.model.equation import Equation
from bayes_netid.results.dimensions import CHECKSUM, DIMS, REPLACED, SIGNALS, coordinates, pooled
from bayes_netid.results.mixing import LEAST_ESS, MOST_R_HAT, mixing
from bayes_netid.results.posterior import FIXED
from bayes_netid.support import compat
from bayes_netid.support.errors import listing

Groups = dict[str, xr.Dataset]

#: The variables that the marginalized model integrates out.
LATENT_VARIABLES = ("white_response", "initial_state", "offset", "white_level", "impulse_response")

#: What precedes the name of a user's variable, if the equation has a variable of that name.
USERS = "user_"

#: The long deterministic variables, which mix as those do that they are made of.
_DERIVED = frozenset({"impulse_response", PREDICTION, POINTWISE, SIGNALS})


def own_groups(equation: Equation, trace: Any, name: str | None) -> Groups:
    """Return a copy of one equation's part of a user's trace, or refuse a trace of another model.

    Its variables and dimensions get the names that `MISO.sample` gives, and a variable that
    ``pm.do`` has fixed is repeated in every draw.
    """
    groups = _without_prefix(_groups_of(trace), name)
    groups = {key: _along_samples(group) for key, group in groups.items()}
    is_marginalized = {"impulse_response", "white_response"}.isdisjoint(groups["posterior"])
    if is_marginalized:
        groups = {key: _with_namesakes_renamed(group) for key, group in groups.items()}
    groups["posterior"] = _with_fixed_values(equation, groups)
    _check(equation, groups)
    return groups


def mixing_notes(equation: Equation, draws: xr.Dataset) -> list[str]:
    """Return a warning that lists the variables with a poor R-hat or effective sample size, if any.

    θ and σ̄² are skipped, since `convergence_notes` reports on those.
    """
    target = [declared.name for declared in equation.problem.target.declarations]
    skipped = {*_DERIVED, *target, "theta", "noise_variance"}
    poor = {}
    for name in map(str, draws):
        is_numeric = draws[name].dtype.kind in "iuf"
        if name in skipped or not is_numeric or not _has_draws(draws[name]):
            continue
        columns = pooled(draws, name).reshape(draws.sizes["chain"] * draws.sizes["draw"], -1)
        moving = columns[:, np.ptp(columns, axis=0) > 0]
        if moving.size:
            found = mixing(moving, draws.sizes["chain"])
            r_hat = found["r_hat"].max()
            ess = found["ess"].min()
            if r_hat > MOST_R_HAT or ess < LEAST_ESS or np.isnan(ess):
                poor[name] = f"{name} (R-hat {r_hat:.3f}, ESS {ess:.0f})"
    if not poor:
        return []
    return [
        f"R-hat is above {MOST_R_HAT} or the effective sample size (ESS) is below {LEAST_ESS} for "
        f"{', '.join(poor.values())}. The other variables depend on these, so draw more."
    ]


def _has_draws(values: xr.Dataset | xr.DataArray) -> bool:
    """Whether the values lie along the dimensions chain and draw."""
    return {"chain", "draw"} <= set(values.dims)


def _along_samples(group: xr.Dataset) -> xr.Dataset:
    """Give the output's dimension its usual name, whatever ``time_dim`` was."""
    if "output" not in group or not group["output"].dims:
        return group
    time_dim = group["output"].dims[-1]
    return group if "sample" in group.dims else group.rename({time_dim: "sample"})


def _with_namesakes_renamed(group: xr.Dataset) -> xr.Dataset:
    """Prefix `USERS` to a user's variable that is named like a latent one, such as ``offset``.

    The marginalized model leaves those names free, but the result needs them. The user's variable
    is told by lacking the latent one's dimensions.
    """
    present = [name for name in LATENT_VARIABLES if name in group]
    namesakes = [name for name in present if not set(DIMS[name]) <= set(group[name].dims)]
    return group.rename({name: USERS + name for name in namesakes})


def _with_fixed_values(equation: Equation, groups: Groups) -> xr.Dataset:
    """Return the draws, with each variable that ``pm.do`` made a constant repeated in every one."""
    draws = groups["posterior"]
    constants = groups.get("constant_data", xr.Dataset())
    parameters = list(equation.problem.places)
    if "theta" in constants and "theta" not in parameters:
        own = [declared.name for declared in equation.problem.target.declarations]
        raise ValueError(f"In this model theta follows from {listing(own)}. Fix those with pm.do.")
    fixed = [name for name in (*parameters, *LATENT_VARIABLES) if name in constants]
    if not fixed or not _has_draws(draws):
        return draws
    for name in fixed:
        value = constants[name] if DIMS.get(name) else constants[name].squeeze(drop=True)
        draws[name] = value.expand_dims(chain=draws["chain"], draw=draws["draw"]).copy()
    return draws.assign_attrs({FIXED: ", ".join(fixed)})


def _groups_of(trace: Any) -> Groups:
    """Return the groups of ArviZ data, or of a bare posterior group. Refuse anything else."""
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


def _without_prefix(groups: Groups, name: str | None) -> Groups:
    """Return a copy of the named equation's part of each group, without the prefix ``name::``.

    The variables of other equations are dropped. The user's own stay, and get the prefix `USERS` if
    the equation has a variable of the same name.
    """
    prefix = "" if name is None else f"{name}::"
    mark = "noise_variance"  # every equation has this variable, so it shows which are present
    variables = [*groups["posterior"], *groups.get("constant_data", ())]
    prefixes = [str(v).removesuffix(mark) for v in variables if str(v).endswith(mark)]
    named = [found.removesuffix("::") for found in prefixes if found.endswith("::")]
    if prefix not in prefixes:
        if named:
            cure = f"Give one of {listing(named)} as name."
        elif prefixes:
            cure = "Leave name out."
        else:
            cure = "It must come from a model of to_pymc()."
        raise ValueError(f"The trace has no variable {prefix + mark!r}. {cure}")
    other_prefixes = tuple(f"{other}::" for other in named if other != name)
    names = {str(key) for group in groups.values() for key in (*group.variables, *group.dims)}
    foreign = {key for key in names if key.startswith(other_prefixes)}
    renamed = {key: key.removeprefix(prefix) for key in names if prefix and key.startswith(prefix)}
    foreign -= renamed.keys()
    renamed |= {key: USERS + key for key in names if key in renamed.values()}
    parts = {key: _own_part(group, foreign, renamed) for key, group in groups.items()}
    return {key: part for key, part in parts.items() if part.data_vars}


def _own_part(group: xr.Dataset, foreign: set[str], renamed: dict[str, str]) -> xr.Dataset:
    """Copy a group as NumPy arrays, without the ``foreign`` names and with the others renamed."""
    group = group.drop_dims(foreign & set(group.dims)).drop_vars(foreign, errors="ignore")
    present = {old: new for old, new in renamed.items() if old in {*group.variables, *group.dims}}
    return group.rename(present).as_numpy().copy(deep=True)


def _check(equation: Equation, groups: Groups) -> None:
    """Refuse the trace of another model, or of other data."""
    draws = groups["posterior"]
    labels = coordinates(equation)
    if not _has_draws(draws) or draws.sizes["draw"] < 4:
        raise ValueError("The trace needs the dimensions chain and draw, and at least four draws.")
    wanted = list(equation.problem.places)
    missing = [name for name in wanted if name not in draws]
    if missing:
        raise ValueError(f"The trace lacks {listing(missing)}: it is not of this equation's model.")
    present = [name for name in (*wanted, *LATENT_VARIABLES) if name in draws]
    for name in present:
        shape = tuple(len(labels.get(dim, ())) for dim in DIMS.get(name, ()))
        found = pooled(draws, name).shape[1:]
        if found != shape:
            raise ValueError(
                f"The trace's {name} has shape {found}, where this equation's has {shape}."
            )
    observed = groups.get("observed_data", xr.Dataset()).get("output")
    if observed is not None and not np.array_equal(observed, equation.observed()):
        raise ValueError("The trace is of another equation: its output differs from this one's.")
    constants = groups.get("constant_data", xr.Dataset())
    checksums = equation.checksum, equation.earlier_checksum
    if CHECKSUM in constants and constants[CHECKSUM].item() not in checksums:
        raise ValueError(
            "The trace is of another equation: its data or its structure differ from this one's."
        )
    replaced = {int(place) for place in constants.get(REPLACED, ())} - {OUTPUT}
    check_unchanged(equation, {str(name): constants[name] for name in constants}, replaced)
