"""JSON and JSON Lines, as rows of text. A nested key is named like start.station."""

import json
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from pathlib import Path
from typing import Any

from dmfm.errors import InputError

KEYS_WITHIN = 10_000  # records, since a key whose value is null is often left out
_parse = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str).decode  # ids stay as written


def header_and_rows(path: Path, name: str) -> tuple[list[str], Iterator[list[str]]]:
    records = (dict(_flattened(record)) for record in _records(path, name))
    first = list(islice(records, KEYS_WITHIN))
    header = list(dict.fromkeys(chain.from_iterable(first)))
    return header, ([record.get(key, "") for key in header] for record in chain(first, records))


def _records(path: Path, name: str) -> Iterator[Any]:
    """Yield the records. JSON Lines are read a line at a time; a single document must fit in memory."""
    try:
        with path.open(encoding="utf-8-sig") as text:
            lines = filter(str.strip, text)
            first, second = next(lines), next(lines, "")
            if first.strip().endswith("}") and second.startswith("{"):
                yield from map(_parse, chain([first, second], lines))
            else:
                yield from _longest_list(_parse(first + second + text.read()))
    except ValueError as error:
        raise InputError(f"{name} is damaged or cut short JSON ({error}); get a fresh copy") from error


def _longest_list(document: Any) -> list[Any]:
    """Return the longest list of records nested in the document. A document with none is itself a record."""
    fallback = document if isinstance(document, list) else [document]
    return max(_lists_of_records(document), key=len, default=fallback)


def _lists_of_records(node: Any) -> Iterator[list[Any]]:
    if isinstance(node, list) and node and isinstance(node[0], dict):
        yield node
    elif isinstance(node, dict):
        for child in node.values():
            yield from _lists_of_records(child)


def _flattened(node: Any, path: str = "") -> Iterable[tuple[str, str]]:
    if isinstance(node, dict | list):
        for key, child in node.items() if isinstance(node, dict) else enumerate(node, start=1):
            yield from _flattened(child, f"{path}.{key}" if path else str(key))
    else:
        yield path, "" if node is None else str(node)
