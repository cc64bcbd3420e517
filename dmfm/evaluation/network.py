"""The backtest of a series that is stored without its zeros.

It keeps the forecasts of the listed routes alone, so it scores all the routes as each period is forecast.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import Any, cast

import numpy as np

from dmfm.errors import InputError
from dmfm.estimation.arrays import Array
from dmfm.estimation.checks import require_memory
from dmfm.evaluation.forecaster import FAILURES, describe
from dmfm.evaluation.network_losses import NetworkLoss
from dmfm.evaluation.resolve import resolve_sparse_models
from dmfm.evaluation.result import Backtest, WarmUp
from dmfm.evaluation.settings import Settings
from dmfm.models.calibrated import CountModel
from dmfm.models.network.fit import NetworkFit
from dmfm.models.registry import SPARSE_BASELINE, SPARSE_MODELS
from dmfm.runtime.progress import Advance, time_left
from dmfm.series.history import History
from dmfm.series.routes import RouteList
from dmfm.series.sparse import SparseCounts

NEEDS_DENSE = "it needs a dense series; top in [series] gives it one, with the busiest places"


def backtest_network(history: History, settings: Settings, cutoffs: range) -> Backtest:
    """Backtest the methods that can take the series, beside the seasonal mean. The others get a note."""
    names = (entry for entry in settings.methods if isinstance(entry, str))
    methods = [*settings.methods] if SPARSE_BASELINE in names else [*settings.methods, SPARSE_BASELINE]
    models, ranks, _ = resolve_sparse_models(replace(settings, methods=methods), history)
    routes, forecasts, losses, notes = RouteList.of(history.values[: cutoffs.start]), {}, {}, {}
    runnable = sum(isinstance(model, SPARSE_MODELS) for model in models.values())
    with time_left("Backtest", runnable * len(cutoffs), "forecasts") as advance:
        for name, model in models.items():
            try:
                forecasts[name], losses[name] = _roll(model, history, settings, cutoffs, routes, advance)
            except FAILURES as failure:
                notes[name] = describe(failure)
    actual = routes.counts(history.values[cutoffs.start :])
    return Backtest(
        methods=tuple(models),
        forecasts=forecasts,
        notes=notes,
        ranks=ranks,
        alpha=None,
        actual=actual,
        warm_up=WarmUp(actual[:0], {}),
        history=history,
        routes=routes,
        network_losses=losses,
    )


def fit_network(model: Any, history: History) -> NetworkFit:
    if not isinstance(model, SPARSE_MODELS):
        raise InputError(NEEDS_DENSE)
    return cast(NetworkFit, model.estimate(history))


def _roll(
    model: Any, history: History, settings: Settings, cutoffs: range, routes: RouteList, advance: Advance
) -> tuple[Array, Array]:
    """Return the (cutoffs, horizon, routes) forecasts, and the (cutoffs, 4) losses one step ahead."""
    require_memory(len(cutoffs) * settings.horizon * len(routes.origin), "its forecasts")
    counts, forecasts, losses = SparseCounts.of(history.values), [], []
    while cutoffs:
        start = settings.window_start(cutoffs.start)
        fit = fit_network(model, history.window(start, cutoffs.start))
        span = range(cutoffs.start, next(_refits(model, history, settings, cutoffs), cutoffs.stop))
        past, within = history.window(start, span[-1]), range(span.start - start, span.stop - start)
        matrices = fit.matrices_from(past, within, fit.totals_from(past, within, settings.horizon))
        for cutoff in span:
            steps = list(islice(matrices, settings.horizon))
            forecasts.append([routes.forecasts(matrix) for matrix in steps])
            losses.append(NetworkLoss.of(counts[cutoff : cutoff + 1], steps[0]))
            advance(1)
        cutoffs = cutoffs[len(span) :]
    return np.array(forecasts), np.array(losses)


def _refits(model: CountModel, history: History, settings: Settings, cutoffs: range) -> Iterator[int]:
    """Yield the later cutoffs at which a refit is due, and would differ from the fit at the first."""

    def training(cutoff: int) -> tuple[int, int]:
        start = settings.window_start(cutoff)
        return start, model.training_length(history.window(start, cutoff))

    first = training(cutoffs.start)
    return (cutoff for cutoff in cutoffs[:: settings.refit_every] if training(cutoff) != first)
