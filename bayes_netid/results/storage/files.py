"""The file format: ArviZ's groups, and one more that holds the model and its record."""

import io
import json
import os
from dataclasses import asdict, replace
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

FORMAT_VERSION = 4

_GROUP = "bayes_netid"
_ENGINE: Any = "h5netcdf"


class Common(NamedTuple):
    """The fields of every result."""

    equation: Equation
    parameters: Parameters
    filters: Array
    notes: tuple[str, ...]
    reasons: tuple[str, ...]


class Saved(NamedTuple):
    """The content of a file. ``extras`` holds what only this ``kind`` of result has."""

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
    groups = {"/": xr.Dataset(attrs=attrs), **others, _GROUP: own}
    tree = xr.DataTree.from_dict({name: storable(group) for name, group in groups.items()})
    encoding = {
        node.path: {name: {"zlib": True} for name, v in node.data_vars.items() if v.size > 1000}
        for node in tree.children.values()
    }
    # HDF5 crashes the interpreter when a disk is full, so it only ever writes to memory.
    content: Any = io.BytesIO()
    tree.to_netcdf(content, engine=_ENGINE, encoding=encoding)
    atomic_write(path, content.getbuffer())


def read_groups(
    path: str | os.PathLike[str],
) -> tuple[xr.Dataset, dict[str, xr.Dataset], dict[Any, Any]]:
    """Undo `write_groups`, reading the whole file into memory."""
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
    if _GROUP not in groups:
        raise ValueError(f"Cannot load {path.name}: it is no result that bayes-netid saved.")
    own = groups.pop(_GROUP)
    if (version := own.attrs.get("format_version")) not in range(1, FORMAT_VERSION + 1):
        raise ValueError(
            f"Cannot load {path.name}: it has format version {version}, and this release reads "
            f"versions up to {FORMAT_VERSION}. Upgrade bayes-netid."
        )

    for group in groups.values():  # a network's file has such a group for each module
        if "description" in group and "filters" in group:
            group.attrs["format_version"] = version
    return own, groups, attrs


def kind_of(own: xr.Dataset) -> str:
    """Return the kind of result that a file holds."""
    return str(json.loads(own["description"].item())["kind"])


def from_own_group(own: xr.Dataset, groups: dict[str, xr.Dataset], attrs: dict[Any, Any]) -> Saved:
    """Undo `own_group`."""
    filters, version = own["filters"].values, own.attrs["format_version"]
    content = migrated(json.loads(own["description"].item()), version, filters.shape[1])
    structure = structure_of(content["structure"])
    experiments = tuple(
        Experiment(
            own[f"signals_{k}"].values,
            own[f"ticks_{k}"].values,
            decoded(own[f"index_{k}"].values, **index),
            decoded(own[f"stamps_{k}"].values, **stamps) if stamps else None,
        )
        for k, (index, stamps) in enumerate(zip(content["indexes"], content["stamps"], strict=True))
    )
    time = content["dt"], content["clock"], content.get("is_in_seconds", False)
    record = Record(structure.signals, experiments, *time)
    imputed = tuple(
        e._replace(values=own[f"mended_{k}"].values) if f"mended_{k}" in own else e
        for k, e in enumerate(experiments)
    )
    faults = tuple(
        Fault(number, signal, FaultKind(kind), np.array(rows))
        for number, signal, kind, rows in content["faults"]
    )
    equation = Equation.build(structure, replace(record, experiments=imputed), filters.shape[1])
    equation = replace(
        equation, measured=record, faults=faults, taps=own["taps"].values if "taps" in own else None
    )
    notes, reasons = tuple(content["notes"]), tuple(content["reasons"])
    common = Common(equation, Parameters(**content["parameters"]), filters, notes, reasons)
    if version < 3 and groups:
        groups["posterior"] = completed_draws(groups["posterior"], equation, common.parameters)
    return Saved(common, content["kind"], content["extras"], groups, attrs)


def own_group(saved: Saved) -> xr.Dataset:
    """Return all of a result but its ArviZ groups."""
    equation, parameters, filters, notes, reasons = saved.common
    variables: dict[str, Any] = {"filters": (("filter", "lag"), filters)}
    if equation.taps is not None:
        variables["taps"] = ("innovation", "signal", "tap"), equation.taps
    indexes, clocks = [], []
    for k, (values, ticks, index, stamps) in enumerate(equation.measured.experiments):
        labels, facts = encoded(index)
        indexes.append(facts)
        variables |= {
            f"signals_{k}": (("signal", f"tick_{k}"), values),
            f"ticks_{k}": (f"row_{k}", ticks),
            f"index_{k}": (f"row_{k}", labels),
        }
        if not np.array_equal(imputed := equation.record.experiments[k].values, values, True):
            variables[f"mended_{k}"] = ("signal", f"tick_{k}"), imputed
        clock = None
        if stamps is not None:
            labels, clock = encoded(stamps)
            variables[f"stamps_{k}"] = f"row_{k}", labels
        clocks.append(clock)
    content = {
        "kind": saved.kind,
        "structure": fields_of(equation.structure),
        "dt": equation.record.dt,
        "clock": equation.record.clock,
        "is_in_seconds": equation.record.is_in_seconds,
        "indexes": indexes,
        "stamps": clocks,
        "parameters": as_dict(parameters),
        "faults": [(number, k, kind.value, rows) for number, k, kind, rows in equation.faults],
        "notes": notes,
        "reasons": reasons,
        "extras": saved.extras,
    }
    variables["description"] = ((), as_json(content))
    return xr.Dataset(variables)


def fields_of(structure: Structure) -> dict[str, Any]:
    """Return a structure as a file holds it."""
    fields = asdict(structure)
    if structure.process:
        fields["process"]["kind"] = type(structure.process).__name__
    return fields


def structure_of(fields: dict[str, Any]) -> Structure:
    """Undo `fields_of`, after the way through JSON."""
    stated: Any = {k: tuple(v) if isinstance(v, list) else v for k, v in fields.items()}
    if process := stated["process"]:
        statement = {statement.__name__: statement for statement in TARGETS}[process["kind"]]
        stated["process"] = statement(**{k: v for k, v in process.items() if k != "kind"})
    for name in ("gains", "sensor_noise", "levels"):
        stated[name] = tuple(map(tuple, stated[name]))
    curves = stated.get("curves", ())
    stated["curves"] = tuple(Curve(place, tuple(knots), *rest) for place, knots, *rest in curves)
    return Structure(**stated | {"innovations": tuple(map(Innovation.of, stated["innovations"]))})
