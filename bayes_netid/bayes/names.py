"""The names that the PyMC model gives to its own variables and to its dimensions of time."""

from typing import NamedTuple, Self

from bayes_netid.core.parts import process
from bayes_netid.results.dimensions import CHECKSUM, DIMS, REPLACED, SIGNALS

PREDICTION = "prediction"
EVIDENCE = "evidence"
KNOWN_GAINS = "known_gains"

#: Under a likelihood of the user's own: each sample's log density, and a constant that marks such
#: a trace even if that variable was not recorded.
POINTWISE = "output_log_density"
OWN_LIKELIHOOD = "has_own_likelihood"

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
    """The names of the model's dimensions of time.

    Attributes
    ----------
    samples
        That of the observed output.
    steps
        That of variables with a value for each sample, such as the prediction. It equals
        ``samples`` unless that is "sample", which ArviZ needs for pooling a variable's chains.
    input_steps
        That of the inputs of a multirate output, which have more rows than it has readings.
    """

    samples: str
    steps: str
    input_steps: str = "input_step"

    @classmethod
    def named(cls, time_dim: str) -> Self:
        """Return the names for the argument ``time_dim`` of `MISO.to_pymc`, or refuse that."""
        if not isinstance(time_dim, str) or not time_dim or {"/", ":"} & set(time_dim):
            raise ValueError(f"time_dim must be a word, such as 'time', not {time_dim!r}.")
        other_dims = {dim for dims in DIMS.values() for dim in dims} - {"sample"}
        if time_dim in NAMES | other_dims | {cls._field_defaults["input_steps"]}:
            raise ValueError(f"time_dim cannot be {time_dim!r}: the model has that name already.")
        return cls(time_dim, "time_step" if time_dim == "sample" else time_dim)
