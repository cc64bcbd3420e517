"""The transport for S3-compatible stores. It finds credentials, region and endpoint as AWS's tools do."""

import os
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import TypeVar

from pyarrow import fs

from dmfm.errors import HostError, InputError
from dmfm.runtime.progress import Advance
from dmfm.sources.addresses import redact
from dmfm.sources.partial import PartialDownload
from dmfm.sources.patterns import WILDCARD, is_clutter, matches
from dmfm.sources.retries import Retries, TransientError
from dmfm.sources.transport import Fetched, Version

SCHEME = "s3://"
CHUNK = 2**23
REFUSALS = (
    "ACCESS_DENIED",
    "INVALID_ACCESS_KEY_ID",
    "SIGNATURE_DOES_NOT_MATCH",
    "EXPIRED_TOKEN",
    "INVALID_TOKEN",
)

T = TypeVar("T")


@dataclass(frozen=True)
class S3:
    retries: Retries
    timeout: float

    def list(self, pattern: str) -> list[str]:
        if not WILDCARD.search(path := _path(pattern)):
            return [pattern] if self.version(pattern) else []
        folder = WILDCARD.split(path)[0].rpartition("/")[0]
        is_deep = "**" in path or path.count("/") > folder.count("/") + 1
        selector = fs.FileSelector(folder, allow_not_found=True, recursive=is_deep)
        request = partial(_translating_errors, lambda: self._system.get_file_info(selector), pattern)
        files = [entry.path for entry in self.retries.ask(request, pattern) if entry.is_file]
        return sorted(SCHEME + file for file in files if matches(file, path) and not is_clutter(file))

    def version(self, location: str) -> Version | None:
        request = partial(_translating_errors, partial(self._head, location), location)
        return self.retries.ask(request, location)

    def fetch(self, location: str, target: Path, advance: Advance) -> Fetched:
        part = PartialDownload(target, advance)
        attempt = partial(_translating_errors, partial(self._download, location, part), location)
        version = self.retries.transfer(attempt, location, part.size)
        part.finish()
        return Fetched(target, version)

    def _head(self, location: str) -> Version | None:
        try:
            with self._system.open_input_file(_path(location)) as file:
                return Version(file.size(), file.metadata().get("ETag", b"").decode() or None)
        except FileNotFoundError:
            return None

    def _download(self, location: str, part: PartialDownload) -> Version:
        if not (version := self._head(location)):
            raise HostError(f"{redact(location)} was withdrawn while it was being fetched")
        if part.version() != version:
            part.begin(version)
        with self._system.open_input_file(_path(location)) as file:
            file.seek(part.size())
            part.append(iter(partial(file.read, CHUNK), b""))
        if self._head(location) != version:
            part.discard()
            raise TransientError("it was replaced during the download")
        return version

    @property
    def _system(self) -> fs.S3FileSystem:
        environment = frozenset(item for item in os.environ.items() if item[0].startswith("AWS_"))
        return _file_system(self.timeout, environment)


@cache
def _file_system(timeout: float, environment: frozenset[tuple[str, str]]) -> fs.S3FileSystem:
    settings = dict(environment)
    return fs.S3FileSystem(
        anonymous=settings.get("AWS_NO_SIGN_REQUEST", "").lower() in ("1", "true", "yes"),
        region=settings.get("AWS_REGION") or settings.get("AWS_DEFAULT_REGION"),
        endpoint_override=settings.get("AWS_ENDPOINT_URL_S3") or settings.get("AWS_ENDPOINT_URL"),
        request_timeout=timeout,
        retry_strategy=fs.AwsStandardS3RetryStrategy(max_attempts=1),
    )


def _path(location: str) -> str:
    path = location.removeprefix(SCHEME)
    bucket, _, key = path.partition("/")
    if not re.fullmatch(r"[\w.-]+", bucket) or not key:
        raise InputError(
            f"expected s3://BUCKET/KEY, not {redact(location)}; credentials go in AWS's environment variables"
        )
    return path


def _translating_errors(action: Callable[[], T], location: str) -> T:
    try:
        return action()
    except OSError as error:
        if not (found := re.search(r"AWS Error (\w+)( \(HTTP status (\d+))?", str(error))):
            raise
        code, status = found[1], found[3]
        if code in REFUSALS or status in ("301", "400", "401", "403"):
            remedy = "check AWS's credentials, and that AWS_REGION is the bucket's"
            raise HostError(f"S3 refused {redact(location)} ({code}); {remedy}") from None
        raise TransientError(f"S3 answered {code}", unreachable=code == "NETWORK_CONNECTION") from None
