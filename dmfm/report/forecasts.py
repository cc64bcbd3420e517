"""Forecasts as long tables, in statsforecast's layout."""

import re
from collections.abc import Iterator, Mapping
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from dmfm import ids
from dmfm.forecast.calibration import LEVELS, Estimates
from dmfm.forecast.labelled import estimate_columns
from dmfm.forecast.places import place_columns
from dmfm.forecast.sums import Sums
from dmfm.forecast.tables import ForecastTables, listed_estimates
from dmfm.report.content import LabelledPanel, ReportContent
from dmfm.runtime.parallel import in_order
from dmfm.series.routes import POOLED, Labels, PlaceIndex, RouteLayout, with_pool
from dmfm.time.periods import Period

FORMAT_VERSION = 1
FORECAST_FILES = ("forecast.csv", "forecast.parquet", "totals.csv", "places.csv", "effects.csv")
STOCK, SUMS = "stock.csv", "sums"  # the latter is a folder
ROW_GROUP, CSV_ROWS = 200_000, 80_000
DIGITS, SMALLEST = 10, 1e-10  # in a CSV: the significant digits, and the size below which there are fewer


def write_backtest(content: ReportContent, path: Path) -> None:
    """Write the backtest a few cutoffs at a time, since the table can be many times the series' size."""
    tables = _backtest_tables(content)
    first = next(tables)
    cutoffs_per_group = max(1, ROW_GROUP // (content.result.actual[0].size * content.result.horizon))
    tables = chain([first], tables)
    schema = first.schema.with_metadata(_metadata(content))
    with pq.ParquetWriter(path, schema, use_dictionary=["unique_id", "ds", "cutoff", "y"]) as writer:
        while group := list(islice(tables, cutoffs_per_group)):
            writer.write_table(pa.concat_tables(group))


def _backtest_tables(content: ReportContent) -> Iterator[pa.Table]:
    result, routes = (
        content.result,
        pa.array(content.tested_routes.ids((content.panel.origins, content.panel.destinations)), pa.string()),
    )
    times = _stamps(content.times[-len(result.actual) - 1 :])
    bands = {name: result.bands(name) for name in result.warm_up.forecasts}
    for cutoff in range(len(result.actual)):
        actual = result.actual[cutoff : cutoff + result.horizon]
        steps, cells = len(actual), len(routes)
        columns = {
            "unique_id": pa.concat_arrays([routes] * steps),
            "ds": times[cutoff + 1 :][:steps].repeat(cells),
            "cutoff": times[cutoff].repeat(actual.size),
            "y": actual.ravel(),
        }
        for name, paths in result.forecasts.items():
            columns[name] = paths[cutoff, :steps].ravel()
            if name in bands:
                bounds = (side[:, :steps] for side in next(bands[name]))
                columns |= estimate_columns(name, Estimates(paths[cutoff, :steps], *bounds), LEVELS)
        table, known = pa.table(columns), ~np.isnan(actual.ravel())
        yield table if known.all() else table.filter(known)


def forecast_table(labelled: LabelledPanel, forecast: ForecastTables) -> pa.Table:
    """Return the table in forecast.csv, with a row for each coming period and listed route."""
    labels = labelled.panel.origins, labelled.panel.destinations
    keys = _route_keys(forecast.times, forecast.routes, labels, (labelled.origins, labelled.destinations))
    return with_provenance(
        labelled, pa.table(keys | estimate_columns(forecast.method, forecast.by_route, LEVELS))
    )


class SumTable(NamedTuple):
    """The rows of a forecast of sums, in the layout of forecast.csv, and their kind of period."""

    rows: pa.Table
    period: Period

    @classmethod
    def of(cls, labelled: LabelledPanel, sums: Sums) -> Self:
        """Compute the sums and their intervals."""
        (routes, estimates), times = listed_estimates(sums), sums.periods.times
        is_grouped = [
            "routes" in sums.asked.given or end in sums.asked.given for end in ("origins", "destinations")
        ]
        names = [
            own if grouped else names
            for own, grouped, names in zip(sums.labels, is_grouped, (labelled.origins, labelled.destinations))
        ]
        keys = _route_keys(times, routes, sums.labels, names, sums.named.ids if sums.named else None)
        rows = pa.table(keys | estimate_columns(sums.output.method, estimates, LEVELS))
        return cls(with_provenance(labelled, rows), sums.periods.calendar.period)


def joined_sums(sums: Mapping[str, SumTable]) -> pa.Table | None:
    """Return the rows of all the sums, if there are any, with the `name` of each."""
    tables = [rows.append_column("name", pa.repeat(name, len(rows))) for name, (rows, _) in sums.items()]
    return pa.concat_tables(tables) if tables else None


def _route_keys(
    times: np.ndarray, routes: RouteLayout, labels: Labels, names: Labels, own_ids: list[str] | None = None
) -> dict[str, Any]:
    """Return the columns that say which period and route each row of forecast.csv is for."""
    destinations = with_pool(labels[1])
    origin, destination = (
        np.tile(end, len(times)) for end in (routes.origin, routes.destination % len(destinations))
    )
    return {
        "unique_id": pa.concat_arrays([pa.array(own_ids or routes.ids(labels), pa.string())] * len(times)),
        "ds": _stamps(times).repeat(len(routes.origin)),
        "origin": pa.array(labels[0]).take(origin),
        "destination": pa.array(destinations).take(destination),
        "origin_name": pa.array(names[0]).take(origin),
        "destination_name": pa.array([*names[1], destinations[POOLED]]).take(destination),
    }


def method_in(table: pa.Table) -> str:
    """Return the name of the method in a table made by `forecast_table`."""
    return next(name for name in table.column_names if f"{name}-lo-95" in table.column_names)


def totals_table(labelled: LabelledPanel, forecast: ForecastTables) -> pa.Table:
    panel, steps = labelled.panel, len(forecast.times)
    kinds = ["network", *["origin"] * len(panel.origins), *["destination"] * len(panel.destinations)]
    table = pa.table({
        "unique_id": ids.of_totals(panel.origins, panel.destinations) * steps,
        "ds": _stamps(forecast.times).repeat(len(kinds)),
        "level": kinds * steps,
        "place": ["", *panel.origins, *panel.destinations] * steps,
        "place_name": ["", *labelled.origins, *labelled.destinations] * steps,
        **estimate_columns(forecast.method, forecast.totals, LEVELS),
    })  # fmt: skip
    return with_provenance(labelled, table)


def places_table(labelled: LabelledPanel, forecast: ForecastTables) -> pa.Table:
    """Return the table in places.csv, with a row for each coming period and place."""
    places = PlaceIndex.of(labelled.panel.origins, labelled.panel.destinations).labels
    table = pa.table(place_columns(forecast.places, _stamps(forecast.times), places, LEVELS))
    return with_provenance(labelled, table)


def with_provenance(labelled: LabelledPanel, table: pa.Table) -> pa.Table:
    """Add the data's description to the table's metadata, and a `data` column if it is simulated."""
    if labelled.simulated:
        table = table.append_column("data", pa.repeat("simulated", len(table)))
    return table.replace_schema_metadata(_metadata(labelled))


def write_forecast(
    labelled: LabelledPanel,
    forecast: ForecastTables,
    table: pa.Table,
    sums: Mapping[str, SumTable],
    folder: Path,
) -> None:
    """Write the forecast, whose `forecast_table` is `table`, and its totals, places and sums."""
    pq.write_table(table, folder / "forecast.parquet")
    tables = {
        "forecast": table,
        "totals": totals_table(labelled, forecast),
        "places": places_table(labelled, forecast),
        "effects": with_provenance(labelled, pa.table({"ds": _stamps(forecast.times), **forecast.effects})),
    }
    for name, rows in tables.items():
        write_csv(rows, labelled.panel.calendar.period, folder / f"{name}.csv")
    for name, (rows, period) in sums.items():
        (folder / SUMS).mkdir(exist_ok=True)
        write_csv(rows, period, folder / SUMS / f"{name}.csv")


def write_csv(table: pa.Table, period: Period, path: Path) -> None:
    """Write a table whose column `ds` has the starts of such periods, or else their numbers."""
    times, index = np.unique(table["ds"].to_numpy(), return_inverse=True)
    labels = pa.array(period.labels(times)).take(index)
    table = table.set_column(table.column_names.index("ds"), "ds", labels)
    write_rows(table, path)


def write_rows(table: pa.Table, path: Path) -> None:
    """Write a table of numbers and texts as a CSV that is safe to open in a spreadsheet."""
    with path.open("w", encoding="utf-8", newline="") as file:
        file.write(",".join(map(_csv_text, table.column_names)) + "\n")
        for lines in in_order(_csv_lines, table.combine_chunks().to_batches(CSV_ROWS)):
            file.write(lines)


def _csv_lines(rows: pa.RecordBatch) -> str:
    cells = [_csv_numbers(c) if pa.types.is_floating(c.type) else _csv_texts(c) for c in rows.columns]
    return "\n".join([*pc.binary_join_element_wise(*cells, ",").to_pylist(), ""])


def _csv_numbers(column: pa.Array) -> pa.Array:
    values = column.to_numpy()
    scale = 10.0 ** np.maximum(DIGITS - np.ceil(np.log10(np.maximum(np.abs(values), SMALLEST))), 0)
    return pa.array(np.round(values * scale) / scale, mask=np.isnan(values)).cast(pa.string()).fill_null("")


def _csv_texts(column: pa.Array) -> pa.Array:
    encoded = column.dictionary_encode()
    return pa.array(map(_csv_text, encoded.dictionary.to_pylist()), pa.string()).take(encoded.indices)


def escape_formula(text: str) -> str:
    """Prefix an apostrophe to a label such as =1+1, which a spreadsheet would run as a formula."""
    return f"'{text}" if re.match(r"\s*[=+@-]", text) and not re.fullmatch(r"-?[\d.]+", text) else text


def _csv_text(text: str) -> str:
    text = escape_formula(text)
    return '"{}"'.format(text.replace('"', '""')) if re.search(r'[",\r\n]', text) else text


def _stamps(times: np.ndarray) -> np.ndarray:
    return times.astype("M8[us]") if times.dtype.kind == "M" else times


def _metadata(labelled: LabelledPanel) -> dict[str, str]:
    return {"format_version": str(FORMAT_VERSION), "data": labelled.statement()}
