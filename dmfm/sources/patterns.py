"""A study's file patterns, such as trips/**/*.csv, and matching them against remote file names."""

import re
from pathlib import Path
from typing import NamedTuple

from dmfm.sources.addresses import is_url
from dmfm.study.keys import Study

WILDCARD = re.compile(r"(\*\*/|\*\*|\*|\?|\[[^]/]+\])")
# Auxiliary files that Excel keeps beside an open workbook, and Spark and Hive beside their data.
CLUTTER = re.compile(
    r"(^|/)(~\$|_SUCCESS$|_(common_)?metadata$|_(committed|started)_|_temporary/|_spark_metadata/)"
    r"|(\.crc|_\$folder\$)$"
)
VISIBLE = r"(?!(?<![^/])\.)"  # as on a disk, a wildcard does not match the dot that hides a name
WILDCARD_REGEXES = {
    "**/": f"(?:{VISIBLE}[^/]*/)*",
    "**": f"(?:{VISIBLE}.)*",
    "*": f"{VISIBLE}[^/]*",
    "?": f"{VISIBLE}[^/]",
}


class FilePattern(NamedTuple):
    root: str  # a folder, or the start of an address
    names: str  # the glob pattern, relative to the root

    @property
    def place(self) -> str:
        return self.root + self.names if is_url(self.root) else str(Path(self.root, self.names))


def patterns_of(study: Study, base: str | None) -> list[FilePattern]:
    """Return the study's file patterns. With `base`, each one's last component is looked for there."""
    if base:
        root = f"{base.rstrip('/')}/"
        return [FilePattern(root, written.rpartition("/")[2]) for written in study.source.files]
    return [_parse_pattern(written, study) for written in study.source.files]


def _parse_pattern(written: str, study: Study) -> FilePattern:
    if is_url(written):
        scheme, _, names = written.partition("://")
        return FilePattern(f"{scheme}://", names)
    path = Path(written).expanduser()
    return FilePattern(str(study.path(".")), str(path / "**/*" if study.path(written).is_dir() else path))


def is_clutter(location: str) -> bool:
    return bool(CLUTTER.search(location.replace("\\", "/")))


def matches(name: str, pattern: str) -> bool:
    """Say whether a file's name matches a pattern with wildcards, or lies in the folder that it names."""
    parts = WILDCARD.split(pattern)
    parts[::2] = (re.escape(text).replace("/", "/+") for text in parts[::2])
    parts[1::2] = (WILDCARD_REGEXES.get(wildcard) or wildcard.replace("[!", "[^") for wildcard in parts[1::2])
    is_in_folder = len(parts) == 1 and name.startswith(f"{pattern.rstrip('/')}/")
    return name == pattern or is_in_folder or bool(re.fullmatch("".join(parts), name))
