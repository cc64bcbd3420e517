"""Saving and loading a panel as an .npz: the store's series, or a user's own array."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from dmfm.arrays import Array
from dmfm.checks.finding import upgraded
from dmfm.errors import InputError
from dmfm.ingest.assemble import refusals
from dmfm.provenance import Provenance
from dmfm.runtime.files import as_record, load_arrays, save_arrays
from dmfm.series.building import held
from dmfm.series.counts import Counts, as_counts
from dmfm.series.panel import Panel
from dmfm.series.sparse import SparseCounts
from dmfm.time.calendar import Calendar

FORMAT_VERSION = 2  # format 1 had fewer fields in its calendar
WHOLE, ENTRIES = "series.npz", "sparse.npz"  # with an array of all the cells, or without the zeros


def save_panel(panel: Panel, folder: Path, key: str) -> None:
    """Save the panel as an .npz in `folder`, dense or sparse, tagged with `key`, the hash of its inputs."""
    assert panel.times is not None
    is_whole = panel.counts.size <= refusals.MOST_CELLS or not panel.counts.is_sparse
    name, other, values = (
        (WHOLE, ENTRIES, panel.counts.dense()) if is_whole else (ENTRIES, WHOLE, panel.counts)
    )
    arrays = {
        **_as_arrays("values", values),
        **_as_arrays("travel_times", panel.travel_times),
        "times": panel.times.astype("M8[s]" if panel.calendar.period.is_intraday else "M8[D]"),
        "origins": np.array(panel.origins, str),
        "destinations": np.array(panel.destinations, str),
    }
    header = {"key": key, "calendar": panel.calendar.as_record(), "provenance": panel.provenance.as_record()}
    save_arrays(folder / name, FORMAT_VERSION, header | {"sparse": panel.counts.is_sparse}, arrays)
    (folder / other).unlink(missing_ok=True)


def panel_path(folder: Path) -> Path:
    """Return the path of the panel saved in `folder`: sparse.npz if it exists, or else series.npz."""
    return folder / (ENTRIES if (folder / ENTRIES).exists() else WHOLE)


def _as_arrays(name: str, values: Array | Counts | None) -> dict[str, np.ndarray]:
    if isinstance(values, SparseCounts):
        return {f"{name}_{field}": array for field, array in vars(values).items()}
    return {} if values is None else {name: as_counts(values).dense()}


def _counts_in(arrays: Mapping[str, np.ndarray], name: str) -> Any:
    """Return the dense or sparse counts stored under `name` among an .npz file's arrays, or None."""
    own = {key.removeprefix(f"{name}_"): array for key, array in arrays.items() if key.startswith(f"{name}_")}
    return SparseCounts(**own) if own else arrays.get(name)


def load_panel(path: Path) -> Panel:
    """Read a panel from an .npz that `save_panel` wrote, or that has `values` (time, origin, destination)."""
    header, arrays = load_arrays(path, FORMAT_VERSION)
    if "calendar" not in header:
        return panel_from_arrays(arrays, str(path))
    values, stored = _counts_in(arrays, "values"), header["provenance"]
    stored.setdefault("findings", upgraded(stored.get("faults", []), stored.get("warnings", [])))
    return Panel(
        values=held(as_counts(values), header.get("sparse", False), values.size),
        times=arrays["times"].astype("M8[s]"),
        origins=arrays["origins"].tolist(),
        destinations=arrays["destinations"].tolist(),
        calendar=Calendar.from_record(header["calendar"]),
        provenance=as_record(Provenance, stored),
        travel_times=_counts_in(arrays, "travel_times"),
    )


def panel_from_arrays(arrays: Mapping[str, np.ndarray], name: str) -> Panel:
    if "values" not in arrays:
        raise InputError(f"{name} holds {', '.join(arrays) or 'nothing'}; expected an array named values")
    labels = {key: arrays.get(key) for key in ("times", "origins", "destinations")}
    try:
        return Panel.from_array(arrays["values"], **labels)
    except InputError as error:
        raise InputError(f"{name}: {error}") from error
