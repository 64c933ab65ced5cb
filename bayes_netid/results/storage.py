"""The file format: ArviZ's groups, and one more that holds the model and its record."""

import json
import os
import uuid
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayes_netid._version import __version__
from bayes_netid.core.arrays import Array
from bayes_netid.data.record import Experiment, Record
from bayes_netid.model.equation import Equation
from bayes_netid.model.parameters import Parameters, as_dict
from bayes_netid.model.structure import Structure

FORMAT_VERSION = 2

_GROUP = "bayes_netid"
_ENGINE: Any = "h5netcdf"


class Common(NamedTuple):
    """The fields of every result."""

    equation: Equation
    parameters: Parameters
    filters: Array
    notes: tuple[str, ...]
    grounds: tuple[str, ...]


class Saved(NamedTuple):
    """The content of a file. ``extras`` holds what only this ``kind`` of result has."""

    common: Common
    kind: str
    extras: dict[str, Any]
    groups: dict[str, xr.Dataset]


def write(path: str | os.PathLike[str], saved: Saved) -> None:
    """Write beside the file and rename, so that a failure leaves any old file as it was."""
    path = Path(path).expanduser()
    if not path.parent.is_dir():
        raise FileNotFoundError(
            f"Cannot save {path.name}: there is no folder {str(path.parent)!r}."
        )
    tree = xr.DataTree.from_dict({**saved.groups, _GROUP: _own_group(saved)})
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex}.tmp")
    encoding = {
        node.path: {name: {"zlib": True} for name, v in node.data_vars.items() if v.size > 1000}
        for node in tree.children.values()
    }
    try:
        tree.to_netcdf(temporary, engine=_ENGINE, encoding=encoding)
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def read(path: str | os.PathLike[str]) -> Saved:
    """Read a whole file into memory and close it."""
    path = Path(path).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {str(path)!r}.")
    try:
        with xr.open_datatree(path, engine=_ENGINE) as tree:
            groups = {name: node.to_dataset().load() for name, node in tree.children.items()}
    except (OSError, ValueError, KeyError) as error:
        raise ValueError(f"Cannot load {path.name}: it is damaged or no netCDF file.") from error
    if _GROUP not in groups:
        raise ValueError(f"Cannot load {path.name}: it is no result that bayes-netid saved.")
    own = groups.pop(_GROUP)
    if (version := own.attrs.get("format_version")) not in range(1, FORMAT_VERSION + 1):
        raise ValueError(
            f"Cannot load {path.name}: it has format version {version}, and this release reads "
            f"versions up to {FORMAT_VERSION}. Upgrade bayes-netid."
        )

    content = json.loads(own["description"].item())
    if version == 1:  # nothing was chosen, and the structure's later fields have their defaults
        content["grounds"] = []
    stated: Any = {
        k: tuple(v) if isinstance(v, list) else v for k, v in content["structure"].items()
    }
    structure = Structure(**stated)
    experiments = tuple(
        Experiment(own[f"signals_{k}"].values, own[f"ticks_{k}"].values, _index(own, k, **index))
        for k, index in enumerate(content["indexes"])
    )
    record = Record(structure.signals, experiments, content["dt"])
    filters = own["filters"].values
    equation = Equation.build(structure, record, filters.shape[1])
    notes, grounds = tuple(content["notes"]), tuple(content["grounds"])
    common = Common(equation, Parameters(**content["parameters"]), filters, notes, grounds)
    return Saved(common, content["kind"], content["extras"], groups)


def _own_group(saved: Saved) -> xr.Dataset:
    equation, parameters, filters, notes, grounds = saved.common
    variables: dict[str, Any] = {"filters": (("filter", "lag"), filters)}
    indexes = []
    for k, (values, ticks, index) in enumerate(equation.record.experiments):
        zone = getattr(index, "tz", None)
        labels = (index.tz_convert(None) if zone else index).to_numpy()
        if labels.dtype.kind not in "iufmM":
            labels = index.to_flat_index().map(str).to_numpy(str)
        dtype = str(labels.dtype) if labels.dtype.kind in "mM" else None
        indexes.append({"name": index.name, "dtype": dtype, "zone": zone and str(zone)})
        variables |= {
            f"signals_{k}": (("signal", f"tick_{k}"), values),
            f"ticks_{k}": (f"row_{k}", ticks),
            f"index_{k}": (f"row_{k}", labels.view("int64") if dtype else labels),
        }
    content = {
        "kind": saved.kind,
        "structure": asdict(equation.structure),
        "dt": equation.record.dt,
        "indexes": indexes,
        "parameters": as_dict(parameters),
        "notes": notes,
        "grounds": grounds,
        "extras": saved.extras,
    }
    variables["description"] = ((), json.dumps(content, default=lambda array: array.tolist()))
    return xr.Dataset(variables, attrs={"format_version": FORMAT_VERSION, "release": __version__})


def _index(own: xr.Dataset, k: int, name: Any, dtype: str | None, zone: str | None) -> pd.Index:
    labels = own[f"index_{k}"].values
    index = pd.Index(labels.view(np.dtype(dtype)) if dtype else labels, name=name)
    return index.tz_localize("UTC").tz_convert(zone) if zone else index
