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

#: The settings that the data or a network normally decide, and so have no keyword of their own.
_WITHOUT_KEYWORD = ("noise", "shared_pole", "module_poles", "innovations")
#: The settings that were chosen to suit the focus. They lapse if a call states another focus.
_CHOSEN_BY_A_FOCUS = ("noise", "shared_pole", "module_poles", "length")


def merging_settings(init: _Init) -> _Init:
    """Decorate `MISO.__init__`, so that ``settings`` supplies the keywords that a call leaves out.

    A keyword in the call overrides its entry. The constructor's own ``settings`` then holds only
    the entries that have no keyword. This takes a decorator, because the constructor cannot tell
    a keyword that was left out from one that was given its default.
    """
    others = ("self", "data", "output", "inputs", "settings")
    keywords = [name for name in inspect.signature(init).parameters if name not in others]

    @functools.wraps(init)
    def merged(*arguments: Any, settings: Mapping[str, Any] | None = None, **given: Any) -> None:
        if not isinstance(settings, Mapping | None):
            raise TypeError(f"settings must map keywords to their values, not be {settings!r}.")
        entries = dict(settings or {})
        for name in entries:
            check_choice("A name in settings", name, [*keywords, *_WITHOUT_KEYWORD])
        if "focus" in entries and "focus" in given and given["focus"] != entries["focus"]:
            for name in _CHOSEN_BY_A_FOCUS:
                entries.pop(name, None)
        without_keyword = {name: entries.pop(name) for name in _WITHOUT_KEYWORD if name in entries}
        init(*arguments, **(entries | given), settings=without_keyword)

    return merged  # type: ignore[return-value]


def with_settings(structure: Structure, settings: Mapping[str, Any]) -> Structure:
    """Check the settings that have no keyword, and return the structure with them."""
    if "noise" in settings:
        check_choice("The noise in settings", settings["noise"], NOISE_MODELS)
        structure = replace(structure, noise=settings["noise"])
    if check_flag("The shared_pole in settings", settings.get("shared_pole", False)):
        if structure.noise_model.has_filter or not structure.has_modules:
            raise ValueError(
                "A shared pole needs a non-parametric module, and a noise model such as "
                "'white' that has no filter of its own."
            )
        structure = replace(structure, shared_pole=True)
    if check_flag("The module_poles in settings", settings.get("module_poles", False)):
        if structure.shared_pole or not structure.has_modules:
            raise ValueError("module_poles needs a non-parametric module, and no shared pole.")
        structure = replace(structure, module_poles=True)
    innovations = tuple(Innovation.of(fields) for fields in settings.get("innovations", ()))
    return structure.with_innovations(innovations)
