"""Tables of what a DMFMX fit has learned: its effects, loadings and weights."""

from collections import defaultdict
from typing import TYPE_CHECKING

import numpy as np

from dmfm.arrays import NEGLIGIBLE, Array
from dmfm.estimation.checks import default_ranks
from dmfm.models.dmfmx.effects import SEASON
from dmfm.models.dmfmx.ensemble import Ensemble
from dmfm.models.dmfmx.factors import FactorModel
from dmfm.models.dmfmx.partitions import Partitions, origins_of, within
from dmfm.series.history import History

if TYPE_CHECKING:
    import pandas as pd


def effects(model: FactorModel, partitions: Partitions, history: History) -> "pd.DataFrame":
    import pandas as pd  # slow to load

    length, usual = len(history.values), 0.0
    totals: dict[str, Array] = defaultdict(lambda: np.zeros(length))
    for (factors, *_), origins in zip(partitions, origins_of(partitions)):
        typical = model.typical(history.values[:, origins])
        design = model.known_design(factors, history, length)
        usual += model.in_counts(typical).sum()
        for name in dict.fromkeys(design.names.tolist()):
            chosen = design.names == name
            effect = design.columns[:, chosen] @ factors.effects[chosen]
            totals[name] += model.in_counts(typical + effect).sum(axis=1)
    scales = {name: total.mean() if name == SEASON else usual for name, total in totals.items()}
    columns = {name: total / (scales[name] + NEGLIGIBLE) for name, total in totals.items()}
    index = pd.Index(range(length)) if history.times is None else history.times_until(length)
    return pd.DataFrame(columns, index=index)


def loadings(model: FactorModel, partitions: Partitions, history: History) -> tuple[Array, ...]:
    """Return each mode's (size, rank) loadings. A partitioned network is refitted whole to get one set."""
    bases = partitions[0].factors.bases if len(partitions) == 1 else model.learn(history).bases
    ranks = model.ranks or default_ranks(history.values.shape[1:])
    leading = (basis[:rank] for basis, rank in zip(bases, ranks))
    return tuple(rows.T * np.where(rows.sum(axis=1) < 0, -1, 1) for rows in leading)


def weights(ensemble: Ensemble, partitions: Partitions, history: History, horizon: int) -> "pd.DataFrame":
    """Return the members' weights at each step, averaged over the partitions."""
    import pandas as pd

    now = range(len(history.values), len(history.values) + 1)
    each = [
        [step.weights[0] for step in ensemble.steps(learned, within(history, origins), now, horizon)]
        for learned, origins in zip(partitions, origins_of(partitions))
    ]
    return pd.DataFrame(
        np.mean(each, axis=0), pd.RangeIndex(1, horizon + 1, name="step"), list(partitions[0].by_member)
    )
