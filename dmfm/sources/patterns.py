"""Patterns such as trips/**/*.csv, for names that are not on a disk to be searched."""

import re

WILDCARD = re.compile(r"(\*\*/|\*\*|\*|\?|\[[^]/]+\])")
MEANINGS = {"**/": "(?:.*/)?", "**": ".*", "*": "[^/]*", "?": "[^/]"}


def matches(name: str, pattern: str) -> bool:
    parts = WILDCARD.split(pattern)
    parts[::2] = map(re.escape, parts[::2])
    parts[1::2] = (MEANINGS.get(wildcard) or wildcard.replace("[!", "[^") for wildcard in parts[1::2])
    return name == pattern or bool(re.fullmatch("".join(parts), name))
