"""The second stage: assemble and check the series, store it, and read its side tables."""

from contextlib import suppress
from dataclasses import replace
from datetime import date
from functools import partial

import numpy as np

from dmfm.checks.freshness import Dataset
from dmfm.checks.registry import checked, run_checks
from dmfm.errors import InputError
from dmfm.ingest import panel_file
from dmfm.ingest.assemble.activity import Activity
from dmfm.ingest.assemble.series import assemble, described_panel
from dmfm.ingest.assemble.tallies import Tallies
from dmfm.ingest.counts_file import has_counts, save_counts
from dmfm.ingest.inputs import Inputs
from dmfm.ingest.side_files import read_events, read_names, read_regressors
from dmfm.pipeline.attachments import refreshed, side_file
from dmfm.pipeline.run import Run
from dmfm.pipeline.seen import read_seen
from dmfm.pipeline.store import SERIES_CODE, Store
from dmfm.publish.issued import read_issued_forecasts
from dmfm.publish.status import read_status
from dmfm.runtime.code_version import code_version
from dmfm.runtime.files import DamagedFile, checksum, fingerprint, load_arrays, load_header, save_arrays
from dmfm.runtime.parallel import Submit, in_background
from dmfm.runtime.progress import log, warn
from dmfm.series.counts import changed
from dmfm.series.events import Event
from dmfm.series.panel import Panel
from dmfm.study.keys import Study
from dmfm.time.periods import through

ACTIVITY_VERSION = 1


def build_dataset(run: Run, inputs: Inputs) -> Dataset:
    """Return the series with its side tables, and the findings of every check so far."""
    with in_background() as meanwhile:
        panel, activity = _series_as_of(run, inputs) if run.as_of else _current_series(run, inputs, meanwhile)
        if (settle := run.study.series.settle) >= len(panel.counts) and run.command != "ingest":
            raise InputError(
                f"settle in [series] is {settle}, which leaves none of the {len(panel.counts)} periods"
            )
        dataset = Dataset(
            study=run.study, panel=panel, activity=activity, inputs=inputs, events=_events(run, panel)
        )
        if run.command != "ingest":
            dataset = replace(dataset, names=read_names(run.study), regressors=_regressors(run, dataset))
        if not run.as_of:
            issued = read_issued_forecasts(run.report_folder)
            dataset = replace(dataset, issued=issued, seen=read_seen(run, dataset))
        dataset = checked(dataset, read_status(run.report_folder))
    warn(dataset.findings)
    return dataset


def _current_series(run: Run, inputs: Inputs, meanwhile: Submit) -> tuple[Panel, Activity]:
    """Bring the stored series and counts.parquet up to date. An .npz that is given is the series already."""
    if run.study.is_array:
        panel, key = panel_file.load_panel(run.series_path), checksum(run.series_path)
        activity = Activity.of_array(panel)
    else:
        key = _key(run.study, inputs)
        panel, activity = _stored_series(run.store, key) or _new_series(run, inputs, key, meanwhile)
    if not has_counts(run.store.counts, key):
        meanwhile(partial(save_counts, panel, run.store.counts, key))
    return panel, activity


def _stored_series(store: Store, key: str) -> tuple[Panel, Activity] | None:
    """Return the stored series if it is undamaged and was built from the inputs with this fingerprint."""
    versions = {store.series: panel_file.FORMAT_VERSION, store.activity: ACTIVITY_VERSION}
    with suppress(DamagedFile):
        if all(load_header(path, version).get("key") == key for path, version in versions.items()):
            stored = (
                panel_file.load_panel(store.series),
                Activity(**load_arrays(store.activity, ACTIVITY_VERSION)[1]),
            )
            log.info("The series is up to date")
            return stored
    return None


def _series_as_of(run: Run, inputs: Inputs) -> tuple[Panel, Activity]:
    """Build the series that the rows up to the date would have given. Nothing of it is stored."""
    assert run.as_of
    last, study = through(run.as_of), run.study
    if study.is_array:
        panel = panel_file.load_panel(run.series_path)
        if panel.times is None or not (length := np.count_nonzero(panel.times <= last)):
            raise InputError(
                f"{study.argument} has no periods dated up to {run.as_of}, so --as-of has none to use"
            )
        panel = changed(panel, values=panel.counts[:length], times=panel.times[:length], travel_times=None)
        return panel, Activity.of_array(panel)
    is_over = isinstance(study.series.end, date) and through(study.series.end) <= last
    series = study.series.model_copy(update={"end": study.series.end if is_over else None})
    tallies = Tallies.stored(inputs.tallies, inputs.pooling).until(last)
    assembly = assemble(
        study.model_copy(update={"series": series}), tallies, replace(inputs, vanished={}), True
    )
    return described_panel(assembly, run_checks(assembly)), assembly.activity


def _new_series(run: Run, inputs: Inputs, key: str, meanwhile: Submit) -> tuple[Panel, Activity]:
    with run.working("series"):
        assembly = assemble(run.study, Tallies.stored(inputs.tallies, inputs.pooling), inputs, run.publishes)
        panel = described_panel(assembly, run_checks(assembly))
    meanwhile(partial(_store_series, run.store, panel, assembly.activity, key, inputs))
    return panel, assembly.activity


def _store_series(store: Store, panel: Panel, activity: Activity, key: str, inputs: Inputs) -> None:
    panel_file.save_panel(panel, store.folder, key)
    save_arrays(store.activity, ACTIVITY_VERSION, {"key": key}, vars(activity))
    for tally in inputs.vanished.values():  # a file that comes back is read again
        tally.unlink()


def _key(study: Study, inputs: Inputs) -> str:
    """Return a fingerprint of everything that the stored series depends on."""
    return fingerprint(
        code_version(*SERIES_CODE),
        inputs.records,
        [(receipt.recipe, receipt.code) for receipt in inputs.receipts],
        inputs.failures,
        inputs.pooling,
        study.series.calendar.period.floor(np.array([inputs.written(study.source.timezone).time])),
        study.series.model_dump(exclude={"names", "name_columns", "settle"}),
        study.checks.accept,
        None if study.series.places else study.backtest.last,  # places are ranked on the periods before it
        study.source.max_unreadable,
    )


def _regressors(run: Run, dataset: Dataset) -> np.ndarray | None:
    if (panel := dataset.panel).times is None or not run.study.regressors:
        return None
    paths = [side_file(run, "regressors", place) for place in run.study.regressors.tables]
    return read_regressors(run.study, paths, np.concatenate([panel.times, *dataset.coming]), panel.calendar)


def _events(run: Run, panel: Panel) -> list[Event]:
    if not run.study.events:
        return []
    if panel.times is None:
        raise InputError("[events] needs a series with times")
    return read_events(
        run.study, refreshed(run, "events", run.study.events.file), panel.origins + panel.destinations
    )
