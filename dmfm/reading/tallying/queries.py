"""Fill in the queries in sql/ for one table, and turn their answer into a tally."""

import glob
import re
from collections import Counter
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from dmfm.reading import values
from dmfm.reading.formats.tables import Table
from dmfm.reading.recipe import Recipe
from dmfm.reading.tally import (
    BLANK_PLACE,
    EARLIEST,
    LATEST,
    OUTSIDE_HOURS,
    REASONS,
    TableTally,
    Tally,
)
from dmfm.sql import query
from dmfm.study.keys import rule_name, rule_values

HOUR = 3_600_000_000  # microseconds
TEXT = "nullif(trim({}::VARCHAR), '')"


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
        self.bounds = {
            "earliest": _micros(EARLIEST),
            "latest": _micros(LATEST) - 1,
            "first": _micros(recipe.clip[0]),
            "last": _micros(recipe.clip[1]) - 1,
            "opens": recipe.hours[0],
            "closes": recipe.hours[1] - 1,
            "step": recipe.step * HOUR,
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
                return f'make_timestamp(epoch_us("time") + {fixed * 60_000_000})'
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

    def classify(self, order: str, mark: str) -> tuple[str, list[tuple[str, str | None]]]:
        """The query, and for each reason its name and the column that shows an unreadable example."""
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
        shown = {1: "malformed", 4: """concat_ws(' ', "time", clock)""", 7: "amount"}
        reasons = [(name, shown.get(code)) for code, name in enumerate(REASONS)]
        rules = []
        for index, rule in enumerate(self.source.drop):
            alias, operator = f"rule{index}", rule[1]
            if alias in self.numbers:
                rules.append(f"WHEN {alias} IS NOT NULL AND {alias}_value IS NULL THEN {len(reasons)}")
                reasons.append((f"unreadable {rule[0]}", alias))
            left = f"nullif({alias}_value, 'NaN'::DOUBLE)" if alias in self.numeric else alias
            right = ", ".join(f"$value{index}_{i}" for i in range(len(rule_values(rule[2]))))
            blank = f" OR {left} IS NULL" if operator in ("!=", "not in") else ""
            rules.append(f"WHEN {left} {operator} ({right}){blank} THEN {len(reasons)}")
            reasons.append((rule_name(rule), None))
        if "amount" not in self.numeric:
            numbers.append(", 1 AS amount, 1::DOUBLE AS amount_value")
        return query(
            "classify",
            **self.bounds,
            rows=self.rows,
            joins=" ".join(joins),
            local_time=self.local_time(),
            numbers="".join(numbers),
            rules="\n".join(rules),
        ), reasons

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
        classified, reasons = self.classify(order, mark)
        total = "kahan_sum(amount_value) FILTER (reason = 0)" if self.source.count else "count(*)"
        groups = self.run(query("tally", classified=classified, total=total, **self.bounds)).to_arrow_table()
        reason, rows = groups["reason"].to_numpy(), groups["rows"].to_numpy()
        dropped, examples = Counter({OUTSIDE_HOURS: self.read - int(rows.sum())}), {}
        for code, count in zip(reason[reason > 0].tolist(), rows[reason > 0].tolist()):
            name, column = reasons[code]
            dropped[name] += count
            if column:
                example = query("example", classified=classified, column=column)
                examples[name] = self.run(example, reason=code).fetchall()[0][0]
        groups = groups.filter(reason == 0)
        (origins, origin), (destinations, destination) = (
            _encode(groups[axis]) for axis in ("origin", "destination")
        )
        hour, totals, rows = (groups[name].to_numpy() for name in ("period", "total", "rows"))
        named = (origin >= 0) & (destination >= 0)
        dropped[BLANK_PLACE] += int(rows[~named].sum())
        cells = (column[named] for column in (hour * self.recipe.step, origin, destination, totals, rows))
        return Tally(origins, destinations, dict(+dropped), examples, *cells)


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


def _micros(time: np.datetime64) -> int:
    return int(time.astype("M8[us]").astype(np.int64))
