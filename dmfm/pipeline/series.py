"""The second step: the panel, assembled from the tallies and stored as series.npz."""

from dataclasses import replace

import numpy as np

from dmfm.errors import some
from dmfm.files import code_version, fingerprint, is_current
from dmfm.panel import Panel
from dmfm.pipeline.ingest import Inputs
from dmfm.pipeline.run import Run
from dmfm.pipeline.vanished import refuse_holes, vanished_files
from dmfm.progress import log, warn
from dmfm.provenance import Input
from dmfm.reading import panel_file
from dmfm.reading.assembly.assemble import assemble
from dmfm.reading.assembly.tallies import Tallies


def build_panel(run: Run, inputs: Inputs | None) -> Panel:
    """The study's panel, with its warnings logged. Without inputs, the study is a bare .npz."""
    if inputs:
        with run.timed("series"):
            _refresh(run, inputs)
    panel = panel_file.load_panel(run.series_path)
    warn(panel.provenance.warnings)
    return panel


def _refresh(run: Run, inputs: Inputs) -> None:
    study, store, key = run.study, run.store, _key(run, inputs)
    if is_current(store.series, panel_file.FORMAT_VERSION, key):
        log.info("The series is up to date")
        return
    tallies = Tallies([store.tally(file.name) for file in inputs.files])
    panel, timeline, _, _ = assemble(study, tallies, inputs.written(study.source.timezone))
    vanished = vanished_files(run, inputs)
    for name in vanished:
        refuse_holes(run, name, timeline)
    notes = [f"the series no longer has the rows of {some(vanished)}, which vanished"] if vanished else []
    provenance = replace(
        panel.provenance,
        inputs=_listed(inputs),
        warnings=panel.provenance.warnings + inputs.warnings + notes,
        simulated=study.source.simulate is not None,
    )
    panel_file.save_panel(replace(panel, provenance=provenance), store.series, key)
    for name in vanished:  # said once; a file that comes back is read again
        store.tally(name).unlink()


def _key(run: Run, inputs: Inputs) -> str:
    study = run.study
    return fingerprint(
        code_version(),
        _listed(inputs),
        [receipt.recipe for receipt in inputs.receipts],
        inputs.warnings,
        study.series.calendar.period.floor(np.array([inputs.written(study.source.timezone).time])),
        study.series.model_dump(exclude={"names", "name_columns"}),
        None if study.series.places else study.backtest.last,  # places are ranked on what comes before
        study.source.max_unreadable,
    )


def _listed(inputs: Inputs) -> list[Input]:
    return [Input(r.name, r.location, r.checksum, r.replaced, r.version.size) for r in inputs.receipts]
