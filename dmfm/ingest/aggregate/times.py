"""Reading a column of times as wall-clock times. Trip files, regressors and DataFrames all use this."""

import re
from collections.abc import Mapping, Sequence
from datetime import date
from functools import cached_property, partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from dmfm.errors import InputError
from dmfm.ingest import values
from dmfm.ingest.aggregate.database import Database, Lookup, open_database, without_zero_fraction
from dmfm.ingest.formats.columns import normal
from dmfm.ingest.formats.table import Table
from dmfm.runtime.parallel import in_order
from dmfm.sql import query
from dmfm.time import parsing
from dmfm.time.periods import Times

MOST = 0.9  # the share of a sample that decides how a column is written
# A spreadsheet's days since 1899, or the Julian days that SQLite uses, for about 1970 to 2099.
SERIAL = r"^((2[6-9]|[3-6]\d|7[0-2])\d{3}|24[4-8]\d{4})([.,]\d*)?$"
JULIAN_AT_SERIAL_ZERO = 2_415_018.5
STANDARD = r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d:\d\d(\.\d+)?"
STANDARD_LENGTH = len("2024-01-31 08:15:00")
JUST_SHORT = r":59[.,][5-9]"  # of a whole minute
QUARTER, WEEK = r"q(ua)?r?t|trim|^q$|kwart", r"week|seman|semaine|woche|^(k?w|wk)$"
HOUR = r"hour|heure|hora|stunde|time|^hr?$"


class TimeReader:
    """Builds the SQL for each row's wall-clock time, however the table writes it.

    The columns are a date, which may include a clock time, and then perhaps an hour and a minute. The date
    may itself be in parts: a year, followed by a quarter, a week, or a month and perhaps a day. A `prefix`
    keeps the names in its SQL apart from those of another reader of the same rows.
    """

    def __init__(
        self,
        database: Database,
        columns: Sequence[str],
        time_format: str | None,
        timezone: str | None,
        prefix: str = "",
    ) -> None:
        self._prefix, self._time = prefix, f'"{prefix}time"'
        self.db, self.columns, self.time_format, self.timezone = database, columns, time_format, timezone
        first = self.columns[0]
        kind = database.type_of(first)
        self.is_typed = pa.types.is_timestamp(kind) or pa.types.is_date(kind)
        self._sample = database.sample(database.typed(first) if self.is_typed else database.text(first))
        self._zone = "UTC" if first in database.table.in_utc else getattr(kind, "tz", None)
        self._is_standard = not self.is_typed and self._is_all_standard()
        self.dates = Lookup[date]({}, {})
        self.zones = {self._zone} if self._zone else set()  # those that the times are written in
        self._clock_joins: list[str] = []

    def _is_all_standard(self) -> bool:
        """Say whether every time is like 2024-01-31 08:15:00, which DuckDB can read without lookups."""
        if (
            len(self.columns) > 1
            or self.time_format
            or self.db.type_of(self.columns[0]) != pa.string()
            or not all(re.fullmatch(STANDARD, text) for text in self._sample)
        ):
            return False
        table = self.db.table
        if not self._sample or self.columns[0] in table.constants:
            return False
        groups = range(pq.read_metadata(table.path).num_row_groups)
        return all(in_order(partial(_are_iso_times, table, table.positions[self.columns[0]]), groups))

    def selection(self) -> dict[str, str]:
        """Return SQL by alias for the time columns. `time` is NULL if a part is blank; `written` is raw."""
        return {self._prefix + alias: sql for alias, sql in self._selection().items()}

    def _selection(self) -> dict[str, str]:
        parts = [self.db.text(column) for column in self.columns]
        if len(parts) > 1:
            parts = [without_zero_fraction(part) for part in parts]
        count = self._date_parts
        time = self.db.typed(self.columns[0]) if self.is_typed else self._date_text(parts[:count])
        if len(parts) == 1:
            return {"time": f"nullif({self.db.typed(self.columns[0])}, '')" if self._is_standard else time}
        clock = " || ':' || ".join(parts[count:]) or "'0'"
        return {
            "time": f"CASE WHEN ({clock}) IS NOT NULL THEN {time} END",
            "clock": clock,
            "written": f"concat_ws(' ', {', '.join(parts)})",
        }

    @property
    def written(self) -> str:
        return f"{self._prefix}written" if len(self.columns) > 1 else f"{self._time}::VARCHAR"

    def prepare(self, rows: str) -> str:
        """Parse the distinct dates and clock times in the query `rows`; return the query to use instead."""
        if self._needs_lookups:
            pattern = self.db.bind(parsing.TIME_PATTERN)
            is_number = self._is_serial if self._has_serials else "false"
            split = query("split_times", rows=rows, pattern=pattern, is_number=is_number, prefix=self._prefix)
            rows = self.db.stored(split)
            self.dates = self.db.lookup(rows, f"{self._prefix}date_text", parsing.parse_date)
            self._read_clocks(rows, "clock_text", "clocks")
        if len(self.columns) > 1:
            self._read_clocks(rows, "clock", "hours")
        if self.time_format == "epoch":
            self.zones.add("UTC")
        return rows

    def date_evidence(self) -> values.Evidence:
        """Return the orders of day, month and year that can read the dates which `prepare` has parsed."""
        orders = [parsing.format_order(self.time_format)] if self.time_format else parsing.ORDERS
        return values.gather_evidence(self.dates.parsed, self.dates.rows, orders)

    def joins(self, order: str) -> list[str]:
        if not self._needs_lookups:
            return self._clock_joins
        days = pa.array(self.dates.under(order), pa.date32())
        dates = self.db.join(
            f"{self._prefix}dates", f"{self._prefix}date_text", list(self.dates.rows), value=days
        )
        return [dates, *self._clock_joins]

    @property
    def _is_serial(self) -> str:
        return f"regexp_matches({self._time}, '{SERIAL}')"

    @property
    def _needs_lookups(self) -> bool:
        return not (self.is_typed or self._is_standard or self.time_format == "epoch")

    def wall_time(self) -> str:
        if self._is_standard:
            return f"date_trunc('minute', {self._typed_times()[1]})"
        as_written, local = self._typed_times() if self.is_typed else self._text_times()
        if len(self.columns) > 1:
            # A date column at midnight means that date. At another hour, it is a local midnight given in UTC.
            day = f"date_trunc('day', if(hour({as_written}) = 0, {as_written}, {local}))"
            hours = f"{self._prefix}hours"
            local = self._in_study_zone(f"{day} + to_minutes({hours}.minutes)", f"{hours}.shift")
        stated = self._by_stated_format()
        return f"coalesce({stated}, {local})" if stated else local

    @cached_property
    def _date_parts(self) -> int:
        names = [normal(column) for column in self.columns]
        if len(names) == 1 or not self._mostly(rf"^{parsing.YEAR}(\.0+)?$"):
            return 1
        if len(names) < 3 or re.search(f"{QUARTER}|{WEEK}", names[1]) or re.search(HOUR, names[2]):
            return 2
        return 3

    def _date_text(self, parts: Sequence[str]) -> str:
        if len(parts) == 2:
            name = normal(self.columns[1])
            letter = "Q" if re.search(QUARTER, name) else "W" if re.search(WEEK, name) else ""
            return rf"{parts[0]} || '-' || regexp_replace({parts[1]}, '^(\d\d?)$', '{letter}\1')"
        return " || '-' || ".join(parts)

    def _mostly(self, pattern: str) -> bool:
        return len(list(filter(re.compile(pattern).search, self._sample))) > MOST * len(self._sample)

    @cached_property
    def _has_serials(self) -> bool:
        return not self.time_format and any(re.search(SERIAL, text) for text in self._sample)

    @cached_property
    def _may_drift(self) -> bool:
        """Say whether the times are whole minutes, which rounding errors can turn into 07:59:59.999."""
        is_binned = self._mostly(rf"[T\s]\d\d?:\d\d(:00(?![.,]0*[1-9])|{JUST_SHORT}|(?![:\d]))")
        return is_binned and not self._mostly("23:59:59")

    def _read_clocks(self, rows: str, alias: str, name: str) -> None:
        alias, name = self._prefix + alias, self._prefix + name
        texts = list(self.db.distinct(rows, alias))
        clocks = parsing.parse_clocks(texts)
        self.zones |= {clock.zone for clock in clocks if clock.zone}
        minutes = pa.array([clock.minutes for clock in clocks], pa.int32())
        shift = pa.array([clock.offset for clock in clocks], pa.int32())
        self._clock_joins.append(self.db.join(name, alias, texts, minutes=minutes, shift=shift))

    def _typed_times(self) -> tuple[str, str]:
        """Return two SQL expressions for a date or timestamp column: as written, and in the study's zone."""
        time = f"{self._time}::TIMESTAMP" + (" + INTERVAL 500 MILLISECONDS" if self._may_drift else "")
        as_written = self._from_utc(time, self._zone) if self._zone else time
        zone = self._zone and self.timezone
        return as_written, self._from_utc(time, zone) if zone else as_written

    def _text_times(self) -> tuple[str, str]:
        if self.time_format == "epoch":
            number = f"try_cast({self._time} AS DOUBLE)"
            # The number's size tells seconds from milliseconds, microseconds and nanoseconds.
            seconds = f"{number} / 1000 ** greatest(0, ceil((log10(greatest(abs({number}), 1)) - 11) / 3))"
            time = f"try(to_timestamp({seconds})::TIMESTAMP)"
            return time, self._from_utc(time, self.timezone or "UTC")
        drift = f" + regexp_matches({self._time}, '{JUST_SHORT}')::INTEGER" if self._may_drift else ""
        time = f"{self._prefix}dates.value + to_minutes({self._prefix}clocks.minutes{drift})"
        if self._has_serials:
            time = f"if({self._is_serial}, {_from_serial(self._time)}, {time})"
        return time, self._in_study_zone(time, f"{self._prefix}clocks.shift")

    def _by_stated_format(self) -> str | None:
        """Return SQL that parses the time by `time_format`, or None if no such parsing is needed."""
        stated = self.time_format
        is_needless = self.is_typed and len(self.columns) == 1
        if not stated or stated == "epoch" or re.search("%[zZ]|Z$", stated) or is_needless:
            return None
        time = f"try_strptime({self.written}, {self.db.bind(stated)})::TIMESTAMP"
        return f"CASE WHEN year({time}) > 99 THEN {time} END"

    def _in_study_zone(self, time: str, offset: str) -> str:
        if not self.timezone:
            return time
        return f"coalesce({self._from_utc(f'{time} - to_minutes({offset})', self.timezone)}, {time})"

    def _from_utc(self, time: str, zone: str) -> str:
        if (offset := parsing.parse_clocks([f"0{zone}"])[0].offset) is not None:
            return f"({time} + to_minutes({offset}))"
        return f"timezone({self.db.bind(zone)}, timezone('UTC', {time}))"


def _are_iso_times(table: Table, position: int, row_group: int) -> bool:
    """Say whether a column of one Parquet row group has only blanks and ISO timestamps without an offset."""
    with pq.ParquetFile(table.path) as file:
        for batch in file.iter_batches(
            row_groups=[row_group], columns=[table.schema.names[position]], use_threads=False
        ):
            texts = batch[0].cast(pa.string())
            lengths = pc.binary_length(texts)
            filled = texts.filter(pc.greater(lengths, 0)) if pc.min(lengths).as_py() == 0 else texts
            if (pc.min(pc.binary_length(filled)).as_py() or STANDARD_LENGTH) < STANDARD_LENGTH:
                return False
            try:
                filled.cast(pa.timestamp("ns"))
            except pa.ArrowInvalid:
                return False
    return True


def _from_serial(text: str) -> str:
    """Return SQL for a spreadsheet's serial date, to the second, or the minute if it has few decimals."""
    days = f"try_cast(replace({text}, ',', '.') AS DOUBLE)"
    seconds = f"if(round({days}, 4) = {days}, round({days} * 1440) * 60, round({days} * 86400))"
    julian = f"round(({days} - {JULIAN_AT_SERIAL_ZERO}) * 86400)"
    return (
        f"try(TIMESTAMP '1899-12-30' + to_seconds(if({days} > {JULIAN_AT_SERIAL_ZERO}, {julian}, {seconds})))"
    )


class ParsedTimes(NamedTuple):
    evidence: values.Evidence
    by_order: dict[str, Times]  # for each order of day, month and year that fits; NaT where unreadable
    zones: set[str]


def parse_times(
    columns: Mapping[str, Sequence[str]], time_format: str | None = None, timezone: str | None = None
) -> ParsedTimes:
    """Parse text columns that together give a time, such as date and hour, in each date order that fits."""
    texts = [pa.array(column, pa.string()) for column in columns.values()]
    rows = pa.table([np.arange(len(texts[0])), *texts], list(map(str, range(len(texts) + 1))))
    positions = {name: position for position, name in enumerate(columns, start=1)}
    with TemporaryDirectory() as scratch:
        pq.write_table(rows, path := Path(scratch, "times.parquet"))
        table = Table(
            name=", ".join(columns), path=path, schema=rows.schema, positions=positions, constants={}
        )
        with open_database(table, Path(scratch)) as database:
            reader = TimeReader(database, list(columns), time_format, timezone)
            prepared = reader.prepare(database.select(reader.selection() | {"position": "c0"}))
            evidence, by_order = reader.date_evidence(), {}
            for order in evidence.readings:
                sql = query(
                    "wall_times", time=reader.wall_time(), rows=prepared, joins=" ".join(reader.joins(order))
                )
                by_order[order] = database.run(sql).to_arrow_table()["wall_time"].to_numpy().astype("M8[s]")
    return ParsedTimes(evidence, by_order, reader.zones)


def read_times(
    texts: Sequence[str], name: str, time_format: str | None = None, timezone: str | None = None
) -> Times:
    """Parse one column of times, and raise if any is unreadable or ambiguous. `name` is used in messages."""
    parsed = parse_times({name: texts}, time_format, timezone)
    times = parsed.by_order[values.choose_readings("dates", {name: parsed.evidence})[name]]
    if np.isnat(times).any():
        example = texts[int(np.isnat(times).argmax())]
        raise InputError(f"{name} has times that cannot be read, such as {example!r}")
    return times
