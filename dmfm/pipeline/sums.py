"""A study's named sums, and the export of any sum of its published forecast."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any

from dmfm.checks.finding import Finding
from dmfm.errors import InputError, dimensions, require_choice
from dmfm.forecast.forecast import forecast_of
from dmfm.forecast.output import ModelOutput
from dmfm.forecast.sums import Sums
from dmfm.ingest.side_files import read_aggregation, read_names
from dmfm.pipeline.run import Run
from dmfm.publish.outputs import StoredOutput, load_output
from dmfm.publish.status import STATUS, Status, read_status
from dmfm.report.content import LabelledPanel
from dmfm.report.export import writer_for
from dmfm.report.terminal import MOST_PERIODS, total_line
from dmfm.runtime.files import atomic
from dmfm.runtime.progress import warn
from dmfm.series.aggregation import Aggregation
from dmfm.series.panel import Panel
from dmfm.study.files import section_from
from dmfm.study.keys import Study, SumSettings


def asked_sums(study: Study, panel: Panel) -> dict[str, Aggregation]:
    """Return the study's sums with their files read, and refuse any whose places the series lacks."""
    asked, labels = {}, (panel.origins, panel.destinations)
    for name, settings in study.sums.items():
        with _named_in_errors(name):
            asked[name] = read_aggregation(study, settings, list(chain(*labels)))
            asked[name].of_routes(labels)
    return asked


def named_sums(asked: dict[str, Aggregation], output: Callable[[], ModelOutput]) -> dict[str, Sums]:
    """Return these sums of a model's output, which is asked for only if there are any."""
    sums = {name: Sums(output(), each) for name, each in asked.items()}
    for name, each in sums.items():
        with _named_in_errors(name):
            _ = each.periods
    return sums


@contextmanager
def _named_in_errors(name: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"[sums.{name}]: {error}") from None


def export_forecast(run: Run, name: str | None, flags: Mapping[str, Any], target: Path) -> str:
    """Write a sum of the published forecast, and describe it. `flags` replace the keys of the sum `name`."""
    study, write = run.study, writer_for(target)
    if name is not None:
        require_choice("sum", name, study.sums)
    given = section_from(SumSettings, {key: value for key, value in flags.items() if value is not None})
    keys = given.model_dump(exclude_unset=True)
    keys |= {key: str(Path(file).resolve()) for key, file in keys.items() if file in given.files}
    stored, status = _published(run)
    settings = (study.sums[name] if name else given).model_copy(update=keys)
    sums = Sums(stored.output, read_aggregation(study, settings, list(chain(*stored.output.past.labels))))
    held = [Finding("the newest forecast is held, so this is the one before", code="held")]
    warn(sums.doubts + (held if status.state == "held" else []))
    labelled = LabelledPanel(study, stored.panel, read_names(study))
    with atomic(target) as draft:
        write(labelled, sums, draft)
    first, last = sums.periods.calendar.period.labels(sums.periods.times[[0, -1]])
    periods = first if first == last else f"{len(sums.periods.times)} periods from {first} to {last}"
    source = (
        f"the {'simulated ' * labelled.simulated}forecast from {status.forecast and status.forecast.cutoff}"
    )
    wrote = f"Wrote {target}: {dimensions([*map(len, sums.labels)])} for {periods}, of {source}"
    return "\n".join([wrote, *_as_lines(sums)])


def _as_lines(sums: Sums) -> list[str]:
    """Return a single sum's few periods, with their 80% intervals. A table is left to its file."""
    if len(times := sums.periods.times) > MOST_PERIODS or max(map(len, sums.labels)) > 1:
        return []
    forecast, labels = forecast_of(sums), sums.periods.calendar.period.labels(times)
    columns = (part.ravel() for part in (forecast.mean, *forecast.interval(80)))
    return [total_line(*row) for row in zip(labels, *columns)]


def _published(run: Run) -> tuple[StoredOutput, Status]:
    if not (run.report_folder / STATUS).exists() or not read_status(run.report_folder).forecast:
        raise InputError(f"{run.report_folder} has no published forecast; run `dmfm forecast` first")
    with run.report_lock():
        status = read_status(run.report_folder)
        if not status.forecast or not (path := run.store.output(status.forecast.key)).exists():
            remedy = "give the same --data-dir, or run `dmfm forecast` again"
            raise InputError(f"{run.store.folder} lacks what the published forecast was made of; {remedy}")
        return load_output(path), status


def sum_doubts(sums: Mapping[str, Sums]) -> list[Finding]:
    return [
        replace(doubt, message=f"in [sums.{name}], {doubt.message}")
        for name, each in sums.items()
        for doubt in each.doubts
    ]
