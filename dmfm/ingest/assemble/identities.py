"""Rows that stand in the files twice, told by their ids."""

from collections.abc import Sequence

import numpy as np

from dmfm.ingest.tally import Tally

REPEATED_ID = "repeats another row's id"


def first_of_each_id(tallies: Sequence[Tally]) -> tuple[list[np.ndarray], int]:
    """For each tally, which entries stand; and how many of the others are at another time than their twin."""
    ids = np.concatenate([tally.ids.astype(np.uint64) for tally in tallies if tally.ids is not None])
    starts = np.concatenate([tally.starts[tally.step] for tally in tallies])
    _, first, twin = np.unique(ids, return_index=True, return_inverse=True)
    stands = ids == 0
    stands[first] = True
    conflicts = np.count_nonzero(~stands & (starts != starts[first][twin]))
    return np.split(stands, np.cumsum([len(tally.step) for tally in tallies])[:-1]), int(conflicts)
