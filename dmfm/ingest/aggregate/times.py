"""SQL for each row's wall-clock time, from however a table writes it."""

import re
from collections.abc import Sequence
from datetime import date
from functools import cached_property

import pyarrow as pa

from dmfm.ingest import values
from dmfm.ingest.aggregate.database import Database, Lookup, without_zero_fraction
from dmfm.ingest.formats.columns import normal
from dmfm.sql import query
from dmfm.study.keys import Source

MOST = 0.9  # the share of a sample that decides how a column is written
SERIAL = r"^(2[6-9]|[3-6]\d|7[0-2])\d{3}([.,]\d*)?$"  # a spreadsheet's days since 1899, for 1971 to 2099
IS_SERIAL = f"""regexp_matches("time", '{SERIAL}')"""
STANDARD = r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d:\d\d(\.\d+)?"
JUST_SHORT = r":59[.,][5-9]"  # of a whole minute
QUARTER, WEEK = r"q(ua)?r?t|trim|^q$|kwart", r"week|seman|semaine|woche|^(k?w|wk)$"
HOUR = r"hour|heure|hora|stunde|time|^hr?$"
SPARK_WARNING = "its times are of Spark's kind, which are in UTC; set timezone in [source] to get local time"


class TimeReader:
    """The time columns are a date, which may have a clock in it; then perhaps an hour, and a minute.

    The date may be in parts: a year, then a quarter, a week, or a month and perhaps a day.
    """

    def __init__(self, database: Database, source: Source) -> None:
        self.db, self.source = database, source
        first = source.time[0]
        kind = database.type_of(first)
        self.is_typed = pa.types.is_timestamp(kind) or pa.types.is_date(kind)
        self._sample = database.sample(database.typed(first) if self.is_typed else database.text(first))
        self._zone = "UTC" if first in database.table.in_utc else getattr(kind, "tz", None)
        self._is_standard = not self.is_typed and self._is_all_standard()
        self.dates = Lookup[date]({}, {})
        self.zones = {self._zone} if self._zone else set()  # those that the times are written in
        self._clock_joins: list[str] = []

    @property
    def warnings(self) -> list[str]:
        is_unconverted = self.source.time[0] in self.db.table.in_utc and not self.source.timezone
        return [f"{self.db.table.name}: {SPARK_WARNING}"] if is_unconverted else []

    def _is_all_standard(self) -> bool:
        """Whether every time is like 2024-01-31 08:15:00, which DuckDB reads just as the lookups would."""
        source = self.source
        if (
            len(source.time) > 1
            or source.time_format
            or self.db.type_of(source.time[0]) != pa.string()
            or not all(re.fullmatch(STANDARD, text) for text in self._sample)
        ):
            return False
        rows = self.db.select({"time": self.db.typed(source.time[0])})
        return bool(self._sample) and not self.db.run(query("odd_time", rows=rows)).fetchall()

    def selection(self) -> dict[str, str]:
        """`time` is NULL where any part is blank; `written` is the parts as they stand."""
        parts = [self.db.text(column) for column in self.source.time]
        if len(parts) > 1:
            parts = [without_zero_fraction(part) for part in parts]
        count = self._date_parts
        time = self.db.typed(self.source.time[0]) if self.is_typed else self._date_text(parts[:count])
        if len(parts) == 1:
            return {
                "time": f"nullif({self.db.typed(self.source.time[0])}, '')" if self._is_standard else time
            }
        clock = " || ':' || ".join(parts[count:]) or "'0'"
        return {
            "time": f"CASE WHEN ({clock}) IS NOT NULL THEN {time} END",
            "clock": clock,
            "written": f"concat_ws(' ', {', '.join(parts)})",
        }

    @property
    def written(self) -> str:
        return "written" if len(self.source.time) > 1 else '"time"::VARCHAR'

    def prepare(self, rows: str) -> str:
        """Parse the distinct texts in these rows; return the rows to go on with."""
        if self._needs_lookups:
            pattern = self.db.bind(values.TIME_PATTERN)
            is_number = IS_SERIAL if self._has_serials else "false"
            rows = self.db.stored(query("split_times", rows=rows, pattern=pattern, is_number=is_number))
            self.dates = self.db.lookup(rows, "date_text", values.parse_date)
            self._read_clocks(rows, "clock_text", "clocks")
        if len(self.source.time) > 1:
            self._read_clocks(rows, "clock", "hours")
        if self.source.time_format == "epoch":
            self.zones.add("UTC")
        return rows

    def joins(self, order: str) -> list[str]:
        if not self._needs_lookups:
            return self._clock_joins
        days = pa.array(self.dates.under(order), pa.date32())
        return [self.db.join("dates", "date_text", list(self.dates.rows), value=days), *self._clock_joins]

    @property
    def _needs_lookups(self) -> bool:
        return not (self.is_typed or self._is_standard or self.source.time_format == "epoch")

    def wall_time(self) -> str:
        if self._is_standard:
            return f"date_trunc('minute', {self._typed_times()[1]})"
        as_written, local = self._typed_times() if self.is_typed else self._text_times()
        if len(self.source.time) > 1:
            # Midnight stands for its date in any zone. Another time is a local midnight, written in UTC.
            day = f"date_trunc('day', if(hour({as_written}) = 0, {as_written}, {local}))"
            local = self._in_study_zone(f"{day} + to_minutes(hours.minutes)", "hours.shift")
        stated = self._by_stated_format()
        return f"coalesce({stated}, {local})" if stated else local

    @cached_property
    def _date_parts(self) -> int:
        names = [normal(column) for column in self.source.time]
        if len(names) == 1 or not self._mostly(rf"^{values.YEAR}(\.0+)?$"):
            return 1
        has_day = (
            len(names) > 2 and not re.search(f"{QUARTER}|{WEEK}", names[1]) and not re.search(HOUR, names[2])
        )
        return 3 if has_day else 2

    def _date_text(self, parts: Sequence[str]) -> str:
        if len(parts) == 2:
            name = normal(self.source.time[1])
            letter = "Q" if re.search(QUARTER, name) else "W" if re.search(WEEK, name) else ""
            return rf"{parts[0]} || '-' || regexp_replace({parts[1]}, '^(\d\d?)$', '{letter}\1')"
        return " || '-' || ".join(parts)

    def _mostly(self, pattern: str) -> bool:
        return sum(bool(re.search(pattern, text)) for text in self._sample) > MOST * len(self._sample)

    @cached_property
    def _has_serials(self) -> bool:
        return not self.source.time_format and any(re.search(SERIAL, text) for text in self._sample)

    @cached_property
    def _may_drift(self) -> bool:
        """Whether the times are whole minutes, which sums in floating point can leave just short."""
        is_binned = self._mostly(rf"[T\s]\d\d?:\d\d(:00(?![.,]0*[1-9])|{JUST_SHORT}|(?![:\d]))")
        return is_binned and not self._mostly("23:59:59")

    def _read_clocks(self, rows: str, alias: str, name: str) -> None:
        texts = list(self.db.distinct(rows, alias))
        clocks = values.parse_clocks(texts)
        self.zones |= {clock.zone for clock in clocks if clock.zone}
        minutes = pa.array([clock.minutes for clock in clocks], pa.int32())
        shift = pa.array([clock.offset for clock in clocks], pa.int32())
        self._clock_joins.append(self.db.join(name, alias, texts, minutes=minutes, shift=shift))

    def _typed_times(self) -> tuple[str, str]:
        """As written, and in the study's zone. The connection's own zone is UTC."""
        time = '"time"::TIMESTAMP' + (" + INTERVAL 500 MILLISECONDS" if self._may_drift else "")
        as_written = self._from_utc(time, self._zone) if self._zone else time
        zone = self._zone and self.source.timezone
        return as_written, self._from_utc(time, zone) if zone else as_written

    def _text_times(self) -> tuple[str, str]:
        if self.source.time_format == "epoch":
            number = 'try_cast("time" AS DOUBLE)'
            # Seconds, or thousandths of them as many times over as it takes to reach our own era.
            seconds = f"{number} / 1000 ** greatest(0, ceil((log10(greatest(abs({number}), 1)) - 11) / 3))"
            time = f"try(to_timestamp({seconds})::TIMESTAMP)"
            return time, self._from_utc(time, self.source.timezone or "UTC")
        drift = f""" + regexp_matches("time", '{JUST_SHORT}')::INTEGER""" if self._may_drift else ""
        time = f"dates.value + to_minutes(clocks.minutes{drift})"
        if self._has_serials:
            time = f"if({IS_SERIAL}, {_from_serial()}, {time})"
        return time, self._in_study_zone(time, "clocks.shift")

    def _by_stated_format(self) -> str | None:
        """A format with an offset only gives the order of the date; the usual parser reads the rest."""
        stated = self.source.time_format
        is_needless = self.is_typed and len(self.source.time) == 1
        if not stated or stated == "epoch" or re.search("%[zZ]|Z$", stated) or is_needless:
            return None
        time = f"try_strptime({self.written}, {self.db.bind(stated)})::TIMESTAMP"
        return f"CASE WHEN year({time}) > 99 THEN {time} END"

    def _in_study_zone(self, time: str, offset: str) -> str:
        if not self.source.timezone:
            return time
        return f"coalesce({self._from_utc(f'{time} - to_minutes({offset})', self.source.timezone)}, {time})"

    def _from_utc(self, time: str, zone: str) -> str:
        if (offset := values.parse_clocks([f"0{zone}"])[0].offset) is not None:
            return f"({time} + to_minutes({offset}))"
        return f"timezone({self.db.bind(zone)}, timezone('UTC', {time}))"


def _from_serial() -> str:
    """To the nearest second; to the nearest minute if it has too few decimals to tell seconds."""
    days = """try_cast(replace("time", ',', '.') AS DOUBLE)"""
    seconds = f"if(round({days}, 4) = {days}, round({days} * 1440) * 60, round({days} * 86400))"
    return f"try(TIMESTAMP '1899-12-30' + to_seconds({seconds}))"
