"""The guard around a run: an error that stops it is recorded in the status, the history and the page."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

from dmfm.checks.finding import Finding
from dmfm.errors import Held, describe_error
from dmfm.pipeline.run import NotIdle, Request
from dmfm.publish.status import Status, add_to_history, read_status, timestamp, write_status
from dmfm.runtime.folders import locked
from dmfm.study.files import study_name


@contextmanager
def guard(
    request: Request, on_hold: Callable[[str, Status], None] = lambda study, status: None
) -> Iterator[None]:
    """Record any error of the block and raise it again. `on_hold` is told of errors and of held forecasts."""
    try:
        yield
    except NotIdle:  # not a failure: the caller goes on to a full run
        raise
    except Held:
        on_hold(name := study_name(request.argument), read_status(request.reports_dir / name))
        raise
    except Exception as error:
        on_hold(study_name(request.argument), record_failure(request, describe_error(error)))
        raise


def record_failure(request: Request, message: str) -> Status:
    """Mark the forecast as held if the command publishes, and add a line of history. Return the new status.

    Errors in writing are ignored, since the one to report is the first, whose cause may be a full disk.
    """
    error, folder = Finding(message, "hold", code="error"), request.reports_dir / study_name(request.argument)
    status = Status(state="held", findings=[error], checked_at=timestamp())
    if not (request.publishes or (request.backtests and folder.exists())):
        return status
    with suppress(Exception), locked(folder):
        if request.publishes:
            last = read_status(folder)
            others = [finding for finding in last.findings if finding.code != error.code]
            status = replace(last, state="held", findings=[error, *others], checked_at=status.checked_at)
            write_status(status, folder)
        add_to_history(folder, "failed", False, [error])
        if request.publishes and (folder / "index.html").exists():
            from dmfm.report.publish import show_failure  # slow to load

            show_failure(folder, status)
    return status
