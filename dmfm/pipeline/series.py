"""The second stage: assemble and check the series, store it, and read its side tables."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np

from dmfm.checks.freshness import Dataset
from dmfm.checks.registry import apply_settings, run_checks
from dmfm.ingest import panel_file
from dmfm.ingest.assemble.series import assemble, described_panel
from dmfm.ingest.assemble.tallies import Tallies
from dmfm.ingest.counts_file import has_counts, save_counts
from dmfm.ingest.inputs import Inputs
from dmfm.ingest.side_files import read_names, read_regressors
from dmfm.panel import Panel
from dmfm.pipeline.attachments import regressors_file
from dmfm.pipeline.run import Run
from dmfm.pipeline.store import SERIES_CODE
from dmfm.publish.issued import read_issued_forecasts
from dmfm.runtime.files import checksum, code_version, fingerprint, is_current
from dmfm.runtime.progress import log, warn
from dmfm.study.keys import Study


def build_dataset(run: Run, inputs: Inputs) -> Dataset:
    """Return the series with its side tables. Its provenance has the findings of every check so far."""
    panel, is_modelled = _current_panel(run, inputs), run.command != "ingest"
    names = read_names(run.study) if is_modelled else {}
    regressors = _regressors(run, panel) if is_modelled else None
    dataset = Dataset(run.study, inputs, panel, read_issued_forecasts(run.report_folder), names, regressors)
    findings = apply_settings(panel.provenance.findings + run_checks(dataset), run.study.checks)
    warn(findings)
    return replace(dataset, panel=replace(panel, provenance=replace(panel.provenance, findings=findings)))


def _current_panel(run: Run, inputs: Inputs) -> Panel:
    """Bring the stored series and counts.parquet up to date. An .npz that is given is the series already."""
    key = "" if run.study.is_array else _key(run.study, inputs)
    if key and is_current(run.store.series, panel_file.FORMAT_VERSION, key):
        log.info("The series is up to date")
    elif key:
        with run.working("series"):
            _store_series(run, inputs, key)
    panel = panel_file.load_panel(run.series_path)
    key = key or checksum(run.series_path)
    if not has_counts(run.store.counts, key):
        save_counts(panel, run.store.counts, key)
    return panel


def _store_series(run: Run, inputs: Inputs, key: str) -> None:
    assembly = assemble(run.study, Tallies.stored(inputs.tallies, inputs.pooling), inputs, run.publishes)
    is_whole = panel_file.is_stored_whole(assembly.panel)
    with ThreadPoolExecutor(1) as meanwhile:
        counts = meanwhile.submit(save_counts, assembly.panel, run.store.counts, key)
        panel = described_panel(assembly, run_checks(assembly))
        panel_file.save_panel(panel, run.store.series_file(is_whole), key)
        counts.result()
    run.store.series_file(not is_whole).unlink(missing_ok=True)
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
        study.series.model_dump(exclude={"names", "name_columns"}),
        None if study.series.places else study.backtest.last,  # places are ranked on the periods before it
        study.source.max_unreadable,
    )


def _regressors(run: Run, panel: Panel) -> np.ndarray | None:
    if panel.times is None or not (path := regressors_file(run)):
        return None
    horizon = run.study.forecast_horizon(panel.calendar, len(panel.times))
    coming = panel.calendar.after(panel.times[-1], horizon)
    return read_regressors(run.study, path, np.concatenate([panel.times, coming]), panel.calendar)
