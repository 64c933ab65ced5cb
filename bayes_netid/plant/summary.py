"""What a fitted plant reports: its warnings, its table, its summary and its ArviZ data."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_netid.core.arrays import Array, Mask
from bayes_netid.plant.fitted import FittedPlant, GainMatrix
from bayes_netid.plant.gains import steady_gains
from bayes_netid.plant.statement import Layout
from bayes_netid.results.bands import band
from bayes_netid.results.fitted import plausible_thetas
from bayes_netid.results.mixing import mixing
from bayes_netid.results.summary import gain_with_band, parameter_table, summary_of, target_facts
from bayes_netid.results.wording.report import Summary, describe, labelled_once
from bayes_netid.support import compat

#: The pairing is called uncertain if more than this share of the draws give the gain matrix's
#: determinant the other sign. It is the share that lies beyond either end of a 90% band.
_DOUBTFUL = 0.05


def plant_notes(plant: FittedPlant) -> tuple[str, ...]:
    """Return the fits' warnings. One that several fits of an output share is given once."""
    targets_by_note: dict[tuple[str, str], list[str | None]] = {}
    for (target, y), outcome in plant.outcomes.items():
        notes = outcome.result.notes if outcome.result else [f"The fit failed. {outcome.error}"]
        for note in notes:
            targets_by_note.setdefault((y, note), []).append(target)
    lines = []
    for (y, note), targets in targets_by_note.items():
        subject = y if None in targets else f"{', '.join(map(str, targets))} → {y}"
        lines.append(f"{subject}: {note}")
    return tuple(lines)


def labelled_matrix(layout: Layout, matrix: Array) -> pd.DataFrame:
    """Return a matrix of outputs by inputs with their names."""
    outputs = pd.Index(layout.outputs, name="output")
    inputs = pd.Index(layout.inputs, name="input")
    return pd.DataFrame(matrix + 0.0, outputs, inputs)  # adding zero removes negative zeros


def plant_table(plant: FittedPlant, prob: float) -> pd.DataFrame:
    """Return the gains, the relative gains and each θ, by quantity, input and output."""
    gains = {name: _gain_rows(plant, matrix, prob) for name, matrix in plant.gain_matrices.items()}
    table = pd.concat(gains)
    thetas = {
        key: parameter_table(fit, prob)[:-1]  # without σ̄²
        for key, fit in plant.fits.items()
        if len(fit.parameters.theta)
    }
    if thetas:
        # From (input, output, quantity) to (quantity, input, output).
        table = pd.concat([table, pd.concat(thetas).reorder_levels([2, 0, 1])])

    # pandas only slices an index that is sorted by its levels, so they take the user's order.
    quantities = table.index.unique(level=0)
    levels = quantities, pd.Index(plant.layout.inputs), pd.Index(plant.layout.outputs)
    codes = [level.get_indexer(table.index.get_level_values(k)) for k, level in enumerate(levels)]
    index = pd.MultiIndex(levels, codes, names=["quantity", "input", "output"])
    order = np.lexsort(codes[::-1])  # by quantity, then by input, then by output
    return table.set_axis(index).iloc[order]


def _gain_rows(plant: FittedPlant, matrix: GainMatrix, prob: float) -> pd.DataFrame:
    """Return a row of the table for each fitted module's entry in a matrix."""
    rows, columns = np.transpose([plant.layout.place(pair) for pair in plant.pairs])
    draws = matrix.draws[:, rows, columns]
    index = pd.MultiIndex.from_tuples(plant.pairs)
    with np.errstate(invalid="ignore"):  # an integrator's gain is infinite
        table = band(matrix.estimate[rows, columns], draws, prob, index)
        table.insert(1, "sd", draws.std(axis=0, ddof=1))
    if plant.first_fit.is_sampled:
        chains, _ = plant.draw_shape
        return table.assign(**mixing(draws, chains))
    return table


def summarize(plant: FittedPlant, prob: float) -> Summary:
    """Describe the method and each module, above the table and the warnings."""
    method = "empirical Bayes"
    if plant.first_fit.is_sampled:
        chains, draws_per_chain = plant.draw_shape
        method = f"full posterior, {chains} chains of {draws_per_chain} draws"
    samples = dict(describe(plant.first_fit.equation).facts)["samples"]
    facts = [("method", method), ("samples", samples)]
    for y in plant.layout.outputs:
        for u in plant.layout.inputs:
            facts += labelled_once(f"{u} → {y}", _module_lines(plant, u, y, prob))
    share = _share_with_other_determinant(plant)
    if share > _DOUBTFUL:
        doubt = f"{share:.0%} of the draws give the gain matrix's determinant the other sign"
        facts.append(("pairing", f"uncertain: {doubt}"))
    return summary_of(plant.layout.title, facts, plant_table(plant, prob), plant_notes(plant), prob)


def _module_lines(plant: FittedPlant, u: str, y: str, prob: float) -> list[str]:
    """Describe the module from u to y in a line or two: its form, and its static gain."""
    if (u, y) in plant.errors:
        return ["failed"]
    if (u, y) not in plant.pairs:
        return ["absent"]
    fit = plant.fit_of((u, y))
    if fit.equation.structure.target is None:
        gain = gain_with_band(fit, u, prob)
        return [f"non-parametric, delay {plant.modules[u, y].delay}, static gain {gain}"]
    facts = dict(target_facts(fit, u, prob))
    if "G(s)" in facts:
        return [facts["G(s)"]]
    return [f"({facts['B(q)']}) / ({facts['F(q)']})", f"static gain {facts['static gain']}"]


def _share_with_other_determinant(plant: FittedPlant) -> float:
    """Return the share of the drawn gain matrices whose determinant lacks the estimate's sign.

    It is zero if the plant is not square, or has no relative gains.
    """
    layout = plant.layout
    if plant.why_no_relative_gains or len(layout.inputs) != len(layout.outputs):
        return 0.0
    estimated_sign, _ = np.linalg.slogdet(steady_gains(layout, plant.modules))
    drawn_signs, _ = np.linalg.slogdet(steady_gains(layout, plant.module_draws))
    return float(np.mean(drawn_signs != estimated_sign))


def plant_idata(plant: FittedPlant) -> Any:
    """Return the draws of the whole plant as ArviZ data."""
    chains, draws_per_chain = plant.draw_shape
    numbering = {"chain": np.arange(chains), "draw": np.arange(draws_per_chain)}

    def by_chain(draws: np.ndarray, *dims: str) -> tuple[tuple[str, ...], np.ndarray]:
        """Return an xarray variable, (dimensions, values), with the draws split into chains."""
        values = draws.reshape(chains, draws_per_chain, *draws.shape[1:]).copy()
        return ("chain", "draw", *dims), values

    labels = {"output": list(plant.layout.outputs), "input": list(plant.layout.inputs)}
    variables = {
        name: by_chain(matrix.draws, "output", "input")
        for name, matrix in plant.gain_matrices.items()
    }
    variables["noise_variance"] = by_chain(_drawn_noise_variances(plant), "output")
    thetas = _drawn_thetas(plant)
    if thetas:
        variables["theta"] = by_chain(np.transpose(list(thetas.values())), "parameter")
        labels["parameter"] = list(thetas)

    if not plant.first_fit.is_sampled:  # the attributes say that the draws are Laplace's
        posterior = xr.Dataset(variables, numbering | labels, plant.first_fit.posterior.attrs)
        return compat.make_idata({"posterior": posterior})
    posterior = xr.Dataset(variables, numbering | labels, {"inference_library": "bayes-netid"})
    statistics = xr.Dataset({"diverging": by_chain(_diverging(plant))}, numbering)
    return compat.make_idata({"posterior": posterior, "sample_stats": statistics})


def _drawn_noise_variances(plant: FittedPlant) -> Array:
    """Return σ̄² of each output's predictor as (n_draws, n_outputs); NaN for one that failed."""
    outputs = plant.layout.outputs
    variances = np.full((np.prod(plant.draw_shape), len(outputs)), np.nan)
    for y, key in plant.predictors.items():
        variances[:, outputs.index(y)] = plant.fits[key].draws.noise_variances[plant.draw_rows[key]]
    return variances


def _drawn_thetas(plant: FittedPlant) -> dict[str, Array]:
    """Return the θs for the plant's ArviZ data: each entry's draws, by a label like "u → y: b1".

    The fits are separate, so ``draw_rows`` says which of each fit's draws make up the plant's.
    """
    thetas = {}
    for (u, y), fit in plant.fits.items():
        draws = plausible_thetas(fit)[plant.draw_rows[u, y]]
        for k, name in enumerate(fit.equation.problem.target.names):
            thetas[f"{u} → {y}: {name}"] = draws[:, k]
    return thetas


def _diverging(plant: FittedPlant) -> Mask:
    """Mark the draws of the whole plant in which any fit's sampler diverged."""
    diverging = np.zeros(np.prod(plant.draw_shape), bool)
    for key, fit in plant.fits.items():
        statistics = fit.inference.groups.get("sample_stats", xr.Dataset())
        if "diverging" in statistics:
            diverging |= statistics["diverging"].to_numpy().ravel()[plant.draw_rows[key]]
    return diverging
