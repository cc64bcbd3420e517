"""A DataFrame's rows as a tally, so that they are assembled and checked in the same way as a file's.

Unlike a study, `Panel.from_frame` keeps every row and label as it is, and only warns of what is doubtful.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from dmfm.checks.finding import Finding
from dmfm.errors import InputError, counted, require_choice
from dmfm.ingest.aggregate.times import read_times
from dmfm.ingest.assemble.labels import ExactSpellings
from dmfm.ingest.assemble.network import Network
from dmfm.ingest.assemble.places import Places
from dmfm.ingest.assemble.series import Assembly, sum_entries
from dmfm.ingest.assemble.tallies import Tallies
from dmfm.ingest.assemble.timeline import Timeline
from dmfm.ingest.inputs import Inputs
from dmfm.ingest.tally import LONGEST_TRIP, UNKNOWN_TRAVEL, FileTally, Tally
from dmfm.series.panel import as_labels
from dmfm.study.keys import Source, Study
from dmfm.time.calendar import Calendar
from dmfm.time.frequency import infer_calendar
from dmfm.time.periods import DAILY, MINUTE, Times, period_named


class FrameColumns(NamedTuple):
    """The names of a DataFrame's columns, by their role."""

    time: str
    origin: str
    destination: str
    count: str | None  # type: ignore[assignment]
    arrival_time: str | None
    duration: str | None


def assemble_frame(frame: Any, columns: FrameColumns, every: str | None) -> Assembly:
    """Sum a DataFrame's rows to a panel with periods of `every`, such as "day"; None infers the period."""
    keys, count = [columns.time, columns.origin, columns.destination], columns.count
    rows = _checked_rows(frame, keys, columns)
    times = _wall_times(rows[columns.time])
    calendar = Calendar(period_named(every)) if every else _own_calendar(np.unique(times))
    totals = rows[count].to_numpy(float, na_value=np.nan) if count else np.ones(len(rows), np.uint8)
    tally = _tally(times, calendar, rows[keys[1]], rows[keys[2]], totals)
    if columns.arrival_time or columns.duration:
        tally = replace(tally, travel=_travel(times, _arrival_times(rows, times, columns), calendar))
    notes = list(_doubtful_counts(rows, keys, count)) if count else []
    tallies, inputs = Tallies(lambda: [FileTally.of("the frame", tally, notes)]), Inputs()
    study = Study.model_construct(name="frame", source=Source.model_construct())
    timeline = Timeline(study.series, tallies.buckets, inputs.written(None), calendar)
    network = Network(tallies, timeline, ExactSpellings(), 0)
    places = Places(tally.origins, tally.destinations)
    return Assembly(study, inputs, [], network, places, *sum_entries(network, places))


def _checked_rows(frame: Any, keys: list[str], columns: FrameColumns) -> pd.DataFrame:
    """Return a DataFrame or Arrow table as pandas, with a named index as columns. Raise if it is unusable."""
    if not isinstance(frame, pd.DataFrame) and hasattr(frame, "__arrow_c_stream__"):
        frame = _from_arrow(frame)
    if not isinstance(frame, pd.DataFrame) or frame.empty:
        raise InputError("expected a DataFrame, or an Arrow table, with a row for each trip or count")
    rows = frame.reset_index(drop=not any(frame.index.names) or bool(set(frame.index.names) & set(frame)))
    for name in filter(None, columns):
        if name not in rows:
            require_choice("column", name, map(str, rows.columns))
    for name in keys:
        if blanks := int(rows[name].isna().sum()):
            remedy = f"drop them with frame.dropna(subset={name!r})"
            raise InputError(f"{name} is blank in {counted(blanks, 'row')}; {remedy}")
    for name in filter(None, (columns.count, columns.duration)):
        if rows[name].dtype.kind not in "biuf":
            raise InputError(f"{name} is of type {rows[name].dtype}; expected numbers")
    if columns.arrival_time and columns.duration:
        raise InputError("expected either arrival_time or duration")
    return rows


def _from_arrow(frame: Any) -> pd.DataFrame:
    """Convert an Arrow table to pandas, with dictionary columns as strings and decimals as floats."""
    table = pa.table(frame)
    for index, (name, kind) in enumerate(zip(table.column_names, table.schema.types)):
        column = table.column(index)
        if pa.types.is_dictionary(kind):
            plain = [chunk.dictionary.cast(pa.string()).take(chunk.indices) for chunk in column.chunks]
            table = table.set_column(index, name, pa.chunked_array(plain, pa.string()))
        elif pa.types.is_decimal(kind):
            table = table.set_column(index, name, column.cast(pa.float64()))
    return table.to_pandas(date_as_object=False)


def _wall_times(column: pd.Series) -> Times:
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.start_time
    if column.dtype.kind == "M":
        return np.asarray(column.dt.tz_localize(None), "M8[s]")
    positions, distinct = pd.factorize(column)
    try:
        if column.dtype.kind in "biuf":
            raise InputError(f"{column.name} is not a column of times, as it holds numbers")
        return read_times(distinct.astype(str).tolist(), str(column.name))[positions]
    except InputError as error:
        raise InputError(f"{error}. In a DataFrame, convert the column with pd.to_datetime") from None


def _arrival_times(rows: pd.DataFrame, times: Times, columns: FrameColumns) -> Times:
    """Return when each row's trip arrived, or NaT if that is blank."""
    if columns.duration:
        return times + rows[columns.duration].to_numpy(float, na_value=np.nan).astype("m8[s]")
    arrivals, is_known = np.full(len(rows), "NaT", "M8[s]"), rows[columns.arrival_time].notna().to_numpy()
    arrivals[is_known] = _wall_times(rows[columns.arrival_time][is_known])
    return arrivals


def _travel(times: Times, arrivals: Times, calendar: Calendar) -> np.ndarray:
    is_usable = (times <= arrivals) & (arrivals <= times + LONGEST_TRIP * MINUTE)
    bucket = calendar.period if calendar.period.is_intraday else DAILY
    minutes = (bucket.floor(np.where(is_usable, arrivals, times)) - bucket.floor(times)) // MINUTE
    return np.where(is_usable, minutes, UNKNOWN_TRAVEL)


def _own_calendar(times: Times) -> Calendar:
    """Infer the calendar from the rows' times: the period, and the days and hours that have service."""
    try:
        return infer_calendar(np.unique(infer_calendar(times).period.floor(times)))
    except InputError:
        raise InputError('the times are on no grid; say what to sum them to, such as every="day"') from None


def _tally(
    times: Times, calendar: Calendar, origins: pd.Series, destinations: pd.Series, totals: np.ndarray
) -> Tally:
    """Wrap the rows' times, places and counts as a Tally, without summing them. A NaN count means missing."""
    period = calendar.period if calendar.period.is_intraday else DAILY
    bucket, starts = pd.factorize(period.floor(times), sort=True)
    origin, origin_ids = origins.factorize(sort=True)
    destination, destination_ids = destinations.factorize(sort=True)
    by_bucket = pd.Series(times).groupby(bucket)
    return Tally(
        starts=starts,
        firsts=by_bucket.min().to_numpy(),
        lasts=by_bucket.max().to_numpy(),
        origins=as_labels("origins", origin_ids, len(origin_ids)),
        destinations=as_labels("destinations", destination_ids, len(destination_ids)),
        bucket=bucket,
        origin=origin,
        destination=destination,
        total=totals,
        rows=np.ones(len(times), np.uint8),
    )


def _doubtful_counts(rows: pd.DataFrame, keys: list[str], count: str) -> Iterator[Finding]:
    if np.isinf(rows[count]).any():
        raise InputError(f"{count} has infinite values; expected numbers, or NaN where they are missing")
    if negative := int((rows[count] < 0).sum()):
        yield Finding(
            f"{count} is negative in {counted(negative, 'row')}, which are summed too", code="negative_counts"
        )
    # Rows that differ in another column, such as the kind of ticket, are parts of one cell.
    if repeated := int(rows[rows.duplicated([*keys, count], keep=False)].astype(str).duplicated().sum()):
        message = f"{counted(repeated, 'row')} repeat another row exactly, and each is counted"
        yield Finding(f"{message}; to count them once, use frame.drop_duplicates()", code="repeated_rows")
