"""Results as the command prints them with ``--json``."""

import math
from dataclasses import asdict
from typing import Any, cast

import bayes_netid as bn
from bayes_netid.network.outcomes import in_both, results_of
from bayes_netid.plant.result import PlantFit, plant_of
from bayes_netid.results.estimate import Estimate, fitted_of


def module_json(eb: bn.EmpiricalBayes, result: Estimate) -> dict[str, Any]:
    """Return what ``--json`` prints for the fit of one output, as a dictionary.

    ``eb`` is the empirical Bayes fit. ``result`` is the posterior if one was sampled, and otherwise
    ``eb`` again.
    """
    fit = fitted_of(result)
    structure = fit.equation.structure
    process = structure.parametric.process
    process_entry = {"process": asdict(process)} if process else {}
    content = {
        "output": structure.output,
        "inputs": structure.inputs,
        "target": structure.target,
        "method": "mcmc" if result is not eb else eb.method,
        **result.structure,
        **process_entry,
        "chosen": fit.reasons,
        "remarks": fit.remarks,
        "coefficients": fit.equation.problem.target.names,
        "theta": result.theta.tolist(),
        "interval": result.interval(0.9).tolist(),
        "sd": result.table()["sd"].tolist()[:-1],  # the last row is the noise variance, and not θ
        "noise_variance": result.noise_variance,
        "static_gains": {name: result.static_gain(name) for name in structure.inputs},
        "log_evidence": eb.log_evidence,
        "converged": eb.converged,
        "n_samples": result.n_samples,
        "dt": result.dt,
        "time": fit.equation.record.clock,
        "outliers": result.outliers.drop(columns="label").to_dict("records"),
        "warnings": list(dict.fromkeys([*eb.notes, *result.notes])),
    }
    if structure.curves:
        bands = {name: result.curve(name).rename_axis("value") for name in structure.nonlinear}
        content["curves"] = {
            name: band.reset_index().to_dict("list") for name, band in bands.items()
        }
    if isinstance(result, bn.Posterior):
        content["divergences"] = result.divergences
        content["comparison"] = bn.compare(eb, result).to_dict("index")
    return content


def plant_json(eb: PlantFit, result: PlantFit) -> dict[str, Any]:
    """Return what ``--json`` prints for several outputs: the plant's table, and each of its fits.

    ``eb`` is the empirical Bayes fit. ``result`` is the posterior if one was sampled, and otherwise
    ``eb`` again.
    """
    eb_fits = results_of(plant_of(eb).outcomes)
    shown_fits = results_of(plant_of(result).outcomes)
    pairs = in_both(eb_fits, shown_fits)
    fits = [module_json(cast(bn.EmpiricalBayes, by_eb), shown) for by_eb, shown in pairs.values()]
    content = {
        "outputs": result.outputs,
        "inputs": result.inputs,
        "static_gains": result.static_gain().to_dict("index"),
        "table": result.table(0.9).reset_index().to_dict("records"),
        "fits": fits,
        "errors": [[*pair, error] for pair, error in result.errors.items()],
        "warnings": list(dict.fromkeys([*eb.notes, *result.notes])),
    }
    if result is not eb:
        content["comparison"] = bn.compare(eb, result).reset_index().to_dict("records")
    return content


def finite(value: Any) -> Any:
    """Replace NaN and infinities, which JSON lacks, by None in nested dictionaries and lists."""
    if isinstance(value, dict):
        return {key: finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
