"""Fill in the queries in sql/ for one table, and turn their answer into a tally."""

import glob
import re
from collections import Counter
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, NamedTuple

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from dmfm.periods import Span
from dmfm.reading import values
from dmfm.reading.formats.tables import Table
from dmfm.reading.recipe import Recipe
from dmfm.reading.tally import (
    BLANK_PLACE,
    EARLIEST,
    LATEST,
    OUTSIDE_FILE,
    OUTSIDE_HOURS,
    TableTally,
    Tally,
)
from dmfm.sql import query
from dmfm.study.keys import Rule, rule_name, rule_values

MICROS_A_MINUTE = 60_000_000
TEXT = "nullif(trim({}::VARCHAR), '')"


class Reason(NamedTuple):
    """Why a row is dropped."""

    name: str
    condition: str  # in SQL
    example: str | None = None  # SQL for the value that could not be read


@dataclass
class _Lookup:
    """A text column whose distinct values were parsed in Python."""

    rows: dict[str, int]
    parsed: dict[str, dict[str, Any]]


class TableQuery:
    """Builds the query for one table. Typed columns are used as they are; text goes through lookups."""

    def __init__(self, connection: duckdb.DuckDBPyConnection, table: Table, recipe: Recipe) -> None:
        self.connection, self.table, self.recipe, self.source = connection, table, recipe, recipe.source
        self.parameters: dict[str, Any] = {
            "path": glob.escape(str(table.path.absolute())),
            "pattern": values.TIME_PATTERN,
            "format": self.source.time_format,
        }
        self.numeric = {"amount": self.source.count} if self.source.count else {}
        for index, (column, _, value) in enumerate(self.source.drop):
            self.parameters |= {f"value{index}_{i}": item for i, item in enumerate(rule_values(value))}
            if isinstance(rule_values(value)[0], float):
                self.numeric[f"rule{index}"] = column
        self.time_type = self.type_of(self.source.time[0])
        self.typed_time = len(self.source.time) == 1 and (
            pa.types.is_timestamp(self.time_type) or pa.types.is_date(self.time_type)
        )
        self.read = pq.read_metadata(table.path).num_rows
        self.rows = self.select()
        self.dates = _Lookup({}, {})
        if not self.typed_time:
            self.read_times()
        self.numbers = {
            alias: self.lookup(alias, values.parse_number)
            for alias, column in self.numeric.items()
            if not self.is_number(column)
        }

    def run(self, sql: str, **more: Any) -> duckdb.DuckDBPyRelation:
        known = self.parameters | more
        return self.connection.sql(sql, params={name: known[name] for name in re.findall(r"\$(\w+)", sql)})

    def type_of(self, column: str) -> pa.DataType:
        return self.table.schema.types[self.table.positions[column]]

    def is_number(self, column: str) -> bool:
        checks = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_null)
        return any(check(self.type_of(column)) for check in checks)

    def select(self) -> str:
        def column(name: str | None, typed: bool = False) -> str:
            assert name
            reference = f"c{self.table.positions[name]}"
            return reference if typed or self.is_number(name) else TEXT.format(reference)

        source, width = self.source, len(self.table.schema)
        time = column(source.time[0], typed=True)
        selection = {
            "time": time if self.typed_time else TEXT.format(time),
            "clock": TEXT.format(column(source.time[-1])) if source.time[1:] else "NULL::VARCHAR",
            "origin": column(source.origin),
            "destination": column(source.destination),
            "malformed": f"c{width - 1}" if self.table.delimiter else "NULL",
        }
        if source.time[1:]:
            selection["time"] = f"CASE WHEN {selection['clock']} IS NOT NULL THEN {selection['time']} END"
        selection |= {f"rule{index}": TEXT.format(column(rule[0])) for index, rule in enumerate(source.drop)}
        selection |= {alias: column(name) for alias, name in self.numeric.items()}
        return query(
            "columns",
            selection=", ".join(f'{expression} AS "{alias}"' for alias, expression in selection.items()),
            positions=", ".join(f"c{i}" for i in range(width)),
        )

    def distinct(self, column: str) -> dict[str, int]:
        return dict(self.run(query("distinct", column=column, rows=self.rows)).fetchall())

    def lookup(self, column: str, parse: Any) -> _Lookup:
        rows = self.distinct(column)
        return _Lookup(rows, {text: parse(text) for text in rows})

    def register(self, name: str, texts: list[str], **columns: pa.Array) -> None:
        self.connection.register(name, pa.table({"text": pa.array(texts, pa.string()), **columns}))

    def read_times(self) -> None:
        self.run(query("split_times", rows=self.rows))
        self.rows = "FROM split"
        if self.source.time_format != "epoch":
            self.dates = self.lookup("date_text", values.parse_date)
        texts = list(self.distinct("clock_text"))
        clocks = values.parse_clocks(texts)
        minutes, shift = (pa.array([clock[i] for clock in clocks], pa.int32()) for i in (0, 1))
        self.register("clocks", texts, minutes=minutes, shift=shift)

    def local_time(self) -> str:
        """SQL for the wall-clock time."""
        source = self.source
        if self.typed_time:
            written = getattr(self.time_type, "tz", None)
            if (
                written
                and not source.timezone
                and (fixed := values.parse_clocks([f"0{written}"])[0][1]) is not None
            ):
                return f'make_timestamp(epoch_us("time") + {fixed * MICROS_A_MINUTE})'
            self.parameters["zone"] = source.timezone or written
            return 'timezone($zone, "time"::TIMESTAMPTZ)' if written else '"time"::TIMESTAMP'
        self.parameters["zone"] = source.timezone or "UTC"
        if source.time_format == "epoch":
            number = 'try_cast("time" AS DOUBLE)'
            return f"timezone($zone, try(to_timestamp(if({number} > 1e11, {number} / 1000, {number}))))"
        time = "dates.value + to_minutes(clocks.minutes)"
        if source.timezone:
            time = f"coalesce(timezone($zone, timezone('UTC', {time} - to_minutes(clocks.shift))), {time})"
        if source.time_format and not re.search("%[zZ]|Z$", source.time_format):
            stated = """try_strptime(concat_ws(' ', "time", clock), $format)::TIMESTAMP"""
            time = f"coalesce(CASE WHEN year({stated}) > 99 THEN {stated} END, {time})"
        return time

    def classify(self, order: str, mark: str) -> str:
        """The query that gives each row the number of the first of `reasons` that applies, from 1 on."""
        joins, numbers = [], []
        if not self.typed_time:
            days = [found.get(order) for found in self.dates.parsed.values()]
            self.register("dates", list(self.dates.parsed), value=pa.array(days, pa.date32()))
            joins += [
                "LEFT JOIN dates ON dates.text = date_text",
                "LEFT JOIN clocks ON clocks.text = clock_text",
            ]
        for alias in self.numeric:
            if lookup := self.numbers.get(alias):
                found = pa.array([found.get(mark) for found in lookup.parsed.values()], pa.float64())
                self.register(f"{alias}s", list(lookup.parsed), value=found)
                joins.append(f"LEFT JOIN {alias}s ON {alias}s.text = source.{alias}")
            numbers.append(f", {f'{alias}s.value' if lookup else f'{alias}::DOUBLE'} AS {alias}_value")
        cases = (
            f"WHEN {reason.condition} THEN {code}" for code, reason in enumerate(self.reasons(), start=1)
        )
        return query(
            "classify",
            cases="\n".join(cases),
            rows=self.rows,
            joins=" ".join(joins),
            local_time=self.local_time(),
            numbers="".join(numbers),
            opens=self.recipe.hours[0],
            closes=self.recipe.hours[1] - 1,
        )

    def reasons(self) -> list[Reason]:
        """In the order in which they are tried."""
        reasons = [
            Reason("too many fields", "malformed IS NOT NULL", "malformed"),
            Reason(BLANK_PLACE, "origin IS NULL OR destination IS NULL"),
            Reason("blank time", '"time" IS NULL'),
            Reason(
                "unreadable time",
                f"micros IS NULL OR {_outside((EARLIEST, LATEST))}",
                """concat_ws(' ', "time", clock)""",
            ),
            Reason(OUTSIDE_FILE, _outside(self.recipe.clip)),
        ]
        for index, rule in enumerate(self.source.drop):
            reasons += self.rule_reasons(index, rule)
        if self.source.count:
            reasons += [
                Reason("blank count", "amount IS NULL OR isnan(amount_value)"),
                Reason(
                    "unreadable count",
                    "amount_value IS NULL OR amount_value < 0 OR isinf(amount_value)",
                    "amount",
                ),
            ]
        return reasons

    def rule_reasons(self, index: int, rule: Rule) -> list[Reason]:
        (column, operator, value), alias = rule, f"rule{index}"
        left = f"nullif({alias}_value, 'NaN'::DOUBLE)" if alias in self.numeric else alias
        right = ", ".join(f"$value{index}_{i}" for i in range(len(rule_values(value))))
        or_blank = f" OR {left} IS NULL" if operator in ("!=", "not in") else ""
        applies = Reason(rule_name(rule), f"{left} {operator} ({right}){or_blank}")
        if alias not in self.numbers:
            return [applies]
        return [
            Reason(f"unreadable {column}", f"{alias} IS NOT NULL AND {alias}_value IS NULL", alias),
            applies,
        ]

    def tally(self) -> TableTally:
        source = self.source
        orders = [values.format_order(source.time_format)] if source.time_format else values.ORDERS
        dates = values.weigh(self.dates.parsed, self.dates.rows, orders)
        parsed = {text: found for lookup in self.numbers.values() for text, found in lookup.parsed.items()}
        rows = {text: count for lookup in self.numbers.values() for text, count in lookup.rows.items()}
        marks = values.weigh(parsed, rows, [source.decimal] if source.decimal else values.MARKS)
        marks = replace(marks, custom=values.customary_mark(self.table.delimiter, marks, rows))
        readings = {
            order + mark: self.reading(order, mark) for order, mark in product(dates.readings, marks.readings)
        }
        return TableTally(self.table.name, self.read, readings, dates, marks)

    def reading(self, order: str, mark: str) -> Tally:
        classified, reasons = self.classify(order, mark), dict(enumerate(self.reasons(), start=1))
        total = "kahan_sum(amount_value) FILTER (reason = 0)" if self.source.count else "count(*)"
        steps_from = {"earliest": _micros(EARLIEST), "step": self.recipe.step * MICROS_A_MINUTE}
        groups = self.run(query("tally", classified=classified, total=total, **steps_from)).to_arrow_table()
        reason, rows = groups["reason"].to_numpy(), groups["rows"].to_numpy()
        dropped, examples = Counter({OUTSIDE_HOURS: self.read - int(rows.sum())}), {}
        for code, count in zip(reason[reason > 0].tolist(), rows[reason > 0].tolist()):
            name, _, column = reasons[code]
            dropped[name] += count
            if column:
                example = query("example", classified=classified, column=column)
                examples[name] = self.run(example, reason=code).fetchall()[0][0]
        groups = groups.filter(reason == 0)
        (origins, origin), (destinations, destination) = (
            _encode(groups[axis]) for axis in ("origin", "destination")
        )
        steps, totals, rows = (groups[name].to_numpy() for name in ("step", "total", "rows"))
        named = (origin >= 0) & (destination >= 0)
        dropped[BLANK_PLACE] += int(rows[~named].sum())
        numbers, step = np.unique(steps[named], return_inverse=True)
        return Tally(
            starts=(EARLIEST + numbers * np.timedelta64(self.recipe.step, "m")).astype("M8[s]"),
            origins=origins,
            destinations=destinations,
            dropped=dict(+dropped),
            examples=examples,
            step=step,
            origin=origin[named],
            destination=destination[named],
            total=totals[named],
            rows=rows[named],
        )


def _encode(column: pa.ChunkedArray) -> tuple[list[str], np.ndarray]:
    """The distinct labels, and each row's index among them; -1 for a blank."""
    encoded = column.combine_chunks().dictionary_encode()
    raw = encoded.dictionary
    if pa.types.is_floating(raw.type):
        cleaned = values.clean_labels(
            np.format_float_positional(number, trim="-") for number in raw.to_numpy()
        )
    else:
        cleaned = values.clean_labels(raw.to_pylist())
    index = {label: i for i, label in enumerate(sorted(set(cleaned) - {""}))}
    return list(index), np.array([index.get(label, -1) for label in cleaned], int)[encoded.indices.to_numpy()]


def _outside(span: Span) -> str:
    return f"micros NOT BETWEEN {_micros(span[0])} AND {_micros(span[1]) - 1}"


def _micros(time: np.datetime64) -> int:
    return int(time.astype("M8[us]").astype(np.int64))
