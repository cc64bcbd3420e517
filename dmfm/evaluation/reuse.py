"""Which forecasts of an earlier backtest still stand, because nothing that they saw has changed."""

from dataclasses import replace

import numpy as np
import xxhash

from dmfm.evaluation.collector import ResultCollector
from dmfm.evaluation.result import Backtest, Trail
from dmfm.evaluation.rolling import Mark, Track
from dmfm.evaluation.settings import Settings
from dmfm.models.history import History
from dmfm.runtime.files import fingerprint


def trail_of(history: History, settings: Settings, collector: ResultCollector, code: str) -> Trail:
    periods = len(history.values) + settings.horizon
    known = [history.stamps_until(periods).astype(np.int64)]
    if history.regressors is not None:
        table = np.full((periods, history.regressors.shape[1]), np.nan)
        table[: len(history.regressors)] = history.regressors[:periods]
        known += list(table.T)
    calendar = history.calendar
    if not isinstance(calendar.holidays, str):  # a list, which grows with the series; the times show it
        calendar = replace(calendar, holidays=())
    return Trail(
        setup=fingerprint(code, replace(settings, last=None), collector.models, calendar),
        first_refit=collector.origins.start,
        values=_digests(history.values),
        in_advance=_digests(np.column_stack(known)),
        marks=collector.marks,
    )


def _digests(rows: np.ndarray) -> np.ndarray:
    return np.array([xxhash.xxh64_intdigest(row.tobytes()) for row in rows], np.uint64)


def standing_origins(earlier: Backtest | None, trail: Trail, settings: Settings, origins: range) -> range:
    """The first of these origins, up to a refit of the earlier backtest's own schedule."""
    none = origins[:0]
    if not (earlier and (old := earlier.trail) and old.setup == trail.setup):
        return none
    warm_up, first = settings.warm_up_before(origins.start), len(old.values) - len(earlier.actual)
    if origins.start < first or warm_up.start < first - len(earlier.warm_up.actual):
        return none
    # An origin sees the values before it, and what is known in advance of the periods that it forecasts.
    stop = min(
        _agreed(old.values, trail.values) + 1,
        _agreed(old.in_advance, trail.in_advance) - settings.horizon + 1,
        len(old.values),
        origins.stop,
    )
    return range(origins.start, max(origins.start, stop - (stop - old.first_refit) % settings.refit_every))


def _agreed(old: np.ndarray, new: np.ndarray) -> int:
    """How many of the first entries are equal."""
    both = min(len(old), len(new))
    return int(np.append(old[:both] != new[:both], True).argmax())


def standing_tracks(earlier: Backtest, origins: range, warm_up: range) -> dict[str, Track]:
    """Origins that have left the test span join the warm-up of the intervals."""
    assert earlier.trail
    first = len(earlier.trail.values) - len(earlier.actual)
    rows, tracks = slice(origins.start - first, origins.stop - first), {}
    for name, paths in earlier.forecasts.items():
        track = tracks[name] = Track(
            list(paths[rows]), marks=list(map(Mark, earlier.trail.marks[name][rows].tolist()))
        )
        if name in earlier.warm_up.forecasts:
            track.warm_up = np.concatenate([earlier.warm_up.forecasts[name], paths[: rows.start]])[
                -len(warm_up) :
            ]
    return tracks
