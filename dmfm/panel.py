"""The labelled series that the steps pass around."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dmfm.calendar import Calendar
from dmfm.errors import InputError
from dmfm.grids import as_times, infer_calendar
from dmfm.periods import Times
from dmfm.provenance import Provenance


@dataclass(frozen=True, eq=False)
class Panel:
    """Traffic by period, origin and destination.

    Attributes
    ----------
    values : (T, origins, destinations) floats, with NaN in the gaps
    times : (T,) datetime64[s], the wall-clock start of each period; None if the periods are only numbered
    origins, destinations : the places' ids, as text
    """

    values: NDArray[np.float64]
    times: Times | None
    origins: list[str]
    destinations: list[str]
    calendar: Calendar = field(default_factory=Calendar)
    provenance: Provenance = field(default_factory=Provenance)

    @property
    def stamps(self) -> np.ndarray:
        """The times, or the periods' numbers if there are none."""
        return np.arange(len(self.values)) if self.times is None else self.times

    @property
    def pool(self) -> str | None:
        """The place that stands for all those left out, if there is one."""
        return self.provenance.trips.pool if self.provenance.trips else None

    @property
    def is_gap(self) -> NDArray[np.bool_]:
        """For each period, whether all of it is missing."""
        return np.asarray(np.isnan(self.values).all(axis=(1, 2)))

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
        stamps = None if times is None else as_times(times, len(cube))
        return cls(
            values=cube,
            times=stamps,
            origins=_as_labels("origins", origins, cube.shape[1]),
            destinations=_as_labels("destinations", destinations, cube.shape[2]),
            calendar=Calendar() if stamps is None else infer_calendar(stamps),
        )


def default_last(length: int) -> int:
    """How many periods are tested unless the user says: a third, up to the paper's 250."""
    return max(1, min(250, length // 3))


def _as_cube(values: ArrayLike) -> NDArray[np.float64]:
    cube = np.asarray(values)
    if cube.ndim != 3 or cube.dtype.kind not in "biuf" or cube.size == 0:
        raise InputError(
            f"got {cube.dtype} values of shape {cube.shape}; expected numbers of shape (time, origin, "
            "destination)"
        )
    if np.isinf(cube).any():
        raise InputError("got infinite values; expected numbers, or NaN where they are missing")
    return np.ascontiguousarray(cube, dtype=float)


def _as_labels(axis: str, given: ArrayLike | None, size: int) -> list[str]:
    ids = np.arange(size) if given is None else np.asarray(given)
    labels = [str(label) for label in ids.astype(str).ravel()]
    if ids.dtype.kind == "f":
        labels = [label.removesuffix(".0") for label in labels]
    if len(labels) != size or len(set(labels)) != size:
        raise InputError(f"got {len(set(labels))} distinct {axis} for an axis of length {size}")
    return labels
