"""The names that the PyMC model gives to its own variables and to its dimensions of time."""

from typing import NamedTuple, Self

from bayes_netid.core.parts import process
from bayes_netid.results.dimensions import CHECKSUM, DIMS, REPLACED, SIGNALS

PREDICTION, EVIDENCE, KNOWN_GAINS = "prediction", "evidence", "known_gains"

#: Under a likelihood of the user's own: each sample's log density, and a constant that marks such
#: a trace even if that variable was not recorded.
POINTWISE, OWN_LIKELIHOOD = "output_log_density", "has_own_likelihood"

#: No signal's data can have one of these names, or that of a dimension.
NAMES = frozenset(
    [
        *DIMS,
        *(CHECKSUM, REPLACED, SIGNALS, PREDICTION, EVIDENCE, KNOWN_GAINS),
        *(POINTWISE, OWN_LIKELIHOOD, process.GAIN.name),
        *("chain", "draw", "row", "replaced_signal"),
    ]
)


class TimeDims(NamedTuple):
    """The model's dimensions of time.

    ``samples`` is that of the output. ``steps`` is the same but for the name "sample", with which
    ArviZ could not pool the chains of a variable. The inputs of a multirate output have more rows,
    which lie along ``input_steps``.
    """

    samples: str
    steps: str
    input_steps: str = "input_step"

    @classmethod
    def named(cls, time_dim: str) -> Self:
        """Return those for the argument ``time_dim`` of `MISO.to_pymc`."""
        if not isinstance(time_dim, str) or not time_dim or {"/", ":"} & set(time_dim):
            raise ValueError(f"time_dim must be a word, such as 'time', not {time_dim!r}.")
        other_dims = {dim for dims in DIMS.values() for dim in dims} - {"sample"}
        if time_dim in NAMES | other_dims | {cls._field_defaults["input_steps"]}:
            raise ValueError(f"time_dim cannot be {time_dim!r}: the model has that name already.")
        return cls(time_dim, "time_step" if time_dim == "sample" else time_dim)
