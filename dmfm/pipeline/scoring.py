"""What a study's forecasts are scored on, and the stored scores of its test."""

from collections.abc import Callable
from contextlib import suppress
from itertools import chain

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from dmfm.checks.freshness import Dataset
from dmfm.errors import InputError
from dmfm.forecast.output import ModelOutput
from dmfm.ingest.compared import read_compared
from dmfm.pipeline.run import Run
from dmfm.publish.compared import Compared
from dmfm.publish.scores import ALL_ROWS, BASELINE, Scorer
from dmfm.publish.targets import USUAL_SUMS, Actuals
from dmfm.publish.tested import tested_losses
from dmfm.runtime.code_version import code_version
from dmfm.runtime.files import atomic, fingerprint
from dmfm.series.aggregation import Aggregation
from dmfm.series.place_groups import ALL
from dmfm.time.periods import period_named

FORMAT_VERSION = 1


def scored_name(name: str) -> str:
    """Return the name that a study's sum has in the scorecard and the archive, where three are taken."""
    return f"sums.{name}" if name in USUAL_SUMS else name


def scorer_for(dataset: Dataset, asked: dict[str, Aggregation]) -> Scorer:
    """Read the forecasts in [compare]. `asked` has the study's own sums."""
    study, panel = dataset.study, dataset.trusted
    sums = USUAL_SUMS | {scored_name(name): each for name, each in asked.items()}
    labels = (
        each.of_routes((panel.origins, panel.destinations)).labels for each in asked.values() if study.compare
    )
    groups, compared = set(chain(*chain(*labels))), []
    for name, file in study.compare.items():
        if name in (ALL_ROWS, BASELINE, study.forecast_method):
            raise InputError(f"[compare] has the name {name}, which the scorecard uses; choose another")
        compared.append(own := Compared(name, *read_compared(study, file, panel, groups)))
        longer = (
            own.may_be_of(key, each, period_named(each.every))
            for key, each in sums.items()
            if each.every not in (None, ALL)
        )
        if own.period != panel.calendar.period and name not in sums and not any(longer):
            raise InputError(
                f"{file} is by the {own.period.noun}, and the series by the {panel.calendar.period.noun}. "
                f'Add a sum to score it against, such as [sums.total] with every = "{own.period.name}", '
                'origins = "all" and destinations = "all"'
            )
    return Scorer(Actuals(panel, dataset.closures), sums, compared)


def stored_test_losses(run: Run, scorer: Scorer, key: str, output: Callable[[], ModelOutput]) -> pd.DataFrame:
    """Return the test's losses for the forecast with this key, from the store if nothing has changed."""
    own = [(each.name, int(pd.util.hash_pandas_object(each.rows).sum())) for each in scorer.compared]
    key = fingerprint(
        FORMAT_VERSION,
        code_version("publish.tested"),
        key,
        {name: each.given for name, each in scorer.sums.items()},
        own,
    )
    with suppress(FileNotFoundError, pa.ArrowInvalid):
        if (stored := pq.read_table(run.store.test_scores)).schema.metadata[b"key"].decode() == key:
            return stored.to_pandas()
    losses = tested_losses(output(), scorer)
    metadata = {"format_version": str(FORMAT_VERSION), "key": key}
    with atomic(run.store.test_scores) as draft:
        pq.write_table(pa.Table.from_pandas(losses).replace_schema_metadata(metadata), draft)
    return losses
