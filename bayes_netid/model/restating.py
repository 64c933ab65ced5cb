"""Whether an equation could be stated again with other keywords."""

import inspect
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from bayes_netid.model.equation import Equation
from bayes_netid.model.statement import check_level, checked_structure

_CHECKED = frozenset(inspect.signature(checked_structure).parameters)


def is_accepted(equation: Equation, changes: Mapping[str, Any]) -> bool:
    """Whether `MISO` would take this equation's record and keywords, with some of them changed."""
    old, length = equation.structure, equation.problem.length
    inputs = [name for name in old.inputs if name not in old.derived]
    stated: dict[str, Any] = {"output": old.output, "inputs": inputs, "target": old.target}
    stated |= {"nb": None, "nf": None, **old.keywords, **old.settings(length), **changes}
    if stated["target"] is None:  # the orders that were chosen for it go with it
        stated |= {"nb": None, "nf": None}
    try:
        new = checked_structure(**{name: stated[name] for name in _CHECKED & stated.keys()})
        periods = tuple(np.atleast_1d(stated.get("period", ())).tolist())
        new = replace(new, periods=periods, noise=old.noise).with_innovations(old.innovations)
        check_level(new)
        Equation.build(new, equation.record, length)
    except ValueError:
        return False
    return True
