"""How the page writes numbers and times."""

from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np

from dmfm.time.periods import Period

WEEKDAYS = ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"]  # strftime's depend on the machine's language
MONTHS = ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"]
WHOLE_FROM = 10  # larger amounts have no decimals


def amount(value: float | None) -> str:
    """Write a whole number, or two digits of a small one. None and NaN give "". basics.js does the same."""
    if value is None or np.isnan(value):
        return ""
    decimals = 0 if abs(value) >= WHOLE_FROM else 1 if abs(value) >= 1 else 2
    shown = round(float(value), decimals) + 0.0  # adding 0 turns -0 into 0
    return f"{shown:,.{0 if shown.is_integer() else decimals}f}"


def signed(value: float) -> str:
    text = amount(value)
    return f"+{text}" if value > 0 and text != "0" else text


def interval(low: float | None, high: float | None) -> str:
    return amount(low) and f"{amount(low)} to {amount(high)}"


def day_name(time: np.datetime64, with_year: bool = True) -> str:
    """Return a name such as "Tue 24 Sep 2019"."""
    day = time.astype("M8[D]").item()
    return f"{WEEKDAYS[day.weekday()]} {day.day} {MONTHS[day.month - 1]}" + f" {day.year}" * with_year


def with_weekday(label: str) -> str:
    """Rewrite a period's label, if it is a date and perhaps a time, with the name of its day."""
    date, _, clock = label.partition(" ")
    return f"{day_name(np.datetime64(date))} {clock}".strip() if date.count("-") == 2 else label


def moment_name(timestamp: str) -> str:
    """Return a name such as "Tue 24 Sep 2019, 04:10 UTC" for a time that has an offset."""
    moment = datetime.fromisoformat(timestamp).astimezone(UTC)
    return f"{day_name(np.datetime64(moment.date()))}, {moment:%H:%M} UTC"


class PeriodName(NamedTuple):
    """A period as the reader names it. Only one that is shorter than a day has clock times."""

    date: str
    start: str = ""
    end: str = ""

    def __str__(self) -> str:
        return f"{self.date} {self.start}".strip()

    @property
    def ending(self) -> str:
        return f"{self.date} {self.end}".strip()

    def through(self, last: "PeriodName") -> str:
        """Name the span from the start of this period to the end of the `last`."""
        if self.date != last.date:
            return f"{self} to {last.ending}"
        return f"{self.date}, {self.start} to {last.end}" if self.start else self.date


def period_names(period: Period, times: np.ndarray, with_year: bool = True) -> list[PeriodName]:
    """Name the periods that start at these times, or that have these numbers."""
    if times.dtype.kind != "M":
        return [PeriodName(f"period {number}") for number in times]
    if period.is_intraday:
        ends = (_clock(end).replace("00:00", "24:00") for end in period.end(times))
        return [PeriodName(day_name(time, with_year), _clock(time), end) for time, end in zip(times, ends)]
    if period.unit == "D":
        return [PeriodName("week of " * period.spans_days + day_name(time, with_year)) for time in times]
    if period.size == 1:
        return [PeriodName(day_name(time).split(maxsplit=2)[2]) for time in times]
    return list(map(PeriodName, period.labels(times)))


def _clock(time: np.datetime64) -> str:
    return str(time.astype("M8[m]")).partition("T")[2]
