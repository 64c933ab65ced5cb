"""One warning for each cause, with what follows from it folded in."""

from collections.abc import Iterable
from enum import Enum, auto


class Finding(Enum):
    """The kinds of warning that explain one another, causes first."""

    CONTRADICTION = auto()
    FEEDBACK = auto()
    NONLINEARITY = auto()
    COLLINEARITY = auto()
    CANCELLATION = auto()
    EXCITATION = auto()
    DRIFT = auto()
    OVERSAMPLING = auto()
    RIDGE = auto()
    RIVAL = auto()
    STALL = auto()
    FREE_RUN = auto()

    def note(self, text: str) -> str:
        """Mark a warning as of this kind. Its first sentence is the finding, and then a cure."""
        note = Note(text)
        note.finding = self
        return note


_OF_THE_SEARCH = {Finding.RIDGE, Finding.RIVAL, Finding.STALL}
_OF_POOR_DATA = {*_OF_THE_SEARCH, Finding.EXCITATION, Finding.DRIFT, Finding.FREE_RUN}
_EXPLAINS = {
    Finding.CONTRADICTION: {*_OF_POOR_DATA, Finding.CANCELLATION},
    Finding.FEEDBACK: {
        *_OF_POOR_DATA,
        Finding.FEEDBACK,
        Finding.COLLINEARITY,
        Finding.OVERSAMPLING,
    },
    Finding.NONLINEARITY: {*_OF_THE_SEARCH, Finding.DRIFT, Finding.FREE_RUN, Finding.CANCELLATION},
    Finding.COLLINEARITY: {*_OF_POOR_DATA, Finding.CANCELLATION},
    Finding.CANCELLATION: _OF_THE_SEARCH,
    Finding.EXCITATION: {*_OF_POOR_DATA, Finding.OVERSAMPLING},
    Finding.DRIFT: {Finding.FREE_RUN},
    Finding.OVERSAMPLING: {*_OF_THE_SEARCH, Finding.FREE_RUN},
    Finding.RIDGE: _OF_THE_SEARCH,
    Finding.RIVAL: _OF_THE_SEARCH,
    Finding.FREE_RUN: {Finding.FREE_RUN},
}
_FOCUS = "focus='simulation'"


class Note(str):
    """A warning that knows its kind."""

    finding: Finding


def folded(notes: Iterable[str]) -> tuple[str, ...]:
    """Return the warnings with each consequence inside its cause, and any contradiction first."""
    notes = list(dict.fromkeys(notes))
    consequences: dict[Note, list[Note]] = {}
    for note in sorted((n for n in notes if isinstance(n, Note)), key=lambda n: n.finding.value):
        causes = (c for c in consequences if note.finding in _EXPLAINS.get(c.finding, ()))
        if (cause := next(causes, None)) is None:
            consequences[note] = []
        else:
            consequences[cause].append(note)
    kept = [note for note in notes if not isinstance(note, Note) or note in consequences]
    kept.sort(key=lambda note: getattr(note, "finding", None) is not Finding.CONTRADICTION)
    return tuple(_joined(n, consequences[n]) if isinstance(n, Note) else n for n in kept)


def _joined(cause: Note, consequences: list[Note]) -> str:
    text = str(cause)
    if consequences:
        text += " That may also explain the following. "
        text += " ".join(note.partition(". ")[0].rstrip(".") + "." for note in consequences)
    if cause.finding is Finding.FEEDBACK and Finding.EXCITATION in {
        n.finding for n in consequences
    }:
        text += " Under feedback the plant needs a change of the setpoint, or a test signal."
    is_lost = _FOCUS not in text and any(_FOCUS in note for note in consequences)
    return text + f" For a free run, try {_FOCUS}." * is_lost
