"""The transport for S3-compatible stores. It uses AWS's own library, and so all of AWS's settings."""

import os
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from http import HTTPStatus
from pathlib import Path
from typing import Any, TypeVar

import botocore.session
from botocore import UNSIGNED, exceptions
from botocore.config import Config

from dmfm.errors import HostError, InputError
from dmfm.runtime.progress import Advance
from dmfm.sources.addresses import redact
from dmfm.sources.partial import PartialDownload
from dmfm.sources.patterns import WILDCARD, is_clutter, matches
from dmfm.sources.transport import Fetched, Retries, TransientError, Version

SCHEME = "s3://"
CHUNK = 2**20
ABSENT = ("404", "NoSuchKey", "NoSuchBucket", "AccessDenied")  # the last, for one who may not list the bucket
TRANSIENT = (HTTPStatus.REQUEST_TIMEOUT, HTTPStatus.PRECONDITION_FAILED, HTTPStatus.TOO_MANY_REQUESTS)
BROKEN = (exceptions.HTTPClientError, exceptions.IncompleteReadError, exceptions.FlexibleChecksumError)

T = TypeVar("T")


@dataclass(frozen=True)
class S3:
    retries: Retries
    timeout: float

    def list(self, pattern: str) -> list[str]:
        """Return the sorted URLs of the objects that match a glob, or that lie under a folder's prefix."""
        if not WILDCARD.search(pattern):
            if not pattern.endswith("/") and pattern.count("/") > SCHEME.count("/") and self.version(pattern):
                return [pattern]
            pattern = f"{pattern.rstrip('/')}/**/*"
        found = self.retries.ask(partial(_translating_errors, partial(self._list, pattern), pattern), pattern)
        return sorted(
            location for location in found if matches(location, pattern) and not is_clutter(location)
        )

    def version(self, location: str) -> Version | None:
        request = partial(_translating_errors, partial(self._head, location), location)
        return self.retries.ask(request, location)

    def fetch(self, location: str, target: Path, advance: Advance) -> Fetched:
        part = PartialDownload(target, advance)
        attempt = partial(_translating_errors, partial(self._download, location, part), location)
        version = self.retries.transfer(attempt, location, part.size)
        part.finish()
        return Fetched(target, version)

    def _list(self, pattern: str) -> set[str]:
        bucket, key = _address(pattern).values()
        prefix = WILDCARD.split(key)[0]
        delimiter = {} if "**" in key or key.count("/") > prefix.count("/") else {"Delimiter": "/"}
        pages = self._client.get_paginator("list_objects_v2").paginate(
            Bucket=bucket, Prefix=prefix, **delimiter
        )
        keys = (entry["Key"] for page in pages for entry in page.get("Contents", ()))
        return {f"{SCHEME}{bucket}/{key}" for key in keys if not key.endswith("/")}

    def _head(self, location: str) -> Version | None:
        try:
            reply = self._client.head_object(**_address(location))
        except exceptions.ClientError as error:
            if _code(error) in ABSENT:
                return None
            if _code(error) == str(HTTPStatus.FORBIDDEN.value) and self._is_absent(location):
                return None
            raise
        return Version(
            reply["ContentLength"],
            reply.get("ETag"),
            reply["ResponseMetadata"]["HTTPHeaders"].get("last-modified"),
        )

    def _is_absent(self, location: str) -> bool:
        """Say whether the object is absent, using GET since HEAD cannot tell that from bad credentials."""
        try:
            self._client.get_object(**_address(location), Range="bytes=0-0")["Body"].close()
        except exceptions.ClientError as error:
            if _code(error) in ABSENT:
                return True
            raise
        return False

    def _download(self, location: str, part: PartialDownload) -> Version:
        if not (version := self._head(location)):
            raise HostError(f"{redact(location)} was withdrawn while it was being fetched")
        if part.version() != version:
            part.begin(version)
        if part.size() != version.size:
            same = {"IfMatch": version.etag} if version.etag else {}
            reply = self._client.get_object(**_address(location), Range=f"bytes={part.size()}-", **same)
            part.append(reply["Body"].iter_chunks(CHUNK))
        return version

    @property
    def _client(self) -> Any:
        environment = frozenset(item for item in os.environ.items() if item[0].startswith("AWS_"))
        return _client_for(self.timeout, environment)


@cache
def _client_for(timeout: float, environment: frozenset[tuple[str, str]]) -> Any:
    settings = dict(environment)
    is_anonymous = settings.get("AWS_NO_SIGN_REQUEST", "").lower() in ("1", "true", "yes")
    config = Config(
        signature_version=UNSIGNED if is_anonymous else None,
        connect_timeout=timeout,
        read_timeout=timeout,
        retries={"total_max_attempts": 1},
    )
    return botocore.session.Session().create_client("s3", settings.get("AWS_REGION"), config=config)


def _address(location: str) -> dict[str, str]:
    bucket, _, key = location.removeprefix(SCHEME).partition("/")
    if not re.fullmatch(r"[\w.-]+", bucket) or not key:
        raise InputError(
            f"expected s3://BUCKET/KEY, not {redact(location)}; credentials go in AWS's environment variables"
        )
    return {"Bucket": bucket, "Key": key}


def _code(error: exceptions.ClientError) -> str:
    return str(error.response.get("Error", {}).get("Code"))


def _translating_errors(action: Callable[[], T], location: str) -> T:
    try:
        return action()
    except exceptions.ClientError as error:
        status = error.response["ResponseMetadata"]["HTTPStatusCode"]
        if status in TRANSIENT or status >= HTTPStatus.INTERNAL_SERVER_ERROR:
            raise TransientError(f"S3 answered {_code(error)}") from None
        remedy = "check the bucket's name and AWS's credentials"
        raise HostError(f"S3 refused {redact(location)} ({_code(error)}); {remedy}") from None
    except exceptions.ConnectionError:
        raise TransientError("no connection could be made", unreachable=True) from None
    except BROKEN:
        raise TransientError("the connection broke") from None
    except exceptions.BotoCoreError as error:
        remedy = "check AWS's settings, or set AWS_NO_SIGN_REQUEST=1 for a public bucket"
        raise HostError(f"S3 cannot be asked for {redact(location)} ({error}); {remedy}") from None
