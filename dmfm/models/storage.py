"""The saved form of a fit: its model's name and settings, and named parts. No code in a file is ever run.

In the .npz, the JSON `header` has `model`, `settings` and the `parts` that are not arrays. An array is
stored under its part's name, and a sequence of arrays under NAME.0, NAME.1 and so on.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import numpy as np

from dmfm.models.protocol import Fit
from dmfm.runtime.files import save_arrays

FORMAT_VERSION = 4

Parts = Mapping[str, Any]  # each an array, a tuple of arrays, or a JSON value


class SavedFit(NamedTuple):
    model: str
    settings: Mapping[str, Any]  # the arguments that make the model again
    parts: Parts


@dataclass(frozen=True)
class SaveableModel(ABC):
    """The base of models whose fits can be saved. Each subclass is registered by name for `dmfm.load`."""

    by_name: ClassVar[dict[str, type["SaveableModel"]]] = {}

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls.by_name[_saved_name(cls)] = cls

    @abstractmethod
    def restore(self, parts: Parts) -> Fit:
        """Rebuild the fit that was saved with these parts."""


def _saved_name(kind: type) -> str:
    """Return the class's name. A user's class is prefixed with its module, so that it cannot shadow ours."""
    return kind.__name__ if kind.__module__.startswith("dmfm.") else f"{kind.__module__}.{kind.__name__}"


def save_fit(path: str | Path, model: Any, parts: Parts) -> None:
    """Write an .npz with the model's class name and settings, and `parts`, the fit's named values."""
    save_parts(
        Path(path), FORMAT_VERSION, {"model": _saved_name(type(model)), "settings": asdict(model)}, parts
    )


def save_parts(path: Path, version: int, header: Mapping[str, Any], parts: Parts) -> None:
    """Write an .npz of named values. Those that are not arrays join the header."""
    arrays, plain = {}, {}
    for name, part in parts.items():
        if isinstance(part, np.ndarray):
            arrays[name] = part
        elif isinstance(part, tuple) and part and isinstance(part[0], np.ndarray):
            arrays |= {f"{name}.{index}": array for index, array in enumerate(part)}
        else:
            plain[name] = part
    save_arrays(path, version, {**header, "parts": plain}, arrays)


def saved_fit(header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> SavedFit:
    return SavedFit(header["model"], _with_tuples(header["settings"]), saved_parts(header, arrays))


def saved_parts(header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Parts:
    """Return the parts that `save_parts` wrote."""
    parts = _with_tuples(header["parts"])
    for key, array in arrays.items():  # in the order in which they were written
        name, is_item, _ = key.partition(".")
        parts[name] = (*parts.get(name, ()), array) if is_item else array
    return parts


def _with_tuples(values: Mapping[str, Any]) -> dict[str, Any]:
    return {name: tuple(value) if isinstance(value, list) else value for name, value in values.items()}
