"""Whether an equation could be stated again with other keywords."""

import inspect
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from bayes_netid.model.equation import Equation
from bayes_netid.model.statement import check_level, checked_structure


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
    need_no_data = inspect.signature(checked_structure).parameters
    arguments = {name: value for name, value in stated.items() if name in need_no_data}
    try:
        new = checked_structure(**arguments)
        periods = tuple(np.atleast_1d(stated.get("period", ())).tolist())
        new = replace(new, periods=periods, noise=old.noise).with_innovations(old.innovations)
        check_level(new)
        Equation.build(new, equation.record, length)
    except ValueError:
        return False
    return True
