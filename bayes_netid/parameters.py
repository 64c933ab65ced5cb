"""The paper's η, in the user's units."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from bayes_netid.core.arrays import Array
from bayes_netid.errors import check_positive


@dataclass(frozen=True, eq=False)
class Parameters:
    """Everything that the evidence depends on. Sequences become read-only arrays.

    Filters are ordered: the output's, then the other inputs' as given.

    Attributes
    ----------
    theta : (nb + nf,)
        θ = (b1..b_nb, f1..f_nf), where b1 multiplies q^−delay. Empty without a target.
    kernel_scale : (n_filters,)
        λ, the size of each filter's prior.
    kernel_decay : (n_filters,)
        β, in [0, 1): how fast each filter's prior variance falls from lag to lag.
    noise_variance
        σ̄², the variance of the one-step prediction error.
    kernel_correlation : (n_filters,)
        ρ, in (−1, 1). Only for ``kernel="dc"``.
    transient_scale, transient_decay
        κ and γ: at the start of a segment the noise variance is σ̄² (1 + κ γ^t). A model with
        ``transient=False`` ignores them.
    """

    theta: Array
    kernel_scale: Array
    kernel_decay: Array
    noise_variance: float
    kernel_correlation: Array | None = None
    transient_scale: float = 1.0
    transient_decay: float = 0.5

    def __post_init__(self) -> None:
        for name in ("theta", "kernel_scale", "kernel_decay", "kernel_correlation"):
            if (given := getattr(self, name)) is not None or name != "kernel_correlation":
                values = np.array(() if given is None else given, float, ndmin=1)
                if values.ndim != 1 or not np.isfinite(values).all():
                    raise ValueError(f"{name} must be a sequence of finite numbers, not {given!r}.")
                values.flags.writeable = False
                object.__setattr__(self, name, values)
        for name in ("noise_variance", "transient_scale", "transient_decay"):
            object.__setattr__(self, name, check_positive(name, float(getattr(self, name))))

        if (self.kernel_scale < 0).any():
            raise ValueError(f"kernel_scale cannot be negative: {self.kernel_scale}.")
        if ((self.kernel_decay < 0) | (self.kernel_decay >= 1)).any():
            raise ValueError(f"kernel_decay must lie in [0, 1): {self.kernel_decay}.")
        if self.kernel_correlation is not None and (np.abs(self.kernel_correlation) >= 1).any():
            raise ValueError(f"kernel_correlation must lie in (-1, 1): {self.kernel_correlation}.")
        if self.transient_decay >= 1:
            raise ValueError(f"transient_decay must lie in (0, 1): {self.transient_decay}.")


def as_dict(parameters: Parameters) -> dict[str, Any]:
    """Return the fields that are set."""
    values = {field.name: getattr(parameters, field.name) for field in fields(parameters)}
    return {name: value for name, value in values.items() if value is not None}
