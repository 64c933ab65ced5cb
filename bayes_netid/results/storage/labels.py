"""A table's index as plain arrays and text, for a file, and back."""

import datetime as dt
import re
from typing import Any
from zoneinfo import ZoneInfo

import pandas as pd

from bayes_netid.core.arrays import Array
from bayes_netid.support.errors import warn

_FIXED = re.compile(r"tzoffset\((?:None|'(.*)'), (-?\d+)\)")
_PYTZ_FIXED = re.compile(r"pytz\.FixedOffset\((-?\d+)\)")
_FILE = re.compile(r"tzfile\('(?:.*zoneinfo[^/]*/)?(.*)'\)")
_RULE = re.compile(r"tzstr\('(.*)'\)")


def encoded(index: pd.Index) -> tuple[Array, dict[str, Any]]:
    """Return the labels, with dates in UTC, and the arguments that `decoded` needs besides."""
    zone = getattr(index, "tz", None)
    labels = (index.tz_convert(None) if zone else index).to_numpy()
    if labels.dtype.kind not in "iufmM":
        labels = index.to_flat_index().map(str).to_numpy(str)
    dtype = str(labels.dtype) if labels.dtype.kind in "mM" else None
    facts = {"name": index.name, "dtype": dtype, "zone": zone and _name_of(zone)}
    return labels.view("int64") if dtype else labels, facts


def decoded(labels: Array, name: Any, dtype: str | None, zone: str | None) -> pd.Index:
    """Undo `encoded`."""
    name = tuple(name) if isinstance(name, list) else name
    index = pd.Index(labels.view(dtype) if dtype else labels, name=name)
    if not zone:
        return index
    index = index.tz_localize("UTC")
    try:
        return index.tz_convert(_zone_named(zone))
    except (KeyError, ValueError):
        warn(f"The time zone {zone!r} is unknown here, so the same instants are given in UTC.")
        return index


def _name_of(zone: dt.tzinfo) -> str:
    """Return a zone as text. Files spell fixed offsets and zone files as python-dateutil does."""
    if isinstance(zone, dt.timezone) and zone is not dt.UTC:  # its own name tells no offset
        return f"tzoffset('{zone.tzname(None)}', {zone.utcoffset(None).total_seconds():.0f})"
    return re.sub(_FILE, r"tzfile('\1')", str(zone))  # without this machine's folder


def _zone_named(text: str) -> Any:
    if found := _FIXED.fullmatch(text):
        offset = dt.timedelta(seconds=int(found[2]))
        return dt.timezone(offset, found[1]) if found[1] else dt.timezone(offset)
    if found := _PYTZ_FIXED.fullmatch(text):
        return dt.timezone(dt.timedelta(minutes=int(found[1])))
    if found := _FILE.fullmatch(text):
        return ZoneInfo(found[1])
    if found := _RULE.fullmatch(text):  # pandas knows no such rule, but its zone's name may do
        return found[1]
    return "UTC" if text == "tzutc()" else text
