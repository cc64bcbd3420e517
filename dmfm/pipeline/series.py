"""The second step: the panel, assembled from the tallies and stored as series.npz."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from dmfm.errors import some
from dmfm.ingest import panel_file
from dmfm.ingest.assemble.series import assemble
from dmfm.ingest.assemble.tallies import Tallies
from dmfm.ingest.assemble.timeline import Timeline
from dmfm.panel import Panel
from dmfm.pipeline.broken import broken_files
from dmfm.pipeline.ingest import Inputs, tally_files
from dmfm.pipeline.lateness import lateness
from dmfm.pipeline.run import Run
from dmfm.pipeline.vanished import refuse_holes, vanished_files
from dmfm.provenance import Input
from dmfm.publish.issued import read_issues
from dmfm.runtime.files import code_version, fingerprint, is_current
from dmfm.runtime.folders import locked
from dmfm.runtime.progress import log, warn
from dmfm.sources.listing import Access
from dmfm.study.files import load_study
from dmfm.study.keys import Gap, Study


def panel_of_study(study: str, source: str | None, data_dir: Path) -> Panel:
    run = Run(load_study(study), data_dir, reports_dir=data_dir, access=Access(source, "if new"))
    with locked(run.store.folder):
        return build_panel(run, tally_files(run))


def build_panel(run: Run, inputs: Inputs | None) -> Panel:
    """The study's panel, with its warnings logged. Without inputs, the study is a bare .npz."""
    if inputs:
        with run.timed("series"):
            _refresh(run, inputs)
    panel = panel_file.load_panel(run.series_path)
    if inputs and run.study.series.end == "latest":  # it depends on the clock, so it is not stored
        late = lateness(panel, inputs, read_issues(run.report_folder))
        panel = replace(
            panel, provenance=replace(panel.provenance, warnings=panel.provenance.warnings + late)
        )
    warn(panel.provenance.warnings)
    return panel


def series_is_current(run: Run, inputs: Inputs) -> bool:
    return is_current(run.store.series, panel_file.FORMAT_VERSION, _key(run, inputs))


def _refresh(run: Run, inputs: Inputs) -> None:
    store, key = run.store, _key(run, inputs)
    if series_is_current(run, inputs):
        log.info("The series is up to date")
        return
    tallies, vanished = (
        Tallies([store.tallies.path(file.name) for file in inputs.files], inputs.pooling),
        vanished_files(run, inputs),
    )
    broken = broken_files(run.study, inputs, tallies)
    study = _with_gaps(run.study, [file.gap for file in broken if file.gap])
    panel, timeline, recent = assemble(study, tallies, inputs.written(study.source.timezone), run.is_guarded)
    for name in vanished:
        refuse_holes(run, name, timeline)
    notes = [f"the series no longer has the rows of {some(vanished)}, which vanished"] if vanished else []
    own = panel.provenance
    provenance = replace(
        own,
        warnings=[*(file.message for file in broken), *own.warnings, *inputs.warnings, *notes],
        faults=[file.message for file in broken if file.until and file.until >= recent.since] + own.faults,
        inputs=_listed(inputs),
        file_ends=_file_ends(tallies, timeline, len(inputs.files)),
        simulated=study.source.simulate is not None,
    )
    panel_file.save_panel(replace(panel, provenance=provenance), store.series, key)
    for name in vanished:  # said once; a file that comes back is read again
        store.tallies.path(name).unlink()


def _with_gaps(study: Study, gaps: list[Gap]) -> Study:
    series = study.series.model_copy(update={"missing": (*study.series.missing, *gaps)})
    return study.model_copy(update={"series": series})


def _file_ends(tallies: Tallies, timeline: Timeline, files: int) -> list[str | None]:
    ends: list[str | None] = [None] * files
    for part in tallies:
        periods = timeline.period_index_of(part.tally)[part.tally.rows_by_bucket > 0]
        if (periods >= 0).any():
            end = str(timeline.calendar.period.end(timeline.times[[periods.max()]])[0])
            ends[part.file] = max(end, ends[part.file] or end)
    return ends


def _key(run: Run, inputs: Inputs) -> str:
    study = run.study
    return fingerprint(
        code_version(),
        _listed(inputs),
        [receipt.recipe for receipt in inputs.receipts],
        inputs.warnings,
        inputs.failures,
        inputs.pooling,
        study.series.calendar.period.floor(np.array([inputs.written(study.source.timezone).time])),
        study.series.model_dump(exclude={"names", "name_columns"}),
        None if study.series.places else study.backtest.last,  # places are ranked on what comes before
        study.source.max_unreadable,
    )


def _listed(inputs: Inputs) -> list[Input]:
    return [Input(r.name, r.location, r.checksum, r.replaced, r.version.size) for r in inputs.receipts]
