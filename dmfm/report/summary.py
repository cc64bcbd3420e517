"""A series in a few lines, by which a user can tell whether it was read rightly."""

import numpy as np

from dmfm.series.panel import Panel, period_totals
from dmfm.series.sparse import SparseCounts

SHOWN = 5  # routes, and periods


def summary_of(panel: Panel, names: dict[str, str]) -> list[str]:
    """Return lines on the panel's size, dropped rows, busiest routes and last periods."""
    trips, rows, period = panel.provenance.trips, panel.provenance.rows, panel.calendar.period
    assert trips and rows
    labels, size = period.labels(panel.stamps), " x ".join(map(str, panel.counts.shape[1:]))
    span = f"by the {period.noun} from {labels[0]} to {labels[-1]}"
    lines = [f"{trips.everywhere:,.0f} trips among {size} places, {span}."]
    if rows.dropped:
        reasons = ", ".join(f"{count:,} {reason}" for reason, count in rows.dropped.items())
        lines.append(f"Of {rows.read:,} rows, these are left out: {reasons}.")
    lines += [f"Note: {warning}" for warning in panel.provenance.warnings]
    lines += ["The busiest routes:", *_table(_busiest_routes(panel, names))]
    return [*lines, "The last periods:", *_table(list(zip(labels, period_totals(panel)))[-SHOWN:])]


def _busiest_routes(panel: Panel, names: dict[str, str]) -> list[tuple[str, float]]:
    counts = SparseCounts.of(panel.counts)
    routes, positions = np.unique(counts.routes, return_inverse=True)
    totals, found = np.bincount(positions, np.nan_to_num(counts.counts)), []
    for index in np.argsort(-totals, kind="stable")[:SHOWN]:
        row, column = divmod(routes[index], len(panel.destinations))
        ends = (names.get(place, place) for place in (panel.origins[row], panel.destinations[column]))
        found.append((" > ".join(ends), totals[index]))
    return found


def _table(rows: list[tuple[str, float]]) -> list[str]:
    return [f"{'a gap' if np.isnan(total) else f'{total:,.0f}':>15}  {label}" for label, total in rows]
