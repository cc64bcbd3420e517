"""Tally a ready array in an .npz. Each of its non-zero cells counts as a row."""

from pathlib import Path

import numpy as np

from dmfm.calendar import Calendar
from dmfm.errors import InputError
from dmfm.files import load_arrays
from dmfm.reading.panel_file import FORMAT_VERSION, panel_from_arrays
from dmfm.reading.recipe import Recipe
from dmfm.reading.tally import OUTSIDE_FILE, OUTSIDE_HOURS, FileTally, TableTally, Tally
from dmfm.reading.values import MARKS, ORDERS, Evidence

AXES = ("time", "origin", "destination")


def tally_array(path: Path, name: str, recipe: Recipe) -> FileTally:
    layout, (_, arrays) = recipe.source.array, load_arrays(path, FORMAT_VERSION)
    if layout.key not in arrays:
        raise InputError(f"{name} holds {', '.join(arrays)}, not {layout.key}; set key in [source.array]")
    if sorted(layout.axes) != sorted(AXES) or arrays[layout.key].ndim != 3:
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
    if (times := panel.times) is None:
        if recipe.array_start is None:
            raise InputError(f"{name} has no times; add them, or set start in [series]")
        times = recipe.array_start + np.arange(len(panel.values)) * np.timedelta64(recipe.step, "m")
    period, origin, destination = np.nonzero(panel.values)
    in_clip = ((times >= recipe.clip[0]) & (times < recipe.clip[1]))[period]
    in_hours = Calendar(hours=recipe.hours).in_hours(times)[period]
    counts = {OUTSIDE_HOURS: int(np.sum(~in_hours)), OUTSIDE_FILE: int(np.sum(in_hours & ~in_clip))}
    cells = tuple(index[in_clip & in_hours] for index in (period, origin, destination))
    starts, step = np.unique(recipe.floor(times)[cells[0]], return_inverse=True)
    tally = Tally(
        starts=starts,
        origins=panel.origins,
        destinations=panel.destinations,
        dropped={reason: count for reason, count in counts.items() if count},
        examples={},
        step=step,
        origin=cells[1],
        destination=cells[2],
        total=panel.values[cells],
        rows=np.ones(len(step), int),
    )
    dates, numbers = Evidence(ORDERS), Evidence(MARKS)
    return FileTally([TableTally(name, len(period), {ORDERS[0] + MARKS[0]: tally}, dates, numbers)])
