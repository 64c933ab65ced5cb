"""The keyword ``settings`` of `MISO`, through which a result restates the rest of its model."""

import functools
import inspect
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, TypeVar

from bayes_netid.model.kinds import NOISE_MODELS
from bayes_netid.model.structure import Innovation, Structure
from bayes_netid.support.errors import check_choice, check_flag

_Init = TypeVar("_Init", bound=Callable[..., None])

#: What the data or a network normally decide, and so has no keyword of its own.
_DECIDED = ("noise", "shared_pole", "module_poles", "innovations")
_CHOSEN_BY_A_FOCUS = ("noise", "shared_pole", "module_poles", "length")
_NAMES = ("self", "data", "output", "inputs", "settings")


def merging_settings(init: _Init) -> _Init:
    """Make the entries of ``settings`` stand in for the keywords that a call leaves out."""
    keywords = [name for name in inspect.signature(init).parameters if name not in _NAMES]

    @functools.wraps(init)
    def merged(*arguments: Any, settings: Mapping[str, Any] | None = None, **given: Any) -> None:
        if not isinstance(settings, Mapping | None):
            raise TypeError(f"settings must map keywords to their values, not be {settings!r}.")
        rest = dict(settings or {})
        for name in rest:
            check_choice("A name in settings", name, [*keywords, *_DECIDED])
        if "focus" in rest and given.get("focus", rest["focus"]) != rest["focus"]:
            for name in _CHOSEN_BY_A_FOCUS:
                rest.pop(name, None)
        decided = {name: rest.pop(name) for name in _DECIDED if name in rest}
        init(*arguments, **rest | given, settings=decided)

    return merged  # type: ignore[return-value]


def with_settings(structure: Structure, decided: Mapping[str, Any]) -> Structure:
    """Return the structure with the settings that have no keyword."""
    if "noise" in decided:
        check_choice("The noise in settings", decided["noise"], NOISE_MODELS)
        structure = replace(structure, noise=decided["noise"])
    if check_flag("The shared_pole in settings", decided.get("shared_pole", False)):
        if structure.noise_model.has_filter or len(structure.filters) < 2:
            raise ValueError(
                "A shared pole needs a non-parametric module, and a noise model such as "
                "'white' that has no filter of its own."
            )
        structure = replace(structure, shared_pole=True)
    if check_flag("The module_poles in settings", decided.get("module_poles", False)):
        if structure.shared_pole or len(structure.filters) < 2:
            raise ValueError("module_poles needs a non-parametric module, and no shared pole.")
        structure = replace(structure, module_poles=True)
    return structure.with_innovations(tuple(map(Innovation.of, decided.get("innovations", ()))))
