"""The answer of sql/tally.sql, packed into a tally a batch at a time so that it is never held whole."""

from collections import Counter, defaultdict

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dmfm.periods import Times
from dmfm.reading import values
from dmfm.reading.recipe import Recipe
from dmfm.reading.tally import BLANK_PLACE, EARLIEST, Tally, compact
from dmfm.reading.zoning import Zoning

KEPT = 0  # the reason of the rows that are not dropped
BLANK = -1


class Places:
    """Numbers the labels of one side in the order in which they come."""

    def __init__(self, zoning: Zoning | None) -> None:
        self._zoning = zoning
        self._numbers: dict[str, int] = {}

    def encode(self, column: pa.Array) -> np.ndarray:
        encoded = column.dictionary_encode()
        numbers = [
            self._numbers.setdefault(label, len(self._numbers)) if label else BLANK
            for label in self._cleaned(encoded.dictionary)
        ]
        return np.array(numbers, np.int32)[encoded.indices.to_numpy()]

    def _cleaned(self, raw: pa.Array) -> list[str]:
        if self._zoning:
            return [self._zoning.label(code) for code in raw.to_pylist()]
        if pa.types.is_floating(raw.type):
            return values.clean_labels(
                np.format_float_positional(number, trim="-") for number in raw.to_numpy()
            )
        return values.clean_labels(raw.to_pylist())

    def in_order(self, numbers: np.ndarray) -> tuple[list[str], np.ndarray]:
        """The sorted labels, and where among them these numbers stand."""
        labels = sorted(self._numbers)
        return labels, compact(np.argsort([self._numbers[label] for label in labels]))[numbers]


class Collector:
    def __init__(self, recipe: Recipe) -> None:
        self.rows_by_reason = Counter[int]()
        self._recipe, self._unnamed = recipe, 0
        self._origins, self._destinations = Places(recipe.zoning), Places(recipe.zoning)
        self._entries = defaultdict[str, list[np.ndarray]](list)
        self._edges: list[pa.Table] = []
        self._lost: list[pa.RecordBatch] = []

    def add(self, groups: pa.RecordBatch) -> None:
        reasons = groups["reason"].to_numpy()
        self.rows_by_reason.update(
            dict(enumerate(np.bincount(reasons, groups["rows"].to_numpy()).astype(int).tolist()))
        )
        kept = groups.filter(reasons == KEPT)
        origin, destination = (
            self._origins.encode(kept["origin"]),
            self._destinations.encode(kept["destination"]),
        )
        is_named = (origin != BLANK) & (destination != BLANK)
        self._unnamed += int(kept["rows"].to_numpy()[~is_named].sum())
        self._lost += [
            lost.select(["step", "rows"]) for lost in (groups.filter(reasons != KEPT), kept.filter(~is_named))
        ]

        named = kept.filter(is_named)
        self._edges.append(_edges(pa.table(named)))
        entries = {
            name: named[name].to_numpy()
            for name in ("step", "total", "rows", "id")
            if name in named.schema.names
        }
        for name, column in (
            entries | {"origin": origin[is_named], "destination": destination[is_named]}
        ).items():
            self._entries[name].append(column.copy() if name == "id" else compact(column).copy())

    def tally(self, dropped: Counter[str], examples: dict[str, str]) -> Tally:
        entries = {name: np.concatenate(self._entries.pop(name)) for name in list(self._entries)}
        origins, origin = self._origins.in_order(entries["origin"])
        destinations, destination = self._destinations.in_order(entries["destination"])
        steps = _edges(pa.concat_tables(self._edges)).sort_by("step")
        lost = (
            pa.Table.from_batches(self._lost)
            .drop_null()
            .group_by("step")
            .aggregate([("rows", "sum")])
            .sort_by("step")
        )
        return Tally(
            starts=self._starts(steps["step"].to_numpy()),
            lost_starts=self._starts(lost["step"].to_numpy()),
            lost_rows=lost["rows_sum"].to_numpy(),
            firsts=steps["first"].to_numpy().astype("M8[us]").astype("M8[s]"),
            lasts=steps["last"].to_numpy().astype("M8[us]").astype("M8[s]"),
            origins=origins,
            destinations=destinations,
            dropped=dict(dropped + Counter({BLANK_PLACE: self._unnamed})),
            examples=examples,
            step=pc.index_in(entries["step"].astype(np.int32), steps["step"].combine_chunks()).to_numpy(),
            origin=origin,
            destination=destination,
            total=entries["total"],
            rows=entries["rows"],
            ids=entries.get("id"),
        )

    def _starts(self, steps: np.ndarray) -> Times:
        return (EARLIEST + steps * np.timedelta64(self._recipe.step, "m")).astype("M8[s]")


def _edges(groups: pa.Table) -> pa.Table:
    """The times of each step's first and last rows."""
    edges = groups.group_by("step", use_threads=False).aggregate([("first", "min"), ("last", "max")])
    return edges.rename_columns({"first_min": "first", "last_max": "last"})
