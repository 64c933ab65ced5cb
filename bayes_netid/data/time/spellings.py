"""Rarer spellings of a time, rewritten as the usual ones: a date, a space and h:m:s."""

import re
import unicodedata
from collections.abc import Callable

import numpy as np
import pandas as pd

#: A date such as 21.03.2024, 2024-03-21 or 21-Mar-24.
_DATE = r"\d{1,4}[-/.](?:\d\d?|[^\W\d]{3,9})[-/.]\d{1,4}"
#: The fields of yyyymmdd and of hhmmss.
_PACKED_DATE = r"(\d{4})(\d\d)(\d\d)"
_PACKED_TIME = r"(\d\d)(\d\d)(\d\d)"

#: Patterns and their replacements, which are applied in this order. Each has an example above it.
_RULES: list[tuple[str, str | Callable[[re.Match[str]], str]]] = [
    # A no-break space
    (r"[\u00a0\u202f]", " "),
    # [2024-03-21 10:30]
    (r"^ *[\['\"#](.*)[\]'\"#] *$", r"\1"),
    # 21/03/2024 at 10:30
    (r" (?:-|at|um|à) (?=\d+:)", " "),
    # 10:30 (GMT+01:00)
    (r"\(((?:GMT|UTC)[-+\d:]*)\)$", r"\1"),
    # 10:30+01:00[Europe/Berlin], whose offset needs no name beside it
    (r"(:\d\d[\d.]* ?(?:GMT)?[-+]\d\d:?\d\d) ?[\[(]?[A-Z][\w/ ]+[\])]?$", r"\1"),
    # 10h30m15s, and 10h30
    (r"(\d+) ?[h時时시] ?(\d\d?) ?(?:min|[m分분]) ?(\d\d?) ?[s秒초]", r"\1:\2:\3"),
    (r"(\d+) ?[h時时시] ?(\d\d)[m分분]?$", r"\1:\2"),
    # 2024-03-21_10-30-15, and 21.03.2024 10.30
    (rf"^({_DATE})[ T_-]+(\d\d?)[-._](\d\d)[-._](\d\d)", r"\1 \2:\3:\4"),
    (rf"^({_DATE})[ T_-]+(\d\d?)[-._](\d\d)$", r"\1 \2:\3"),
    # AM and PM in Spanish, and in Chinese, Japanese and Korean
    (r"\b([ap])\. m\.", r"\1m"),
    (r"(?:上午|午前|오전) ?(\d[\d:.]+)", r"\1 AM"),
    (r"(?:下午|午後|오후) ?(\d[\d:.]+)", r"\1 PM"),
    # 10:30:15 21/03/2024
    (rf"^(\d\d?:[\d:.]+(?: ?[AP]M)?),? +({_DATE}|.*[a-z].* \d{{4}})$", r"\2 \1"),
    # Thu Mar 21 10:30:15 2024
    (r"^(.*[a-z] +\d\d?) (\d\d?:.*) (\d{4})$", r"\1 \3 \2"),
    # 2024:03:21 10:30:15
    (r"^(\d{4}):(\d\d):(\d\d) ", r"\1-\2-\3 "),
    # 20240321T103015.250, 20240321 10:30, and 240321 103015
    (rf"^{_PACKED_DATE}[T_ -]?{_PACKED_TIME}(?=[.,+-])", r"\1-\2-\3 \4:\5:\6"),
    (rf"^{_PACKED_DATE}[T_ -](?=\d\d?:)", r"\1-\2-\3 "),
    (rf"^(\d\d)(\d\d)(\d\d)[T_ -]{_PACKED_TIME}$", r"\1/\2/\3 \4:\5:\6"),
    # 21.03. 10:30, and Mar 21 10:30, get the year that strptime assumes.
    (r"^(\d\d?)[./](\d\d?)\.? (?=\d+:)", r"\1/\2/1900 "),
    (r"^([A-Z][a-z]{2}) +(\d\d?) (?=\d+:)", r"\2 \1 1900 "),
    # 2024-081 10:30, with the day of the year
    (r"^(\d{4})[-/:](\d{3})[T :](?=\d+:)", lambda m: _iso_date(f"{m[1]} {m[2]}", "%Y %j") + " "),
    # 2024-W12 becomes that week's Monday.
    (r"^(\d{4})-?W(\d\d)$", lambda m: _iso_date(f"{m[1]} {m[2]} 1", "%G %V %u")),
    # Q1 2024, and 2024Q1, become that quarter's first month.
    (r"^Q([1-4])[-/ ]?(\d{4})$", r"\2Q\1"),
    (r"^(\d{4})[- ]?Q([1-4])$", lambda m: f"{m[1]}-{3 * int(m[2]) - 2:02}"),
    # 2024M03
    (r"^(\d{4})M(\d\d)$", r"\1-\2"),
    # "1 day, 2:00:00" and 1.02:00:00 become 26:00:00, since the first day's rows have no days.
    (r"^(\d+)(?: days?, |\.)(\d\d?)(?=:\d\d:\d\d)", lambda m: str(24 * int(m[1]) + int(m[2]))),
]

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
#: A date such as "lun. 3 mars 2024". The weekday and the day may be left out.
_NAMED_MONTH = re.compile(
    r"(?:[^\W\d][\w-]*\.?,? )??(?:(?P<day>\d\d?)\.?[-/ ](?:de )?)?"
    r"(?P<month>[^\W\d]+)\.?[-/ ](?:de )?(?P<year>\d\d|\d{4})"
)


def respelled(texts: pd.Series) -> pd.Series:
    """Rewrite rarer spellings of times as the usual ones, such as "10h30" as "10:30".

    To save time, each of the `_RULES` is applied only if it matches one of five cells that are
    spread over the column.
    """
    places = np.linspace(0, len(texts) - 1, 5).astype(int)
    sample = texts.iloc[places].tolist()
    for rule, replacement in _RULES:
        pattern = re.compile(rule)
        if any(map(pattern.search, sample)):
            cells = [pattern.sub(replacement, cell) for cell in texts.tolist()]
            texts = pd.Series(cells, texts.index, name=texts.name)
            sample = [cells[k] for k in places]
    return texts


def in_english(days: list[str]) -> list[str]:
    """Rewrite distinct dates such as "3. März 2024" or "Mar-24" as "3 Mar 2024" and "1 Mar 24".

    Unless all of them are of that kind, they are returned as they are.
    """
    matches = [match for match in map(_NAMED_MONTH.fullmatch, days) if match]
    months = [_english_month(match["month"]) for match in matches]
    if len(matches) < len(days) or not all(months):
        return days
    dates = zip(matches, months, strict=True)
    has_one_short_number = not matches[0]["day"] and len(matches[0]["year"]) == 2
    begins_with_three_months = len(set(months[:3])) == 3
    if has_one_short_number and not begins_with_three_months:
        # The month repeats, so the numbers in "Mar 24" and "Mar 25" are days and not years.
        return [f"{match['year']} {month} 1900" for match, month in dates]
    return [f"{match['day'] or 1} {month} {match['year']}" for match, month in dates]


def _english_month(word: str) -> str | None:
    """Return the English abbreviation of a month's name, or None for any other word."""
    plain = unicodedata.normalize("NFKD", word.lower()).encode("ascii", "ignore").decode()
    for month, beginnings in _MONTHS.items():
        if plain.startswith(beginnings):
            return month
    return None


def _iso_date(text: str, layout: str) -> str:
    """Rewrite a date of this `strptime` format as yyyy-mm-dd. An invalid one stays as it is."""
    day = pd.to_datetime(text, format=layout, errors="coerce")
    return text if pd.isna(day) else day.strftime("%Y-%m-%d")
