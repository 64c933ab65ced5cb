"""Rarer spellings of a time, rewritten as the usual ones: a date, a space and h:m:s."""

import re
import unicodedata
from collections.abc import Callable

import numpy as np
import pandas as pd

_DATE = r"\d{1,4}[-/.](?:\d\d?|[^\W\d]{3,9})[-/.]\d{1,4}"
_PACKED_DATE, _PACKED_TIME = r"(\d{4})(\d\d)(\d\d)", r"(\d\d)(\d\d)(\d\d)"
_SAMPLE = 5  # cells that show which rules a column needs

_RULES: list[tuple[str, str | Callable[[re.Match[str]], str]]] = [
    # Wrapping and filling words
    (r"[\u00a0\u202f]", " "),
    (r"^ *[\['\"#](.*)[\]'\"#] *$", r"\1"),
    (r" (?:-|at|um|à) (?=\d+:)", " "),
    # Zones: an offset needs no name beside it.
    (r"\(((?:GMT|UTC)[-+\d:]*)\)$", r"\1"),
    (r"(:\d\d[\d.]* ?(?:GMT)?[-+]\d\d:?\d\d) ?[\[(]?[A-Z][\w/ ]+[\])]?$", r"\1"),
    # Times of day
    (r"(\d+) ?[h時时시] ?(\d\d?) ?(?:min|[m分분]) ?(\d\d?) ?[s秒초]", r"\1:\2:\3"),
    (r"(\d+) ?[h時时시] ?(\d\d)[m分분]?$", r"\1:\2"),
    (rf"^({_DATE})[ T_-]+(\d\d?)[-._](\d\d)[-._](\d\d)", r"\1 \2:\3:\4"),
    (rf"^({_DATE})[ T_-]+(\d\d?)[-._](\d\d)$", r"\1 \2:\3"),
    (r"\b([ap])\. m\.", r"\1m"),
    (r"(?:上午|午前|오전) ?(\d[\d:.]+)", r"\1 AM"),
    (r"(?:下午|午後|오후) ?(\d[\d:.]+)", r"\1 PM"),
    # The date after the time, or around it
    (rf"^(\d\d?:[\d:.]+(?: ?[AP]M)?),? +({_DATE}|.*[a-z].* \d{{4}})$", r"\2 \1"),
    (r"^(.*[a-z] +\d\d?) (\d\d?:.*) (\d{4})$", r"\1 \3 \2"),
    # Dates
    (r"^(\d{4}):(\d\d):(\d\d) ", r"\1-\2-\3 "),
    (rf"^{_PACKED_DATE}[T_ -]?{_PACKED_TIME}(?=[.,+-])", r"\1-\2-\3 \4:\5:\6"),
    (rf"^{_PACKED_DATE}[T_ -](?=\d\d?:)", r"\1-\2-\3 "),
    (rf"^(\d\d)(\d\d)(\d\d)[T_ -]{_PACKED_TIME}$", r"\1/\2/\3 \4:\5:\6"),
    (r"^(\d\d?)[./](\d\d?)\.? (?=\d+:)", r"\1/\2/1900 "),  # the year that strptime assumes
    (r"^([A-Z][a-z]{2}) +(\d\d?) (?=\d+:)", r"\2 \1 1900 "),
    (r"^(\d{4})[-/:](\d{3})[T :](?=\d+:)", lambda m: _day(f"{m[1]} {m[2]}", "%Y %j") + " "),
    (r"^(\d{4})-?W(\d\d)$", lambda m: _day(f"{m[1]} {m[2]} 1", "%G %V %u")),
    (r"^Q([1-4])[-/ ]?(\d{4})$", r"\2Q\1"),
    (r"^(\d{4})[- ]?Q([1-4])$", lambda m: f"{m[1]}-{3 * int(m[2]) - 2:02}"),
    (r"^(\d{4})M(\d\d)$", r"\1-\2"),
    # Durations whose days only show from the second day on
    (r"^(\d+)(?: days?, |\.)(\d\d?)(?=:\d\d:\d\d)", lambda m: str(24 * int(m[1]) + int(m[2]))),
]
_PATTERNS = [(re.compile(pattern), replacement) for pattern, replacement in _RULES]

#: How each month's name begins in English, German, French, Spanish, Italian, Portuguese, Dutch and
#: the Scandinavian languages, without accents.
_MONTHS = {
    "Jan": ("jan", "ene", "gen"),
    "Feb": ("feb", "fev"),
    "Mar": ("mar", "mrz", "mrt", "maa"),
    "Apr": ("apr", "avr", "abr"),
    "May": ("may", "mai", "mag", "mei", "maj"),
    "Jun": ("jun", "juin", "giu"),
    "Jul": ("jul", "juil", "lug"),
    "Aug": ("aug", "aou", "ago"),
    "Sep": ("sep", "set"),
    "Oct": ("oct", "okt", "ott", "out"),
    "Nov": ("nov",),
    "Dec": ("dec", "dez", "dic", "des"),
}
_NAMED_MONTH = re.compile(
    r"(?:[^\W\d][\w-]*\.?,? )??(?:(\d\d?)\.?[-/ ](?:de )?)?([^\W\d]+)\.?[-/ ](?:de )?(\d\d|\d{4})"
)


def respelled(texts: pd.Series) -> pd.Series:
    """Apply the rules that a few cells, spread over the column, call for."""
    places = np.linspace(0, len(texts) - 1, _SAMPLE).astype(int)
    sample = texts.iloc[places].tolist()
    for pattern, replacement in _PATTERNS:
        if any(map(pattern.search, sample)):
            cells = [pattern.sub(replacement, cell) for cell in texts.tolist()]
            texts = pd.Series(cells, texts.index, name=texts.name)
            sample = [cells[k] for k in places]
    return texts


def in_english(days: list[str]) -> list[str]:
    """Rewrite distinct dates such as "3. März 2024", and months such as "Mar-24"."""
    found = [match for day in days if (match := _NAMED_MONTH.fullmatch(day))]
    months = [_month(match[2]) for match in found]
    if len(found) < len(days) or not all(months):
        return days
    if not found[0][1] and len(found[0][3]) == 2 and len(set(months[:3])) < 3:
        # "Mar 24" and "Mar 25" are days, not years.
        return [f"{m[3]} {month} 1900" for m, month in zip(found, months, strict=True)]
    return [f"{m[1] or 1} {month} {m[3]}" for m, month in zip(found, months, strict=True)]


def _month(word: str) -> str | None:
    plain = unicodedata.normalize("NFKD", word.lower()).encode("ascii", "ignore").decode()
    return next((month for month, starts in _MONTHS.items() if plain.startswith(starts)), None)


def _day(text: str, layout: str) -> str:
    day = pd.to_datetime(text, format=layout, errors="coerce")
    return text if pd.isna(day) else day.strftime("%Y-%m-%d")
