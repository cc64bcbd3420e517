"""The version of the code that made a stored result, so that an edit to that code makes the result stale."""

import re
from functools import cache
from pathlib import Path

import dmfm
from dmfm.runtime.files import checksum, fingerprint

RESOURCES = (".sql", ".html", ".css", ".js")
# Patterns are used, since parsing a hundred files would add a tenth of a second to every command.
IMPORT = re.compile(r"^ *from (dmfm[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
FOR_TYPES_ONLY = re.compile(r"^if TYPE_CHECKING:.*\n(?: .*\n|\n)*", re.MULTILINE)


@cache
def code_version(*modules: str) -> str:
    """Return a fingerprint of these modules, of all that they import from dmfm, and of their resources.

    Parameters
    ----------
    modules : names within dmfm, such as "evaluation.backtest"
    """
    reached, waiting = set[Path](), _sources([f"dmfm.{name}" for name in modules])
    while waiting:
        reached |= waiting
        waiting = {imported for path in waiting for imported in _imported_by(path)} - reached
    folders = {path.parent for path in reached}
    reached |= {path for folder in folders for path in folder.iterdir() if path.suffix in RESOURCES}
    return fingerprint(sorted(map(_checksum, reached)))


_checksum = cache(checksum)


@cache
def _imported_by(path: Path) -> set[Path]:
    found = set()
    for module, names in IMPORT.findall(FOR_TYPES_ONLY.sub("", path.read_text("utf-8"))):
        found |= _sources([module, *(f"{module}.{name}" for name in re.findall(r"\w+", names))])
    return found


def _sources(modules: list[str]) -> set[Path]:
    """Return the files of those names that are modules or packages."""
    return {_modules()[name] for name in modules if name in _modules()}


@cache
def _modules() -> dict[str, Path]:
    """Return the file of each module. In a checkout, the package dmfm.sql lies beside the others."""
    package, sql = Path(dmfm.__path__[0]), Path(dmfm.__path__[-1], "sql", "__init__.py")
    paths = {".".join(path.relative_to(package.parent).parts): path for path in package.rglob("*.py")}
    modules = {name.removesuffix(".py").removesuffix(".__init__"): path for name, path in paths.items()}
    return modules | {"dmfm.sql": sql}
