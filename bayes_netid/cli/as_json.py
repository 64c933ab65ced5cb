"""Results as the command prints them with ``--json``."""

import math
from dataclasses import asdict
from typing import Any, cast

import bayes_netid as bn
from bayes_netid.network.outcomes import in_both, results_of
from bayes_netid.plant.result import PlantFit, plant_of
from bayes_netid.results.estimate import Estimate, fitted_of


def module_json(eb: bn.EmpiricalBayes, result: Estimate) -> dict[str, Any]:
    """Return the figures of one equation. ``result`` is the posterior, or else ``eb`` itself."""
    fit = fitted_of(result)
    structure = fit.equation.structure
    content = {
        "output": structure.output,
        "inputs": structure.inputs,
        "target": structure.target,
        "method": "mcmc" if result is not eb else eb.method,
        **result.structure,
        **(
            {"process": asdict(structure.parametric.process)}
            if structure.parametric.process
            else {}
        ),
        "chosen": fit.reasons,
        "remarks": fit.remarks,
        "coefficients": fit.equation.problem.target.names,
        "theta": result.theta.tolist(),
        "interval": result.interval(0.9).tolist(),
        "sd": result.table()["sd"].tolist()[:-1],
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
    """Return a plant's table, and the figures of each of its fits."""
    pairs = in_both(results_of(plant_of(eb).outcomes), results_of(plant_of(result).outcomes))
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
    """Replace what JSON has no number for by null."""
    if isinstance(value, dict):
        return {key: finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
