"""A study's regressors, such as the weather, brought onto the series' periods."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dmfm.errors import InputError
from dmfm.ingest import values
from dmfm.ingest.side_files import read_columns
from dmfm.study.keys import Study
from dmfm.time.calendar import Calendar
from dmfm.time.periods import DAILY, PERIODS, Period, Times

MINUTE = np.timedelta64(60, "s")


def read_regressors(study: Study, path: Path, times: Times, calendar: Calendar) -> np.ndarray:
    """A row for each time, with NaN where the file has nothing.

    A period takes the mean of the rows within it, or, if the file is coarser, of those in its hour or day.
    """
    settings, file = study.regressors, path.name
    assert settings
    (stamps, *columns), delimiter = read_columns(study, path, file, (settings.time, *settings.columns))
    filled = [index for index, row in enumerate(zip(stamps, *columns)) if "".join(row).strip()]
    written = _local_times(
        [stamps[i].strip() for i in filled], settings.time_format, study.source.timezone, file
    )
    marks = [settings.decimal] if settings.decimal else values.MARKS
    numbers = _parse([column[i] for column in columns for i in filled], "numbers", marks, file, delimiter)
    rows = np.array(numbers, float).reshape(len(columns), -1).T

    step = _step_of(written)
    if step.is_intraday and not calendar.period.is_intraday:
        rows[~_overlaps_hours(written, step, calendar)] = np.nan
    period = max(step, calendar.period, key=lambda period: period.length)
    table = _means(rows, period.floor(written), period.floor(times))
    if np.isnan(table).all():
        raise InputError(f"{file} has no values for the series' dates")
    return table


def _local_times(texts: list[str], time_format: str | None, timezone: str | None, file: str) -> Times:
    """As in the series, a time with an offset is moved to the study's time zone, if it has one."""
    parts = pc.extract_regex(pa.array(texts, pa.string()), values.TIME_PATTERN)
    orders = [values.format_order(time_format)] if time_format else values.ORDERS
    days = np.array(_parse(parts.field("date").to_pylist(), "dates", orders, file, None), "M8[s]")
    clock_texts = [
        clock + suffix for clock, suffix in zip(*(parts.field(n).to_pylist() for n in ("clock", "suffix")))
    ]
    distinct = list(dict.fromkeys(clock_texts))
    known = dict(zip(distinct, values.parse_clocks(distinct)))
    if unreadable := [text for text, clock in known.items() if clock.minutes is None]:
        raise InputError(f"{file} has times of day that cannot be read, such as {unreadable[0]!r}")
    clocks = [known[text] for text in clock_texts]
    written = days + np.array([clock.minutes for clock in clocks], int) * MINUTE
    if not timezone or len(distinct) == 1:  # a date stamped midnight UTC still means that date
        return written
    offsets = np.array([clock.offset for clock in clocks], float)
    instants = pa.array(written - np.nan_to_num(offsets).astype(int) * MINUTE).cast(
        pa.timestamp("s", timezone)
    )
    return np.where(np.isnan(offsets), written, pc.local_timestamp(instants).to_numpy())


def _step_of(written: Times) -> Period:
    """The shortest period, up to a day, that spans the usual time between two rows."""
    gaps = np.diff(np.unique(written))
    usual = np.median(gaps) if len(gaps) else DAILY.length
    return next(
        (period for period in PERIODS.values() if period.is_intraday and period.length >= usual), DAILY
    )


def _overlaps_hours(written: Times, step: Period, calendar: Calendar) -> np.ndarray:
    start = step.floor(written)
    return np.any(
        [calendar.in_hours(start + late) for late in np.arange(0 * MINUTE, step.length, 5 * MINUTE)], axis=0
    )


def _means(rows: np.ndarray, row_periods: Times, wanted: Times) -> np.ndarray:
    periods, index = np.unique(np.concatenate([wanted, row_periods]), return_inverse=True)
    sums, counts = np.zeros((2, len(periods), rows.shape[1]))
    np.add.at(sums, index[len(wanted) :], np.where(np.isfinite(rows), rows, 0))
    np.add.at(counts, index[len(wanted) :], np.isfinite(rows))
    return (sums / np.where(counts, counts, np.nan))[index[: len(wanted)]]


def _parse(texts: list[str], question: str, options: Sequence[str], file: str, delimiter: str | None) -> list:
    rows = Counter(texts)
    parse = values.parse_date if question == "dates" else values.parse_number
    parsed = {text: parse(text) for text in rows}
    evidence = values.weigh(parsed, rows, options)
    if question == "numbers":
        evidence = replace(evidence, custom=values.customary_mark(delimiter or ",", evidence, rows))
    choice = values.settle(question, {file: evidence})[file]
    if unreadable := [text for text in rows if choice not in parsed[text]]:
        raise InputError(f"{file} has {question} that cannot be read, such as {unreadable[0]!r}")
    return [parsed[text][choice] for text in texts]
