"""Saving and loading a panel as an .npz: the store's series.npz, or a user's own array."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from dmfm.checks.finding import upgraded
from dmfm.errors import InputError
from dmfm.panel import Panel
from dmfm.provenance import Provenance
from dmfm.runtime.files import as_record, load_arrays, save_arrays
from dmfm.time.calendar import Calendar

FORMAT_VERSION = 2  # format 1 had fewer fields in its calendar


def save_panel(panel: Panel, path: Path, key: str) -> None:
    assert panel.times is not None
    arrays = {
        "values": panel.values,
        "times": panel.times.astype("M8[s]" if panel.calendar.period.is_intraday else "M8[D]"),
        "origins": np.array(panel.origins, str),
        "destinations": np.array(panel.destinations, str),
    }
    header = {"key": key, "calendar": panel.calendar.as_record(), "provenance": panel.provenance.as_record()}
    save_arrays(path, FORMAT_VERSION, header, arrays)


def load_panel(path: Path) -> Panel:
    """Read a stored panel, or any .npz that holds `values`."""
    header, arrays = load_arrays(path, FORMAT_VERSION)
    if "calendar" not in header:
        return panel_from_arrays(arrays, str(path))
    times = arrays.pop("times").astype("M8[s]")
    stored = header["provenance"]
    stored.setdefault("findings", upgraded(stored.get("faults", []), stored.get("warnings", [])))
    panel, calendar = panel_from_arrays(arrays, str(path)), Calendar.from_record(header["calendar"])
    return replace(panel, times=times, calendar=calendar, provenance=as_record(Provenance, stored))


def panel_from_arrays(arrays: Mapping[str, np.ndarray], name: str) -> Panel:
    if "values" not in arrays:
        raise InputError(f"{name} holds {', '.join(arrays) or 'nothing'}; expected an array named values")
    labels = {key: arrays.get(key) for key in ("times", "origins", "destinations")}
    try:
        return Panel.from_array(arrays["values"], **labels)
    except InputError as error:
        raise InputError(f"{name}: {error}") from error
