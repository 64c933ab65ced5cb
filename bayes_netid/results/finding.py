"""A finding about a fit, its cure, and the text that the user reads."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import Enum
from typing import Any

#: An effect of this relative size matters, so its finding is a warning.
MATERIAL = 0.1
#: The size of a finding that leaves none of the figures standing, or whose effect has no bound.
UNBOUNDED = math.inf


class Kind(Enum):
    """The kinds of finding. Each value heads a row of the table in docs/troubleshooting.md."""

    NO_CONVERGENCE = "No convergence"
    OUTLIERS = "Outliers"
    UNIDENTIFIABLE = "Not identifiable"
    CONTROLLER = "Only the controller shows"
    SENSOR_NOISE = "Overstated sensor noise"
    BOUND = "An estimate at its bound"
    PRIOR = "A contradicted prior"
    NONLINEARITY = "Not linear"
    CUT_SHORT = "A response is cut short"
    CONTRADICTION = "A contradicted statement"
    EVASION = "A statement that is not borne out"
    LAG_ZERO = "Lag 0"
    TOO_SIMPLE = "Too simple a form"
    CYCLE = "A cycle"
    DRIFT = "Drift"
    FEW_FREQUENCIES = "Too few frequencies"
    CORRELATED_INPUTS = "Correlated inputs"
    CANCELLATION = "A pole-zero cancellation"
    INTEGRATION = "An integrating plant"
    UNSTABLE = "An unstable model"
    SHORT_RECORD = "A short record"
    VAGUE = "A vague response"
    RIDGE = "No clear peak"
    RIVAL = "A rival optimum"
    STALL = "A stalled search"
    FREE_RUN = "A poor free run"
    GAPS = "Gaps"
    OVERSAMPLING = "Oversampling"


@dataclass(frozen=True)
class Cure:
    """What to do about a finding.

    Attributes
    ----------
    keywords
        Arguments of `MISO` to give instead. None stands for an argument that is to be left out.
    effect
        What those keywords change, in words that follow "which", if that model has been fitted.
    alternative
        A sentence that follows those keywords, and makes no sense without them.
    advice
        Whole sentences on what no keyword can do, such as a better experiment.
    """

    keywords: Mapping[str, Any] = field(default_factory=dict)
    effect: str = ""
    alternative: str = ""
    advice: str = ""

    def sentences(self) -> list[str]:
        """Return the instruction to use the keywords, and then the advice."""
        given = {name: value for name, value in self.keywords.items() if value is not None}
        left_out = " and ".join(name for name in self.keywords if name not in given)
        if given and left_out:
            instruction = f"Use {as_call(given)} and leave {left_out} out"
        elif given:
            instruction = f"Use {as_call(given)}"
        else:
            instruction = f"Leave {left_out} out"
        ending = f", which {self.effect}." if self.effect else "."
        on_keywords = [instruction + ending, self.alternative] if self.keywords else []
        return [sentence for sentence in (*on_keywords, self.advice) if sentence]


@dataclass(frozen=True)
class Finding:
    """Something that a check has found.

    Attributes
    ----------
    statement
        What is the case, in whole sentences.
    size
        By how much the figures shown may be wrong, as a share of their own size.
    """

    kind: Kind
    statement: str
    size: float
    cure: Cure = Cure()

    @property
    def is_warning(self) -> bool:
        """Whether it matters. Any other finding is only a line in the summary."""
        return self.size >= MATERIAL

    @property
    def text(self) -> str:
        """The statement, and for a warning its cure."""
        cure = self.cure.sentences() if self.is_warning else []
        return " ".join([self.statement, *cure])


def as_call(keywords: Mapping[str, Any]) -> str:
    """Write keywords as they stand in a call."""
    return ", ".join(f"{name}={value!r}" for name, value in keywords.items())
