"""The file format: a netCDF file with ArviZ's groups, and the package's *own* group.

The own group holds a result's arrays as variables, and all else as JSON in ``description``:

- ``filters`` has the impulse responses, and ``taps`` the filters that give any innovations.
- For experiment k, ``signals_k`` has the measured signals, and ``mended_k`` the fitted ones if
  those differ. ``ticks_k``, ``index_k`` and ``stamps_k`` have the place on the sampling grid, the
  label and the time stamp of each of the user's rows.

The file of a network or of a plant has such a group for each of its results.
"""

import io
import json
import os
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bayes_netid._version import __version__
from bayes_netid.core.arrays import Array
from bayes_netid.core.parts.curve import Curve
from bayes_netid.data.record import Experiment, Record
from bayes_netid.model.equation import Equation
from bayes_netid.model.kinds import TARGETS
from bayes_netid.model.parameters import Parameters, as_dict
from bayes_netid.model.structure import Innovation, Structure
from bayes_netid.results.storage.labels import decoded, encoded
from bayes_netid.results.storage.migrations import completed_draws, migrated
from bayes_netid.results.storage.netcdf import as_json, restored, storable
from bayes_netid.sensors.faults import Fault
from bayes_netid.sensors.suspects import FaultKind
from bayes_netid.support.atomic_write import atomic_write

#: Rises with each change of the format. `migrations.py` brings older files up to it.
FORMAT_VERSION = 4

_OWN_GROUP = "bayes_netid"
#: The xarray backend that reads and writes the files. It can write to memory.
_ENGINE: Any = "h5netcdf"


class Common(NamedTuple):
    """The fields of every result."""

    equation: Equation
    parameters: Parameters
    filters: Array
    notes: tuple[str, ...]
    reasons: tuple[str, ...]


class Saved(NamedTuple):
    """The content of a result's file.

    ``extras`` holds what only this ``kind`` of result has. ``groups`` and ``attrs`` are those of a
    posterior's ArviZ data.
    """

    common: Common
    kind: str
    extras: dict[str, Any]
    groups: dict[str, xr.Dataset]
    attrs: dict[Any, Any]


def write(path: str | os.PathLike[str], saved: Saved) -> None:
    """Write a file; a failure leaves any old one as it was."""
    write_groups(path, own_group(saved), saved.groups, saved.attrs)


def write_groups(
    path: str | os.PathLike[str],
    own: xr.Dataset,
    others: dict[str, xr.Dataset],
    attrs: dict[Any, Any],
) -> None:
    """Write the package's ``own`` group, with the format's version, beside the others."""
    own = own.assign_attrs(format_version=FORMAT_VERSION, release=__version__)
    groups = {"/": xr.Dataset(attrs=attrs), **others, _OWN_GROUP: own}
    tree = xr.DataTree.from_dict({name: storable(group) for name, group in groups.items()})
    encoding = {}
    for node in tree.children.values():
        # Only the larger variables are compressed.
        large = [name for name, variable in node.data_vars.items() if variable.size > 1000]
        encoding[node.path] = {name: {"zlib": True} for name in large}
    # HDF5 crashes the interpreter when a disk is full, so it only ever writes to memory.
    content: Any = io.BytesIO()
    tree.to_netcdf(content, engine=_ENGINE, encoding=encoding)
    atomic_write(path, content.getbuffer())


def read_groups(
    path: str | os.PathLike[str],
) -> tuple[xr.Dataset, dict[str, xr.Dataset], dict[Any, Any]]:
    """Read a whole file into memory: the own group, the others by name, and the attributes."""
    path = Path(path).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {str(path)!r}.")
    try:
        # Given a path, xarray may reuse a handle on the file that was there before a later `save`.
        with path.open("rb") as file, xr.open_datatree(file, engine=_ENGINE) as tree:
            groups = {
                name: restored(node.to_dataset().load()) for name, node in tree.children.items()
            }
            attrs = restored(xr.Dataset(attrs=tree.attrs)).attrs
    except (OSError, ValueError, KeyError) as error:
        raise ValueError(f"Cannot load {path.name}: it is damaged or no netCDF file.") from error
    if _OWN_GROUP not in groups:
        raise ValueError(f"Cannot load {path.name}: it is no result that bayes-netid saved.")
    own = groups.pop(_OWN_GROUP)
    version = own.attrs.get("format_version")
    if version not in range(1, FORMAT_VERSION + 1):
        raise ValueError(
            f"Cannot load {path.name}: it has format version {version}, and this release reads "
            f"versions up to {FORMAT_VERSION}. Upgrade bayes-netid."
        )

    # The group of each of a network's results needs the version too, for `from_own_group`.
    for group in groups.values():
        if "description" in group and "filters" in group:
            group.attrs["format_version"] = version
    return own, groups, attrs


def kind_of(own: xr.Dataset) -> str:
    """Return the kind of result that a file holds."""
    return str(json.loads(own["description"].item())["kind"])


def own_group(saved: Saved) -> xr.Dataset:
    """Return the package's own netCDF group for a result: its data, model and estimate."""
    common = saved.common
    equation = common.equation
    variables: dict[str, Any] = {"filters": (("filter", "lag"), common.filters)}
    if equation.taps is not None:
        variables["taps"] = ("innovation", "signal", "tap"), equation.taps

    index_formats, stamp_formats = [], []
    for k, measured in enumerate(equation.measured.experiments):
        variables[f"signals_{k}"] = ("signal", f"tick_{k}"), measured.values
        variables[f"ticks_{k}"] = f"row_{k}", measured.ticks
        labels, index_format = encoded(measured.index)
        variables[f"index_{k}"] = f"row_{k}", labels
        index_formats.append(index_format)

        imputed = equation.record.experiments[k].values
        if not np.array_equal(imputed, measured.values, equal_nan=True):
            variables[f"mended_{k}"] = ("signal", f"tick_{k}"), imputed

        stamp_format = None
        if measured.stamps is not None:
            stamps, stamp_format = encoded(measured.stamps)
            variables[f"stamps_{k}"] = f"row_{k}", stamps
        stamp_formats.append(stamp_format)

    description = {
        "kind": saved.kind,
        "structure": fields_of(equation.structure),
        "dt": equation.record.dt,
        "clock": equation.record.clock,
        "is_in_seconds": equation.record.is_in_seconds,
        "indexes": index_formats,
        "stamps": stamp_formats,
        "parameters": as_dict(common.parameters),
        "faults": [(f.experiment, f.signal, f.kind.value, f.rows) for f in equation.faults],
        "notes": common.notes,
        "reasons": common.reasons,
        "extras": saved.extras,
    }
    variables["description"] = (), as_json(description)
    return xr.Dataset(variables)


def from_own_group(own: xr.Dataset, groups: dict[str, xr.Dataset], attrs: dict[Any, Any]) -> Saved:
    """Rebuild a result from the package's own netCDF group, of any version, and ArviZ's groups."""
    version = own.attrs["format_version"]
    filters = own["filters"].values
    length = filters.shape[1]
    description = migrated(json.loads(own["description"].item()), version, length)
    equation = _read_equation(own, description, length)
    parameters = Parameters(**description["parameters"])
    notes = tuple(description["notes"])
    reasons = tuple(description["reasons"])
    if version < 3 and groups:
        groups["posterior"] = completed_draws(groups["posterior"], equation, parameters)
    common = Common(equation, parameters, filters, notes, reasons)
    return Saved(common, description["kind"], description["extras"], groups, attrs)


def _read_equation(own: xr.Dataset, description: dict[str, Any], length: int) -> Equation:
    """Rebuild the equation that was fitted, with filters of this length, and its two records."""
    structure = structure_of(description["structure"])
    measured = _read_record(own, description, structure.signals)
    imputed = []
    for k, experiment in enumerate(measured.experiments):
        values = own[f"mended_{k}"].values if f"mended_{k}" in own else experiment.values
        imputed.append(experiment._replace(values=values))
    faults = tuple(
        Fault(experiment, signal, FaultKind(kind), np.array(rows))
        for experiment, signal, kind, rows in description["faults"]
    )
    taps = own["taps"].values if "taps" in own else None
    equation = Equation.build(structure, replace(measured, experiments=tuple(imputed)), length)
    return replace(equation, measured=measured, faults=faults, taps=taps)


def _read_record(own: xr.Dataset, description: dict[str, Any], names: tuple[str, ...]) -> Record:
    """Return the record as it was measured, with the user's labels and time stamps."""
    experiments = []
    formats = zip(description["indexes"], description["stamps"], strict=True)
    for k, (index_format, stamp_format) in enumerate(formats):
        index = decoded(own[f"index_{k}"].values, **index_format)
        stamps = decoded(own[f"stamps_{k}"].values, **stamp_format) if stamp_format else None
        values = own[f"signals_{k}"].values
        experiments.append(Experiment(values, own[f"ticks_{k}"].values, index, stamps))
    return Record(
        names,
        tuple(experiments),
        dt=description["dt"],
        clock=description["clock"],
        is_in_seconds=description.get("is_in_seconds", False),
    )


def fields_of(structure: Structure) -> dict[str, Any]:
    """Return a structure's fields for JSON. A process also gets the name of its class."""
    fields = structure.as_flat_dict()
    if structure.parametric.process:
        fields["process"]["kind"] = type(structure.parametric.process).__name__
    return fields


def structure_of(fields: dict[str, Any]) -> Structure:
    """Rebuild a structure from `fields_of` it, whose tuples JSON has turned into lists."""
    stated = {name: _as_tuples(value) for name, value in fields.items()}
    if stated["process"]:
        arguments = dict(stated["process"])
        classes = {target.__name__: target for target in TARGETS}
        process_class = classes[arguments.pop("kind")]
        stated["process"] = process_class(**arguments)
    stated["curves"] = tuple(Curve(*curve) for curve in stated.get("curves", ()))
    stated["innovations"] = tuple(map(Innovation.of, stated["innovations"]))
    return Structure.from_flat_dict(stated)


def _as_tuples(value: Any) -> Any:
    """Turn a list, and every list inside it, into a tuple."""
    return tuple(map(_as_tuples, value)) if isinstance(value, list) else value
