"""Find the forecasts of an earlier backtest that can be reused, because their inputs have not changed."""

from dataclasses import replace

import numpy as np

from dmfm.evaluation.metrics import NetworkLoss
from dmfm.evaluation.result import Backtest, Trail, layout_of
from dmfm.evaluation.rolling import FitFlag, MethodResult
from dmfm.models.selection import Settings
from dmfm.runtime.files import fingerprint
from dmfm.series.counts import DenseCounts
from dmfm.series.history import History


def trail_of(history: History, settings: Settings, setup: object, cutoffs: range) -> Trail:
    """Hash a backtest's inputs, so that a later run can see what changed. `setup` is its models and code."""
    periods = len(history.counts) + settings.horizon
    known = [history.stamps_until(periods).astype(np.int64)]
    if history.regressors is not None:
        table = np.full((periods, history.regressors.shape[1]), np.nan)
        table[: len(history.regressors)] = history.regressors[:periods]
        known += list(table.T)
    calendar = history.calendar
    if not isinstance(calendar.holidays, str):  # a list, which grows with the series; the times show it
        calendar = replace(calendar, holidays=())
    return Trail(
        setup=fingerprint(setup, replace(settings, last=None), calendar, history.places, history.events),
        first_refit=cutoffs.start,
        values=history.counts.digests(),
        in_advance=DenseCounts(np.column_stack(known)).digests(),
        marks={},
    )


def reusable_cutoffs(
    earlier: Backtest | None, trail: Trail, settings: Settings, cutoffs: range, warm_up: range
) -> range:
    """Return the first of `cutoffs`, up to a refit, whose forecasts can be copied from the `earlier` run."""
    none = cutoffs[:0]
    if not (earlier and (old := earlier.trail) and old.setup == trail.setup):
        return none
    first = len(old.values) - len(earlier.actual)
    if cutoffs.start < first or warm_up.start < first - len(earlier.warm_up.actual):
        return none
    if cutoffs.start - old.first_refit > layout_of(earlier).lifetime:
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
    """Return each method's `earlier` results at `cutoffs`, with those at `warm_up` to calibrate intervals."""
    assert earlier.trail
    first = len(earlier.trail.values) - len(earlier.actual)
    rows, results = slice(cutoffs.start - first, cutoffs.stop - first), {}
    for name, paths in earlier.forecasts.items():
        flags = list(map(FitFlag, earlier.trail.marks[name][rows].tolist()))
        losses = [NetworkLoss(*each) for each in earlier.network_losses.get(name, paths[:0])[rows]]
        result = results[name] = MethodResult(list(paths[rows]), flags, losses)
        if name in earlier.warm_up.forecasts:
            before = np.concatenate([earlier.warm_up.forecasts[name], paths[: rows.start]])
            result.warm_up = before[-len(warm_up) :]
    return results
