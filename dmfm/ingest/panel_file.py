"""A panel in an .npz: the store's series.npz, or a user's own array."""

from collections.abc import Mapping
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np

from dmfm.errors import InputError
from dmfm.panel import Panel
from dmfm.provenance import Provenance
from dmfm.runtime.files import as_record, load_arrays, load_header, save_arrays
from dmfm.time.calendar import Calendar

FORMAT_VERSION = 2  # its calendar has more to say than in format 1


def save_panel(panel: Panel, path: Path, key: str) -> None:
    assert panel.times is not None
    arrays = {
        "values": panel.values,
        "times": panel.times.astype("M8[s]" if panel.calendar.period.is_intraday else "M8[D]"),
        "origins": np.array(panel.origins, str),
        "destinations": np.array(panel.destinations, str),
    }
    header = {"key": key, "calendar": panel.calendar.as_record(), "provenance": asdict(panel.provenance)}
    save_arrays(path, FORMAT_VERSION, header, arrays)


def load_panel(path: Path) -> Panel:
    """Read a stored panel, or any .npz that holds `values`."""
    header, arrays = load_arrays(path, FORMAT_VERSION)
    if "calendar" not in header:
        return panel_from_arrays(arrays, str(path))
    times = arrays.pop("times").astype("M8[s]")
    calendar, provenance = (
        Calendar.from_record(header["calendar"]),
        as_record(Provenance, header["provenance"]),
    )
    return replace(
        panel_from_arrays(arrays, str(path)), times=times, calendar=calendar, provenance=provenance
    )


def load_provenance(path: Path) -> Provenance:
    """Without reading the values."""
    return as_record(Provenance, load_header(path, FORMAT_VERSION).get("provenance", {}))


def panel_from_arrays(arrays: Mapping[str, np.ndarray], name: str) -> Panel:
    if "values" not in arrays:
        raise InputError(f"{name} holds {', '.join(arrays) or 'nothing'}; expected an array named values")
    labels = {key: arrays.get(key) for key in ("times", "origins", "destinations")}
    try:
        return Panel.from_array(arrays["values"], **labels)
    except InputError as error:
        raise InputError(f"{name}: {error}") from error
