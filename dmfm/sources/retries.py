"""Retries with exponential backoff, shared by all remote transports."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

from dmfm.errors import HostError
from dmfm.runtime.progress import log
from dmfm.sources.addresses import redact

FIRST_WAIT = 2.0  # seconds
LONGEST_WAIT = 900.0

T = TypeVar("T")


class TransientError(Exception):
    """A failure worth retrying. It never quotes a library's message, which could reveal a URL's secrets."""

    def __init__(self, cause: str, *, wait: float = 0.0, unreachable: bool = False) -> None:
        super().__init__(cause)
        self.wait = wait  # seconds that the host asks for
        self.unreachable = unreachable


@dataclass(frozen=True)
class Retries:
    limit: int  # tries after the first

    def ask(self, question: Callable[[], T], location: str) -> T:
        """Retry a small request. A host that cannot be reached at all gets only one more try."""
        failures = 0
        while True:
            try:
                return question()
            except TransientError as failure:
                failures += 1
                if failure.unreachable and failures > min(self.limit, 1):
                    raise HostError(
                        f"cannot reach {redact(location)}: {failure}. Without a network, try `dmfm run "
                        "demo`, or give a mirror or a folder of the files with --source, or use what is "
                        "stored with --offline"
                    ) from None
                self._wait_or_give_up(failure, failures, location)

    def transfer(self, attempt: Callable[[], T], location: str, bytes_held: Callable[[], int]) -> T:
        """Retry a download. An attempt that gets further than any before it resets the failure count."""
        failures, most = 0, bytes_held()
        while True:
            try:
                return attempt()
            except TransientError as failure:
                failures = 1 if bytes_held() > most else failures + 1
                most = max(most, bytes_held())
                self._wait_or_give_up(failure, failures, location)

    def _wait_or_give_up(self, failure: TransientError, failures: int, location: str) -> None:
        wait = max(min(FIRST_WAIT * 2 ** (failures - 1), LONGEST_WAIT), failure.wait)
        if failures > self.limit or wait > LONGEST_WAIT:
            asked = f", and the host asks for a wait of {wait:.0f} s" if wait > LONGEST_WAIT else ""
            raise HostError(
                f"gave up on {redact(location)} after {failures} tries: {failure}{asked}. Run again later; "
                "what was fetched is kept"
            ) from None
        log.warning("%s: %s; trying again in %.0f s", redact(location), failure, wait)
        time.sleep(wait)
