"""The study file: every key, its type and its default. docs/study-keys.md explains them."""

import re
from datetime import date, datetime
from datetime import time as TimeOfDay
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, Self
from zoneinfo import available_timezones

import numpy as np
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    NaiveDatetime,
    PrivateAttr,
    StrictBool,
    model_validator,
)

from dmfm.errors import require_choice
from dmfm.ids import method_name
from dmfm.time.calendar import Calendar, check_hours, region_and_days
from dmfm.time.periods import DAY, SECOND, period_named, through

FORMAT_VERSION = 1
DEFAULT_METHOD = "DMFMX"
HORIZON_SHARE = 4  # a default horizon is at most one in this many periods
COLUMN_PERIOD, COLUMN_VALUE = "{column}", "{value}"  # the time and the count, where each period is a column
STOCK_COLUMNS = ("place", "capacity", "count")
WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")


def _as_list(value: object) -> object:
    return value if isinstance(value, list | tuple) else [value]


def _weekday(name: str) -> str:
    require_choice("weekday", name.lower(), WEEKDAYS)
    return name.lower()


def _moment(value: object) -> object:
    if not isinstance(value, date | str | int):
        raise ValueError(f"got {value!r}; expected a date or a time")
    return value


Weekday = Annotated[str, AfterValidator(_weekday)]
Count = Annotated[int, Field(ge=1, strict=True)]
Label = Annotated[str, BeforeValidator(lambda value: str(value) if type(value) in (int, float) else value)]
Labels = Annotated[tuple[Label, ...], Field(min_length=1)]
Texts = Annotated[tuple[str, ...], BeforeValidator(_as_list)]
Day = Annotated[date, BeforeValidator(lambda value: str(value) if type(value) is int else value)]
Moment = Annotated[Any, AfterValidator(_moment)]
Every = Annotated[str, AfterValidator(lambda name: period_named(name).name)]
Operator = Literal["<", "<=", ">", ">=", "=", "!=", "in", "not in"]
Values = Annotated[tuple[float, ...] | tuple[str, ...], Field(min_length=1)]
Rule = tuple[str, Operator, StrictBool | float | str | Values]


class Placeholder(NamedTuple):
    unit: str  # numpy's
    code: str  # strftime's


URL_PLACEHOLDERS = {  # the longest period first
    "year": Placeholder("Y", "%Y"),
    "yy": Placeholder("Y", "%y"),
    "month": Placeholder("M", "%m"),
    "day": Placeholder("D", "%d"),
}


def as_tuple(value: Any) -> tuple[Any, ...]:
    """Put a single value in a tuple, and leave a tuple as it is."""
    return value if isinstance(value, tuple) else (value,)


def rule_name(rule: Rule) -> str:
    """Write a rule for dropping rows as the account of rows shows it, such as "total_amount < 0"."""
    column, operator, value = rule
    return f"{column} {operator} {', '.join(map(_as_written, as_tuple(value)))}"


def _as_written(value: bool | float | str) -> str:
    if isinstance(value, bool):
        return "true" if value else "false"
    return f"{value:g}" if isinstance(value, float) else value


def is_folder_name(name: str) -> bool:
    return bool(name.strip()) and not re.search(r"^\.|[/\\\x00]", name)


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, table: Any) -> Any:
        for key in table if isinstance(table, dict) and cls.model_config["extra"] == "forbid" else ():
            require_choice("key", key, cls.model_fields)
        return table


class ArrayLayout(Section):
    """How to read the array in an .npz file."""

    key: str = "values"
    axes: tuple[Literal["time", "origin", "destination"], ...] = ("time", "origin", "destination")
    places: Labels | None = None
    every: Every | None = None


class MatrixLayout(Section):
    """How to read sheets that each hold one period's matrix."""

    rows: Literal["origin", "destination"] = "origin"
    sheet: Count | str | None = None


class Source(Section):
    """The section [source]: where the rows are, and what their columns mean."""

    files: Texts = ()
    url: str | None = None
    database: Annotated[str | None, Field(repr=False)] = None
    table: Annotated[str, Field(min_length=1)] | None = None
    query: str | None = None
    recheck_months: Count | None = None
    time: Annotated[Texts, Field(max_length=5)] = ()
    arrival_time: Annotated[Texts, Field(max_length=5)] = ()
    duration: str | None = None
    origin: str | tuple[str, str] | None = None
    destination: str | tuple[str, str] | None = None
    zones: str | None = None
    zone_id: str = "id"
    grid: Count | None = None
    stations: str | None = None
    station_columns: tuple[str, str, str] = ("id", "longitude", "latitude")
    count: str | None = None
    count_back: str | None = None
    suppressed: Annotated[tuple[Label, ...], BeforeValidator(_as_list)] = ()
    id: str | None = None
    aliases: dict[str, Texts] = {}
    time_format: str | None = None
    timezone: str | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    drop: tuple[Rule, ...] = ()
    clip: bool = True
    header: bool = True
    fill_down: Texts = ()
    split: dict[str, Annotated[str, Field(min_length=1)]] = {}
    matrix: MatrixLayout | None = None
    array: ArrayLayout = ArrayLayout()
    max_unreadable: Annotated[float, Field(ge=0, le=1)] = 0.01
    max_unpacked_gb: Annotated[float, Field(gt=0)] = 10
    sha256: dict[str, str] = {}
    headers: dict[str, str] = {}
    retries: Annotated[int, Field(ge=0)] = 6
    timeout: Annotated[float, Field(gt=0)] = 30
    simulate: Annotated[int, Field(ge=0, strict=True)] | None = None

    @model_validator(mode="before")
    @classmethod
    def _implied_columns(cls, table: Any) -> Any:
        if isinstance(table, dict) and "matrix" in table:
            return {name: name for name in ("origin", "destination", "count")} | table
        if isinstance(table, dict) and _as_list(table.get("time")) == [COLUMN_PERIOD]:
            return {"count": COLUMN_VALUE} | table
        if isinstance(table, dict) and "database" in table:
            return {"decimal": "."} | table
        return table

    @property
    def has_coordinates(self) -> bool:
        return isinstance(self.origin, tuple)

    @model_validator(mode="after")
    def _places_are_clear(self) -> Self:
        if self.origin and self.destination and self.has_coordinates != isinstance(self.destination, tuple):
            raise ValueError("origin and destination must both be columns, or both be [longitude, latitude]")
        if self.zones and self.grid:
            raise ValueError("expected either zones or grid")
        if self.has_coordinates and not (self.zones or self.grid):
            raise ValueError("coordinates need zones, or a grid such as grid = 500")
        if (self.zones or self.grid) and not (self.has_coordinates or self.stations):
            raise ValueError(
                "zones and grid need origin and destination as [longitude, latitude], or stations"
            )
        if self.arrival_time and self.duration:
            raise ValueError("expected either arrival_time or duration")
        if self.suppressed and not self.count:
            raise ValueError("suppressed needs count")
        if self.count_back and (self.id or not self.count):
            raise ValueError("count_back needs count, and cannot go with id")
        return self

    def pinned(self, name: str) -> str | None:
        return f"sha256:{self.sha256[name].lower()}" if name in self.sha256 else None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if bool(self.files) + bool(self.url) + bool(self.database) != 1:
            raise ValueError("expected either files or url, or else a database")
        if bool(self.table) + bool(self.query) != bool(self.database):
            raise ValueError("a database needs either table or query, and they need a database")
        if self.database and (self.fill_down or self.split):
            raise ValueError("fill_down and split are for files; give a database a query instead")
        are_arrays = all(place.partition("?")[0].endswith(".npz") for place in self.files or [self.url or ""])
        absent = [key for key in ("time", "origin", "destination") if not getattr(self, key)]
        if absent and not are_arrays:
            raise ValueError(f"name the column for {' and '.join(absent)}")
        for placeholder in re.findall(r"\{(.*?)\}", self.url or ""):
            require_choice("placeholder in url", placeholder, URL_PLACEHOLDERS)
        if self.timezone and self.timezone not in available_timezones():
            raise ValueError(f"unknown timezone {self.timezone!r}; expected a name such as 'Europe/Oslo'")
        try:
            "".encode(self.encoding or "ascii")
        except LookupError:
            raise ValueError(f"unknown encoding {self.encoding!r}") from None
        for column, operator, value in self.drop:
            if isinstance(value, tuple) != operator.endswith("in"):
                raise ValueError(
                    f"the drop rule for {column!r}: 'in' and 'not in' take a list, others one value"
                )
        return self


class Gap(Section):
    """A span of time, perhaps at only some places, as `missing` and `closed` list them."""

    start: Annotated[Day | NaiveDatetime, Field(union_mode="smart")] | None = None
    end: Annotated[Day | NaiveDatetime, Field(union_mode="smart")] | None = None
    places: Labels | None = None

    @model_validator(mode="before")
    @classmethod
    def _single_date(cls, value: Any) -> Any:
        return {"start": value, "end": value} if isinstance(value, date | datetime | str) else value

    def covers(self, first: np.datetime64, last: np.datetime64) -> bool:
        starts_in_time = not self.start or np.datetime64(self.start, "s") <= first
        return bool(starts_in_time and (not self.end or last <= through(self.end)))

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.start and self.end and str(self.start)[:10] > str(self.end)[:10]:
            raise ValueError(f"start {self.start} is after end {self.end}")
        return self


class SeriesSettings(Section):
    """The section [series]: which periods and places the series has."""

    start: Day | None = None
    end: Day | Literal["latest"] | None = None
    every: Every = "day"
    week_start: Weekday | None = None
    hours: tuple[int, int] = (0, 24)
    days: Literal["all", "business"] = "all"
    holidays: str | tuple[str | date, ...] | None = None
    places: Labels | None = None
    origins: Labels | None = None
    destinations: Labels | None = None
    top: Count | tuple[Count, Count] | None = None
    other: bool = False
    sparse: bool = False
    merge: dict[Label, Annotated[Labels, BeforeValidator(_as_list)]] = {}
    exclude: Annotated[tuple[Label, ...], BeforeValidator(_as_list)] = ()
    missing: tuple[Gap, ...] = ()
    closed: tuple[Gap, ...] = ()
    settle: Annotated[int, Field(ge=0, strict=True)] = 0
    names: dict[str, str] | str = {}
    name_columns: tuple[str, str] | None = None

    @property
    def gaps(self) -> tuple[Gap, ...]:
        """The spans under `missing` and `closed`, whose counts are treated as unknown."""
        return self.missing + self.closed

    def is_missing(self, day: np.datetime64) -> bool:
        """Say whether a gap covers the whole day at every place."""
        return any(not gap.places and gap.covers(day, day + DAY - SECOND) for gap in self.gaps)

    @property
    def calendar(self) -> Calendar:
        period = period_named(self.every)
        if self.week_start:
            period = period.starting_at(np.busday_offset("2000", 0, "forward", self.week_start[:3].title()))
        region, days_off = region_and_days(self.holidays)
        return Calendar(period, self.hours, self.days, region, days_off=days_off)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        check_hours(self.hours, period_named(self.every))
        if self.week_start and self.every != "week":
            raise ValueError('week_start needs every = "week"')
        if self.start and isinstance(self.end, date) and self.start > self.end:
            raise ValueError(f"start {self.start} is after end {self.end}")
        if self.places and (self.top or self.origins or self.destinations):
            raise ValueError("places sets both axes, so it cannot go with top, origins or destinations")
        for listed in (self.places, self.origins, self.destinations):
            if listed and len(set(listed)) < len(listed):
                raise ValueError(f"the place {max(listed, key=listed.count)!r} is listed twice")
        self.calendar.holidays_around(np.array(["2020"], "M8[D]"))
        return self


class Regressors(Section):
    file: Texts = ()
    url: str | None = None
    time: str
    columns: Annotated[Texts, Field(min_length=1)]
    time_format: str | None = None
    decimal: Literal[".", ","] | None = None

    @model_validator(mode="after")
    def _has_file_or_url(self) -> Self:
        if bool(self.file) == bool(self.url):
            raise ValueError("expected either file or url")
        return self

    @property
    def tables(self) -> tuple[str, ...]:
        """The paths and addresses. A later one wins where they overlap."""
        return (self.url,) if self.url else self.file


class EventSettings(Section):
    file: str
    time_format: str | None = None


class StockSettings(Section):
    """The section [stock]: each place's capacity, and its vehicles at one moment."""

    file: str | None = None
    gbfs: str | None = None
    columns: Annotated[Texts, Field(max_length=3)] | dict[Literal["place", "capacity", "count"], str] = ()
    at: TimeOfDay | NaiveDatetime | None = None

    @property
    def column_names(self) -> dict[str, str]:
        given = self.columns if isinstance(self.columns, dict) else zip(STOCK_COLUMNS, self.columns)
        return {name: name for name in STOCK_COLUMNS} | {str(name): own for name, own in dict(given).items()}

    @model_validator(mode="after")
    def _has_file_or_feed(self) -> Self:
        if bool(self.file) == bool(self.gbfs):
            raise ValueError("expected either file or gbfs")
        return self


class BacktestSettings(Section):
    last: Count | None = None
    ranks: tuple[Count, Count] | Literal["auto", "cv"] | None = None
    methods: Annotated[Texts, Field(min_length=1)] | None = None
    horizon: Count = 1
    refit_every: Count = 1
    window: Count | None = None
    alpha: Annotated[float, Field(gt=0, lt=1)] = 0.1
    stable: bool = False


class ForecastSettings(Section):
    horizon: Count | None = None
    method: str | None = None


class SumSettings(Section):
    """One of the sections [sums.NAME], which have the arguments of `aggregate`. A table is a file's name."""

    origins: str | dict[str, Label] = "each"
    destinations: str | dict[str, Label] = "each"
    routes: str | None = None
    every: str | None = None
    hours: tuple[int, int] | None = None
    start: Moment | None = None
    end: Moment | None = None

    @property
    def files(self) -> list[str]:
        ends = (self.origins, self.destinations, self.routes)
        return [end for end in ends if isinstance(end, str) and end not in ("each", "all")]


class CheckSettings(Section):
    """Any other key is the code of a check. The registry of checks validates those."""

    model_config = ConfigDict(extra="allow")

    max_age_days: Annotated[float, Field(ge=0)] | None = None
    accept: tuple[Gap, ...] = ()

    @model_validator(mode="after")
    def _accepts_dates(self) -> Self:
        if any(span.places for span in self.accept):
            raise ValueError("accept takes dates, and no places")
        return self

    @property
    def by_code(self) -> dict[str, Any]:
        return self.model_extra or {}


class ReportSettings(Section):
    description: str = ""
    unit: str = "trips"
    formats: Annotated[tuple[Literal["png", "pdf", "svg"], ...], BeforeValidator(_as_list)] = ("png",)
    shapes: str | None = None
    shape_id: str = "id"


class PublishSettings(Section):
    database: Annotated[str | None, Field(repr=False)] = None
    table: Annotated[str, Field(min_length=1)] = "od_forecast"
    keep_days: Annotated[int, Field(ge=0, strict=True)] | None = None

    @model_validator(mode="after")
    def _has_a_purpose(self) -> Self:
        if not self.database and (self.keep_days is None or "table" in self.model_fields_set):
            raise ValueError("database is required, unless keep_days is the only key")
        return self


class Study(Section):
    """A study file, checked. docs/study-keys.md describes every key."""

    format_version: Count = FORMAT_VERSION
    name: str
    source: Source
    series: SeriesSettings = SeriesSettings()
    regressors: Regressors | None = None
    events: EventSettings | None = None
    stock: StockSettings | None = None
    backtest: BacktestSettings = BacktestSettings()
    forecast: ForecastSettings = ForecastSettings()
    sums: dict[str, SumSettings] = {}
    compare: dict[str, str] = {}
    checks: CheckSettings = CheckSettings()
    report: ReportSettings = ReportSettings()
    publish: PublishSettings | None = None

    _argument: str = PrivateAttr("")

    def model_post_init(self, argument: str | None, /) -> None:
        self._argument = argument or ""

    @property
    def argument(self) -> str:
        """The built-in name or the path, as the user gave it."""
        return self._argument

    @property
    def is_array(self) -> bool:
        """Whether the user gave an .npz series in place of a study file."""
        return self.argument.lower().endswith(".npz")

    @property
    def forecast_entry(self) -> str:
        """The method as it is set, or else the default, unless the backtest's methods leave that out."""
        tested = self.backtest.methods or [DEFAULT_METHOD]
        return self.forecast.method or (DEFAULT_METHOD if DEFAULT_METHOD in tested else tested[0])

    @property
    def forecast_method(self) -> str:
        """Its name in the results."""
        return method_name(self.forecast_entry)

    def forecast_horizon(self, calendar: Calendar, length: int) -> int:
        """Return the horizon as it is set, or else the usual one for a series of this many periods."""
        return self.forecast.horizon or max(1, min(calendar.usual_horizon, length // HORIZON_SHARE))

    def path(self, relative: str) -> Path:
        return Path(self.argument).parent / Path(relative).expanduser()

    @property
    def delivers(self) -> bool:
        return bool(self.publish and self.publish.database)

    def kept_from(self, cutoff: np.datetime64 | int) -> np.datetime64 | None:
        """Return the earliest cutoff whose forecast is kept beside this one's, or None if all are."""
        days = self.publish.keep_days if self.publish else None
        return None if days is None or isinstance(cutoff, int) else cutoff - days * DAY

    @property
    def side_files(self) -> list[str]:
        """The paths and addresses of the tables that it names besides its source."""
        named = [
            self.series.names,
            self.source.stations,
            *(each.file for each in (self.events, self.stock) if each),
        ]
        named += [*(self.regressors.tables if self.regressors else ()), *self.compare.values()]
        return [
            *(file for file in named if isinstance(file, str)),
            *(file for each in self.sums.values() for file in each.files),
        ]

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not is_folder_name(self.name):
            remedy = "set name to one without slashes or a leading dot"
            raise ValueError(f"the name {self.name!r} cannot be a folder's; {remedy}")
        for name in self.sums:
            if not re.fullmatch(r"\w[\w .-]*", name) or [*map(str.lower, self.sums)].count(name.lower()) > 1:
                raise ValueError(f"[sums.{name}] needs a name that can be a file's, and that is its alone")
        if "{" in (self.source.url or "") and not (self.series.start and self.series.end):
            raise ValueError('a url with placeholders needs [series] start and end (a date, or "latest")')
        return self
