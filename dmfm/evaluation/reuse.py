"""Find the forecasts of an earlier backtest that can be reused, because their inputs have not changed."""

from dataclasses import replace

import numpy as np
import xxhash

from dmfm.evaluation.result import Backtest, Trail
from dmfm.evaluation.rolling import FitFlag, MethodResult, ResultCollector
from dmfm.evaluation.settings import Settings
from dmfm.runtime.files import fingerprint
from dmfm.series.history import History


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
        setup=fingerprint(code, replace(settings, last=None), collector.models, calendar, history.places),
        first_refit=collector.cutoffs.start,
        values=_digests(history.values),
        in_advance=_digests(np.column_stack(known)),
        marks=collector.flags,
    )


def _digests(rows: np.ndarray) -> np.ndarray:
    return np.array([xxhash.xxh64_intdigest(row.tobytes()) for row in rows], np.uint64)


def reusable_cutoffs(earlier: Backtest | None, trail: Trail, settings: Settings, cutoffs: range) -> range:
    """Return the leading cutoffs with unchanged inputs, ending at a refit of the earlier backtest."""
    none = cutoffs[:0]
    if not (earlier and (old := earlier.trail) and old.setup == trail.setup):
        return none
    warm_up, first = settings.warm_up_before(cutoffs.start), len(old.values) - len(earlier.actual)
    if cutoffs.start < first or warm_up.start < first - len(earlier.warm_up.actual):
        return none
    # A cutoff sees the values before it, and what is known in advance of the periods that it forecasts.
    stop = min(
        _common_prefix(old.values, trail.values) + 1,
        _common_prefix(old.in_advance, trail.in_advance) - settings.horizon + 1,
        len(old.values),
        cutoffs.stop,
    )
    return range(cutoffs.start, max(cutoffs.start, stop - (stop - old.first_refit) % settings.refit_every))


def _common_prefix(old: np.ndarray, new: np.ndarray) -> int:
    """Count the leading entries that are equal."""
    both = min(len(old), len(new))
    return int(np.append(old[:both] != new[:both], True).argmax())


def reusable_results(earlier: Backtest, cutoffs: range, warm_up: range) -> dict[str, MethodResult]:
    """Return the earlier results at these cutoffs. Those before the test span join the intervals' warm-up."""
    assert earlier.trail
    first = len(earlier.trail.values) - len(earlier.actual)
    rows, results = slice(cutoffs.start - first, cutoffs.stop - first), {}
    for name, paths in earlier.forecasts.items():
        flags = list(map(FitFlag, earlier.trail.marks[name][rows].tolist()))
        result = results[name] = MethodResult(list(paths[rows]), flags=flags)
        if name in earlier.warm_up.forecasts:
            before = np.concatenate([earlier.warm_up.forecasts[name], paths[: rows.start]])
            result.warm_up = before[-len(warm_up) :]
    return results
