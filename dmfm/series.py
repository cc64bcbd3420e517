"""The (time, origin, destination) series, and its file."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dmfm.calendar import Calendar, as_times, infer_calendar
from dmfm.errors import InputError
from dmfm.files import load_arrays, save_arrays
from dmfm.periods import Times

FORMAT_VERSION = 1


@dataclass(frozen=True, eq=False)
class Series:
    values: NDArray[np.float64]  # NaN where the study marks a gap
    times: Times | None
    origins: list[str]
    destinations: list[str]
    calendar: Calendar = field(default_factory=Calendar)
    provenance: dict[str, Any] = field(default_factory=dict)  # inputs, rows and warnings, for the manifest


def default_last(length: int) -> int:
    """How many periods are tested unless the user says."""
    return max(1, min(250, length // 3))


def save_series(series: Series, path: Path, key: str) -> None:
    assert series.times is not None
    arrays = {
        "values": series.values,
        "times": series.times.astype("M8[s]" if series.calendar.period.is_intraday else "M8[D]"),
        "origins": np.array(series.origins, str),
        "destinations": np.array(series.destinations, str),
    }
    header = {"key": key, "calendar": series.calendar.as_record(), "provenance": series.provenance}
    save_arrays(path, FORMAT_VERSION, header, arrays)


def load_series(path: Path) -> Series:
    """Read a stored series, or any .npz that holds `values`."""
    header, arrays = load_arrays(path, FORMAT_VERSION)
    return series_from_arrays(arrays, header, str(path))


def series_from_arrays(arrays: dict[str, np.ndarray], header: dict[str, Any], name: str) -> Series:
    if "values" not in arrays:
        raise InputError(f"{name} holds {', '.join(arrays) or 'nothing'}; expected an array named values")
    values = arrays["values"]
    if values.ndim != 3 or values.dtype.kind not in "biuf" or values.size == 0:
        raise InputError(
            f"{name} has {values.dtype} values of shape {values.shape}; expected numbers of shape (time, "
            "origin, destination)"
        )
    if np.isinf(values).any():
        raise InputError(f"{name} has infinite values; expected numbers, or NaN where they are missing")
    labels = []
    for axis, size in zip(("origins", "destinations"), values.shape[1:]):
        given = arrays.get(axis, np.arange(size))
        labels.append(
            [str(label).removesuffix(".0" * (given.dtype.kind == "f")) for label in given.astype(str).ravel()]
        )
        if len(labels[-1]) != size or len(set(labels[-1])) != size:
            raise InputError(
                f"{name} has {len(set(labels[-1]))} distinct {axis} for an axis of length {size}"
            )
    try:
        times = as_times(arrays["times"], len(values)) if "times" in arrays else None
    except InputError as error:
        raise InputError(f"{name}: {error}") from error
    if stored := header.get("calendar"):
        calendar = Calendar.from_record(stored)
    else:
        calendar = Calendar() if times is None else infer_calendar(times)
    values = np.ascontiguousarray(values, dtype=float)
    return Series(values, times, labels[0], labels[1], calendar, header.get("provenance", {}))
