"""Text for a stream that lacks the mathematical symbols, such as a pipe on Windows."""

import re
from typing import Any

_POWER = re.compile("[⁻⁰¹²³⁴⁵⁶⁷⁸⁹]+")
_PLAIN_DIGITS = str.maketrans("⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "-0123456789")
_SPELLINGS = {
    "−": "-",
    "→": "->",
    "±": "+/-",
    "…": "...",
    "\N{COMBINING MACRON}": "_bar",
    "β": "beta",
    "γ": "gamma",
    "ζ": "zeta",
    "θ": "theta",
    "κ": "kappa",
    "λ": "lambda",
    "ρ": "rho",
    "σ": "sigma",
    "τ": "tau",
    "ω": "omega",
    "Padé": "Pade",
}


def printable(text: str, stream: Any) -> str:
    """Return text that the stream can encode: as it is, or else with its symbols in ASCII.

    Any other character that the stream lacks, as in a signal's name, becomes its escape sequence.
    """
    encoding = getattr(stream, "encoding", None) or "utf-8"
    if text.encode(encoding, "ignore").decode(encoding) == text:
        return text
    return _spelled_out(text, encoding)


def in_ascii(text: str) -> str:
    """Return the text as `printable` would for a stream that can only encode ASCII."""
    return _spelled_out(text, "ascii")


def _spelled_out(text: str, encoding: str) -> str:
    """Write powers and symbols in ASCII, and escape whatever else the encoding lacks."""
    text = _POWER.sub(lambda power: "^" + power[0].translate(_PLAIN_DIGITS), text)
    for symbol, spelling in _SPELLINGS.items():
        text = text.replace(symbol, spelling)
    return text.encode(encoding, "backslashreplace").decode(encoding)
