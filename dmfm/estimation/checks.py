"""Checks on what callers pass in."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dmfm.arrays import Array
from dmfm.errors import InputError, require_count
from dmfm.runtime import machine

DEFAULT_RANK = 5  # the paper's
TIME_NAMES = ("time", "t", "date", "ds", "period", "hour", "day", "week", "month", "year", "dim_0")


def as_series(x: ArrayLike, *, gaps: bool = False, shape: tuple[int, ...] | None = None) -> Array:
    """Return a float array of shape (time, rows, columns, ...). With `gaps`, NaN marks a missing value."""
    series = as_array(x)
    if series.dtype.kind not in "biuf":
        raise InputError(f"got values of type {series.dtype}; expected real numbers")
    if shape is not None and series.shape[1:] != shape:
        expected = ", ".join(map(str, shape))
        raise InputError(f"got an array of shape {series.shape}; expected (time, {expected})")
    if series.ndim < 3 or series.size == 0:
        raise InputError(f"got an array of shape {series.shape}; expected a non-empty (time, rows, columns)")
    series = np.ascontiguousarray(series, dtype=float)
    bad = np.isinf(series) if gaps else ~np.isfinite(series)
    if bad.any():
        where = tuple(int(i) for i in np.unravel_index(bad.argmax(), bad.shape))
        raise InputError(f"got {series[where]} at index {where}; expected finite values")
    return series


def as_array(x: Any) -> np.ndarray:
    """Convert to an array with time first and NaN for masked values."""
    if hasattr(x, "columns"):
        raise InputError(
            "got a DataFrame; expected an array or a panel. For a row for each trip or count, call "
            'dmfm.Panel.from_frame(frame, time="...", origin="...", destination="...", count="...", '
            'every="day")'
        )
    if isinstance(x, np.ma.MaskedArray) and x.dtype.kind in "biuf":
        return np.ma.filled(x.astype(float), np.nan)
    return np.asarray(time_first(x) if hasattr(x, "dims") else x)


def time_first(array: Any) -> Any:
    """Move a DataArray's time dimension first. It is found by its dates or, failing that, by its name."""
    dated = [name for name in array.dims if array[name].dtype.kind == "M"]
    named = [name for name in array.dims if str(name).lower() in TIME_NAMES]
    if not (dated or named):
        raise InputError(f'cannot tell which of the dimensions {array.dims} is time; rename it to "time"')
    return array.transpose((dated or named)[0], ...)


def default_ranks(shape: Sequence[int]) -> tuple[int, ...]:
    """Return the default number of factors for each axis of one period: 5, or the axis's size if less."""
    return tuple(min(DEFAULT_RANK, size) for size in shape)


def as_ranks(ranks: Sequence[Any], shape: tuple[int, ...] | None = None) -> tuple[int, ...]:
    """Return each axis's number of factors as a tuple. Raise InputError if one is below 1 or over `shape`."""
    if np.ndim(ranks) != 1:
        raise InputError(f"got ranks {ranks!r}; expected one for each mode, such as (5, 5)")
    for rank in ranks:
        require_count("a rank", rank)
    ranks = tuple(int(rank) for rank in ranks)
    if shape and (len(ranks) != len(shape) or any(r > d for r, d in zip(ranks, shape))):
        raise InputError(
            f"got ranks {ranks} for periods of shape {shape}; expected one for each axis, none larger than "
            "its size"
        )
    return ranks


def require_length(length: int, needed: int, what: str) -> None:
    """Raise InputError if a series' `length` is below the `needed` periods. `what` names the method."""
    if length < needed:
        raise InputError(f"got {length:,} periods; {what} needs at least {needed:,}")


def memory_limit() -> int:
    """Return the number of bytes that one allocation may take."""
    return machine.memory() // 2


def require_memory(numbers: int, what: str) -> None:
    """Raise InputError if `numbers` float64 values exceed `memory_limit`. `what` names them in the error."""
    if 8 * numbers > memory_limit():
        raise InputError(
            f"{what} would take {8e-9 * numbers:,.1f} GB of memory; the limit is {1e-9 * memory_limit():.1f}"
            " GB, half of what is available"
        )
