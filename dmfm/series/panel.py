"""The panel: a series of trips by period, origin and destination, with its labels."""

from dataclasses import dataclass, field, replace
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from dmfm.arrays import Array, Mask
from dmfm.errors import InputError, counted, require_choice, warn_of
from dmfm.estimation.checks import as_array, time_first
from dmfm.provenance import Provenance
from dmfm.series.aggregation import Aggregation, summed_counts
from dmfm.series.counts import Counts, HasCounts
from dmfm.series.sparse import SparseCounts
from dmfm.time.calendar import Calendar
from dmfm.time.frequency import infer_calendar, merge_repeated_times
from dmfm.time.periods import Times

DIMENSIONS = ["time", "origin", "destination"]

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Panel(HasCounts):
    """Traffic by period, origin and destination.

    Attributes
    ----------
    values : (T, origins, destinations) floats, with NaN in the gaps. Above 100 million cells, nearly all
        zero, only the others are kept: `values[-24:]`, `values.sum(axis)` and `np.asarray` still work.
    times : (T,) datetime64[s], the wall-clock start of each period; None if the periods are only numbered
    origins, destinations : the places' ids, as text
    travel_times : the trips that arrive in a later period, by period, lag and destination, if that is known

    Examples
    --------
    >>> import pandas as pd
    >>> trips = pd.DataFrame({"t": ["2024-05-01 08:10", "2024-05-02 17:45"], "a": ["X", "Y"], "b": "Z"})
    >>> dmfm.Panel.from_frame(trips, time="t", origin="a", destination="b", every="day")
    <Panel: 2 days from 2024-05-01 to 2024-05-02, 2 origins, 1 destination>
    """

    values: Array | Any  # it may be given as `Counts`
    times: Times | None
    origins: list[str]
    destinations: list[str]
    calendar: Calendar = field(default_factory=Calendar)
    provenance: Provenance = field(default_factory=Provenance)
    travel_times: SparseCounts | None = None

    @property
    def stamps(self) -> np.ndarray:
        """The times, or the periods' numbers if there are none."""
        return np.arange(len(self.counts)) if self.times is None else self.times

    @property
    def pool(self) -> str | None:
        """The place that stands for all those left out, if there is one."""
        return self.provenance.trips.pool if self.provenance.trips else None

    @property
    def is_gap(self) -> Mask:
        """For each period, whether all of it is missing."""
        return self.counts.is_gap

    @classmethod
    def from_array(
        cls,
        values: ArrayLike,
        *,
        times: ArrayLike | None = None,
        origins: ArrayLike | None = None,
        destinations: ArrayLike | None = None,
    ) -> Self:
        """Label a (T, origins, destinations) array. Places are numbered from 0 unless they are given."""
        cube = _as_cube(values)
        stamps, cube = (None, cube) if times is None else merge_repeated_times(times, cube)
        return cls(
            values=cube,
            times=stamps,
            origins=as_labels("origins", origins, cube.shape[1]),
            destinations=as_labels("destinations", destinations, cube.shape[2]),
            calendar=Calendar() if stamps is None else infer_calendar(stamps),
        )

    @classmethod
    def from_frame(
        cls,
        frame: Any,
        *,
        time: str,
        origin: str,
        destination: str,
        count: str | None = None,
        every: str | None = None,
        arrival_time: str | None = None,
        duration: str | None = None,
    ) -> Self:
        """Sum a long table. Every row is counted; a route with no row in a period is zero.

        The checks of a study are run too, and each finding is a `DataWarning`.

        Parameters
        ----------
        frame : a pandas DataFrame, or any table that speaks Arrow, such as Polars' or DuckDB's
        time, origin, destination : columns. Times with a time zone are taken as its clocks showed them.
        count : the column to sum; by default each row is one trip
        every : the period, such as "hour", "day" or "month"; by default the grid that the times lie on
        arrival_time, duration : a column of times, or one of seconds. Arrivals then count when they arrive.
        """
        columns = {"time": time, "origin": origin, "destination": destination, "count": count}
        columns |= {"arrival_time": arrival_time, "duration": duration}
        return cls(**vars(_library().panel_of_frame(frame, columns, every)))

    @classmethod
    def from_xarray(cls, array: Any) -> Self:
        """From a DataArray of three dimensions. Time may be any of them; origins come before destinations."""
        if len(getattr(array, "dims", ())) != 3:
            raise InputError(
                "expected an xarray DataArray with three dimensions: time, origin and destination"
            )
        array = time_first(array)
        if array.dims[1:] == ("destination", "origin"):
            array = array.transpose(array.dims[0], "origin", "destination")
        times, origins, destinations = (array[dimension].to_numpy() for dimension in array.dims)
        stamps = times if times.dtype.kind in "MO" else None
        return cls.from_array(array.to_numpy(), times=stamps, origins=origins, destinations=destinations)

    @classmethod
    def from_study(
        cls, study: str | Path, *, source: str | Path | None = None, data_dir: str | Path = "data"
    ) -> "Panel":
        """What `dmfm ingest` builds, from a study's file or a built-in study's name. Prefect is not used."""
        return _library().panel_of_study(str(study), source and str(source), Path(data_dir))

    def aggregate(
        self,
        *,
        origins: Any = "each",
        destinations: Any = "each",
        routes: Any = None,
        every: str | None = None,
        hours: tuple[int, int] | None = None,
        start: Any = None,
        end: Any = None,
    ) -> Self:
        """Return what happened, summed as `Forecast.aggregate` would. A sum with a missing part is NaN."""
        asked = Aggregation(origins, destinations, routes, every, hours, start, end)
        sums, periods = (
            asked.of_routes((self.origins, self.destinations)),
            asked.of_periods(self.calendar, self.stamps),
        )
        warn_of(sums.doubts)
        counts, times = (
            summed_counts(self.counts, periods.groups, sums),
            None if self.times is None else periods.times,
        )
        return type(self)(counts, times, *sums.labels, periods.calendar, self.provenance)

    def to_frame(self) -> "pd.DataFrame":
        """A row for each period and route: `time`, `origin`, `destination` and `count`.

        A sparse panel leaves out the zeros, and lists its gaps as counts.parquet does.
        """
        import pandas as pd  # slow to load

        if self.counts.is_sparse:
            period, *ends, counts = map(np.concatenate, zip(*self.counts.cells()))
            places = map(pd.Categorical.from_codes, ends, (self.origins, self.destinations))
            return pd.DataFrame(dict(zip(DIMENSIONS, (self.stamps[period], *places)), count=counts))
        index = pd.MultiIndex.from_product([self.stamps, self.origins, self.destinations], names=DIMENSIONS)
        return pd.DataFrame({"count": self.counts.dense().ravel()}, index).reset_index()

    def to_xarray(self) -> Any:
        """A DataArray with the dimensions `time`, `origin` and `destination`. It needs xarray."""
        try:
            import xarray
        except ImportError as error:
            raise ImportError("to_xarray needs xarray: pip install xarray") from error
        return xarray.DataArray(np.asarray(self), [self.stamps, self.origins, self.destinations], DIMENSIONS)

    def plot(self, kind: Literal["totals", "means"] = "totals") -> "Figure":
        """The total of each period, or the mean of each route."""
        from dmfm.figures import drawing, series

        require_choice("kind", kind, ("totals", "means"))
        with drawing.house_style():
            if kind == "means":
                return series.heat_map(self.counts.route_means(), (self.origins, self.destinations), "mean")
            return series.totals(self.stamps, period_totals(self), "all routes")

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.values, dtype, copy=copy)

    def __repr__(self) -> str:
        span, period = counted(len(self.counts), "period"), self.calendar.period
        if self.times is not None:
            first, last = period.labels(self.times[[0, -1]])
            span = f"{counted(len(self.times), period.noun)} from {first} to {last}"
        places = f"{counted(len(self.origins), 'origin')}, {counted(len(self.destinations), 'destination')}"
        return f"<Panel: {span}, {places}>"


def masked(panel: Panel, origins: Mask, destinations: Mask) -> Panel:
    """Return the panel with gaps on the routes of the places that these (periods, places) masks flag."""
    late = panel.travel_times
    travel_times = None if late is None else late.with_gaps(late.origin_gaps, destinations)
    return replace(panel, values=panel.counts.with_gaps(origins, destinations), travel_times=travel_times)


def since_period(panel: Panel, first: int) -> Panel:
    """Return the panel from the period at position `first` on, without its travel times."""
    times = None if panel.times is None else panel.times[first:]
    return replace(panel, values=panel.counts[first:], times=times, travel_times=None)


def followed_by_gaps(panel: Panel, times: Times) -> Panel:
    """Return the panel with these further periods, in which nothing is known."""
    if not len(times):
        return panel

    def longer(counts: Counts) -> Any:
        empty = SparseCounts.of_cells((len(times), *counts.shape[1:]), np.zeros(0, int), np.zeros(0))
        return counts.followed_by(empty.with_gaps(*(~gaps for gaps in empty.gaps())))

    late = None if panel.travel_times is None else longer(panel.travel_times)
    return replace(
        panel, values=longer(panel.counts), times=np.append(panel.stamps, times), travel_times=late
    )


def without_periods(panel: Panel, chosen: Mask) -> Panel:
    """Return the panel with the chosen periods as gaps."""
    return masked(panel, chosen[:, None], chosen[:, None]) if chosen.any() else panel


def period_totals(panel: Panel) -> Array:
    """Return the sum of each period's known counts, or NaN if it has none."""
    return np.where(panel.is_gap, np.nan, panel.counts.total((1, 2)))


def default_last(length: int) -> int:
    """Return the default number of test periods: a third of the series, up to the paper's 250."""
    return max(1, min(250, length // 3))


def _library() -> Any:
    """Import the pipeline on first use. It depends on this module, and it loads DuckDB."""
    return import_module("dmfm.pipeline.library")


def _as_cube(values: ArrayLike) -> Array:
    cube = as_array(values)
    if cube.ndim != 3 or cube.dtype.kind not in "biuf" or cube.size == 0:
        expected = "numbers of shape (time, origin, destination)"
        raise InputError(f"got {cube.dtype} values of shape {cube.shape}; expected {expected}")
    if np.isinf(cube).any():
        raise InputError("got infinite values; expected numbers, or NaN where they are missing")
    return np.ascontiguousarray(cube, dtype=float)


def as_labels(axis: str, given: ArrayLike | None, size: int) -> list[str]:
    """Return the given ids of an axis of this size as distinct texts. With none, number its places."""
    ids = np.arange(size) if given is None else np.asarray(given)
    labels = [str(label) for label in ids.astype(str).ravel()]
    if ids.dtype.kind == "f":
        labels = [label.removesuffix(".0") for label in labels]
    if len(labels) != size or len(set(labels)) != size:
        raise InputError(f"got {len(set(labels))} distinct {axis} for an axis of length {size}")
    return labels
