"""Downloads that survive a flaky host: they back off, resume, and never join two versions of a file."""

import re
import time
import zipfile
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, dataclass
from email.utils import parsedate_to_datetime
from pathlib import Path
from typing import TypeVar

import pyarrow as pa
import pyarrow.parquet as pq
import requests
from urllib3.exceptions import ConnectTimeoutError

from dmfm.errors import HostError, InputError
from dmfm.files import load_json, move_into_place, save_json
from dmfm.progress import log
from dmfm.sources.addresses import redact

FORMAT_VERSION = 1
FIRST_WAIT = 2.0  # seconds; it doubles each time
LONGEST_WAIT = 900.0
CONNECT_TIMEOUT = 5.0

T = TypeVar("T")


@dataclass(frozen=True)
class Version:
    """What a host says about a file."""

    size: int | None = None
    etag: str | None = None
    modified: str | None = None

    @property
    def validator(self) -> str | None:
        return self.etag if self.etag and not self.etag.startswith("W/") else self.modified

    def agrees_with(self, other: "Version") -> bool:
        """Whether nothing that both state differs."""
        return all(a == b for a, b in zip(vars(self).values(), vars(other).values()) if None not in (a, b))


class _Retry(Exception):
    def __init__(self, cause: str, wait: float = 0.0, unreachable: bool = False) -> None:
        super().__init__(cause)
        self.wait, self.unreachable = wait, unreachable


@dataclass(frozen=True)
class Client:
    retries: int = 6
    timeout: float = 30  # seconds of silence that make a stall

    def version(self, url: str) -> Version | None:
        """None if the file is not published. A block or an outage is an error, never None."""

        def ask() -> Version | None:
            with self._request("HEAD", url) as reply:
                if reply.status_code in (403, 405, 501):
                    # Only a GET has the body that tells an absent file from a blocked client.
                    with self._request("GET", url, Range="bytes=0-0") as probe:
                        return _version(probe) if _is_published(probe, url) else None
                return _version(reply) if _is_published(reply, url) else None

        return self._persist(ask, url, first_contact=True)

    def download(self, url: str, path: Path, advance: Callable[[int], object] = int) -> Version:
        """Fetch to `path`, which appears only once the file is whole."""
        part = path.with_name(f"{path.name}.part")
        note = part.with_name(f"{part.name}.json")
        path.parent.mkdir(parents=True, exist_ok=True)
        furthest = 0

        def attempt() -> Version:
            nonlocal furthest
            begun = Version(**load_json(note, FORMAT_VERSION))
            have = part.stat().st_size if part.exists() and begun.validator else 0
            resume = {"Range": f"bytes={have}-", "If-Range": begun.validator or ""} if have else {}
            with self._request("GET", url, **resume) as reply:
                if reply.status_code != 416 and not _is_published(reply, url):
                    raise HostError(f"{redact(url)} was withdrawn while it was being fetched")
                version, resumed = _version(reply), reply.status_code != 200
                continues = reply.headers.get("Content-Range", "").startswith(f"bytes {have}-")
                if resumed and not (continues and version.agrees_with(begun)):
                    part.unlink(missing_ok=True)
                    raise _Retry("the host cannot continue the same version")
                if not resumed:
                    part.unlink(missing_ok=True)
                    save_json(note, FORMAT_VERSION, asdict(version))
                with part.open("ab") as file:
                    for chunk in reply.iter_content(2**16):
                        file.write(chunk)
                        if (gain := file.tell() - furthest) > 0:
                            furthest += gain
                            advance(gain)
            if version.size is not None and part.stat().st_size < version.size:
                raise _Retry("the reply was cut short")
            if flaw := _flaw(part, path.suffix) or self._changed(url, version):
                part.unlink()
                raise _Retry(flaw)
            return version

        version = self._persist(attempt, url, lambda: part.stat().st_size if part.exists() else 0)
        move_into_place(part, path)
        note.unlink()
        return version

    def _changed(self, url: str, version: Version) -> str | None:
        """A file rewritten in place can change under one unbroken reply."""
        with suppress(requests.RequestException), self._request("HEAD", url) as reply:
            if reply.status_code == 200 and not _version(reply).agrees_with(version):
                return "it was republished during the download"
        return None

    def _request(self, method: str, url: str, **headers: str) -> requests.Response:
        timeout = (min(CONNECT_TIMEOUT, self.timeout), self.timeout)
        headers = {"Accept-Encoding": "identity", **headers}
        return requests.request(method, url, headers=headers, stream=True, timeout=timeout)

    def _persist(
        self, action: Callable[[], T], url: str, done: Callable[[], int] = int, first_contact: bool = False
    ) -> T:
        """Retry with doubling waits. An attempt that got further than any before resets the count."""
        failures, most = 0, done()
        while True:
            try:
                return action()
            except _Retry as error:
                failure = error
            except (requests.RequestException, ValueError) as error:
                failure = _classify(error, url)
            failures, most = 1 if done() > most else failures + 1, max(most, done())
            if failure.unreachable and first_contact and failures > min(self.retries, 1):
                raise HostError(
                    f"cannot reach {redact(url)}: {failure}. Without a network, try `dmfm run demo`, or "
                    "give a "
                    "mirror or a folder of the files with --source, or use what is stored with --offline"
                )
            wait = max(min(FIRST_WAIT * 2 ** (failures - 1), LONGEST_WAIT), failure.wait)
            if failures > self.retries or wait > LONGEST_WAIT:
                asked = f", and the host asks for a wait of {wait:.0f} s" if wait > LONGEST_WAIT else ""
                raise HostError(
                    f"gave up on {redact(url)} after {failures} tries: {failure}{asked}. Run again later; "
                    "what was fetched is kept"
                )
            log.warning("%s: %s; trying again in %.0f s", redact(url), failure, wait)
            time.sleep(wait)


def _classify(error: Exception, url: str) -> _Retry:
    """In our own words, since the library's would quote the address and any token in it."""
    if isinstance(error, InputError):
        raise error
    if isinstance(error, ValueError):
        raise InputError(f"{redact(url)} is not a valid http or https address") from None
    if isinstance(error, requests.exceptions.SSLError):
        return _Retry("no secure connection could be made", unreachable=True)
    reason = getattr(error.args[0], "reason", None) if error.args else None
    if isinstance(reason, ConnectTimeoutError) or isinstance(error, requests.exceptions.ProxyError):
        return _Retry("no connection could be made", unreachable=True)
    return _Retry("the connection stalled" if "timed out" in str(error) else "the connection broke")


def _is_published(reply: requests.Response, url: str) -> bool:
    status = reply.status_code
    if status in (200, 206):
        return True
    if status in (404, 410) or (
        status == 403 and b"<Code>AccessDenied" in next(reply.iter_content(4096), b"")
    ):
        return False
    if status in (403, 408, 429) or status >= 500:
        cause = "the host blocked the request" if status == 403 else "the host is busy or failing"
        raise _Retry(f"{cause} (HTTP {status})", _retry_after(reply.headers.get("Retry-After", "")))
    raise HostError(f"{redact(url)} answered HTTP {status}; check the address and its credentials")


def _retry_after(header: str) -> float:
    try:
        return float(header) if header.isdigit() else parsedate_to_datetime(header).timestamp() - time.time()
    except ValueError:
        return 0.0


def _version(reply: requests.Response) -> Version:
    headers = reply.headers
    size = headers.get("Content-Range", "").rpartition("/")[2] or headers.get("Content-Length", "")
    plain = size.isdigit() and headers.get("Content-Encoding", "identity") == "identity"
    return Version((int(size) or None) if plain else None, headers.get("ETag"), headers.get("Last-Modified"))


def _flaw(path: Path, suffix: str) -> str | None:
    with path.open("rb") as file:
        head = file.read(512)
    if not head or re.match(rb"(\xef\xbb\xbf)?\s*<(!|html|head|body|\?xml)", head, re.IGNORECASE):
        return "the host sent a web page or nothing, not the file"
    if suffix == ".parquet" or head.startswith(b"PAR1"):
        try:
            pq.read_metadata(path)
        except (pa.ArrowInvalid, OSError):
            return "what came is not a whole Parquet file"
    if suffix in (".zip", ".npz", ".xlsx") and not zipfile.is_zipfile(path):
        return "what came is not a whole archive"
    return None
