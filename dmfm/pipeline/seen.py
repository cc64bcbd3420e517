"""seen.npz: each period's total as the last forecast saw it, from which a later run sees what was revised."""

from dmfm.checks.freshness import Dataset, SeenTotals
from dmfm.checks.revisions import totals_to_remember
from dmfm.ingest.recipe import Recipe
from dmfm.pipeline.run import Run
from dmfm.publish.issued import grid_of
from dmfm.runtime.files import array_digest, fingerprint, is_current, load_arrays, save_arrays

FORMAT_VERSION = 1


def read_seen(run: Run, dataset: Dataset) -> SeenTotals | None:
    """Return the last forecast's totals. A rerun on the same rows gets those of the one before."""
    if not is_current(run.store.seen, FORMAT_VERSION, _key(run, dataset)):
        return None
    header, arrays = load_arrays(run.store.seen, FORMAT_VERSION)
    prefix = "earlier_" if header["rows"] == _rows(dataset) else ""
    return (
        SeenTotals(arrays[f"{prefix}times"], arrays[f"{prefix}trips"]) if f"{prefix}times" in arrays else None
    )


def save_seen(run: Run, dataset: Dataset) -> None:
    arrays = totals_to_remember(dataset)._asdict()
    arrays |= (
        {f"earlier_{name}": array for name, array in dataset.seen._asdict().items()} if dataset.seen else {}
    )
    save_arrays(run.store.seen, FORMAT_VERSION, {"key": _key(run, dataset), "rows": _rows(dataset)}, arrays)


def _rows(dataset: Dataset) -> str:
    return fingerprint(*map(array_digest, (dataset.panel.stamps, dataset.activity.trips)))


def _key(run: Run, dataset: Dataset) -> str:
    """Return a fingerprint of the settings that the totals depend on. A change in those revises nothing."""
    series = run.study.series
    settings = series.model_dump(include={"days", "holidays", "exclude", "merge", "settle"})
    return fingerprint(
        Recipe.of(run.study, None).key, grid_of(dataset.panel), settings, dataset.inputs.pooling
    )
