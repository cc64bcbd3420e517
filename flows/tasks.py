"""Plain functions as Prefect tasks, on this machine's threads or on a Dask cluster."""

import logging
import socket
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from contextvars import ContextVar, copy_context
from functools import partial
from itertools import islice
from typing import Any, NamedTuple
from urllib.parse import urlsplit

from prefect import Task, get_client, get_run_logger
from prefect.cache_policies import NO_CACHE
from prefect.futures import as_completed
from prefect.settings import PREFECT_API_URL, temporary_settings

from dmfm.errors import HostError
from dmfm.runtime.parallel import CORES, WORKERS, Mapper
from dmfm.runtime.progress import log


class _RunLog(NamedTuple):
    logger: Any  # Prefect's
    warnings: list[str]


_run_log: ContextVar[_RunLog | None] = ContextVar("run_log", default=None)


class _Forwarder(logging.Handler):
    """Passes each line to the run in whose context it was logged, so that runs in one process stay apart."""

    def emit(self, record: logging.LogRecord) -> None:
        if run := _run_log.get():
            run.logger.log(record.levelno, "%s", record.getMessage())
            if record.levelno >= logging.WARNING:
                run.warnings.append(record.getMessage())


_FORWARDER = _Forwarder()


@contextmanager
def forwarded() -> Iterator[list[str]]:
    """Send our log to the current Prefect run's. Yield the list of its warnings."""
    log.setLevel(logging.INFO)
    log.propagate = False
    log.addHandler(_FORWARDER)
    token = _run_log.set(run := _RunLog(get_run_logger(), []))
    try:
        yield run.warnings
    finally:
        _run_log.reset(token)


def _call(work: Callable[[], Any]) -> Any:
    with nullcontext() if _run_log.get() else forwarded():  # a cluster's worker has no context of ours
        return work()


def as_task(name: str, run_name: str) -> Task[Any, Any]:
    """Return a Prefect task that calls its one argument, a function. It is not cached, as dmfm caches itself.

    The work comes as a partial because Prefect would otherwise walk through every array in the arguments.
    """
    literal = run_name.replace("{", "{{").replace("}", "}}")  # Prefect formats it
    task = Task(_call, name=name, task_run_name=literal, cache_policy=NO_CACHE, persist_result=False)
    task.task_key = (
        name  # by default it is that of `_call`, and Prefect would take all the stages for one task
    )
    return task


def _map(
    submit: Callable[..., Any], width: int, function: Callable[[Any], Any], jobs: Sequence[Any]
) -> Iterator[Any]:
    """Yield function(job) for each job in order, running at most `width` at a time as Prefect tasks."""
    running: dict[Any, int] = {}
    done: dict[int, Any] = {}
    waiting = iter(enumerate(jobs))
    try:
        for wanted in range(len(jobs)):
            while wanted not in done:
                for index, job in islice(waiting, width - len(running)):
                    running[submit(as_task(job.kind, job.name), {"work": partial(function, job)})] = index
                finished = next(as_completed(list(running)))
                done[running.pop(finished)] = finished.result()
            yield done.pop(wanted)
    finally:
        for future in running:
            future.wait()


@contextmanager
def task_mapper(dask: str | None) -> Iterator[Mapper]:
    if not dask:
        yield partial(_map, lambda named, parameters: named.submit(**parameters), WORKERS)
        return
    from prefect_dask import DaskTaskRunner

    with ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings())
        warnings.filterwarnings("ignore", "Sending large graph")
        local = {
            "host": "127.0.0.1",
            "dashboard_address": None,
            "n_workers": CORES,
            "threads_per_worker": 1,
            "silence_logs": logging.CRITICAL,
        }
        try:
            runner = stack.enter_context(
                DaskTaskRunner(cluster_kwargs=local) if dask == "local" else DaskTaskRunner(address=dask)
            )
            client = runner.client
            client.wait_for_workers(1, timeout=60)
        except (OSError, ValueError) as error:
            raise HostError(f"cannot use the Dask cluster at {dask}: {error}") from error
        api = str(get_client().api_url)
        if PREFECT_API_URL.value() or all(client.run(_can_reach, api).values()):
            stack.enter_context(temporary_settings({PREFECT_API_URL: api}))
        else:
            log.warning(
                "The workers cannot reach this run's Prefect server, so each starts its own; set "
                "PREFECT_API_URL to save that time"
            )
        # Submitted from within a task, a job would drag that task's arguments along to the worker.
        submit = partial(copy_context().run, runner.submit)
        yield partial(_map, submit, sum(client.nthreads().values()) + 1)


def _can_reach(url: str) -> bool:
    address = urlsplit(url)
    try:
        socket.create_connection((address.hostname, address.port or 80), timeout=3).close()
    except OSError:
        return False
    return True
