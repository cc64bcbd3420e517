"""JSON and JSON Lines, as rows of text. A nested key is named like start.station."""

import json
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from pathlib import Path
from typing import Any

from dmfm.checks.finding import Finding
from dmfm.errors import InputError, some
from dmfm.ingest.formats.columns import Wanted, matches

KEYS_WITHIN = 10_000  # records, since a key whose value is null is often left out
# How ArcGIS, OData, CKAN, Opendatasoft and OGC services say that a reply is one page of several.
HAS_MORE = ("exceededTransferLimit", "@odata.nextLink", "has_more")
ALL_RECORDS = ("total", "total_count", "nhits", "numberMatched")
PAGED = "is only the first page of its table ({}); use the portal's export, or ask for one period a file"
_parse = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str).decode  # ids stay as written


def header_and_rows(
    path: Path, name: str, wanted: Wanted, notes: list[Finding]
) -> tuple[list[str], Iterator[list[str]]]:
    """Read a JSON file as column names and rows of text. Warnings about it are appended to `notes`."""
    records = (dict(_flattened(record)) for record in _records(path, name, wanted, notes))
    first = list(islice(records, KEYS_WITHIN))
    header = list(dict.fromkeys(chain.from_iterable(first)))
    return header, ([record.get(key, "") for key in header] for record in chain(first, records))


def _records(path: Path, name: str, wanted: Wanted, notes: list[Finding]) -> Iterator[Any]:
    """Yield the records. JSON Lines are read a line at a time; a single document must fit in memory."""
    try:
        with path.open(encoding="utf-8-sig") as text:
            lines = filter(str.strip, text)
            first, second = next(lines), next(lines, "")
            if first.strip().endswith("}") and second.startswith("{"):
                yield from map(_parse, chain([first, second], lines))
                return
            document = _parse(first + second + text.read())
    except ValueError as error:
        raise InputError(f"{name} is damaged or cut short JSON ({error}); get a fresh copy") from error
    lists = _lists_to_read(document, wanted)
    if len(lists) > 1:
        notes.append(
            Finding(f"{name} has the lists {some(list(lists))}; all are counted", code="joined_lists")
        )
    notes += _signs_of_paging(document, name, sum(map(len, lists.values())))
    yield from chain.from_iterable(lists.values())


def _lists_to_read(document: Any, wanted: Wanted) -> dict[str, list[Any]]:
    """Return a JSON document's lists of records that best match the wanted columns, by their key path."""
    lists = dict(_lists_of_records(document))
    headers = {
        key: [column for column, _ in _flattened(records[0])] for key, records in lists.items() if records
    }
    found = {key: len(matches(header, wanted)) for key, header in headers.items()}
    if most := max(found.values(), default=0):
        return {key: lists[key] for key in found if found[key] == most}
    if not lists or (wanted and matches([column for column, _ in _flattened(document)], wanted)):
        return {"": [document]}  # a single record
    if wanted and not all(lists.values()):
        return {}
    return dict([max(lists.items(), key=lambda item: len(item[1]))])


def _lists_of_records(node: Any, path: str = "") -> Iterator[tuple[str, list[Any]]]:
    if isinstance(node, list) and all(isinstance(record, dict) for record in node[:1]):
        yield path, node
    elif isinstance(node, dict) and (records := _from_pandas(node) or _from_lists(node)):
        yield path, records
    elif isinstance(node, dict):
        for key, child in node.items():
            yield from _lists_of_records(child, f"{path}.{key}" if path else key)


def _from_pandas(node: dict[str, Any]) -> list[Any]:
    """Return the records of a JSON object in pandas' "split", "index" or "columns" layout, or else []."""
    if isinstance(node.get("columns"), list) and node.keys() - {"index"} == {"columns", "data"}:
        return [dict(zip(map(str, node["columns"]), row)) for row in node["data"] if isinstance(row, list)]
    children = list(node.values())
    if not children or not all(isinstance(child, dict) and child for child in children):
        return []
    if all(map(str.isdigit, node)):
        return children
    rows = children[0].keys()
    if all(map(str.isdigit, rows)) and all(child.keys() == rows for child in children):
        return [{column: cells[row] for column, cells in node.items()} for row in rows]
    return []


def _from_lists(node: dict[str, Any]) -> list[Any]:
    """Return the records of an object that has an equally long list of values for each column, or else []."""
    lengths = {len(child) if isinstance(child, list) else None for child in node.values()}
    if (
        len(node) < 2
        or len(lengths) > 1
        or None in lengths
        or any(isinstance(each[0], dict | list) for each in node.values() if each)
    ):
        return []
    return [dict(zip(node, row)) for row in zip(*node.values())]


def _signs_of_paging(node: Any, name: str, records: int) -> Iterator[Finding]:
    for key, value in node.items() if isinstance(node, dict) else ():
        if key in HAS_MORE and value:
            yield Finding(f"{name} {PAGED.format(f'it has {key}')}", "hold", code="first_page")
        elif key in ALL_RECORDS and str(value).isdigit() and int(value) > records:
            cause = f"it has {records:,} records, and {key} is {value}"
            yield Finding(f"{name} {PAGED.format(cause)}", code="first_page")
        else:
            yield from _signs_of_paging(value, name, records)


def _flattened(node: Any, path: str = "") -> Iterable[tuple[str, str]]:
    if isinstance(node, dict | list):
        for key, child in node.items() if isinstance(node, dict) else enumerate(node, start=1):
            yield from _flattened(child, f"{path}.{key}" if path else str(key))
    else:
        yield path, "" if node is None else str(node)
