"""Progress on standard error: one changing line on a terminal, a few plain ones in a log."""

import logging
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from mmap import mmap
from threading import Lock
from time import monotonic

log = logging.getLogger("dmfm")

LINES = 5
QUIET_FOR, PAUSE = 2, 10  # seconds before slow work says how long it will take, and between such lines
REDRAW, CLEAR_LINE = 0.2, "\r\x1b[K"  # on a terminal

Advance = Callable[[int], object]  # adds to the amount of work done


def untracked(amount: int) -> None:
    """Do nothing. This is the progress callback for work whose progress is not shown."""


def _write(text: str, end: str = "\n") -> None:
    """Write to standard error, replacing the progress line if that is a terminal."""
    sys.stderr.write((CLEAR_LINE if sys.stderr.isatty() else "") + text + end)
    sys.stderr.flush()


class _Stderr(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        _write(("warning: " if record.levelno >= logging.WARNING else "") + record.getMessage())


def log_to_stderr() -> None:
    """Send dmfm's log to the terminal, as the commands do."""
    if not any(isinstance(handler, _Stderr) for handler in log.handlers):
        log.addHandler(_Stderr())
        log.setLevel(logging.INFO)
        log.propagate = False


def warn(warnings: Iterable[object]) -> None:
    """Log each of the warnings."""
    for warning in warnings:
        log.warning("%s", warning)


def megabytes(size: float) -> str:
    """Format a number of bytes as MB or GB."""
    return f"{size / 1e9:.2f} GB" if size >= 1e9 else f"{size / 1e6:.1f} MB"


def _amount(done: int, total: int, unit: str) -> str:
    return f"{megabytes(done)} of {megabytes(total)}" if unit == "B" else f"{done:,} of {total:,} {unit}"


def _duration(seconds: float) -> str:
    return f"{seconds / 60:.0f} min" if seconds >= 100 else f"{max(seconds, 1):.0f} s"


@contextmanager
def progress(label: str, total: int, unit: str) -> Iterator[Advance]:
    """Yield a thread-safe `advance(amount)` that logs each fifth of `total`. The unit "B" means bytes."""
    done, shown, lock = 0, 0, Lock()

    def advance(amount: int) -> None:
        nonlocal done, shown
        with lock:
            done += amount
            if total and (fifths := min(done * LINES // total, LINES)) > shown and not sys.stderr.isatty():
                shown = fifths
                log.info("%s: %s", label, _amount(done, total, unit))
            else:
                show(done)

    with _time_left_display(label, total, unit) as show:
        yield advance


@contextmanager
def time_left(label: str, total: int, unit: str) -> Iterator[Advance]:
    """Yield `advance(amount)`, which shows the time left if work proves slow. Forked workers may call it."""
    shared = memoryview(mmap(-1, 8)).cast("q")  # a rare lost update costs nothing

    def advance(amount: int) -> None:
        shared[0] += amount
        show(shared[0])

    with _time_left_display(label, total, unit) as show:
        yield advance


@contextmanager
def _time_left_display(label: str, total: int, unit: str) -> Iterator[Callable[[int], None]]:
    """Yield a function that shows the amount done and the time left: in place on a terminal, else seldom."""
    started, is_terminal = monotonic(), sys.stderr.isatty()
    is_logging = any(isinstance(handler, _Stderr) for handler in log.handlers)
    due = memoryview(mmap(-1, 8)).cast("d")
    due[0] = started + QUIET_FOR

    def show(done: int) -> None:
        if is_logging and 0 < done < total and (now := monotonic()) >= due[0]:
            due[0] = now + (REDRAW if is_terminal else PAUSE)
            left = _duration((now - started) * (total - done) / done)
            _write(
                f"{label}: {_amount(done, total, unit)}, about {left} left", end="" if is_terminal else "\n"
            )

    try:
        yield show
    finally:
        if is_terminal and due[0] > started + QUIET_FOR:
            _write("", end="")
