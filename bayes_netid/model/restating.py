"""Stating a fitted model again: the keyword ``settings`` of `MISO`, and trials of other keywords.

``result.structure`` holds the arguments that state a result's model once more. Its ``settings``
has all but the target, the delays and the kernel.
"""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np

from bayes_netid.model.equation import Equation
from bayes_netid.model.kinds import NOISE_MODELS
from bayes_netid.model.statement import checked_structure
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
        """Call the constructor with ``settings`` as keywords, which given ones override."""
        if not isinstance(settings, Mapping | None):
            raise TypeError(f"settings must map keywords to their values, not be {settings!r}.")
        entries = dict(settings or {})
        for name in entries:
            check_choice("A name in settings", name, [*keywords, *_WITHOUT_KEYWORD])
        both_have_a_focus = "focus" in entries and "focus" in given
        if both_have_a_focus and given["focus"] != entries["focus"]:
            for name in _CHOSEN_BY_A_FOCUS:
                entries.pop(name, None)
        without_keyword = {name: entries.pop(name) for name in _WITHOUT_KEYWORD if name in entries}
        init(*arguments, **(entries | given), settings=without_keyword)

    return merged  # type: ignore[return-value]


def with_settings(structure: Structure, settings: Mapping[str, Any]) -> Structure:
    """Check the entries of ``settings`` that have no keyword, and apply them to the structure.

    They are ``noise``, ``shared_pole``, ``module_poles`` and ``innovations``.
    """
    if "noise" in settings:
        check_choice("The noise in settings", settings["noise"], NOISE_MODELS)
        structure = structure.with_noise(name=settings["noise"])
    if check_flag("The shared_pole in settings", settings.get("shared_pole", False)):
        if structure.noise.model.has_filter or not structure.has_modules:
            raise ValueError(
                "A shared pole needs a non-parametric module, and a noise model such as "
                "'white' that has no filter of its own."
            )
        structure = structure.with_modules(shared_pole=True)
    if check_flag("The module_poles in settings", settings.get("module_poles", False)):
        if structure.modules.shared_pole or not structure.has_modules:
            raise ValueError("module_poles needs a non-parametric module, and no shared pole.")
        structure = structure.with_modules(own_poles=True)
    innovations = tuple(Innovation.of(fields) for fields in settings.get("innovations", ()))
    return structure.with_innovations(innovations)


def is_accepted(equation: Equation, changes: Mapping[str, Any]) -> bool:
    """Whether `MISO` would take this equation's record and keywords, with some of them changed.

    The checks of a fit ask this, so that they recommend no keyword that would be refused.
    """
    old = equation.structure
    length = equation.problem.length
    stated: dict[str, Any] = {
        "output": old.output,
        "inputs": [name for name in old.inputs if name not in old.derived],
        "target": old.target,
        "nb": None,
        "nf": None,
        **old.keywords,
        **old.settings(length),
        **changes,
    }
    if stated["target"] is None:  # the orders that were chosen for it go with it
        stated |= {"nb": None, "nf": None}
    accepted_names = inspect.signature(checked_structure).parameters
    arguments = {name: value for name, value in stated.items() if name in accepted_names}
    try:
        new = checked_structure(**arguments)
        periods = tuple(np.atleast_1d(stated.get("period", ())).tolist())
        new = new.with_level(periods=periods).with_noise(name=old.noise.name)
        new = new.with_innovations(old.innovations)
        new.level.check_offset()
        Equation.build(new, equation.record, length)
    except ValueError:
        return False
    return True
