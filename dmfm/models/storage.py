"""Save and load fitted models: arrays in an .npz, with a JSON tree that says how they fit together."""

from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dmfm.calendar import Calendar
from dmfm.errors import InputError
from dmfm.files import load_arrays, save_arrays

FORMAT_VERSION = 1


class Saveable:
    def save(self, path: str | Path) -> None:
        """Write the fit, its data included, to exactly this path; `dmfm.load` reads it back."""
        arrays: dict[str, np.ndarray] = {}
        tree = _encode(self, arrays)
        save_arrays(Path(path), FORMAT_VERSION, {"fit": tree}, arrays)


def load(path: str | Path) -> Any:
    """Read a fit written by its `save` method. No code in the file is ever run."""
    header, arrays = load_arrays(Path(path), FORMAT_VERSION)
    try:
        return _decode(header["fit"], arrays, _classes())
    except (KeyError, TypeError) as error:
        raise InputError(f"{path} does not hold a fitted dmfm model") from error


def _classes() -> dict[str, type]:
    """All that a file may name. These names and their fields are the format."""
    from dmfm.estimation.kalman import StateSpace
    from dmfm.estimation.multilinear import Term
    from dmfm.models import calibrated, history, seasonal_naive
    from dmfm.models.dmfmx import model as dmfmx
    from dmfm.models.linear import dynamics, fit, specs

    known = (
        specs.DMFM,
        specs.MAR,
        specs.VectorFactors,
        fit.LinearFit,
        dynamics.Dynamics,
        Term,
        StateSpace,
    )
    in_trips = (
        calibrated.CountFit,
        history.History,
        seasonal_naive.SeasonalNaive,
        dmfmx.DMFMX,
        dmfmx.Parameters,
    )
    return {cls.__name__: cls for cls in (*known, *in_trips)}


def _encode(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    if isinstance(value, np.ndarray):
        arrays[name := f"array_{len(arrays)}"] = value
        return {"array": name}
    if isinstance(value, Calendar):
        return {"class": "Calendar", "fields": value.as_record()}
    if is_dataclass(value) or hasattr(value, "_fields"):
        names = [field.name for field in fields(value)] if is_dataclass(value) else value._fields
        return {
            "class": type(value).__name__,
            "fields": {n: _encode(getattr(value, n), arrays) for n in names},
        }
    if isinstance(value, tuple | list):
        return [_encode(item, arrays) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _decode(node: Any, arrays: dict[str, np.ndarray], classes: dict[str, type]) -> Any:
    if isinstance(node, list):
        return tuple(_decode(item, arrays, classes) for item in node)
    if not isinstance(node, dict):
        return node
    if "array" in node:
        return arrays[node["array"]]
    if node["class"] == "Calendar":
        return Calendar.from_record(node["fields"])
    return classes[node["class"]](**{k: _decode(v, arrays, classes) for k, v in node["fields"].items()})
