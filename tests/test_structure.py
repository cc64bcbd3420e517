"""Rules on the source's imports that `make lint` cannot state. Lazy and typing-only imports count too."""

import ast
import tomllib
from collections import Counter
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def module_name(path):
    parts = path.relative_to(ROOT).with_suffix("").parts
    return ".".join(parts if parts[0] == "dmfm" else ("dmfm", *parts)).removesuffix(".__init__")


PATHS = [path for folder in ("dmfm", "flows", "sql") for path in (ROOT / folder).rglob("*.py")]
SOURCES = {module_name(path): path.read_text("utf-8") for path in PATHS}


def imported_names(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def sort_by_imports(sources):
    graph = {
        module: {name if name in sources else name.rpartition(".")[0] for name in imported_names(source)}
        for module, source in sources.items()
    }
    return list(TopologicalSorter(graph).static_order())


def test_no_files_import_each_other_in_a_circle():
    order = sort_by_imports(SOURCES)
    assert order.index("dmfm.time.periods") < order.index("dmfm.cli")
    with pytest.raises(CycleError):
        sort_by_imports(
            SOURCES | {"dmfm.time.periods": "def late():\n    from dmfm.series.panel import Panel"}
        )


def test_no_private_name_is_imported():
    """Ruff's SLF001 forbids reaching for a private attribute."""
    names = {name for source in SOURCES.values() for name in imported_names(source)}
    assert {name for name in names if "._" in name} == {"dmfm.__version__"}


def test_the_wheel_lists_every_package():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    assert set(listed) == {module_name(path) for path in PATHS if path.stem == "__init__"}


def test_no_class_name_is_defined_twice():
    nodes = (node for source in SOURCES.values() for node in ast.walk(ast.parse(source)))
    names = Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert len(names) > 100 and [name for name, count in names.items() if count > 1] == []
