"""Downloads that survive a flaky host: they back off, resume, and never join two versions of a file."""

import re
import time
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass
from email.utils import parsedate_to_datetime
from functools import partial
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import requests
from urllib3.exceptions import ConnectTimeoutError

from dmfm.errors import HostError, InputError
from dmfm.files import as_record, load_json, move_into_place, save_json
from dmfm.progress import Advance
from dmfm.sources.addresses import redact
from dmfm.sources.retries import Retries, Setback
from dmfm.sources.transport import Fetched, Version

FORMAT_VERSION = 1
CONNECT_TIMEOUT = 5.0
CHUNK = 2**16


class Part:
    """An unfinished download, with a note of its version so that a later run can resume it."""

    def __init__(self, target: Path, advance: Advance) -> None:
        self.path = target.with_name(f"{target.name}.part")
        self.suffix = target.suffix
        self._note = target.with_name(f"{target.name}.part.json")
        self._advance, self._furthest = advance, 0

    def size(self) -> int:
        return self.path.stat().st_size if self.path.exists() else 0

    def version(self) -> Version:
        return as_record(Version, load_json(self._note, FORMAT_VERSION))

    def begin(self, version: Version) -> None:
        self.discard()
        save_json(self._note, FORMAT_VERSION, asdict(version))

    def append(self, chunks: Iterator[bytes]) -> None:
        with self.path.open("ab") as file:
            for chunk in chunks:
                file.write(chunk)
                if (gain := file.tell() - self._furthest) > 0:
                    self._furthest += gain
                    self._advance(gain)

    def discard(self) -> None:
        self.path.unlink(missing_ok=True)

    def finish(self, target: Path) -> None:
        move_into_place(self.path, target)
        self._note.unlink()


@dataclass(frozen=True)
class Http:
    retries: Retries
    timeout: float  # seconds of silence that make a stall

    def list(self, pattern: str) -> list[str]:
        raise InputError(f"{redact(pattern)} is on a web host, which cannot list its files; give it as url")

    def version(self, location: str) -> Version | None:
        return self.retries.ask(partial(self._ask, location), location)

    def fetch(self, location: str, target: Path, advance: Advance) -> Fetched:
        part = Part(target, advance)
        version = self.retries.transfer(partial(self._download, location, part), location, part.size)
        part.finish(target)
        return Fetched(target, version)

    def _ask(self, url: str) -> Version | None:
        with self._request("HEAD", url) as reply:
            if reply.status_code not in (403, 405, 501):
                return _version(reply) if _is_published(reply, url) else None
        # Only a GET has the body that tells an absent file from a blocked client.
        with self._request("GET", url, Range="bytes=0-0") as reply:
            return _version(reply) if _is_published(reply, url) else None

    def _download(self, url: str, part: Part) -> Version:
        version = self._receive(url, part)
        if version.size is not None and part.size() < version.size:
            raise Setback("the reply was cut short")
        if flaw := _flaw(part.path, part.suffix) or self._changed(url, version):
            part.discard()
            raise Setback(flaw)
        return version

    def _receive(self, url: str, part: Part) -> Version:
        """Continue the part if the host still has its version; otherwise start it again."""
        begun = part.version()
        validator = _validator(begun)
        held = part.size() if validator else 0
        resume = {"Range": f"bytes={held}-", "If-Range": validator} if held and validator else {}
        with self._request("GET", url, **resume) as reply:
            if reply.status_code != 416 and not _is_published(reply, url):
                raise HostError(f"{redact(url)} was withdrawn while it was being fetched")
            version = _version(reply)
            continues = reply.headers.get("Content-Range", "").startswith(f"bytes {held}-")
            if reply.status_code == 200:
                part.begin(version)
            elif not (continues and version.agrees_with(begun)):
                part.discard()
                raise Setback("the host cannot continue the same version")
            part.append(reply.iter_content(CHUNK))
        return version

    def _changed(self, url: str, version: Version) -> str | None:
        """A file rewritten in place can change under one unbroken reply."""
        with suppress(Setback), self._request("HEAD", url) as reply:
            if reply.status_code == 200 and not _version(reply).agrees_with(version):
                return "it was republished during the download"
        return None

    @contextmanager
    def _request(self, method: str, url: str, **headers: str) -> Iterator[requests.Response]:
        timeout = (min(CONNECT_TIMEOUT, self.timeout), self.timeout)
        headers = {"Accept-Encoding": "identity", **headers}
        try:
            with requests.request(method, url, headers=headers, stream=True, timeout=timeout) as reply:
                yield reply
        except (requests.RequestException, ValueError) as error:
            raise _classify(error, url) from None


def _validator(version: Version) -> str | None:
    """What If-Range accepts: a strong ETag, or else a date."""
    return version.etag if version.etag and not version.etag.startswith("W/") else version.modified


def _classify(error: Exception, url: str) -> Setback:
    if isinstance(error, InputError):
        raise error
    if isinstance(error, ValueError):
        raise InputError(f"{redact(url)} is not a valid http or https address") from None
    if isinstance(error, requests.exceptions.SSLError):
        return Setback("no secure connection could be made", unreachable=True)
    reason = getattr(error.args[0], "reason", None) if error.args else None
    if isinstance(reason, ConnectTimeoutError) or isinstance(error, requests.exceptions.ProxyError):
        return Setback("no connection could be made", unreachable=True)
    return Setback("the connection stalled" if "timed out" in str(error) else "the connection broke")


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
        raise Setback(f"{cause} (HTTP {status})", wait=_retry_after(reply.headers.get("Retry-After", "")))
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
