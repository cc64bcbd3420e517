"""HTTP downloads that tolerate faulty hosts. They resume, and never join two versions of a file."""

import re
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from email.utils import parsedate_to_datetime
from functools import partial
from http import HTTPStatus
from pathlib import Path
from urllib.parse import parse_qs, urlsplit

import requests
from urllib3.exceptions import ConnectTimeoutError

from dmfm.errors import HostError, InputError
from dmfm.runtime.progress import Advance
from dmfm.sources.addresses import redact
from dmfm.sources.partial import PartialDownload
from dmfm.sources.transport import Fetched, Retries, TransientError, Version

CONNECT_TIMEOUT = 5.0
CHUNK = 2**16
MAX_REDIRECTS = 10
ERROR_BODY = 4096  # bytes that are searched for an error's cause
# How S3-compatible stores, Google and Azure report an expired link.
EXPIRED = re.compile(
    rb"has expired|Expired(Token|Request)|not valid in the specified time|expiry time", re.IGNORECASE
)


class _Session(requests.Session):
    """A session that drops all secret headers on a redirect to another host, not only Authorization."""

    def __init__(self, secret_headers: Iterable[str]) -> None:
        super().__init__()
        self.max_redirects, self._secret_headers = MAX_REDIRECTS, secret_headers
        if any(name.lower() == "authorization" for name in secret_headers):
            self.auth = lambda request: request  # or an entry in .netrc would replace the study's header

    def rebuild_auth(self, prepared_request: requests.PreparedRequest, response: requests.Response) -> None:
        if self.should_strip_auth(response.request.url or "", prepared_request.url or ""):
            for name in self._secret_headers:
                prepared_request.headers.pop(name, None)
        elif self.auth:
            return
        super().rebuild_auth(prepared_request, response)


@dataclass(frozen=True)
class Http:
    retries: Retries
    timeout: float  # seconds without data before the connection counts as stalled
    headers: dict[str, str] = field(repr=False)

    def list(self, pattern: str) -> list[str]:
        raise InputError(f"{redact(pattern)} is on a web host, which cannot list its files; give it as url")

    def version(self, location: str) -> Version | None:
        return self.retries.ask(partial(self._request_version, location), location)

    def fetch(self, location: str, target: Path, advance: Advance) -> Fetched:
        part = PartialDownload(target, advance)
        version = self.retries.transfer(partial(self._download, location, part), location, part.size)
        part.finish()
        return Fetched(target, version)

    def _request_version(self, url: str) -> Version | None:
        with self._request("HEAD", url) as reply:
            is_trusted = reply.status_code in (HTTPStatus.OK, HTTPStatus.TOO_MANY_REQUESTS)
            if is_trusted and _is_published(reply, url):
                return _version(reply)
        # Many hosts answer HEAD wrongly, and only a GET has the body that tells absent from blocked.
        with self._request("GET", url, Range="bytes=0-0") as reply:
            is_empty = reply.status_code == HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE
            return _version(reply) if is_empty or _is_published(reply, url) else None

    def _download(self, url: str, part: PartialDownload) -> Version:
        """Download the file. If the reply does not prove the copy complete, require two identical copies."""
        for _ in range(2):
            version, is_delimited = self._receive(url, part)
            if version.size is not None and part.size() < version.size:
                raise TransientError("the reply was cut short")
            # A file that arrives twice with the same damage is damaged at the host; the parser reports it.
            if flaw := part.flaw():
                if not part.is_web_page() and part.is_confirmed():
                    return version
                part.discard()
                raise TransientError(flaw)
            is_whole = is_delimited and part.size() and not self._was_republished(url, version)
            if is_whole or part.is_confirmed():
                return version
            part.discard()
        raise TransientError("two copies of it differ")

    def _receive(self, url: str, part: PartialDownload) -> tuple[Version, bool]:
        """Resume or restart the download. Return its version, and whether a cut-off would be noticed."""
        part_version = part.version()
        validator = _validator(part_version)
        held = part.size() if validator else 0
        resume = {"Range": f"bytes={held}-", "If-Range": validator} if held and validator else {}
        with self._request("GET", url, **resume) as reply:
            is_past_end = reply.status_code == HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE
            if not is_past_end and not _is_published(reply, url):
                raise HostError(f"{redact(url)} was withdrawn while it was being fetched")
            version, headers = _version(reply), reply.headers
            continues = headers.get("Content-Range", "").startswith(f"bytes {held}-")
            if reply.status_code == HTTPStatus.OK:
                # The stored bytes are decoded, so their length cannot be used to resume an encoded reply.
                part.begin(Version() if _is_encoded(reply) else version)
            elif not continues or _is_encoded(reply) or not version.agrees_with(part_version):
                part.discard()
                raise TransientError("the host cannot continue the same version")
            part.append(reply.iter_content(CHUNK))
        is_chunked = "chunked" in headers.get("Transfer-Encoding", "").lower()
        return version, "Content-Length" in headers or is_chunked

    def _was_republished(self, url: str, version: Version) -> bool:
        """Return whether the file changed mid-download. Ignore hosts that never repeat a version."""
        after = self._head_version(url)
        return not after.agrees_with(version) and after.agrees_with(self._head_version(url))

    def _head_version(self, url: str) -> Version:
        with suppress(TransientError), self._request("HEAD", url) as reply:
            if reply.status_code == HTTPStatus.OK:
                return _version(reply)
        return Version()

    @contextmanager
    def _request(self, method: str, url: str, **headers: str) -> Iterator[requests.Response]:
        timeout = (min(CONNECT_TIMEOUT, self.timeout), self.timeout)
        headers = {"Accept-Encoding": "identity", **self.headers, **headers}
        try:
            with (
                _Session(self.headers) as session,
                session.request(method, url, headers=headers, stream=True, timeout=timeout) as reply,
            ):
                yield reply
        except (requests.RequestException, ValueError) as error:
            raise _translate_error(error, url) from None


def _translate_error(error: Exception, url: str) -> Exception:
    if isinstance(error, InputError):
        return error
    if isinstance(error, requests.exceptions.InvalidHeader):
        return InputError("headers in [source] has a value with a line break or a leading space")
    if isinstance(error, ValueError):
        return InputError(f"{redact(url)} is not a valid http or https address")
    if isinstance(error, requests.TooManyRedirects):
        return HostError(f"{redact(url)} redirects in a loop; it may need a sign-in, or have moved")
    if isinstance(error, requests.exceptions.SSLError):
        return TransientError("no secure connection could be made", unreachable=True)
    reason = getattr(error.args[0], "reason", None) if error.args else None
    if isinstance(reason, ConnectTimeoutError) or isinstance(error, requests.exceptions.ProxyError):
        return TransientError("no connection could be made", unreachable=True)
    return TransientError("the connection stalled" if "timed out" in str(error) else "the connection broke")


def _is_published(reply: requests.Response, url: str) -> bool:
    status, wait = reply.status_code, _retry_after(reply.headers.get("Retry-After", ""))
    if status in (HTTPStatus.OK, HTTPStatus.PARTIAL_CONTENT):
        return True
    if status == HTTPStatus.ACCEPTED:
        raise TransientError("the host is still preparing the file (HTTP 202)", wait=wait)
    body = next(reply.iter_content(ERROR_BODY), b"")
    is_refusal = status in (HTTPStatus.BAD_REQUEST, HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN)
    if is_refusal and (EXPIRED.search(body) or _has_expired(url)):
        raise HostError(f"the signed link to {redact(url)} has expired; get a new one")
    if status in (HTTPStatus.NOT_FOUND, HTTPStatus.GONE) or (is_refusal and b"<Code>AccessDenied" in body):
        return False
    if status == HTTPStatus.FORBIDDEN:
        raise TransientError("the host blocked the request (HTTP 403)", wait=wait)
    is_busy = status in (HTTPStatus.REQUEST_TIMEOUT, HTTPStatus.TOO_MANY_REQUESTS)
    if is_busy or status >= HTTPStatus.INTERNAL_SERVER_ERROR:
        raise TransientError(f"the host is busy or failing (HTTP {status})", wait=wait)
    raise HostError(f"{redact(url)} answered HTTP {status}; check the address and its credentials")


def _has_expired(url: str) -> bool:
    """Return whether the URL's Expires time has passed. CloudFront itself only says that access is denied."""
    ends = parse_qs(urlsplit(url).query).get("Expires", [])
    return any(end.isdigit() and int(end) < time.time() for end in ends)


def _retry_after(header: str) -> float:
    try:
        return float(header) if header.isdigit() else parsedate_to_datetime(header).timestamp() - time.time()
    except ValueError:
        return 0.0


def _is_encoded(reply: requests.Response) -> bool:
    return reply.headers.get("Content-Encoding", "identity") != "identity"


def _version(reply: requests.Response) -> Version:
    headers = reply.headers
    size = headers.get("Content-Range", "").rpartition("/")[2] or headers.get("Content-Length", "")
    is_known = size.isdigit() and int(size) > 0 and not _is_encoded(reply)
    return Version(int(size) if is_known else None, headers.get("ETag"), headers.get("Last-Modified"))


def _validator(version: Version) -> str | None:
    """Return a value that If-Range accepts: a strong ETag, or else the modification date."""
    return version.etag if version.etag and not version.etag.startswith("W/") else version.modified
