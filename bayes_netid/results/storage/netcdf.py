"""ArviZ's groups in netCDF, which has no place for some of what samplers and users put there."""

import json
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

#: The attribute that holds, as JSON, all those of a group that netCDF cannot.
_JSON_ATTRIBUTE = "bayes_netid_attrs"

#: HDF5 keeps names in capitals for itself, and netCDF those with a leading underscore.
_PLAIN_NAME = re.compile(r"[a-z][A-Za-z0-9_]{0,200}")
#: xarray would act on these when it reads the file, instead of handing them back.
_RESERVED = {
    "coordinates",
    "bounds",
    "units",
    "calendar",
    "dtype",
    "scale_factor",
    "add_offset",
    "missing_value",
    _JSON_ATTRIBUTE,
}


def as_json(content: Any) -> str:
    """Return JSON text, with arrays as lists and any other unknown object as its ``str``."""
    return json.dumps(content, default=lambda v: v.tolist() if hasattr(v, "tolist") else str(v))


def storable(group: xr.Dataset) -> xr.Dataset:
    """Return the group in a form that netCDF takes, and from which `restored` gets it back."""
    group = group.copy()
    for name, variable in list(group.data_vars.items()):
        if variable.dtype == object:  # such as the ragged statistics of SMC
            group[name] = variable.copy(data=_numbers_or_text(variable.to_numpy()))
    for holder in _holders(group):
        holder.attrs = _storable_attrs(holder.attrs)
    return group


def restored(group: xr.Dataset) -> xr.Dataset:
    """Give a group that was just read the attributes back that `storable` had put into JSON."""
    for holder in _holders(group):
        holder.attrs |= json.loads(holder.attrs.pop(_JSON_ATTRIBUTE, "{}"))
    return group


def _holders(group: xr.Dataset) -> list[Any]:
    """Return all that has attributes: the group itself, and each of its variables."""
    return [group, *group.variables.values()]


def _numbers_or_text(objects: np.ndarray) -> np.ndarray:
    """Convert an array of Python objects to floats if all are numbers, and otherwise to text."""
    if all(isinstance(item, int | float | np.number) for item in objects.flat):
        return objects.astype(float)
    texts = [item if isinstance(item, str) else as_json(item) for item in objects.flat]
    return np.array(texts).reshape(objects.shape)


def _storable_attrs(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    """Return the attributes that netCDF takes as they are, and one more with the rest as JSON."""
    stored = {key: value for key, value in attrs.items() if _is_plain(key, value)}
    others = {str(key): value for key, value in attrs.items() if key not in stored}
    if others:
        stored[_JSON_ATTRIBUTE] = as_json(others)
    return stored


def _is_plain(key: Any, value: Any) -> bool:
    """Whether an attribute has a safe name, and holds printable text, a number or a row of them."""
    if not (isinstance(key, str) and _PLAIN_NAME.fullmatch(key)) or key in _RESERVED:
        return False
    if isinstance(value, str):
        return value.isprintable()
    if not isinstance(value, int | float | np.number | np.ndarray):
        return False
    is_real = np.asarray(value).dtype.kind in "iuf"  # not Boolean, complex or text
    return is_real and np.ndim(value) < 2
