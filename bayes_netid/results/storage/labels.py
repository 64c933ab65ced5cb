"""A table's index as plain arrays and text, for a file, and back."""

import datetime as dt
import re
from typing import Any
from zoneinfo import ZoneInfo

import pandas as pd

from bayes_netid.core.arrays import Array
from bayes_netid.support.errors import warn

#: How python-dateutil spells a time zone that it has read from a file, with any folder before the
#: zone's name: tzfile('/usr/share/zoneinfo/Europe/Oslo').
_ZONE_FILE = re.compile(r"tzfile\('(?:.*zoneinfo[^/]*/)?(.*)'\)")


def encoded(index: pd.Index) -> tuple[Array, dict[str, Any]]:
    """Return an index's labels as an array, and the other arguments that `decoded` needs.

    Numbers stay as they are. Dates, in UTC, and durations become integers. All else becomes text.
    """
    zone = getattr(index, "tz", None)
    naive = index.tz_convert(None) if zone else index
    labels = naive.to_numpy()
    time_dtype = None
    if labels.dtype.kind in "mM":  # timedelta64 or datetime64
        time_dtype = str(labels.dtype)
        labels = labels.view("int64")
    elif labels.dtype.kind not in "iuf":  # neither integers nor floats
        labels = index.to_flat_index().map(str).to_numpy(str)
    zone_name = _name_of(zone) if zone else None
    return labels, {"name": index.name, "dtype": time_dtype, "zone": zone_name}


def decoded(labels: Array, name: Any, dtype: str | None, zone: str | None) -> pd.Index:
    """Rebuild an index from what `encoded` gave. ``dtype`` is that of dates or durations."""
    if isinstance(name, list):  # JSON has no tuples
        name = tuple(name)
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
    return _ZONE_FILE.sub(r"tzfile('\1')", str(zone))  # without this machine's folder


def _zone_named(text: str) -> dt.tzinfo | str:
    """Return the time zone for a text of `_name_of`, or else a name for pandas to look up.

    The patterns are how python-dateutil and pytz print their fixed offsets, zone files and rules.
    """
    found = re.fullmatch(r"tzoffset\((?:None|'(.*)'), (-?\d+)\)", text)
    if found:
        name, seconds = found.groups()
        offset = dt.timedelta(seconds=int(seconds))
        return dt.timezone(offset, name) if name else dt.timezone(offset)
    found = re.fullmatch(r"pytz\.FixedOffset\((-?\d+)\)", text)
    if found:
        return dt.timezone(dt.timedelta(minutes=int(found[1])))
    found = _ZONE_FILE.fullmatch(text)
    if found:
        return ZoneInfo(found[1])
    found = re.fullmatch(r"tzstr\('(.*)'\)", text)
    if found:
        return found[1]  # pandas knows no such rule, but one like EST5EDT is also a zone's name
    return "UTC" if text == "tzutc()" else text
