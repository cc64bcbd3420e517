"""Print the API reference from the docstrings. `make api` saves it as docs/api.md."""

import inspect
import re
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import dmfm

HEAD = """# API reference

`make api` writes this page from the docstrings. `help(dmfm.NAME)` adds the notes, references and an example.
"""
SECTION = re.compile(r"^(\w+)\n-{3,}\n", re.MULTILINE)
INTERNAL = "not part of the public interface"
HOOKS = ("has_intervals", "learn", "refit", "restore")  # which dmfm calls, and users do not
FOR_MODEL_WRITERS = ("CountModel", "Fit", "History", "Model")
LISTS = ("Parameters", "Attributes")


def signature(thing: Any) -> str:
    """Without annotations, `self` or private arguments."""
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for name, parameter in inspect.signature(thing).parameters.items()
        if name != "self" and not name.startswith("_")
    ]
    return str(inspect.Signature(parameters))


def as_list(text: str) -> str:
    return re.sub(r"^(.+?) : ", r"- `\1`: ", re.sub(r"\n +", " ", text.strip()), flags=re.MULTILINE)


def docstring(thing: Any) -> Iterator[str]:
    """The first paragraph, and the arguments or attributes."""
    summary, *parts = SECTION.split(inspect.getdoc(thing) or "")
    yield summary.strip().partition("\n\n")[0]
    yield from (as_list(text) for title, text in zip(parts[::2], parts[1::2]) if title in LISTS)


def is_listed_elsewhere(kind: type, name: str) -> bool:
    """Say whether a public base class has the member, with the same description."""
    bases = (base for base in kind.__mro__[1:] if base.__name__ in dmfm.__all__ and hasattr(base, name))
    return any(inspect.getdoc(getattr(base, name)) == inspect.getdoc(getattr(kind, name)) for base in bases)


def members(kind: type) -> Iterator[str]:
    """The public methods and properties that dmfm itself documents."""
    for name, member in inspect.getmembers_static(kind):
        is_property = isinstance(member, property | cached_property)
        is_own = any(name in vars(base) for base in kind.__mro__ if base.__module__.startswith("dmfm"))
        is_shown = is_own and not name.startswith("_") and (is_property or inspect.isroutine(member))
        if is_shown and not is_listed_elsewhere(kind, name) and (text := inspect.getdoc(getattr(kind, name))):
            if INTERNAL in text or name in HOOKS:
                continue
            call = "" if is_property else signature(getattr(kind, name))
            if SECTION.search(text):
                yield (
                    "\n\n".join([f"\n### `{kind.__name__}.{name}{call}`", *docstring(getattr(kind, name))])
                    + "\n"
                )
            else:
                yield f"- `{name}{call}`: {' '.join(next(docstring(getattr(kind, name))).split())}"


def entry(name: str) -> str:
    thing = getattr(dmfm, name)
    if name in FOR_MODEL_WRITERS:
        guide = f"[Add a model](architecture.md#add-a-model) shows its use; `help(dmfm.{name})` has the rest."
        fit = [each for each in members(thing) if f"{name}.fit(" in each]
        return "\n\n".join([f"## {name}", f"{next(docstring(thing))} {guide}", *map(str.strip, fit)])
    is_called = inspect.isfunction(thing) or name in ("DMFM", "DMFMX", "MAR")
    parts = [f"## {name}", f"`{name}{signature(thing)}`" if is_called else "", *docstring(thing)]
    if inspect.isclass(thing):
        parts += [f"It is a `{base.__name__}`." for base in thing.__bases__ if base.__name__ in dmfm.__all__]
        parts.append("\n".join(sorted(members(thing), key=lambda text: text.startswith("\n"))).strip())
    return "\n\n".join(filter(None, parts))


if __name__ == "__main__":
    names = sorted(dmfm.__all__, key=str.lower)
    print("\n\n".join([HEAD.strip(), *map(entry, names)]))
