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

#: The JSON ``description`` in a file's own group, or a part of it.
Content = dict[str, Any]

#: The fields that a structure of version 1 or 2 may lack, with the values that switch them off.
_STRUCTURE_DEFAULTS: Content = {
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
    """Bring a description of this ``version`` up to date. ``length`` is that of its filters."""
    if version < 3:
        content = _from_2(content, length)
    if version < 4:
        content = _from_3(content, length)
    return content


def _from_3(content: Content, length: int) -> Content:
    """Convert version 3 to 4, which added a pole for each module and a level within a delay.

    Version 4 also saves in full the other structures that the bands mix in. In version 3 those
    differ from the chosen one only in the target's orders and delay.
    """
    structure = content["structure"] | {"module_poles": False, "lead_level": False, "decimation": 1}
    others = []
    for other in content["extras"].get("other_shapes", []):
        nb, nf, delay = other["orders"]
        delays = [delay, *structure["delays"][1:]]
        its_structure = structure | {"nb": nb, "nf": nf, "delays": delays}
        others.append(other | {"structure": its_structure, "length": length})
    extras = content["extras"] | {"other_shapes": others, "remarks": []}
    return content | {"structure": structure, "extras": extras}


def _from_2(content: Content, length: int) -> Content:
    """Convert version 2 to 3. Version 1 differs from version 2 only in lacking some fields."""
    no_stamps = [None] * len(content["indexes"])
    content = {"clock": "", "faults": [], "grounds": [], "stamps": no_stamps} | content
    content["reasons"] = content.pop("grounds")
    content["extras"] = _extras_from_2(content["extras"])

    structure = _STRUCTURE_DEFAULTS | content["structure"]
    parameters = dict(content["parameters"])
    _move_constants_to_parameters(structure, parameters, dt=content["dt"] or 1.0)
    structure["centred_on_start"] = structure.pop("held_start")
    if structure["process"]:
        structure["process"] = {"kind": "Process", **structure["process"]}

    # Neither the focus nor a stated length was saved, but their effects show.
    simulation_reasons = ("a fit of the free run", "the predictor")
    if any(line.startswith(simulation_reasons) for line in content["reasons"]):
        structure["focus"] = "simulation"
    if length != FIRST_LENGTH or not (structure["transient"] or structure["offset"]):
        structure["length"] = length
    return content | {"structure": structure, "parameters": parameters}


def _move_constants_to_parameters(structure: Content, parameters: Content, dt: float) -> None:
    """Move a multirate output's noise and the shared pole into the parameters, in place.

    Version 2 holds their values in the structure, where version 3 only says that they exist.
    """
    is_white = structure.pop("white_noise")
    multirate_noise = structure.pop("colour")
    if multirate_noise:
        structure["noise"] = "multirate"
        share, noise_pole = multirate_noise
        parameters["noise_share"] = share
        parameters["noise_time_constant"] = -dt / math.log(noise_pole)
        # Such a fit ignored the sensor noise of the output, which is signal 0, and σ̄² includes it.
        structure["sensor_noise"] = [[k, size] for k, size in structure["sensor_noise"] if k != 0]
    else:
        structure["noise"] = "white" if is_white else "autoregressive"

    shared_pole = structure["shared_pole"]
    if shared_pole:
        parameters["shared_pole"] = shared_pole
    structure["shared_pole"] = bool(shared_pole)


def _extras_from_2(extras: Content) -> Content:
    """Fill in the extras that an older file may lack, and give ``cloud`` its later name."""
    defaults: Content = {
        "priors": [],
        "filter_shifts": None,
        "imputations": 0,
        "off_centre": [],
        "draws": 500,
        "draws_hyperparameters": False,
        "other_shapes": [],
    }
    return defaults | extras | {"weighted_draws": extras.get("cloud")}


def completed_draws(draws: xr.Dataset, equation: Equation, parameters: Parameters) -> xr.Dataset:
    """Add to a posterior of version 1 or 2 the variables that PyMC's predictions need.

    These are the parameters that were constants then, and ``white_response``: each draw's impulse
    responses in the coordinates in which their prior is a standard normal.
    """
    problem = equation.problem
    constants = {
        name: xr.full_like(draws["noise_variance"], getattr(parameters, name))
        for name in problem.shape_names
        if name not in draws
    }
    draws = draws.assign(constants)
    has_all_parameters = all(name in draws for name in problem.places)
    if "white_response" in draws or not has_all_parameters:
        return draws

    values = {name: pooled(draws, name) for name in ("theta", *problem.places)}
    filters = pooled(draws, "impulse_response") / equation.units.filters[:, None]
    with single_threaded():
        pairs = zip(equation.to_points(values), filters, strict=True)
        white = [whitened(problem, point, drawn[None])[0] for point, drawn in pairs]
    response = draws["impulse_response"]
    return draws.assign(white_response=response.copy(data=np.reshape(white, response.shape)))
