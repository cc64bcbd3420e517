"""Reading a user's own forecast, which [compare] names."""

from collections.abc import Collection
from itertools import chain

import numpy as np
import pandas as pd

from dmfm import ids
from dmfm.errors import InputError, some
from dmfm.ingest.assemble.labels import Spellings
from dmfm.ingest.side_files import SideTable
from dmfm.runtime.progress import warn
from dmfm.series.panel import Panel
from dmfm.study.keys import Study
from dmfm.time.frequency import infer_period
from dmfm.time.periods import DAILY, Period, Times

ENDS = ("origin", "destination")


def read_compared(
    study: Study, file: str, panel: Panel, groups: Collection[str]
) -> tuple[pd.DataFrame, Period]:
    """Return the file's rows in order of `ds` and any `cutoff`, and their kind of period.

    `groups` has the labels of the study's sums, which a row may have in place of a place's.
    """
    if panel.times is None:
        raise InputError("[compare] needs a series with times")
    table = SideTable.read(study, study.path(file), ("ds", *ENDS, "mean"), ["cutoff"])
    spellings, zone = (
        Spellings(panel.origins + panel.destinations, study.series.merge, ()),
        study.source.timezone,
    )
    period = _period_of(written := table.times("ds", zone), panel.calendar.period)
    rows = pd.DataFrame({"ds": period.floor(written), **{end: table.labels(end, spellings) for end in ENDS}})
    rows["mean"] = table.numbers("mean")[:, 0]
    if "cutoff" in table.columns:
        rows["cutoff"] = panel.calendar.period.floor(table.times("cutoff", zone))
        if len(late := rows[rows["cutoff"] >= rows["ds"]]):
            raise InputError(
                f"{file} has a forecast of {late['ds'].iloc[0]} with the cutoff {late['cutoff'].iloc[0]}. "
                "The cutoff is the last period that a forecast has seen, so it must come before"
            )
    if len(repeated := rows[rows.duplicated(rows.columns.drop("mean"))]):
        time, origin, destination = repeated.iloc[0, :3]
        raise InputError(
            f"{file} has two rows for {origin} to {destination} in the {period.noun} from {time}. Sum any "
            "shorter periods, or tell forecasts apart with a column cutoff"
        )
    known = {ids.EVERY, *groups, *panel.origins, *panel.destinations}
    is_known = rows[list(ENDS)].isin(known).all(axis=1)
    unknown = sorted(set(chain(*(rows[end].unique() for end in ENDS))) - known)
    causes = {
        f"name a place that the series lacks ({some(unknown, 3)})": ~is_known,
        "have no mean": is_known & rows["mean"].isna(),
    }
    warn(
        [
            f"{flags.sum():,} rows of {file} {cause}, and are not scored"
            for cause, flags in causes.items()
            if flags.any()
        ]
    )
    order = [name for name in ("ds", "cutoff") if name in rows]
    return rows[is_known & rows["mean"].notna()].sort_values(order, kind="stable"), period


def _period_of(times: Times, own: Period) -> Period:
    """Return the longer period that the times are the starts of, or else the series' own."""
    distinct = np.unique(times)
    if not (distinct == DAILY.floor(distinct)).all():
        period = infer_period(distinct) if len(distinct) > 1 else own
        return period if period.length > own.length and period.is_intraday and not period.phase else own
    period = infer_period(distinct) if len(distinct) > 1 else DAILY
    return period if period.length > own.length else own
