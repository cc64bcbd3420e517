"""Tally a ready array in an .npz. Each of its non-zero cells counts as a row."""

from pathlib import Path

import numpy as np

from dmfm.errors import InputError
from dmfm.ingest.panel_file import FORMAT_VERSION, panel_from_arrays
from dmfm.ingest.recipe import Recipe
from dmfm.ingest.tally import OUTSIDE_FILE, OUTSIDE_HOURS, FileTally, Tally
from dmfm.runtime.files import load_arrays
from dmfm.series.panel import Panel
from dmfm.study.keys import ArrayLayout
from dmfm.time.calendar import Calendar
from dmfm.time.frequency import as_times
from dmfm.time.periods import DAILY, DAY, PERIODS, Period, Times, period_named

AXES = ("time", "origin", "destination")
SPARE_DAYS = 3  # an array of days may be padded, as to 31 for February or 366 for any year


def tally_array(path: Path, name: str, recipe: Recipe) -> FileTally:
    _, arrays = load_arrays(path, FORMAT_VERSION)
    given = arrays.pop("times", None)  # on any grid or none, since they are summed to the study's periods
    panel = _laid_out(arrays, name, recipe.source.array)
    times = _times(given, len(panel.values), name, recipe)
    rows = np.count_nonzero(panel.values, axis=(1, 2))
    in_hours = Calendar(hours=recipe.hours).in_hours(times)
    in_clip = (times >= recipe.clip[0]) & (times < recipe.clip[1])
    dropped = {OUTSIDE_HOURS: rows[~in_hours].sum(), OUTSIDE_FILE: rows[in_hours & ~in_clip].sum()}
    kept = in_hours & in_clip & (rows > 0)
    starts, firsts = np.unique(recipe.floor(times[kept]), return_index=True)
    values = panel.values[kept]
    totals, counts = np.add.reduceat(values, firsts), np.add.reduceat(values != 0, firsts, dtype=int)
    bucket, origin, destination = cells = np.nonzero(counts)
    tally = Tally(
        starts=starts,
        firsts=times[kept][firsts],
        lasts=np.maximum.reduceat(times[kept], firsts),
        origins=panel.origins,
        destinations=panel.destinations,
        dropped={reason: int(count) for reason, count in dropped.items() if count},
        bucket=bucket,
        origin=origin,
        destination=destination,
        total=totals[cells],
        rows=counts[cells],
    )
    return FileTally.of(name, tally)


def _laid_out(arrays: dict[str, np.ndarray], name: str, layout: ArrayLayout) -> Panel:
    if layout.key not in arrays:
        raise InputError(f"{name} holds {', '.join(arrays)}, not {layout.key}; set key in [source.array]")
    if sorted(layout.axes) != sorted(AXES) or arrays[layout.key].ndim != len(AXES):
        raise InputError(
            f"{name} has shape {arrays[layout.key].shape} and the axes {list(layout.axes)}; expected one "
            f"each of {', '.join(AXES)}"
        )
    arrays["values"] = arrays[layout.key].transpose([layout.axes.index(axis) for axis in AXES])
    if layout.places:
        arrays["origins"] = arrays["destinations"] = np.array(layout.places)
    panel = panel_from_arrays(arrays, name)
    if (panel.values < 0).any():
        raise InputError(f"{name} has negative values; expected counts")
    return panel


def _times(given: np.ndarray | None, length: int, name: str, recipe: Recipe) -> Times:
    if given is not None:
        try:
            return as_times(given, length)
        except InputError as error:
            raise InputError(f"{name}: {error}") from error
    if recipe.array_start is None:
        raise InputError(f"{name} has no times; add them, or set start in [series]")
    period = _implied_period(length, name, recipe).starting_at(recipe.array_start)
    return period.start(period.number(np.array([recipe.array_start])) + np.arange(length))


def _implied_period(length: int, name: str, recipe: Recipe) -> Period:
    """Infer the period of an array that has `length` time steps and no times, unless the study states it."""
    if stated := recipe.source.array.every:
        return period_named(stated)
    days = (recipe.span[1] - recipe.span[0]) // DAY if recipe.span else None
    candidates = [period for period in PERIODS.values() if not period.spans_days]
    if filling := [period for period in candidates if days and length == days * period.per_day]:
        return filling[0]
    period = next(period for period in candidates if period.minutes == recipe.bucket_minutes)
    if period == DAILY and days and recipe.source.clip and length > days + SPARE_DAYS:
        raise InputError(
            f"{name} has no times, and its {length:,} periods are too many for the {days} days that it is "
            'named for; say what they are in [source.array], such as every = "hour"'
        )
    return period
