"""The paper's η, in the user's units."""

import inspect
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

import numpy as np

from bayes_netid.core.arrays import Array
from bayes_netid.core.parts.declaration import Declaration, Range
from bayes_netid.model.kinds import DECLARATIONS
from bayes_netid.support.errors import check_positive

_Class = TypeVar("_Class", bound=type)


def _with_declared_fields(cls: _Class) -> _Class:
    """Make a class a frozen dataclass, with a further field for each of the `DECLARATIONS`.

    Fields without a default, which is marked by ``...``, come first. Each field's meaning is
    appended to the class's docstring.
    """
    required = [declared for declared in DECLARATIONS if declared.default is ...]
    optional = [declared for declared in DECLARATIONS if declared.default is not ...]
    for declared in optional:
        setattr(cls, declared.name, declared.default)

    annotations = inspect.get_annotations(cls)
    lines = [inspect.cleandoc(cls.__doc__ or "")]
    for declared in required + optional:
        annotations[declared.name] = Array if declared.dims else float
        shape = " : (n_filters,)" if "filter" in declared.dims else ""
        lines += [declared.name + shape, f"    {declared.meaning}"]
    cls.__annotations__ = annotations
    cls.__doc__ = "\n".join(lines)
    return dataclass(frozen=True, eq=False)(cls)  # type: ignore[return-value]


@_with_declared_fields
class Parameters:
    """Everything that the evidence depends on. Sequences become read-only arrays.

    Filters are ordered: the output's, then the other inputs' as given.

    Attributes
    ----------
    theta
        θ = (b1..b_nb, f1..f_nf), where b1 multiplies q^−delay, or that of a `Process`. Empty
        without a target.
    """

    theta: Array

    if TYPE_CHECKING:  # a type checker cannot see the fields that the decorator adds
        __dataclass_fields__: ClassVar[dict[str, Any]]

        def __init__(self, *values: Any, **named: Any) -> None: ...
        def __getattr__(self, name: str) -> Any: ...

    def __post_init__(self) -> None:
        """Check every field, and store it as a float or as a read-only array."""
        object.__setattr__(self, "theta", _sequence("theta", self.theta))
        for declared in DECLARATIONS:
            given = getattr(self, declared.name)
            is_left_out = given is None and declared.default is None
            if not is_left_out:
                object.__setattr__(self, declared.name, _checked(declared, given))


def as_dict(parameters: Parameters) -> dict[str, Any]:
    """Return the parameters by name, less those that are None."""
    values = {field.name: getattr(parameters, field.name) for field in fields(parameters)}
    return {name: value for name, value in values.items() if value is not None}


def _sequence(name: str, given: Any) -> Array:
    """Return finite numbers as a read-only vector, which is empty for None."""
    values = np.array(() if given is None else given, float, ndmin=1)
    if values.ndim != 1 or not np.isfinite(values).all():
        raise ValueError(f"{name} must be a sequence of finite numbers, not {given!r}.")
    values.flags.writeable = False
    return values


def _checked(declared: Declaration, given: Any) -> Any:
    """Return a parameter as a float or a vector, and refuse a value outside its range."""
    name = declared.name
    value = _sequence(name, given) if declared.dims else float(given)
    if declared.range is Range.POSITIVE and not declared.dims:
        return check_positive(name, value)
    low, high = declared.range.value
    is_high_enough = value >= low if declared.may_vanish else value > low
    if not np.all(is_high_enough & (value < high)):
        bracket = "[" if declared.may_vanish else "("
        raise ValueError(f"{name} must lie in {bracket}{low}, {high}): {value}.")
    return value
