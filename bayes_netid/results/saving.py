"""From a fitted equation to the content of its file, and back."""

from typing import Any

import numpy as np
import xarray as xr

from bayes_netid.core.uncertainty.power_sums import WeightedDraws
from bayes_netid.model.bounds import Bounds
from bayes_netid.results.empirical_bayes import Laplace
from bayes_netid.results.error_distribution import ErrorDistribution
from bayes_netid.results.fitted import FittedEquation
from bayes_netid.results.other_shapes import OtherShape
from bayes_netid.results.posterior import Chains
from bayes_netid.results.storage.files import Common, Saved

#: What a file calls the two kinds of result.
_EMPIRICAL_BAYES, _POSTERIOR = "empirical-bayes", "posterior"


def to_saved(
    fit: FittedEquation,
    default_input: str | None,
    groups: dict[str, xr.Dataset],
    attrs: dict[Any, Any],
) -> Saved:
    """Return the content of a fit's file, with these groups and attributes as its ArviZ data."""
    common = Common(fit.equation, fit.parameters, fit.filters, fit.notes, fit.reasons)
    extras = {"input": default_input, "remarks": fit.remarks}
    if isinstance(fit.inference, Chains):
        return Saved(common, _POSTERIOR, extras, groups, attrs)
    laplace = fit.inference
    of_the_fit = {
        "log_evidence": laplace.log_evidence,
        "converged": laplace.converged,
        "method": laplace.method,
        "history": laplace.history,
        "laplace": laplace.errors.stored,
        "off_centre": laplace.errors.off_centre,
        "weighted_draws": laplace.errors.weighted,
        "priors": laplace.priors,
        "bounds": laplace.errors.bounds.ends,
        "filter_shifts": laplace.filter_shifts,
        "imputations": laplace.imputations,
        "draws": laplace.draws_per_chain,
        "draws_hyperparameters": laplace.draws_hyperparameters,
        "other_shapes": [shape.saved() for shape in fit.other_shapes],
    }
    return Saved(common, _EMPIRICAL_BAYES, of_the_fit | extras, groups, attrs)


def from_saved(saved: Saved) -> FittedEquation:
    """Return the fitted equation that a file holds."""
    common = saved.common
    is_eb = saved.kind == _EMPIRICAL_BAYES
    other_shapes = saved.extras["other_shapes"] if is_eb else []
    return FittedEquation(
        equation=common.equation,
        parameters=common.parameters,
        filters=common.filters,
        inference=_saved_laplace(saved) if is_eb else Chains(common.equation, saved.groups),
        notes=common.notes,
        reasons=common.reasons,
        remarks=tuple(saved.extras["remarks"]),
        attrs=saved.attrs,
        other_shapes=tuple(OtherShape.from_saved(common.equation, s) for s in other_shapes),
    )


def _saved_laplace(saved: Saved) -> Laplace:
    """Return the approximation of an EB fit, whose arrays a file holds as lists."""
    extras = saved.extras
    weighted = extras["weighted_draws"]
    errors = ErrorDistribution(
        equation=saved.common.equation,
        parameters=saved.common.parameters,
        stored=np.array(extras["laplace"]),
        weighted=WeightedDraws(*map(np.array, weighted)) if weighted else None,
        off_centre=np.array(extras["off_centre"]),
        bounds=Bounds({name: tuple(ends) for name, ends in extras.get("bounds", {}).items()}),
    )
    return Laplace(
        errors=errors,
        log_evidence=extras["log_evidence"],
        converged=extras["converged"],
        method=extras["method"],
        history=extras["history"],
        priors=tuple(extras["priors"]),
        imputations=extras["imputations"],
        filter_shifts=np.array(extras["filter_shifts"]) if extras["filter_shifts"] else None,
        saved_groups=saved.groups or None,
        draws_per_chain=extras["draws"],
        draws_hyperparameters=extras["draws_hyperparameters"],
    )
