"""Atomic, versioned files: a reader finds the old content or the new, never a part of either."""

import hashlib
import json
import os
import zlib
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast
from uuid import uuid4
from zipfile import BadZipFile, ZipFile

import numpy as np
import xxhash

from dmfm.errors import InputError

T = TypeVar("T")

SECURE_CHECKSUM_UP_TO = 32e6  # bytes
UNFINISHED = ".unfinished-"  # the prefix of whatever is still being written


class DamagedFile(InputError):
    """A stored file cannot be read. Callers rebuild it if they can."""


class NewerFormat(InputError):
    """A file was written by a newer dmfm, so it must be neither read nor replaced."""


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a temporary path that replaces `path` if the block succeeds."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f"{UNFINISHED}{uuid4().hex}")
    try:
        yield draft
        move_into_place(draft, path)
    except OSError as error:
        error.filename = str(path)
        raise
    finally:
        draft.unlink(missing_ok=True)


def flush(path: Path) -> None:
    with path.open("rb+") as file:
        os.fsync(file.fileno())


def move_into_place(draft: Path, path: Path) -> None:
    """Replace the file at `path` with a finished draft, once that is safely on the disk."""
    flush(draft)
    draft.replace(path)


def check_version(path: Path, found: object, supported: int) -> None:
    """Raise DamagedFile if the format version `found` is no integer, or NewerFormat if above `supported`."""
    if not isinstance(found, int):
        raise DamagedFile(f"{path} has no valid format_version")
    if found > supported:
        raise NewerFormat(
            f"{path} has format version {found}, but this dmfm reads up to {supported}; upgrade dmfm"
        )


def save_json(path: Path, version: int, content: Mapping[str, Any]) -> None:
    """Write `content` atomically as JSON, with `version` as its format_version."""
    with atomic(path) as draft:
        text = json.dumps({"format_version": version, **content}, indent=1, default=str, ensure_ascii=False)
        draft.write_text(text + "\n", encoding="utf-8")


def load_json(path: Path, version: int) -> dict[str, Any]:
    """Return the file's content, or {} if it is absent or damaged, since it can be rebuilt."""
    try:
        content = dict(json.loads(path.read_bytes()))
    except (FileNotFoundError, ValueError, TypeError):
        return {}
    check_version(path, content.pop("format_version", version), version)
    return content


def as_record(kind: type[T], content: object) -> T:
    """Rebuild a dataclass from its JSON form. Raise DamagedFile if the types do not match."""
    try:
        return _validator(cast(Hashable, kind))(content)
    except ValueError as error:
        raise DamagedFile(f"a stored {kind.__name__} is damaged") from error


@cache
def _validator(kind: Any) -> Callable[[object], Any]:
    from pydantic import TypeAdapter  # imported late, since the modelling library does not need it

    return TypeAdapter(kind).validate_python


def save_arrays(path: Path, version: int, header: Mapping[str, Any], arrays: Mapping[str, Any]) -> None:
    """Write an .npz atomically, with its format's version, a JSON header, and the named arrays."""
    text = json.dumps(header, default=np.generic.item)
    with atomic(path) as draft, draft.open("wb") as file:
        np.savez(file, allow_pickle=False, format_version=version, header=text, **arrays)


def load_arrays(path: Path, version: int) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Return the header and arrays of an .npz. A file from another program has an empty header."""
    with _archive(path, version) as (header, archive):
        return header, {name: archive[name] for name in archive if name not in ("header", "format_version")}


def load_header(path: Path, version: int) -> dict[str, Any]:
    """Return the header of an .npz, or {} if the file is absent or damaged."""
    try:
        with _archive(path, version) as (header, _):
            return header
    except DamagedFile:
        return {}


@contextmanager
def _archive(path: Path, version: int) -> Iterator[tuple[dict[str, Any], Any]]:
    try:
        with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            check_version(path, int(archive.get("format_version", version)), version)
            yield json.loads(str(archive.get("header", "{}"))), archive
    except InputError:
        raise
    except FileNotFoundError as error:
        raise DamagedFile(f"{path} does not exist") from error
    except (ValueError, TypeError, EOFError, BadZipFile, NotImplementedError, zlib.error) as error:
        raise DamagedFile(f"{path} is not a readable .npz of plain arrays: {error}") from error


def is_current(path: Path, version: int, key: str) -> bool:
    """Return whether an .npz is undamaged and was built from the inputs with the fingerprint `key`."""
    if load_header(path, version).get("key") != key:
        return False
    with ZipFile(path) as archive:
        return archive.testzip() is None


def checksum(path: Path, secure: bool = False) -> str:
    """Return a file's hash as "sha256:..." or, over 32 MB and unless `secure`, the faster "xxh128:..."."""
    with path.open("rb") as file:
        if secure or path.stat().st_size <= SECURE_CHECKSUM_UP_TO:
            return f"sha256:{hashlib.file_digest(file, 'sha256').hexdigest()}"
        return f"xxh128:{hashlib.file_digest(file, xxhash.xxh128).hexdigest()}"


def array_digest(array: np.ndarray) -> str:
    """Return the array's shape and a hash of its bytes, as a string."""
    return f"{array.shape}{xxhash.xxh128_hexdigest(array.ravel().view('u1').data)}"


def fingerprint(*parts: object) -> str:
    """Return a short hash of the arguments' JSON form, to tell whether a result's inputs have changed."""
    return hashlib.sha256(json.dumps(parts, sort_keys=True, default=str).encode()).hexdigest()[:20]
