"""Parsing dates and clock times as people write them. An ambiguous date gives all of its readings."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import date
from functools import cache
from typing import NamedTuple

ORDERS = ("dmy", "mdy", "ymd")
YEAR = r"(?:18|19|20|21)\d\d"
MONTHS = (  # in English, Spanish, Portuguese, French, German and Italian
    "january enero janeiro janvier januar gennaio",
    "february febrero fevereiro février februar febbraio",
    "march marzo março mars märz",
    "april abril avril aprile",
    "may mayo maio mai maggio",
    "june junio junho juin juni giugno",
    "july julio julho juillet juli luglio",
    "august agosto août",
    "september septiembre setembro septembre settembre",
    "october octubre outubro octobre oktober ottobre",
    "november noviembre novembro novembre",
    "december diciembre dezembro décembre dezember dicembre",
)
# A date, then perhaps a clock time with seconds to skip, then AM or PM and an offset.
TIME_PATTERN = (
    r"(?is)^(?P<date>.*?)(?:[T\s\pZ,_]+(?P<clock>\d\d?[:.h]\d\d|\d\d?\s*[ap]\.?m)"
    r"(?:[:.][0-6]\d(?:[.,]\d+)?)?(?P<suffix>.*))?$"
)
# In minutes. Timetables keep a night's trips on the day before, so that 25:10 is 01:10 on the next day.
MIDNIGHT, LAST_OF_A_SERVICE_DAY = 24 * 60, 36 * 60
_CLOCK = re.compile(
    r"(?:\d{4}-\d\d-\d\d )?(\d\d?)(?:[:.h](\d\d?)?(?:[:.]\d\d(?:[.,]\d+)?)?)?\s*(?:([ap])\.?\s?m\.?)?"
    r"\s*(z|utc|gmt)?\s*(?:([+-])(\d\d?):?(\d\d)?)?"
)
_CLOCK_RANGE = re.compile(r"^(\d\d?(?:[:h]\d\d)?)\s*(?:-|\u2013|to)\s*(\d\d?(?:[:h]\d\d)?)$")


def parse_date(text: str) -> dict[str, date]:
    """Return each valid reading of a date, keyed by "dmy", "mdy" or "ymd". A range gives its first day."""
    text = unicodedata.normalize("NFKC", text).strip().lower()
    text = re.sub(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\W*|(?<=\d)(st|nd|rd|th)\b", "", text)
    if len(ends := re.split(r"\s+(?:-|\u2013|to)\s+|(?<=\d\d-\d\d)/(?=\d{4}-)", text)) == 2:
        first, last = map(parse_date, ends)
        return {order: day for order, day in first.items() if order in last and day <= last[order]}
    if start := _start_of_period(text):
        return dict.fromkeys(ORDERS, start)
    parts = _date_parts(text)
    names = [month for part in parts if (month := month_named(part))]
    numbers = [part for part in parts if part.isascii() and part.isdigit()]
    if len(names) + len(numbers) != len(parts) or len(names) > 1:
        return {}
    lengths = [len(number) for number in numbers]
    if len(parts) == 2 and 4 in lengths:
        year = numbers.pop(lengths.index(4))
        is_year = re.fullmatch(YEAR, year)  # 6111.05 is an id
        return _dates(dict.fromkeys(ORDERS, (year, (names or numbers)[0], 1))) if is_year else {}
    if len(parts) == 2 and month_named(parts[0]) and lengths == [2]:  # Jan-84
        return _dates(dict.fromkeys(ORDERS, (numbers[0], names[0], 1)))
    if len(parts) != 3:
        return {}
    if names:
        day, year = numbers[::-1] if lengths[0] == 4 else numbers
        return _dates(dict.fromkeys(ORDERS, (year, names[0], day)))
    a, b, c = numbers
    if len(a) == 4:
        return _dates(dict.fromkeys(ORDERS, (a, b, c)))
    return _dates({"dmy": (c, b, a), "mdy": (c, a, b), "ymd": (a, b, c)})


@cache
def month_named(word: str) -> int | None:
    """Return the number of the only month whose name starts with `word`, given three letters or more."""
    found = [n for n, names in enumerate(MONTHS, 1) if any(name.startswith(word) for name in names.split())]
    return found[0] if len(word) > 2 and len(found) == 1 else None


def _start_of_period(text: str) -> date | None:
    """Return the first day of a year, a quarter (2015 Q1), an ISO week (2015-W03) or a month (2015M01)."""
    year = f"(?P<year>{YEAR})"
    part = r"(?P<kind>[qtwm])\s?(?P<number>\d\d?)"
    if re.fullmatch(rf"{year}(\.0+)?", text):
        return date(int(text[:4]), 1, 1)
    if not (match := re.fullmatch(rf"{year}\W*{part}", text) or re.fullmatch(rf"{part}\W+{year}", text)):
        return None
    number = int(match["number"])
    with suppress(ValueError):
        if match["kind"] == "w":
            return date.fromisocalendar(int(match["year"]), number, 1)
        return date(int(match["year"]), number if match["kind"] == "m" else 3 * number - 2, 1)
    return None


def _date_parts(text: str) -> list[str]:
    if compact := re.fullmatch(r"(\d{4})(\d\d)(\d\d)?(?:\.0+)?", text):
        # Six digits might also be ddmmyy; only a plausible year and month make them yyyymm.
        return [part for part in compact.groups() if part] if "1900" < text < "2100" else []
    # The escapes are the CJK characters for year, month and day.
    return re.split(r"[\s,./\u5e74\u6708-]+", text.strip(" .\u6708\u65e5"))


def _dates(candidates: Mapping[str, tuple[str, str | int, str | int]]) -> dict[str, date]:
    found = {}
    for order, (year, month, day) in candidates.items():
        century = {4: 0, 2: 2000 if year < "69" else 1900}.get(len(year))
        if century is not None:
            with suppress(ValueError, OverflowError):
                found[order] = date(century + int(year), int(month), int(day))
    return found


def format_order(time_format: str) -> str:
    """Return the order of day, month and year in a strptime format: "dmy", "mdy" or, by default, "ymd"."""
    letters = "".join(re.findall(r"%-?([dmbByY])", time_format)).lower().replace("b", "m")
    return letters if letters in ORDERS else "ymd"


class Clock(NamedTuple):
    minutes: int | None = None  # after midnight; None if unreadable
    offset: int | None = None  # from UTC, in minutes
    zone: str | None = None  # the offset's name


def parse_clocks(texts: Sequence[str]) -> list[Clock]:
    """Parse a column's distinct clock times together, so that the clear ones explain the ambiguous ones."""
    texts = [unicodedata.normalize("NFKC", text).strip().lower() for text in texts]
    texts = [re.sub(r"^(\d+)\.0$", r"\1", text) for text in texts]
    # Bare numbers are hours, unless most are too large: then 515 is 05:15 and 5 is 00:05.
    bare = [int(text) for text in texts if text.isascii() and text.isdigit()]
    if 2 * sum(number >= 100 for number in bare) > len(bare):
        texts = [f"{int(t) // 100}:{int(t) % 100}" if t.isascii() and t.isdigit() else t for t in texts]
    # 07:00-08:00 is a range rather than an offset if every such text has a different second part.
    ranges = [match for text in texts if (match := _CLOCK_RANGE.fullmatch(text))]
    if len({match[2] for match in ranges}) == len(ranges) > 1:
        texts = [_CLOCK_RANGE.sub(r"\1", text) for text in texts]
    clocks = [_parse_clock(text or "0") for text in texts]
    # Whole minutes that were added up in floating point can fall just short.
    if not any(re.search(r":\d\d:(?!00|59[.,][5-9])", text) for text in texts):
        return [_next_minute(c) if re.search(r":59[.,][5-9]", text) else c for c, text in zip(clocks, texts)]
    return clocks


def _next_minute(clock: Clock) -> Clock:
    return clock if clock.minutes is None else clock._replace(minutes=clock.minutes + 1)


def _parse_clock(text: str) -> Clock:
    if not (match := _CLOCK.fullmatch(text)):
        return Clock()
    hours, minutes, half, utc, sign, offset_hours, offset_minutes = match.groups()
    hour, minute = int(hours), int(minutes or 0)
    latest = LAST_OF_A_SERVICE_DAY if re.match(r"\d\d:\d\d", text) else MIDNIGHT
    if minute > 59 or 60 * hour + minute > latest or (half and hour > 12) or int(offset_hours or 0) > 14:
        return Clock()
    if half:
        hour = hour % 12 + (12 if half == "p" else 0)
    if not sign:
        return Clock(60 * hour + minute, 0, "UTC") if utc else Clock(60 * hour + minute)
    size = 60 * int(offset_hours) + int(offset_minutes or 0)
    zone = f"{sign}{size // 60:02d}:{size % 60:02d}"
    return Clock(60 * hour + minute, -size if sign == "-" else size, zone)
