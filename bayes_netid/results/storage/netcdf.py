"""ArviZ's groups in netCDF, which has no place for some of what samplers and users put there."""

import json
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

#: The attribute that holds, as JSON, all those of a group that netCDF cannot.
_OTHERS = "bayes_netid_attrs"

#: HDF5 keeps names in capitals for itself, and netCDF those with a leading underscore.
_PLAIN_NAME = re.compile(r"[a-z][A-Za-z0-9_]{0,200}")
#: xarray would act on these when it reads the file, instead of handing them back.
_RESERVED = {
    *("coordinates", "bounds", "units", "calendar", "dtype"),
    *("scale_factor", "add_offset", "missing_value", _OTHERS),
}


def as_json(content: Any) -> str:
    """Write arrays as lists, and whatever else JSON does not know as text."""
    return json.dumps(content, default=lambda v: v.tolist() if hasattr(v, "tolist") else str(v))


def storable(group: xr.Dataset) -> xr.Dataset:
    """Return the group in a form that netCDF takes, and from which `restored` gets it back."""
    group = group.copy()
    for name, variable in list(group.data_vars.items()):
        if variable.dtype == object:  # such as the ragged statistics of SMC
            items = variable.to_numpy().ravel()
            is_number = all(isinstance(item, int | float | np.number) for item in items)
            values = items.astype(float) if is_number else np.array(list(map(_text, items)))
            group[name] = variable.copy(data=values.reshape(variable.shape))
    for holder in _holders(group):
        holder.attrs = _storable_attrs(holder.attrs)
    return group


def restored(group: xr.Dataset) -> xr.Dataset:
    """Give a group that was just read its attributes back."""
    for holder in _holders(group):
        holder.attrs |= json.loads(holder.attrs.pop(_OTHERS, "{}"))
    return group


def _holders(group: xr.Dataset) -> list[Any]:
    return [group, *group.variables.values()]


def _storable_attrs(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    def is_plain(key: Any, value: Any) -> bool:
        if not (isinstance(key, str) and _PLAIN_NAME.fullmatch(key)) or key in _RESERVED:
            return False
        if isinstance(value, str):
            return value.isprintable()
        is_numeric = isinstance(value, int | float | np.number | np.ndarray)
        return is_numeric and np.asarray(value).dtype.kind in "iuf" and np.ndim(value) < 2

    plain = {key: value for key, value in attrs.items() if is_plain(key, value)}
    others = {str(key): value for key, value in attrs.items() if key not in plain}
    return plain | ({_OTHERS: as_json(others)} if others else {})


def _text(item: Any) -> str:
    return item if isinstance(item, str) else as_json(item)
