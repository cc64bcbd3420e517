"""Fill in the queries in sql/ for one table, and turn their result into a tally."""

from collections import Counter
from collections.abc import Sequence
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from dmfm.ingest import values
from dmfm.ingest.aggregate.collector import Collector
from dmfm.ingest.aggregate.database import Database, without_zero_fraction
from dmfm.ingest.aggregate.times import TimeReader
from dmfm.ingest.recipe import NO_FIX, OUTSIDE, Recipe
from dmfm.ingest.tally import (
    AT_ZERO,
    BLANK_COUNT,
    BLANK_PLACE,
    BLANK_TIME,
    EARLIEST,
    LATEST,
    LONGEST_TRIP,
    MALFORMED,
    OUTSIDE_FILE,
    OUTSIDE_HOURS,
    OUTSIDE_ZONES,
    UNKNOWN_TRAVEL,
    UNREADABLE_COUNT,
    UNREADABLE_TIME,
    TableTally,
    Tally,
)
from dmfm.sql import query
from dmfm.study.keys import Rule, as_tuple, rule_name
from dmfm.time.periods import Span

MICROS_A_MINUTE = 60_000_000


class Reason(NamedTuple):
    """Why a row is dropped."""

    name: str
    condition: str  # in SQL
    example: str | None = None  # SQL for the value that could not be read
    is_loss: bool = False  # whether such rows are also counted by time bucket, for the checks


class TableQuery:
    """Builds and runs the SQL that sums one table's trips by time bucket, origin and destination."""

    def __init__(self, database: Database, recipe: Recipe) -> None:
        self.db, self.recipe, self.source = database, recipe, recipe.source
        self.times = TimeReader(database, self.source.time, self.source.time_format, self.source.timezone)
        self.arrivals = None
        if columns := self.source.arrival_time:
            self.arrivals = TimeReader(
                database, columns, self.source.time_format, self.source.timezone, "arrival_"
            )
        numeric = {"amount": self.source.count, "duration": self.source.duration}
        self.numeric = {alias: column for alias, column in numeric.items() if column}
        for index, (column, _, value) in enumerate(self.source.drop):
            if isinstance(as_tuple(value)[0], float):
                self.numeric[f"rule{index}"] = column
        self.rows = self.times.prepare(database.select(self._selection()))
        self.rows = self.arrivals.prepare(self.rows) if self.arrivals else self.rows
        self.numbers = {
            alias: database.lookup(self.rows, alias, partial(self._parse_number, alias))
            for alias, column in self.numeric.items()
            if not self._is_typed_number(column)
        }

    def tally(self) -> TableTally:
        """Sum the table's trips, once for each date order and decimal mark that its values could have."""
        source, table = self.source, self.db.table
        dates = self.times.date_evidence()
        parsed = {text: found for lookup in self.numbers.values() for text, found in lookup.parsed.items()}
        rows = {text: count for lookup in self.numbers.values() for text, count in lookup.rows.items()}
        marks = values.decimal_mark_evidence(parsed, rows, source.decimal, table.delimiter)
        options = product(dates.readings, marks.readings)
        readings = {order + mark: self._reading(order, mark) for order, mark in options}
        read = self.db.row_count + sum(table.left_out.values())
        return TableTally(table.name, read, readings, dates, marks, sorted(self.times.zones))

    def _parse_number(self, alias: str, text: str) -> dict[str, float]:
        """Return the text's value under each decimal mark that can read it. A withheld count is NaN."""
        return values.parse_number("" if alias == "amount" and text in self.source.suppressed else text)

    def _is_typed_number(self, column: str) -> bool:
        if column == self.source.count and self.source.suppressed:
            return False
        return self.db.is_number(column) or pa.types.is_boolean(self.db.type_of(column))

    def _selection(self) -> dict[str, str]:
        db, source = self.db, self.source
        selection = self.times.selection() | {
            "origin": self._place(source.origin),
            "destination": self._place(source.destination),
            "malformed": f"c{len(db.table.schema) - 1}" if db.table.delimiter else "NULL",
        }
        if self.arrivals:
            selection |= self.arrivals.selection()
        if source.id:
            selection["id"] = without_zero_fraction(db.text(source.id))
        selection |= {f"rule{index}": db.text(rule[0]) for index, rule in enumerate(source.drop)}
        return selection | {alias: self._number(column) for alias, column in self.numeric.items()}

    def _place(self, column: str | tuple[str, str] | None) -> str:
        assert column
        if isinstance(column, tuple):
            return self.db.typed(point_column(column))
        is_plain_number = self.db.is_number(column) and not pa.types.is_decimal(self.db.type_of(column))
        return self.db.typed(column) if is_plain_number else self.db.labels(column)

    def _number(self, column: str) -> str:
        if not self._is_typed_number(column):
            return self.db.text(column)
        # By way of its shortest text, a single-precision 0.1 equals the 0.1 of a rule.
        is_single = pa.types.is_float32(self.db.type_of(column))
        return f"{self.db.typed(column)}::VARCHAR" if is_single else self.db.typed(column)

    def _classified(self, order: str, mark: str, reasons: dict[int, Reason]) -> str:
        joins, numbers = list(self.times.joins(order)), []
        for alias in self.numeric:
            if lookup := self.numbers.get(alias):
                found = pa.array(lookup.under(mark), pa.float64())
                joins.append(self.db.join(f"{alias}s", alias, list(lookup.rows), value=found))
            numbers.append(f", {f'{alias}s.value' if lookup else f'{alias}::DOUBLE'} AS {alias}_value")
        if self.arrivals:
            joins += self.arrivals.joins(order)
            numbers.append(f", epoch_us({self.arrivals.wall_time()}) AS arrival")
        elif self.source.duration:
            numbers.append(f", try(micros + (duration_value * {MICROS_A_MINUTE // 60})::BIGINT) AS arrival")
        return query(
            "classify",
            cases="\n".join(f"WHEN {reason.condition} THEN {code}" for code, reason in reasons.items()),
            rows=self.rows,
            joins=" ".join(joins),
            local_time=self.times.wall_time(),
            numbers="".join(numbers),
            opens=self.recipe.hours[0],
            closes=self.recipe.hours[1] - 1,
        )

    def _reasons(self) -> list[Reason]:
        """List the reasons to drop a row, in the order in which they are tried."""
        reasons = [
            Reason(MALFORMED, "malformed IS NOT NULL", "malformed"),
            Reason(BLANK_PLACE, "origin IS NULL OR destination IS NULL", is_loss=True),
            Reason(BLANK_TIME, '"time" IS NULL'),
            Reason(UNREADABLE_TIME, f"micros IS NULL OR {_outside((EARLIEST, LATEST))}", self.times.written),
            Reason(OUTSIDE_FILE, _outside(self.recipe.clip)),
        ]
        if self.recipe.zoning:
            reasons += [
                Reason(AT_ZERO, f"{NO_FIX} IN (origin, destination)", is_loss=True),
                Reason(OUTSIDE_ZONES, f"{OUTSIDE} IN (origin, destination)", is_loss=True),
            ]
        for index, rule in enumerate(self.source.drop):
            reasons += self._rule_reasons(f"rule{index}", rule)
        if self.source.count:
            is_no_count = "amount_value IS NULL OR amount_value < 0 OR isinf(amount_value)"
            is_given = "".join(f" AND amount != {self.db.bind(mark)}" for mark in self.source.suppressed)
            reasons += [
                Reason(BLANK_COUNT, f"amount IS NULL OR isnan(amount_value){is_given}", is_loss=True),
                Reason(UNREADABLE_COUNT, is_no_count, "amount", is_loss=True),
            ]
        return reasons

    def _rule_reasons(self, alias: str, rule: Rule) -> list[Reason]:
        column, operator, value = rule
        left, unreadable = alias, None
        if isinstance(value, bool):
            left = f"coalesce(try_cast({alias} AS BOOLEAN), try_cast({alias} AS DOUBLE) != 0)"
            unreadable = f"{alias} IS NOT NULL AND {left} IS NULL"
        elif alias in self.numeric:
            left = f"nullif({alias}_value, 'NaN'::DOUBLE)"
            unreadable = f"{alias} IS NOT NULL AND {alias}_value IS NULL" if alias in self.numbers else None
        right = ", ".join(map(self.db.bind, as_tuple(value)))
        or_blank = f" OR {left} IS NULL" if operator in ("!=", "not in") else ""
        applies = Reason(rule_name(rule), f"{left} {operator} ({right}){or_blank}")
        if unreadable:
            return [Reason(f"unreadable {column}", unreadable, alias, is_loss=True), applies]
        return [applies]

    def _reading(self, order: str, mark: str) -> Tally:
        reasons = dict(enumerate(self._reasons(), start=1))
        classified, collector = self._classified(order, mark, reasons), Collector(self.recipe)
        for groups in self.db.batches(self._grouped(classified, reasons)):
            collector.add(groups)
        dropped, examples = Counter({OUTSIDE_HOURS: self.db.row_count - collector.rows_by_reason.total()}), {}
        dropped.update(self.db.table.left_out)
        for code, reason in reasons.items():
            dropped[reason.name] += collector.rows_by_reason[code]
            if reason.example and collector.rows_by_reason[code]:
                example = query("example", classified=classified, column=reason.example, reason=code)
                examples[reason.name] = self.db.run(example).fetchall()[0][0]
        return collector.tally(dropped, examples)

    def _grouped(self, classified: str, reasons: dict[int, Reason]) -> str:
        total = "kahan_sum(amount_value) FILTER (reason = 0)" if self.source.count else "count(*)"
        identity = "CASE WHEN reason = 0 THEN coalesce(md5_number_lower(id), 0) END AS id,"
        return query(
            "tally",
            classified=classified,
            dated=", ".join(["0", *(str(code) for code, reason in reasons.items() if reason.is_loss)]),
            outside=_outside(self.recipe.clip),
            total=total,
            id=identity if self.source.id else "",
            travel=self._travel() if self.arrivals or self.source.duration else "",
            earliest=_micros(EARLIEST),
            bucket=self.recipe.bucket_minutes * MICROS_A_MINUTE,
        )

    def _travel(self) -> str:
        return query(
            "travel",
            longest=LONGEST_TRIP * MICROS_A_MINUTE,
            earliest=_micros(EARLIEST),
            bucket=self.recipe.bucket_minutes * MICROS_A_MINUTE,
            minutes=self.recipe.bucket_minutes,
            unknown=UNKNOWN_TRAVEL,
        )


def _outside(span: Span) -> str:
    return f"micros NOT BETWEEN {_micros(span[0])} AND {_micros(span[1]) - 1}"


def _micros(time: np.datetime64) -> int:
    return int(time.astype("M8[us]").astype(np.int64))


def point_column(pair: Sequence[str]) -> str:
    return f"point of {list(pair)}"
