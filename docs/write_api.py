"""Print the API reference from the docstrings. `make api` saves it as docs/api.md."""

import inspect
import re
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import dmfm

HEAD = """# API reference

`make api` writes this page from the docstrings. The examples assume `import dmfm` and `import numpy as np`.
"""
SECTION = re.compile(r"^(\w+)\n-{3,}\n", re.MULTILINE)
LISTS = ("Parameters", "Attributes")


def signature(thing: Any) -> str:
    """Without annotations, `self` or private arguments."""
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for name, parameter in inspect.signature(thing).parameters.items()
        if name != "self" and not name.startswith("_")
    ]
    return str(inspect.Signature(parameters))


def section(title: str, text: str) -> str:
    if title in LISTS:
        entries = re.sub(r"\n +", " ", text)
        return f"**{title}**\n\n" + re.sub(r"^(.+?) : ", r"- `\1`: ", entries, flags=re.MULTILINE)
    if title == "References":
        return text
    return f"```{'pycon' if title == 'Examples' else 'text'}\n{text}\n```"


def docstring(thing: Any) -> Iterator[str]:
    summary, *parts = SECTION.split(inspect.getdoc(thing) or "")
    yield summary.strip()
    yield from (section(title, text.strip()) for title, text in zip(parts[::2], parts[1::2]))


def members(kind: type) -> Iterator[str]:
    """The public methods and properties that dmfm itself documents."""
    for name, member in inspect.getmembers_static(kind):
        is_property = isinstance(member, property | cached_property)
        is_own = any(name in vars(base) for base in kind.__mro__ if base.__module__.startswith("dmfm"))
        is_shown = is_own and not name.startswith("_") and (is_property or inspect.isroutine(member))
        if is_shown and (text := inspect.getdoc(getattr(kind, name))):
            call = "" if is_property else signature(getattr(kind, name))
            if SECTION.search(text):
                yield (
                    "\n\n".join([f"\n### `{kind.__name__}.{name}{call}`", *docstring(getattr(kind, name))])
                    + "\n"
                )
            else:
                yield f"- `{name}{call}`: {' '.join(text.split())}"


def entry(name: str) -> str:
    thing = getattr(dmfm, name)
    is_called = inspect.isfunction(thing) or name in ("DMFM", "DMFMX", "MAR")
    parts = [f"## {name}", f"`{name}{signature(thing)}`" if is_called else "", *docstring(thing)]
    if inspect.isclass(thing):
        parts.append("\n".join(sorted(members(thing), key=lambda text: text.startswith("\n"))).strip())
    return "\n\n".join(filter(None, parts))


if __name__ == "__main__":
    names = sorted(dmfm.__all__, key=str.lower)
    index = ", ".join(f"[{name}](#{name.lower()}{'-1' if name == 'backtest' else ''})" for name in names)
    print("\n\n".join([HEAD + "\n" + index, *map(entry, names)]))
