"""The package's warning, and the checks that word errors alike everywhere."""

import difflib
import importlib
import math
import numbers
import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import numpy as np

from bayes_netid.support.symbols import printable

_PACKAGE = str(Path(__file__).parents[1]) + os.sep
_NO_NUMBERS = bool | np.timedelta64  # which Python counts among the integers
_is_quiet = ContextVar("is_quiet", default=False)


class IdentificationWarning(UserWarning):
    """A result exists, but something about the data or the fit limits the trust it deserves."""


def warn(message: str) -> None:
    """Issue an `IdentificationWarning`, attributed to the nearest caller outside this package."""
    if _is_quiet.get():
        return
    frame = sys._getframe()
    level = 1
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        level += 1
    warnings.warn(printable(message, sys.stderr), IdentificationWarning, stacklevel=level)


@contextmanager
def quietly() -> Iterator[None]:
    """Silence `warn` inside a ``with`` block, in this thread only.

    It is for work whose warnings another step reports, so that the user gets each only once.
    """
    token = _is_quiet.set(True)
    try:
        yield
    finally:
        _is_quiet.reset(token)


def listing(names: Iterable[Any], most: int = 12) -> str:
    """Quote names for a message, shortening a long list."""
    quoted = [repr(name) for name in names]
    text = ", ".join(quoted[:most])
    if len(quoted) > most:
        text += f" and {len(quoted) - most} more"
    return text


def suggestion(given: Any, known: Iterable[Any]) -> str:
    """Return " Did you mean ...?" if a known name is close to the given one."""
    by_lower = {str(name).lower(): name for name in known}
    close = difflib.get_close_matches(str(given).lower(), by_lower, n=1)
    return f" Did you mean {by_lower[close[0]]!r}?" if close else ""


def check_choice(name: str, given: Any, known: Iterable[Any]) -> None:
    """Refuse a value that is not one of ``known``."""
    known = list(known)
    if given not in known:
        raise ValueError(
            f"{name} must be one of {listing(known)}, not {given!r}.{suggestion(given, known)}"
        )


def check_count(name: str, given: Any, least: int) -> int:
    """Return the argument ``name`` as an int. Refuse it unless it is an integer ≥ ``least``."""
    if (
        isinstance(given, _NO_NUMBERS)
        or not isinstance(given, numbers.Integral)
        or int(given) < least
    ):
        raise ValueError(f"{name} must be a whole number of at least {least}, not {given!r}.")
    return int(given)


def check_positive(name: str, given: Any) -> float:
    """Return the argument ``name`` as a float, and refuse any but a finite number above zero."""
    if (
        isinstance(given, _NO_NUMBERS)
        or not isinstance(given, numbers.Real)
        or not 0 < float(given) < math.inf
    ):
        raise ValueError(f"{name} must be a positive number, not {given!r}.")
    return float(given)


def check_flag(name: str, given: Any) -> bool:
    """Return True or False, refusing look-alikes such as "no"."""
    if given not in (True, False):
        raise ValueError(f"{name} must be True or False, not {given!r}.")
    return bool(given)


def check_probability(given: float) -> float:
    """Return the probability of an interval, and refuse one that is not between 0 and 1."""
    if not 0 < given < 1:
        raise ValueError(f"prob must lie between 0 and 1, such as 0.9, not {given!r}.")
    return given


def require(module: str, extra: str) -> Any:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module}. Install it, or install bayes-netid with its [{extra}] extra."
        ) from error


def as_names(given: Iterable[str]) -> list[str]:
    """Return names as a list, also if a single one was given as a string."""
    return [given] if isinstance(given, str) else list(given)
