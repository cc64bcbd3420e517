"""Our log lines, in the log of the Prefect run that they belong to."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

from prefect import get_run_logger

from dmfm.runtime.progress import log


class _Forwarder(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self._run_log = get_run_logger()  # found now, since the lines may come from any thread
        self.warnings: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self._run_log.log(record.levelno, "%s", record.getMessage())
        if record.levelno >= logging.WARNING:
            self.warnings.append(record.getMessage())


@contextmanager
def forwarded() -> Iterator[list[str]]:
    """Yield the warnings as they gather. In a process that forwards already, it adds nothing."""
    if any(isinstance(handler, _Forwarder) for handler in log.handlers):
        yield []
        return
    log.setLevel(logging.INFO)
    log.propagate = False
    log.addHandler(handler := _Forwarder())
    try:
        yield handler.warnings
    finally:
        log.removeHandler(handler)
