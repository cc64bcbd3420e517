"""A user's own model, named in a study as "models.py:Theta" or "package.module:Theta"."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property
from importlib.util import decode_source, find_spec
from pathlib import Path
from types import ModuleType
from typing import Any, ClassVar

from dmfm.errors import InputError, describe_error, require_choice
from dmfm.forecast.rolling import RollingFit, RollingModel
from dmfm.ids import method_name
from dmfm.models.foreign import as_rolling_model
from dmfm.models.registry import METHODS
from dmfm.runtime.files import fingerprint
from dmfm.series.history import History


@dataclass(frozen=True)
class OwnModel:
    """A `RollingModel` that carries its file's text. So an edit changes it, and it can travel to a worker.

    Attributes
    ----------
    alias : the name in that file of a model, or of a class that needs no arguments
    package : the one that the file is in, if it was named as a module
    """

    wraps_users_code: ClassVar[bool] = True

    alias: str
    path: str
    package: str
    source: str = field(repr=False)
    checksum: str

    @classmethod
    def named(cls, entry: str, folder: Path) -> "OwnModel":
        """Load the model. A file is relative to the `folder`, in which modules are looked for too."""
        place, _, alias = entry.rpartition(":")
        try:
            is_file = place.endswith(".py")
            path = folder / Path(place).expanduser() if is_file else _file_of(place, folder)
            package = "" if is_file else place if path.stem == "__init__" else place.rpartition(".")[0]
            source = decode_source(path.read_bytes())
            own = cls(alias, str(path.resolve()), package, source, fingerprint(source))
            _ = own.model
        except (Exception, SystemExit) as error:
            raise InputError(f"the method {entry} cannot be loaded: {_cause(error)}") from error
        return own

    @cached_property
    def model(self) -> RollingModel:
        module = _executed(self.path, self.package, self.source)
        require_choice("name", self.alias, (name for name in vars(module) if not name.startswith("_")))
        found = getattr(module, self.alias)
        return as_rolling_model(found() if isinstance(found, type) else found)

    @property
    def detrended(self) -> bool:
        return self.model.detrended

    @property
    def has_intervals(self) -> bool:
        return self.model.has_intervals

    def estimate(self, history: History, start: Any = None) -> RollingFit:
        return self.model.estimate(history, start)

    def training_length(self, history: History) -> int:
        own = getattr(self.model, "training_length", None)
        return own(history) if own else len(history.counts)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.alias, self.path, self.package, self.source, self.checksum)


def _file_of(module: str, folder: Path) -> Path:
    sys.path.insert(0, searched := str(folder.resolve()))
    try:
        spec = find_spec(module)
    finally:
        sys.path.remove(searched)
    if not (spec and spec.origin):
        raise InputError(f"there is no module {module}")
    return Path(spec.origin)


def _cause(error: BaseException) -> str:
    return (
        describe_error(error) if isinstance(error, Exception) else "its file exits; guard that with __name__"
    )


@cache
def _executed(path: str, package: str, source: str) -> ModuleType:
    """Run the text as a module whose name no other has."""
    module = ModuleType(f"{Path(path).stem}_{fingerprint(path, source)[:8]}")
    module.__file__, module.__package__, sys.modules[module.__name__] = path, package, module
    if (folder := str(Path(path).parent)) not in sys.path and not package:
        sys.path.append(folder)
    exec(compile(source, path, "exec"), vars(module))
    return module


def resolved(entries: Sequence[str], folder: Path) -> list[str | OwnModel]:
    """Check the names of dmfm's methods among these, and load the user's own."""
    distinct = list(dict.fromkeys(entries))
    for entry in distinct:
        name = method_name(entry)
        if entry == name:
            require_choice("method", name, METHODS)
        elif name in METHODS or [*map(method_name, distinct)].count(name) > 1:
            raise InputError(
                f"the method {entry} has the name of another; give it one of its own in its file"
            )
    return [entry if entry in METHODS else OwnModel.named(entry, folder) for entry in distinct]
