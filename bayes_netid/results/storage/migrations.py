"""Bringing the content of an older file up to the present format."""

import math
from typing import Any

import numpy as np
import xarray as xr

from bayes_netid.core.likelihood.latent import whitened
from bayes_netid.core.parts.modules import FIRST_LENGTH
from bayes_netid.core.threads import single_threaded
from bayes_netid.model.equation import Equation
from bayes_netid.model.parameters import Parameters
from bayes_netid.results.dimensions import pooled

Content = dict[str, Any]

#: The fields that a structure of version 1 or 2 may lack.
_UNUSED: Content = {
    "white_noise": False,
    "shared_pole": 0.0,
    "colour": None,
    "held_start": False,
    "process": None,
    "gains": [],
    "sensor_noise": [],
    "levels": [],
    "innovations": [],
}


def migrated(content: Content, version: int, length: int) -> Content:
    """Return the description of a result of this version, with filters of this length."""
    if version < 3:
        content = _from_2(content, length)
    return _from_3(content, length) if version < 4 else content


def _from_3(content: Content, length: int) -> Content:
    """Version 3 has no pole for each module, and no level for the rows within a delay.

    The other structures in its bands differ from the chosen one only in the target's orders.
    """
    structure = content["structure"] | {"module_poles": False, "lead_level": False, "decimation": 1}
    others = []
    for other in content["extras"].get("other_shapes", []):
        nb, nf, delay = other["orders"]
        own = structure | {"nb": nb, "nf": nf, "delays": [delay, *structure["delays"][1:]]}
        others.append(other | {"structure": own, "length": length})
    return content | {
        "structure": structure,
        "extras": content["extras"] | {"other_shapes": others, "remarks": []},
    }


def _from_2(content: Content, length: int) -> Content:
    """Version 2 holds the shared pole and a multirate output's noise as constants.

    Version 1 differs from it only in lacking some fields.
    """
    stamps = [None] * len(content["indexes"])
    content = {"clock": "", "faults": [], "grounds": [], "stamps": stamps} | content
    structure, parameters = _UNUSED | content["structure"], dict(content["parameters"])
    is_white, noise = structure.pop("white_noise"), structure.pop("colour")
    structure["noise"] = "multirate" if noise else "white" if is_white else "autoregressive"
    if noise:
        share, pole = noise
        time_constant = -(content["dt"] or 1.0) / math.log(pole)
        parameters |= {"noise_share": share, "noise_time_constant": time_constant}
        # Such a fit ignored the output's sensor noise, and σ̄² includes it.
        structure["sensor_noise"] = [pair for pair in structure["sensor_noise"] if pair[0]]
    if pole := structure["shared_pole"]:
        parameters["shared_pole"] = pole
    structure["shared_pole"] = bool(pole)
    structure["centred_on_start"] = structure.pop("held_start")
    structure["process"] = structure["process"] and {"kind": "Process", **structure["process"]}

    # Neither the focus nor a stated length was saved, but their effects show.
    reasons = content.pop("grounds")
    if any(line.startswith(("a fit of the free run", "the predictor")) for line in reasons):
        structure["focus"] = "simulation"
    if length != FIRST_LENGTH or not (structure["transient"] or structure["offset"]):
        structure["length"] = length

    extras: Content = {
        "priors": [],
        "filter_shifts": None,
        "imputations": 0,
        "off_centre": [],
        "draws": 500,
        "draws_hyperparameters": False,
        "other_shapes": [],
    }
    extras |= content["extras"] | {"weighted_draws": content["extras"].get("cloud")}
    changed = {"structure": structure, "parameters": parameters, "extras": extras}
    return content | changed | {"reasons": reasons}


def completed_draws(draws: xr.Dataset, equation: Equation, parameters: Parameters) -> xr.Dataset:
    """Add what PyMC's predictions need, and the draws of an older file lack."""
    like, problem = draws["noise_variance"], equation.problem
    constants = [name for name in problem.shape_names if name not in draws]
    draws = draws.assign({n: xr.full_like(like, getattr(parameters, n)) for n in constants})
    if "white_response" in draws or not problem.places.keys() <= draws.keys():
        return draws
    values = {name: pooled(draws, name) for name in ("theta", *problem.places)}
    filters = pooled(draws, "impulse_response") / equation.units.filters[:, None]
    with single_threaded():
        pairs = zip(equation.to_points(values), filters, strict=True)
        white = [whitened(problem, point, own[None])[0] for point, own in pairs]
    response = draws["impulse_response"]
    return draws.assign(white_response=response.copy(data=np.reshape(white, response.shape)))
