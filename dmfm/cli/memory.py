"""Telling a lack of memory from other failures.

Under `ulimit -v`, libraries run out in many ways: they fail to load, to start a thread, or they abort.
"""

import errno
import os
import signal
import sys
import traceback
from collections.abc import Callable
from contextlib import suppress

OUT_OF_MEMORY = "out of memory; raise the limit, or try fewer places, periods or methods"
MEMORY_MESSAGES = (
    "failed to map segment",
    "start new thread",
    "allocate memory",
    "bad_alloc",
    "temporarily unavailable",
)
ABORTS = (-signal.SIGABRT, -signal.SIGSEGV, 127)  # 127 is the dynamic loader's exit status


def is_limited() -> bool:
    if sys.platform != "linux":
        return False
    import resource

    return resource.getrlimit(resource.RLIMIT_AS)[0] != resource.RLIM_INFINITY


def is_lack_of_memory(error: BaseException | None) -> bool:
    while error:
        if isinstance(error, MemoryError) or getattr(error, "errno", None) == errno.ENOMEM:
            return True
        is_load_failure = isinstance(error, ImportError | SystemError)
        if is_limited() and (is_load_failure or any(text in str(error) for text in MEMORY_MESSAGES)):
            return True
        error = error.__cause__ or error.__context__
    return False


def status_in_a_child(work: Callable[[], int]) -> int | None:
    """Run `work` in a forked child and return its exit status, or None if a library aborted the child."""
    reading, writing = os.pipe()
    if not (child := os.fork()):
        status = 1
        try:
            status = work()
        except Exception:  # a bug, which must not pass for a lack of memory
            traceback.print_exc()
        os.write(writing, bytes([status]))
        sys.exit(status)
    os.close(writing)
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda received, frame: os.kill(child, received))
    ended = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    os.set_blocking(reading, False)
    with suppress(BlockingIOError, IndexError):
        return os.read(reading, 1)[0]
    return None if ended in (*ABORTS, 1) else 1
