"""Collecting the result of sql/tally.sql into a tally, batch by batch to keep memory small."""

from collections import Counter, defaultdict
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dmfm.ingest import values
from dmfm.ingest.recipe import Recipe, Zoning
from dmfm.ingest.tally import BLANK_PLACE, EARLIEST, Tally, compact
from dmfm.time.periods import Times

KEPT = 0  # the reason of the rows that are not dropped
ENTRIES = ("bucket", "origin", "destination", "total", "rows", "id", "travel")


class LabelEncoder:
    """Gives each distinct origin or destination label a number, in order of first appearance."""

    def __init__(self, zoning: Zoning | None) -> None:
        self._zoning = zoning
        self._numbers: dict[Any, int] = {}

    def encode(self, column: pa.Array) -> np.ndarray:
        encoded = column.dictionary_encode()
        codes, numbers = encoded.indices.to_numpy(), np.zeros(len(encoded.dictionary), np.int32)
        used = np.flatnonzero(np.bincount(codes))  # an enumeration has the labels of dropped rows too
        used_labels = _as_text(encoded.dictionary.take(used))
        numbers[used] = [self._numbers.setdefault(label, len(self._numbers)) for label in used_labels]
        return numbers.take(codes)

    def cleaned(self) -> np.ndarray:
        """Return the cleaned label for each number that `encode` has given out, with "" for a blank."""
        written = list(self._numbers)
        labels = map(self._zoning.label, written) if self._zoning else values.clean_labels(written)
        return np.array(list(labels), object)


def _as_text(labels: pa.Array) -> list[Any]:
    if pa.types.is_floating(labels.type):
        return [np.format_float_positional(number, trim="-") for number in labels.to_numpy()]
    return list(labels.to_pylist())


class Collector:
    def __init__(self, recipe: Recipe) -> None:
        self.rows_by_reason = Counter[int]()
        self._recipe = recipe
        self._sides = {"origin": LabelEncoder(recipe.zoning), "destination": LabelEncoder(recipe.zoning)}
        self._entries = defaultdict[str, list[np.ndarray]](list)
        self._row_times: list[pa.Table] = []
        self._lost: list[pa.Table] = []

    def add(self, groups: pa.RecordBatch) -> None:
        reasons = groups["reason"].to_numpy()
        rows = np.bincount(reasons, groups["rows"].to_numpy()).astype(int)
        self.rows_by_reason.update(dict(enumerate(rows.tolist())))
        self._lost.append(pa.table(groups.select(["bucket", "rows"]).filter(reasons != KEPT)))
        kept = groups.filter(reasons == KEPT)
        self._row_times.append(_row_times(pa.table(kept)))
        for name in set(ENTRIES) & set(kept.schema.names):
            column = self._sides[name].encode(kept[name]) if name in self._sides else kept[name].to_numpy()
            self._entries[name].append(column.copy() if name == "id" else compact(column).copy())

    def tally(self, dropped: Counter[str], examples: dict[str, str]) -> Tally:
        entries = {name: np.concatenate(self._entries.pop(name)) for name in list(self._entries)}
        labels = {side: places.cleaned() for side, places in self._sides.items()}
        unnamed = self._drop_unnamed(entries, labels)
        origins, origin = _sorted_labels(labels["origin"], entries["origin"])
        destinations, destination = _sorted_labels(labels["destination"], entries["destination"])
        buckets = _row_times(pa.concat_tables(self._row_times)).sort_by("bucket")
        if unnamed:
            buckets = buckets.filter(np.isin(buckets["bucket"], entries["bucket"]))
        # With threads, Arrow waits for ever if a memory limit keeps one of them from starting.
        by_bucket = pa.concat_tables(self._lost).drop_null().group_by("bucket", use_threads=False)
        lost = by_bucket.aggregate([("rows", "sum")]).sort_by("bucket")
        return Tally(
            starts=self._starts(buckets["bucket"].to_numpy()),
            lost_starts=self._starts(lost["bucket"].to_numpy()),
            lost_rows=lost["rows_sum"].to_numpy(),
            firsts=buckets["first"].to_numpy().astype("M8[us]").astype("M8[s]"),
            lasts=buckets["last"].to_numpy().astype("M8[us]").astype("M8[s]"),
            origins=origins,
            destinations=destinations,
            dropped=dict(dropped + Counter({BLANK_PLACE: unnamed})),
            examples=examples,
            bucket=pc.index_in(
                entries["bucket"].astype(np.int32), buckets["bucket"].combine_chunks()
            ).to_numpy(),
            origin=origin,
            destination=destination,
            total=entries["total"],
            rows=entries["rows"],
            ids=entries.get("id"),
            travel=entries.get("travel"),
        )

    def _drop_unnamed(self, entries: dict[str, np.ndarray], labels: dict[str, np.ndarray]) -> int:
        """Remove from `entries` those with a blank origin or destination; return how many rows they sum."""
        is_blank = np.logical_or(*((labels[side] == "")[entries[side]] for side in labels))
        if not is_blank.any():
            return 0
        lost = {name: entries[name][is_blank] for name in ("bucket", "rows")}
        self._lost.append(pa.table(lost).cast(self._lost[0].schema))
        entries.update({name: column[~is_blank] for name, column in entries.items()})
        return int(lost["rows"].sum())

    def _starts(self, buckets: np.ndarray) -> Times:
        return (EARLIEST + buckets * np.timedelta64(self._recipe.bucket_minutes, "m")).astype("M8[s]")


def _sorted_labels(labels: np.ndarray, numbers: np.ndarray) -> tuple[list[str], np.ndarray]:
    """Return the distinct values of labels[numbers], sorted, and each element's index in that list."""
    is_used = np.zeros(len(labels), bool)
    is_used[numbers] = True
    places = sorted(set(labels[is_used].tolist()))
    positions = {label: position for position, label in enumerate(places)}
    return places, compact(np.array([positions.get(label, 0) for label in labels], int))[numbers]


def _row_times(groups: pa.Table) -> pa.Table:
    """Return the times of each bucket's first and last rows."""
    edges = groups.group_by("bucket", use_threads=False).aggregate([("first", "min"), ("last", "max")])
    return edges.rename_columns({"first_min": "first", "last_max": "last"})
