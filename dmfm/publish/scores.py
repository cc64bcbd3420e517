"""The sums of errors behind the scorecard, and its table. Test and live scores are made alike."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dmfm.arrays import Array, Mask
from dmfm.evaluation.metrics import BIAS, COVERAGE, MAE, RMSE, pinball
from dmfm.forecast.calibration import LEVELS, tails_of
from dmfm.publish.compared import Compared
from dmfm.publish.targets import Actuals, Target, definition_of
from dmfm.series.aggregation import Aggregation

BASELINE, ALL_ROWS = "SeasonalMean", "all"
KEYS = ["method", "sum", "definition", "rows", "step"]
INSIDE = [f"inside_{level}" for level in LEVELS]
# `bounded` counts the cells with intervals, and `judged` those of them whose route has ever had a trip.
LOSSES = ["cells", "trips", "absolute", "excess", "squares", "bounded", "pinball", "judged", *INSIDE]
Losses = dict[str, Any]  # the KEYS and LOSSES, each as one value or as one for each step


@dataclass(frozen=True, eq=False)
class Scorer:
    """What forecasts are scored on: the counts, the kinds of sum by name, and the user's own forecasts."""

    actuals: Actuals
    sums: Mapping[str, Aggregation]
    compared: Sequence[Compared]

    def losses(self, target: Target, means: Mapping[str, Array], bounds: Array | None) -> Iterator[Losses]:
        """Yield each method's losses: on all rows, and then on those of each compared forecast.

        Parameters
        ----------
        means : each method's (steps, cells) forecast. The first is the published method's.
        bounds : that one's (2 levels, steps, cells) lower and then upper bounds, if it has any
        """
        happened = self.actuals.by_period(target)
        actual, is_used = target.steps.sums(happened), target.cells(self.actuals.in_use)[0] != 0
        own = {each.name: each.values(target, self.actuals, happened) for each in self.compared}
        subsets = {ALL_ROWS: (actual, means)}
        subsets |= {
            name: (np.where(np.isnan(values), np.nan, actual), {**means, name: values})
            for name, values in own.items()
        }
        keys = {
            "sum": target.name,
            "definition": definition_of(target.asked),
            "step": np.arange(len(actual)) + 1,
        }
        for rows, (known, by_method) in subsets.items():
            for index, (method, mean) in enumerate(by_method.items() if not np.isnan(known).all() else ()):
                sums = _mean_losses(known, mean) | _bound_losses(known, None if index else bounds, is_used)
                yield keys | {"method": method, "rows": rows} | sums


def _mean_losses(actual: Array, mean: Array) -> dict[str, Array]:
    (absolute, cells), trips = MAE.sums(actual, mean, axis=1), np.nansum(np.abs(actual), axis=1)
    excess, squares = (metric.sums(actual, mean, axis=1)[0] for metric in (BIAS, RMSE))
    return {"cells": cells, "trips": trips, "absolute": absolute, "excess": excess, "squares": squares}


def _bound_losses(actual: Array, bounds: Array | None, is_used: Mask) -> dict[str, Any]:
    if bounds is None:
        return dict.fromkeys(["bounded", "pinball", "judged", *INSIDE], 0.0)
    shares, used = tails_of(LEVELS).ravel(), np.where(is_used, actual, np.nan)
    loss, bounded = np.mean(
        [pinball(share).sums(actual, bound, axis=1) for share, bound in zip(shares, bounds)], axis=0
    )
    inside, judged = np.stack(
        [COVERAGE.sums(used, *pair, axis=1) for pair in zip(*np.split(bounds, 2))], axis=1
    )
    return {"bounded": bounded, "pinball": loss, "judged": judged[0], **dict(zip(INSIDE, inside))}


def joined_losses(parts: Iterable[Losses]) -> pd.DataFrame:
    """Return a table of the KEYS and LOSSES, without the steps that had nothing to score."""
    columns = [np.broadcast_arrays(*map(part.__getitem__, KEYS + LOSSES)) for part in parts]
    table = pd.DataFrame(dict(zip(KEYS + LOSSES, map(np.concatenate, zip(*columns)))), columns=KEYS + LOSSES)
    return table[table["cells"] > 0]


def scores_of(losses: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """Return the scores of each group of rows that share these keys, with their `periods` and `cells`."""
    groups = losses.groupby(keys, sort=False)
    sums = groups[LOSSES].sum().astype(float)
    scores = {
        "periods": groups.size(),
        "wape": MAE.score(sums["absolute"], sums["trips"]),
        "bias": BIAS.score(sums["excess"], sums["trips"]),
        "rmse": RMSE.score(sums["squares"], sums["cells"]),
        "pinball": MAE.score(sums["pinball"], sums["bounded"]),
        **{
            f"coverage_{level}": COVERAGE.score(sums[name], sums["judged"])
            for level, name in zip(LEVELS, INSIDE)
        },
        "cells": sums["cells"].astype(int),
    }
    return pd.DataFrame(scores).reset_index()


def scorecard(by_source: Mapping[str, pd.DataFrame], sums: Mapping[str, Aggregation]) -> pd.DataFrame:
    """Return the scores of these sums as they are now defined: all steps together, and then each."""
    losses = pd.concat([each.assign(source=source) for source, each in by_source.items()])
    definitions = {name: definition_of(asked) for name, asked in sums.items()}
    losses = losses[losses["definition"] == losses["sum"].map(definitions)].sort_values("step", kind="stable")
    keys = ["source", "method", "sum", "step", "rows"]
    table = pd.concat(
        [scores_of(losses.assign(step="all"), keys), scores_of(losses, keys).astype({"step": str})]
    )
    order = {name: position for position, name in enumerate([*by_source, *sums])}
    return table.sort_values(["source", "sum"], key=lambda column: column.map(order), kind="stable")
