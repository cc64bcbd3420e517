"""A study's patterns, such as trips/**/*.csv, and matching them where there is no disk to search."""

import re
from pathlib import Path
from typing import NamedTuple

from dmfm.sources.addresses import is_url
from dmfm.study.keys import Study

WILDCARD = re.compile(r"(\*\*/|\*\*|\*|\?|\[[^]/]+\])")
MEANINGS = {"**/": "(?:.*/)?", "**": ".*", "*": "[^/]*", "?": "[^/]"}


class Pattern(NamedTuple):
    root: str  # a folder, or the start of an address
    names: str  # what the files' names match

    @property
    def place(self) -> str:
        return self.root + self.names if is_url(self.root) else str(Path(self.root, self.names))


def patterns_of(study: Study, base: str | None) -> list[Pattern]:
    """Under another base, only the last part of each counts."""
    if base:
        return [Pattern(f"{base.rstrip('/')}/", written.rpartition("/")[2]) for written in study.source.files]
    return [_as_written(written, study) for written in study.source.files]


def _as_written(written: str, study: Study) -> Pattern:
    if is_url(written):
        scheme, _, names = written.partition("://")
        return Pattern(f"{scheme}://", names)
    return Pattern(str(study.path(".")), str(Path(written).expanduser()))


def matches(name: str, pattern: str) -> bool:
    parts = WILDCARD.split(pattern)
    parts[::2] = map(re.escape, parts[::2])
    parts[1::2] = (MEANINGS.get(wildcard) or wildcard.replace("[!", "[^") for wildcard in parts[1::2])
    return name == pattern or bool(re.fullmatch("".join(parts), name))
