"""How independent jobs are run. Flows swap in a mapper that makes each job a Prefect task."""

import multiprocessing
import os
import signal
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import copy_context
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

from dmfm.runtime import machine

Mapper = Callable[[Callable[[Any], Any], Sequence[Any]], Iterator[Any]]  # yields results in the jobs' order
Submit = Callable[[Callable[[], object]], None]

CORES = machine.cores()
WORKERS = min(max(CORES, 2), 4)  # each may hold a raw file on disk and its columns in memory


def on_threads(function: Callable[[Any], Any], jobs: Sequence[Any]) -> Iterator[Any]:
    """Do what `map` does, on a pool of threads."""
    return _drain(_threads(), function, jobs)


def _threads() -> ThreadPoolExecutor:
    """Return a pool whose threads have the caller's context, which says whose log a line belongs to."""
    variables = list(copy_context().items())
    return ThreadPoolExecutor(
        WORKERS, initializer=lambda: [variable.set(value) for variable, value in variables]
    )


def on_processes(function: Callable[[Any], Any], jobs: Sequence[Any]) -> Iterator[Any]:
    """Map over forked processes, for jobs that hold the GIL. They start in milliseconds and inherit the jobs.

    Starting a new interpreter would cost as much as it saves, so where forking is unsafe threads are used.
    """
    workers = min(CORES, len(jobs))
    if sys.platform != "linux" or workers < 2 or multiprocessing.current_process().daemon:
        return on_threads(function, jobs)
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("fork"), _inherit, (function, jobs))
    return _drain(pool, _run_inherited, range(len(jobs)))


_inherited: list[Any] = []


def _inherit(function: Callable[[Any], Any], jobs: Sequence[Any]) -> None:
    _inherited[:] = function, jobs
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_DFL)
    threading.Thread(target=_exit_with_parent, daemon=True).start()


def _exit_with_parent() -> None:
    """Exit when the parent process does. An orphan would wait for ever, holding the study's lock."""
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _run_inherited(index: int) -> Any:
    function, jobs = _inherited
    return function(jobs[index])


def _drain(pool: Executor, function: Callable[[Any], Any], jobs: Sequence[Any]) -> Iterator[Any]:
    try:
        yield from pool.map(function, jobs)
    finally:
        pool.shutdown(cancel_futures=True)


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def one_blas_thread() -> AbstractContextManager[Any]:
    """Limit BLAS to one thread. The matrices are small, so the cores are better spent on whole jobs."""
    libraries = _controller().select(user_api="blas")
    if all(library["num_threads"] == 1 for library in libraries.info()):
        return nullcontext()  # in a forked process, any limit makes OpenBLAS start threads, which then spin
    return libraries.limit(limits=1)


@contextmanager
def in_background() -> Iterator[Submit]:
    """Yield `submit(work)`, which runs work on a thread. On exit, wait for all of it and raise any error."""
    started: list[Future[object]] = []
    with _threads() as pool:
        yield lambda work: started.append(pool.submit(work))
    for future in started:
        future.result()


def in_order(function: Callable[[Any], Any], jobs: Sequence[Any]) -> Iterator[Any]:
    """Map over threads, submitting only a few jobs ahead of the caller so that results do not pile up."""
    if len(jobs) < 2:
        yield from map(function, jobs)
        return
    with _threads() as pool:
        running = deque(pool.submit(function, job) for job in jobs[:WORKERS])
        for job in jobs[WORKERS:]:
            running.append(pool.submit(function, job))
            yield running.popleft().result()
        yield from (future.result() for future in running)
