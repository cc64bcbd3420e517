"""Progress on standard error: a bar on a terminal, a few plain lines in a log."""

import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from threading import Lock

log = logging.getLogger("dmfm")

LINES = 5

Advance = Callable[[int], object]  # adds to the amount of work done


def untracked(amount: int) -> None:
    """The `Advance` of work that nobody watches."""


class _Stderr(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        message = record.getMessage()
        if record.levelno >= logging.WARNING:
            message = f"warning: {message}"
        if sys.stderr.isatty():
            from tqdm import tqdm

            tqdm.write(message, sys.stderr)  # above any bar
        else:
            print(message, file=sys.stderr, flush=True)


def log_to_stderr() -> None:
    if not any(isinstance(handler, _Stderr) for handler in log.handlers):
        log.addHandler(_Stderr())
        log.setLevel(logging.INFO)
        log.propagate = False


def warn(warnings: list[str]) -> list[str]:
    """Log them, and hand them back for the report."""
    for warning in warnings:
        log.warning("%s", warning)
    return warnings


def megabytes(size: float) -> str:
    return f"{size / 1e9:.2f} GB" if size >= 1e9 else f"{size / 1e6:.1f} MB"


@contextmanager
def progress(label: str, total: int, unit: str) -> Iterator[Advance]:
    """Yield a function, safe in any thread, that adds to the amount done. The unit "B" is bytes."""
    if total and log.isEnabledFor(logging.INFO) and sys.stderr.isatty():
        from tqdm import tqdm

        with tqdm(desc=label, total=total, unit=unit, unit_scale=unit == "B") as bar:
            yield bar.update
        return
    done, shown, lock = 0, 0, Lock()

    def advance(amount: int) -> None:
        nonlocal done, shown
        with lock:
            done += amount
            if total and (step := min(done * LINES // total, LINES)) > shown:
                shown = step
                counts = (
                    f"{megabytes(done)} of {megabytes(total)}" if unit == "B" else f"{done} of {total} {unit}"
                )
                log.info("%s: %s", label, counts)

    yield advance
