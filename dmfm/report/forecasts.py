"""Forecasts as long tables, in statsforecast's layout."""

import re
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from dmfm import ids
from dmfm.forecast.calibration import Estimates
from dmfm.forecast.forecast import LEVELS
from dmfm.forecast.labelled import estimate_columns
from dmfm.forecast.places import place_columns
from dmfm.forecast.tables import ForecastTables
from dmfm.report.content import LabelledPanel, ReportContent
from dmfm.runtime.parallel import in_order
from dmfm.series.routes import POOLED, PlaceIndex, RouteLayout, with_pool

FORMAT_VERSION = 1
FORECAST_FILES = ("forecast.csv", "forecast.parquet", "totals.csv", "places.csv")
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
    result, routes = content.result, route_ids(content, content.tested_routes)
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
    panel, steps = labelled.panel, len(forecast.times)
    destinations = with_pool(panel.destinations)
    origin, destination = (
        np.tile(end, steps) for end in (forecast.routes.origin, forecast.routes.destination)
    )
    destination %= len(destinations)
    table = pa.table({
        "unique_id": pa.concat_arrays([route_ids(labelled, forecast.routes)] * steps),
        "ds": _stamps(forecast.times).repeat(len(forecast.routes.origin)),
        "origin": pa.array(panel.origins).take(origin),
        "destination": pa.array(destinations).take(destination),
        "origin_name": pa.array(labelled.origins).take(origin),
        "destination_name": pa.array([*labelled.destinations, destinations[POOLED]]).take(destination),
        **estimate_columns(forecast.method, forecast.by_route, LEVELS),
    })  # fmt: skip
    return _with_provenance(labelled, table)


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
    return _with_provenance(labelled, table)


def places_table(labelled: LabelledPanel, forecast: ForecastTables) -> pa.Table:
    """Return the table in places.csv, with a row for each coming period and place."""
    places = PlaceIndex.of(labelled.panel.origins, labelled.panel.destinations).labels
    table = pa.table(place_columns(forecast.places, _stamps(forecast.times), places, LEVELS))
    return _with_provenance(labelled, table)


def _with_provenance(labelled: LabelledPanel, table: pa.Table) -> pa.Table:
    """Add the data's description to the table's metadata, and a `data` column if it is simulated."""
    if labelled.simulated:
        table = table.append_column("data", pa.repeat("simulated", len(table)))
    return table.replace_schema_metadata(_metadata(labelled))


def write_forecast(labelled: LabelledPanel, forecast: ForecastTables, table: pa.Table, folder: Path) -> None:
    """Write the forecast as Parquet and CSV, and its totals and places. `table` is its `forecast_table`."""
    pq.write_table(table, folder / "forecast.parquet")
    _write_csv(labelled, table, folder / "forecast.csv")
    _write_csv(labelled, totals_table(labelled, forecast), folder / "totals.csv")
    _write_csv(labelled, places_table(labelled, forecast), folder / "places.csv")


def _write_csv(labelled: LabelledPanel, table: pa.Table, path: Path) -> None:
    times, index = np.unique(table["ds"].to_numpy(), return_inverse=True)
    labels = pa.array(labelled.format(times)).take(index)
    table = table.set_column(table.column_names.index("ds"), "ds", labels)
    with path.open("w", encoding="utf-8", newline="") as file:
        file.write(",".join(table.column_names) + "\n")
        for lines in in_order(_csv_lines, table.combine_chunks().to_batches(CSV_ROWS)):
            file.write(lines)


def _csv_lines(rows: pa.RecordBatch) -> str:
    cells = [_csv_numbers(c) if pa.types.is_floating(c.type) else _csv_texts(c) for c in rows.columns]
    return "\n".join([*pc.binary_join_element_wise(*cells, ",").to_pylist(), ""])


def _csv_numbers(column: pa.Array) -> pa.Array:
    values = column.to_numpy()
    scale = 10.0 ** np.maximum(DIGITS - np.ceil(np.log10(np.maximum(np.abs(values), SMALLEST))), 0)
    return pa.array(np.round(values * scale) / scale).cast(pa.string())


def _csv_texts(column: pa.Array) -> pa.Array:
    encoded = column.dictionary_encode()
    return pa.array(map(_csv_text, encoded.dictionary.to_pylist()), pa.string()).take(encoded.indices)


def escape_formula(text: str) -> str:
    """Prefix an apostrophe to a label such as =1+1, which a spreadsheet would run as a formula."""
    return f"'{text}" if re.match(r"\s*[=+@-]", text) and not re.fullmatch(r"-?[\d.]+", text) else text


def _csv_text(text: str) -> str:
    text = escape_formula(text)
    return '"{}"'.format(text.replace('"', '""')) if re.search(r'[",\r\n]', text) else text


def route_ids(labelled: LabelledPanel, routes: RouteLayout) -> pa.Array:
    return pa.array(routes.ids((labelled.panel.origins, labelled.panel.destinations)), pa.string())


def _stamps(times: np.ndarray) -> np.ndarray:
    return times.astype("M8[us]") if times.dtype.kind == "M" else times


def _metadata(labelled: LabelledPanel) -> dict[str, str]:
    return {"format_version": str(FORMAT_VERSION), "data": labelled.statement()}
