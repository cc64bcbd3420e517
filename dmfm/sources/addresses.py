"""Source URLs: expanding a date template, mapping a URL to a mirror, and hiding credentials."""

import re
from collections.abc import Iterator
from datetime import date
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dmfm.runtime.files import fingerprint
from dmfm.study.keys import URL_PLACEHOLDERS
from dmfm.time.periods import Span

_PARTS = re.compile(r"(\w+://)?(?(1)([^/?#]*))([^?#]*)(.*)", re.DOTALL)
_HOST = re.compile(r"(\[[^]]*\]|[^:@]*)(:\d*)?")


class Address(NamedTuple):
    """The URL of one of a study's files."""

    url: str
    name: str  # unique among the study's files
    span: Span | None  # the period that the file covers, going by its URL


def is_url(place: str) -> bool:
    """Say whether a location is a URL, and not a local path."""
    return "://" in place


def redact(place: str) -> str:
    """Return the location without its user, password and query, any of which may be a secret."""
    if not is_url(place):
        return place
    return "".join(_split(place)[:3])


def host_of(url: str) -> str:
    """Return the URL's scheme, host and port, in lower case."""
    return "".join(_split(url)[:2]).lower()


def url_path(url: str) -> str:
    """Return the part of a URL between its host and its query."""
    return _split(url)[2].lstrip("/")


def mirrored(address: Address, base: str) -> list[str]:
    """Return the locations to try for the file under `base`, a mirror or folder: by full path and by name."""
    path = url_path(address.url)
    if not is_url(base):
        return [str(Path(base, inner).absolute()) for inner in (address.name, path)]
    query = _split(base)[3]
    root = base.removesuffix(query).rstrip("/")
    return [f"{root}/{inner}{query}" for inner in (path, path.rpartition("/")[2])]


def _split(url: str) -> tuple[str, ...]:
    """Return the scheme, host, path and query. Both a password and a path may contain any character."""
    match = _PARTS.fullmatch(url)
    assert match
    scheme, authority, path, query = match.groups("")
    if "@" in authority:
        return _split(scheme + authority.rpartition("@")[2] + path + query)
    if not _HOST.fullmatch(authority) and "@" in url:
        return _split(scheme + url.partition("@")[2])
    return scheme, authority, path, query


def query_digest(url: str) -> str:
    """Return a hash of the URL's query, short enough not to reveal a token in it."""
    query = _split(url)[3] if is_url(url) else ""
    return fingerprint(query)[:8] if query else ""


def expand(template: str, start: date | None, end: date) -> Iterator[Address]:
    """Yield a URL template's address for each year, month or day from start to end; one if it has no date."""
    file_name = url_path(template).rpartition("/")[2] or "download"
    used = [key for key in URL_PLACEHOLDERS if f"{{{key}}}" in template]
    if not used:
        yield Address(template, file_name, None)
        return
    first, last = np.array([start, end], "M8[D]").astype(f"M8[{URL_PLACEHOLDERS[used[-1]].unit}]")
    names_its_period = all(f"{{{key}}}" in file_name for key in used)
    for period in np.arange(first, last + 1):
        name = _fill_placeholders(file_name, period)
        span = period.astype("M8[h]"), (period + 1).astype("M8[h]")
        url = _fill_placeholders(template, period)
        yield Address(url, name if names_its_period else f"{period}_{name}", span)


def _fill_placeholders(template: str, period: np.datetime64) -> str:
    day = period.astype("M8[D]").item()
    for key, placeholder in URL_PLACEHOLDERS.items():
        template = template.replace(f"{{{key}}}", day.strftime(placeholder.code))
    return template
