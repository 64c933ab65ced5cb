"""The statement of a continuous-time target."""

from dataclasses import KW_ONLY, dataclass

from bayes_netid.core.parts.process import MOST_POLES
from bayes_netid.support.errors import check_count, check_flag


@dataclass(frozen=True)
class Process:
    """A target in an engineer's terms: K (1 + Tz s) exp(−L s) / ((1 + τ₁ s) (1 + τ₂ s) …).

    The input is taken as held between samples, and the model is sampled exactly. θ has, in the
    data's units and in this order: ``gain``; ``natural_frequency`` and ``damping``, if underdamped;
    ``time_constant``, or ``time_constant_1`` and so on with the largest first;
    ``zero_time_constant``; and ``dead_time``.

    Parameters
    ----------
    poles
        One to three, besides any integrator. With an integrator there may be none.
    underdamped
        Whether two of them are a pair, 1 + 2 ζ s/ω + s²/ω², that may oscillate.
    zero
        Whether there is a zero. It needs two poles, or one and an integrator.
    dead_time
        Whether there is a dead time, which need not be a whole number of samples.
    """

    poles: int = 1
    _: KW_ONLY
    underdamped: bool = False
    zero: bool = False
    dead_time: bool = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "poles", check_count("poles", self.poles, 0))
        for name in ("underdamped", "zero", "dead_time"):
            object.__setattr__(self, name, check_flag(name, getattr(self, name)))
        if self.poles > MOST_POLES:
            raise ValueError(
                f"A Process has at most {MOST_POLES} poles, not {self.poles}. "
                "For more, use nb and nf."
            )
        if self.underdamped and self.poles < 2:
            raise ValueError(f"An underdamped pair needs poles=2 or 3, not {self.poles}.")
        if self.zero and not self.poles:
            raise ValueError("A zero needs a pole beside any integrator.")

    def __repr__(self) -> str:
        arguments = [f"poles={self.poles}"]
        if self.underdamped:
            arguments.append("underdamped=True")
        if self.zero:
            arguments.append("zero=True")
        if not self.dead_time:
            arguments.append("dead_time=False")
        return f"Process({', '.join(arguments)})"
