"""Reading all the rows as the draft study describes them."""

from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from dmfm.ingest.assemble.network import Network
from dmfm.ingest.assemble.series import survey
from dmfm.ingest.assemble.tallies import Tallies
from dmfm.ingest.inputs import Inputs
from dmfm.init.draft import Draft
from dmfm.pipeline.ingest import tally_files
from dmfm.pipeline.run import Run
from dmfm.time.periods import DAILY, DAY, Period

LONG_SPAN = 2 * 365 * DAY


@dataclass
class DraftReader:
    draft: Draft
    scratch: Path
    finest: Period  # the shortest period that the study may need

    def read(self, **source: Any) -> tuple[Tallies, Inputs]:
        """Tally the rows, with these keys of [source] in place of the draft's."""
        folder = next(path for number in count() if not (path := self.scratch / str(number)).exists())
        run = Run(study=self.draft.study(source, every=self.finest.name), data_dir=folder, reports_dir=folder)
        run.store.folder.mkdir(parents=True)
        inputs = tally_files(run)
        return Tallies.stored(inputs.tallies), inputs

    def network(self, tallies: Tallies, inputs: Inputs) -> Network:
        """Return the places, with one period for each time bucket, or for each day if the rows span years."""
        starts = tallies.buckets.starts
        is_long = len(starts) and np.ptp(np.quantile(starts, [0.05, 0.95])) > LONG_SPAN
        is_daily = is_long or (starts == DAILY.floor(starts)).all()
        return survey(self.draft.study(every="day" if is_daily else self.finest.name), tallies, inputs)
