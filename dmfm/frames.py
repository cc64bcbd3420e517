"""From a long DataFrame or a DataArray to a labelled cube."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from dmfm.errors import InputError, counted, require_choice
from dmfm.estimation.checks import require_memory, time_first
from dmfm.time.frequency import infer_calendar
from dmfm.time.periods import Period, Times, period_named

if TYPE_CHECKING:
    import pandas as pd


class Cube(NamedTuple):
    values: np.ndarray  # (T, origins, destinations)
    times: Times | None
    origins: np.ndarray
    destinations: np.ndarray


def cube_of_frame(
    frame: "pd.DataFrame", time: str, origin: str, destination: str, count: str | None, every: str | None
) -> Cube:
    import pandas as pd  # slow to load

    if not isinstance(frame, pd.DataFrame) or frame.empty:
        raise InputError("expected a pandas DataFrame with a row for each trip or count")
    rows = frame.reset_index(drop=not any(frame.index.names) or bool(set(frame.index.names) & set(frame)))
    for name in (time, origin, destination, *([count] if count else [])):
        if name not in rows:
            require_choice("column", name, map(str, rows.columns))
    for name in (time, origin, destination):
        if blanks := int(rows[name].isna().sum()):
            raise InputError(
                f"{name} is blank in {counted(blanks, 'row')}; drop them with frame.dropna(subset={name!r})"
            )
    stamps = _wall_clock(rows[time])
    period = period_named(every) if every else _own_period(stamps)
    numbers = period.number(stamps)
    (origins, origin_ids), (destinations, destination_ids) = (
        pd.factorize(rows[side], sort=True) for side in (origin, destination)
    )
    times = period.start(np.arange(numbers.min(), numbers.max() + 1))
    shape = (len(times), len(origin_ids), len(destination_ids))
    require_memory(int(np.prod(shape)), f"a panel of {' x '.join(f'{size:,}' for size in shape)}")
    cells = np.ravel_multi_index((numbers - numbers.min(), origins, destinations), shape)
    values = np.bincount(cells, _counts(rows[count]) if count else None, np.prod(shape)).reshape(shape)
    # A table of counts leaves out the days and hours on which there is no service.
    is_kept = (
        np.ones(len(times), bool) if every else np.isin(times, _open_periods(np.unique(period.floor(stamps))))
    )
    return Cube(values[is_kept], times[is_kept], np.asarray(origin_ids), np.asarray(destination_ids))


def _wall_clock(column: "pd.Series") -> Times:
    """Text must be year first, since 03/04 is a different day in different countries."""
    import pandas as pd

    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.start_time
    try:
        if pd.api.types.is_numeric_dtype(column):
            raise ValueError("it holds numbers")
        return np.asarray(pd.to_datetime(column, format="ISO8601").dt.tz_localize(None), "M8[s]")
    except (ValueError, TypeError) as error:
        cause = str(error).splitlines()[0]
        raise InputError(
            f"{column.name} is not a column of times ({cause}); convert it with pd.to_datetime"
        ) from None


def _own_period(stamps: Times) -> Period:
    try:
        return infer_calendar(np.unique(stamps)).period
    except InputError:
        raise InputError('the times are on no grid; say what to sum them to, such as every="day"') from None


def _open_periods(times: Times) -> Times:
    return np.union1d(times, infer_calendar(times).between(times[0], times[-1]))


def _counts(column: "pd.Series") -> np.ndarray:
    """A blank count makes its cell a gap."""
    if column.dtype.kind not in "biuf":
        raise InputError(f"{column.name} is of type {column.dtype}; expected numbers")
    return column.to_numpy(float, na_value=np.nan)


def cube_of_xarray(array: Any) -> Cube:
    if len(getattr(array, "dims", ())) != 3:
        raise InputError("expected an xarray DataArray with three dimensions: time, origin and destination")
    array = time_first(array)
    if array.dims[1:] == ("destination", "origin"):
        array = array.transpose(array.dims[0], "origin", "destination")
    times, origins, destinations = (array[dimension].to_numpy() for dimension in array.dims)
    return Cube(array.to_numpy(), times if times.dtype.kind in "MO" else None, origins, destinations)
