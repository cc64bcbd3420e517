"""What `aggregate` is asked for, and which of a series' periods that sums."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from dmfm.errors import InputError, require_choice
from dmfm.series.counts import Counts, DenseCounts
from dmfm.series.groups import LEFT_OUT, Groups, grouped_counts
from dmfm.series.place_groups import ALL, EACH, GroupSums, NamedSums, between_groups, over_routes
from dmfm.series.routes import Labels
from dmfm.time.calendar import LONGEST_BREAK, Calendar, check_hours
from dmfm.time.periods import OTHER_NAMES, PERIODS, SECOND, Period, period_named, through

FARTHEST = 10**5  # periods beyond a series, among which the end of a window is looked for
PERIODS_AT_ONCE = 64  # whose routes are weighted at a time, to bound memory
SETTINGS = (("origins", "routes"), ("destinations", "routes"), ("every", "hours", "start", "end"))


class PeriodSums(NamedTuple):
    """Which sum each of a series' periods is part of, with those sums' starts and their calendar."""

    groups: Groups
    times: np.ndarray
    calendar: Calendar


@dataclass(frozen=True, eq=False)
class Aggregation:
    """The arguments of `Forecast.aggregate`, which explains them."""

    origins: Any = EACH
    destinations: Any = EACH
    routes: Any = None
    every: str | None = None
    hours: Any = None
    start: Any = None
    end: Any = None

    def __post_init__(self) -> None:
        if "routes" in self.given and self.given.keys() & {"origins", "destinations"}:
            raise InputError("routes goes in place of origins and destinations, so it cannot go with them")
        if self.every is not None:
            require_choice("period", OTHER_NAMES.get(self.every, self.every), [*PERIODS, ALL])

    @property
    def given(self) -> dict[str, Any]:
        """The arguments that do not have their default."""
        return {
            name: value
            for name, value in vars(self).items()
            if value is not None and not (isinstance(value, str) and value == EACH)
        }

    @property
    def sums_routes(self) -> bool:
        return bool(self.given.keys() & {"origins", "destinations", "routes"})

    @property
    def sums_periods(self) -> bool:
        return bool(self.given.keys() & {"every", "hours", "start", "end"})

    def then(self, other: Self) -> Self:
        """Return one aggregation that does both, if they sum along different axes."""
        if any(self.given.keys() & names and other.given.keys() & names for names in SETTINGS):
            raise InputError(
                "this forecast is summed in that way already; aggregate the one that it came from"
            )
        return replace(self, **other.given)

    def of_routes(self, labels: Labels) -> NamedSums:
        """Match the groups with a series' places."""
        if len(labels) != 2:
            raise InputError(f"got periods of {len(labels)} dimensions; expected origins and destinations")
        if self.routes is None:
            return between_groups(self.origins, self.destinations, labels)
        return over_routes(self.routes, labels)

    def of_periods(self, calendar: Calendar, stamps: np.ndarray, known: int | None = None) -> PeriodSums:
        """Return the sums that lie wholly within these periods.

        If the periods after the `known` ones are a forecast's, each sum has at least one of those.
        """
        is_dated = stamps.dtype.kind == "M"
        own = calendar.period.floor(stamps) if is_dated else stamps
        summed = self._calendar(calendar, is_dated)
        first, last = self._window(own[known or 0 :])
        before, after = _beyond(own, calendar, summed.period, first, last)
        times = np.concatenate([before, own, after])
        position = np.arange(len(times)) - len(before)
        is_counted = summed.in_hours(times) if summed.hours != calendar.hours else np.ones(len(times), bool)
        is_counted &= (first is None or times >= first) & (last is None or times <= last)
        sums = (
            np.zeros(len(times)) if self.every == ALL else summed.period.floor(times) if is_dated else times
        )
        is_wanted = is_counted & np.isin(sums, sums[is_counted & (position >= (known or 0))])
        is_kept = is_wanted & ~np.isin(sums, sums[is_counted & ((position < 0) | (position >= len(own)))])
        if not is_kept.any():
            needed = position[is_wanted & np.isin(sums, sums[is_wanted][:1])]
            raise InputError(self._why_empty(calendar, own, known, needed))
        starts, first_parts, numbers = np.unique(sums[is_kept], return_index=True, return_inverse=True)
        groups = np.full(len(own), LEFT_OUT)
        groups[position[is_kept]] = numbers
        is_longer = summed.period != calendar.period
        return PeriodSums(
            Groups(groups, len(starts)),
            starts if is_longer else stamps[position[is_kept][first_parts]],
            summed,
        )

    def _calendar(self, calendar: Calendar, is_dated: bool) -> Calendar:
        """Return the calendar of the sums, or say why this one's periods cannot make them."""
        period, every = calendar.period, None if self.every == ALL else self.every
        if not is_dated and (every or self.hours is not None):
            raise InputError('the series has no times, so it has no hours, and every can only be "all"')
        if self.hours is not None and (hours := check_hours(self.hours, period)) != calendar.hours:
            if not period.is_intraday:
                raise InputError(
                    f"the series is by the {period.noun}, so hours cannot choose among its trips"
                )
            calendar = replace(
                calendar, hours=(max(hours[0], calendar.hours[0]), min(hours[1], calendar.hours[1]))
            )
        if every is None or (longer := period_named(every)).name == period.name:
            return calendar
        if not longer.is_made_of(period):
            raise InputError(
                f"the series is by the {period.noun}, and a {longer.noun} is not made of whole ones"
            )
        return replace(calendar, period=longer, shut=())

    def _window(self, stamps: np.ndarray) -> tuple[Any, Any]:
        """Return the first and last moment that count, or None. One sum of all has these periods' ends."""
        ends: Any = stamps[[0, -1]] if self.every == ALL else (None, None)
        first, last = ends
        read_start, read_end = (np.datetime64, through) if stamps.dtype.kind == "M" else (int, int)
        try:
            first = first if self.start is None else read_start(_on_the_wall_clock(self.start))
            last = last if self.end is None else read_end(_on_the_wall_clock(self.end))
        except (ValueError, TypeError):
            expected = "dates or times, such as '2025-12-25'" if read_end is through else "numbers of periods"
            raise InputError(f"got start {self.start!r} and end {self.end!r}; expected {expected}") from None
        if self.start is not None and self.end is not None and first > last:
            raise InputError(f"start {self.start} is after end {self.end}")
        return first, last

    def _why_empty(self, calendar: Calendar, own: np.ndarray, known: int | None, needed: np.ndarray) -> str:
        """Explain why no sum is left. `needed` has the positions of the first one's periods."""
        ends = own[[known or 0, -1]]
        first, last = calendar.period.labels(ends)
        span = f"the {'series' if known is None else 'forecast'} runs from {first} to {last}"
        if not len(needed):
            return f"no period is within the hours and dates that are asked for; {span}"
        if known is None or needed[0] < 0:
            return f"no sum that is asked for lies wholly within the series; {span}"
        return f"{span}, which cuts the first sum short; that needs a horizon of {needed[-1] + 1 - known}"


def _on_the_wall_clock(time: Any) -> Any:
    """Drop any time zone, and take a number for a year."""
    return (
        time.replace(tzinfo=None)
        if getattr(time, "tzinfo", None)
        else str(time)
        if isinstance(time, int)
        else time
    )


def _beyond(
    own: np.ndarray, calendar: Calendar, longer: Period, first: Any, last: Any
) -> tuple[np.ndarray, np.ndarray]:
    """Return the periods before and after a series' own that could be part of a sum."""
    latest = max(each for each in (own[-1], first, last) if each is not None)
    if own.dtype.kind != "M":
        return own[:1] - 1, np.arange(own[-1], min(latest, own[-1] + FARTHEST)) + 1
    reach = 2 * longer.length + LONGEST_BREAK
    stop = min(latest, own[-1] + FARTHEST * calendar.period.length) + reach
    return calendar.between(own[0] - reach, own[0] - SECOND), calendar.between(
        calendar.period.end(own[-1:])[0], stop
    )


def summed_counts(counts: Counts, periods: Groups, sums: NamedSums) -> Counts:
    """Sum a series' counts. A sum is missing if any of its parts is."""
    if isinstance(layout := sums.layout, GroupSums):
        return grouped_counts(counts, periods, layout.origins, layout.destinations)
    firsts = range(0, len(counts), PERIODS_AT_ONCE)
    return DenseCounts(
        periods.sums(np.concatenate([layout.apply(counts[at : at + PERIODS_AT_ONCE]) for at in firsts]))
    )
