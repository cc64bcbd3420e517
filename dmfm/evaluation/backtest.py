"""The rolling backtest: every method forecasts each of the last periods from the periods before it."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from math import ceil, prod
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from dmfm.errors import InputError
from dmfm.estimation.moments import MOST_DENSE_CELLS
from dmfm.estimation.smoothing import ALPHA
from dmfm.evaluation.result import Backtest, WarmUp, layout_of
from dmfm.evaluation.reuse import reusable_cutoffs, reusable_results, trail_of
from dmfm.evaluation.rolling import Block, ResultCollector, WarmUpBlock, roll
from dmfm.forecast.record import recorded_cutoffs
from dmfm.forecast.rolling import Forecaster, RollingModel, is_users
from dmfm.models.selection import LEAST_HISTORY, Settings, select_models, unwrapped
from dmfm.runtime.parallel import Mapper, on_processes, on_threads, one_blas_thread
from dmfm.runtime.progress import log, time_left
from dmfm.series.history import History
from dmfm.series.panel import default_last
from dmfm.series.routes import routes_of
from dmfm.time.calendar import Holidays

BLOCK = 25  # cutoffs in one job, unless no model would be refitted there
SLOW_MAR_CELLS = 3600


def backtest(
    y: ArrayLike,
    methods: Sequence[Any] | None = None,
    last: int | None = None,
    ranks: Sequence[int] | Literal["auto", "cv"] | None = None,
    *,
    horizon: int = 1,
    refit_every: int = 1,
    window: int | None = None,
    alpha: float | None = ALPHA,
    stable: bool = False,
    times: ArrayLike | None = None,
    holidays: Holidays = None,
    regressors: ArrayLike | None = None,
    events: Any = None,
) -> Backtest:
    """Detrend raw counts, then refit and forecast at each of the last cutoffs.

    Parameters
    ----------
    y : (T, d1, ..., dK) counts or a `Panel`, with NaN where they are missing
    methods : names, specifications, or any object whose `fit(x).forecast(h).mean` forecasts the detrended
        series; its `alias` or class names it. By default, the paper's sixteen. A sparse `Panel` takes only
        models of counts, by default DMFMX, and gets SeasonalMean beside them.
    last : how many periods are forecast; by default a third of them, up to 250
    ranks : for named methods; by default 5 in each mode, or its size if less. "auto" selects them from the
        periods before the first cutoff, and "cv" gives each method those that forecast these periods best.
    horizon : periods forecast from each cutoff
    refit_every : cutoffs between fits; in between, new data meets the old parameters
    window : fit to this many latest periods rather than all
    alpha : the trend's smoothing weight; None for no detrending
    stable : hold the named linear methods' spectral radius below 1
    times, holidays, regressors, events : for DMFMX and SeasonalNaive, as in `DMFMX.fit`

    Notes
    -----
    The trend is B_t = alpha Y_t + (1 - alpha) B_{t-1}. The paper's methods see X_t = Y_t - B_t, and their
    forecast of Y_{t+1} is B_t + X_{t+1} / (1 - alpha), which uses only the past.

    Examples
    --------
    >>> result = dmfm.backtest(100 + dmfm.simulate(120).x, ["MFMLSE", "iAR"], last=20, ranks=(3, 3))
    >>> result.forecasts["iAR"].shape
    (20, 1, 8, 8)
    """
    history = History.of(y, times, holidays, regressors, events)
    settings = Settings(
        methods=methods,
        last=last,
        ranks=ranks,
        horizon=horizon,
        refit_every=refit_every,
        window=window,
        alpha=alpha,
        stable=stable,
    )
    return run_backtest(history, settings)


def run_backtest(
    history: History,
    settings: Settings,
    mapper: Mapper | None = None,
    earlier: Backtest | None = None,
    code: str = "",
) -> Backtest:
    """Run a backtest, reusing the forecasts of an `earlier` one wherever their inputs are unchanged.

    `mapper` runs the jobs, as `map` would. `code` identifies dmfm's version; a change in it prevents reuse.
    """
    cutoffs = _test_cutoffs(len(history.counts), settings)
    chosen, before = select_models(settings, history, cutoffs.start), history.window(0, cutoffs.start)
    warm_up = recorded_cutoffs(before, settings.horizon, settings.window)
    trail = trail_of(history, settings, (chosen.models, chosen.scores_trips, code), cutoffs)
    reusable = reusable_cutoffs(earlier, trail, settings, cutoffs, warm_up)
    if reusable and earlier and earlier.trail:
        log.info("Backtest: %d of the %d cutoffs are kept from the last run", len(reusable), len(cutoffs))
        trail, routes = trail._replace(first_refit=earlier.trail.first_refit), layout_of(earlier)
        kept = reusable_results(earlier, reusable, warm_up)
    else:
        routes, kept = routes_of(before.counts), {}
    collector = ResultCollector(chosen, cutoffs, (settings.horizon, *routes.cells))
    for name, result in kept.items():
        collector.add(name, reusable, result)
    resumed = {name: chosen.models[name] for name in collector.forecasts if name in kept}
    afresh = {name: chosen.models[name] for name in collector.forecasts if name not in kept}
    whole = Block(series=chosen.series, models=afresh, settings=settings, routes=routes, cutoffs=cutoffs)
    later = replace(whole, models=resumed, cutoffs=cutoffs[len(reusable) :])
    blocks = [block for job in (whole, later) for block in _split(job, chosen.scores_trips)]
    _run([*_warm_up(whole, warm_up), *blocks], mapper, collector)
    earlier_counts, actual = np.split(routes.apply(history.counts[warm_up.start :]).copy(), [len(warm_up)])
    return Backtest(
        methods=tuple(chosen.models),
        forecasts=collector.forecasts,
        notes=collector.notes(history.times is not None),
        ranks=chosen.ranks,
        alpha=chosen.alpha,
        actual=actual,
        warm_up=WarmUp(earlier_counts, collector.warm_ups),
        history=history,
        trail=trail._replace(marks=collector.flags),
        routes=routes.chosen,
        network_losses=collector.network_losses,
        method_ranks={name: ranks for name, model in chosen.models.items() if (ranks := _ranks_of(model))},
    )


def _ranks_of(model: RollingModel) -> list[int]:
    ranks = getattr(unwrapped(model), "ranks", None)
    return list(map(int, ranks)) if isinstance(ranks, tuple | list) else []


def _test_cutoffs(length: int, settings: Settings) -> range:
    last = settings.last or default_last(length)
    if length < last + LEAST_HISTORY:
        raise InputError(
            f"got {length:,} periods; testing the last {last:,} needs at least {last + LEAST_HISTORY:,}. "
            "Lower `last`, or give more data"
        )
    if settings.horizon > last:
        raise InputError(f"the horizon is {settings.horizon}, beyond the {last} periods tested; raise `last`")
    return range(length - last, length)


def _warm_up(whole: Block, cutoffs: range) -> list[Block]:
    """Return the job that forecasts at these earlier cutoffs to calibrate intervals, or [] if none can."""
    models = {name: model for name, model in whole.models.items() if model.has_intervals}
    job = replace(whole, series=whole.series.until(cutoffs.stop), models=models, cutoffs=cutoffs)
    return [WarmUpBlock(**vars(job))] if models and len(cutoffs) >= whole.settings.horizon else []


def _split(whole: Block, scores_trips: bool) -> Iterator[Block]:
    """Split one job into several of about BLOCK cutoffs. Each starts at a refit and hides later data."""
    settings, waiting, counts = whole.settings, whole.cutoffs, whole.series.history.counts
    forecasters = [
        Forecaster(model, whole.series, settings.horizon, settings.window) for model in whole.models.values()
    ]
    last_refit = settings.refit_every * (ceil(BLOCK / settings.refit_every) - 1)
    while waiting and forecasters:
        rest = waiting[last_refit:] or waiting[-1:]
        span = range(waiting.start, min(each.next_refit(rest, settings.refit_every) for each in forecasters))
        actual = counts[span.start : span.stop] if scores_trips else None
        yield replace(whole, series=whole.series.until(span[-1]), cutoffs=span, actual=actual)
        waiting = waiting[len(span) :]


def _local_mapper(blocks: list[Block]) -> Mapper:
    if len(blocks) < 2 or any(is_users(model) for block in blocks for model in block.models.values()):
        return map  # a user's object may keep state, so it sees the cutoffs in order, in this process
    # Large series spend their time in matrix products, which release the interpreter lock.
    return on_processes if prod(blocks[0].series.history.counts.shape[1:]) <= MOST_DENSE_CELLS else on_threads


def _run(blocks: list[Block], mapper: Mapper | None, collector: ResultCollector) -> None:
    """Run the jobs and add their results to `collector`. With a `mapper`, progress counts whole jobs."""
    slow = {"MAR", "MARR"} & set(collector.forecasts)
    if any(collector.forecasts[name][0, 0].size > SLOW_MAR_CELLS for name in slow):
        log.info("MAR and MARR take seconds for each cutoff at this size; list other methods to skip them")
    work = [len(block.cutoffs) * len(block.models) for block in blocks]
    with one_blas_thread(), time_left("Backtest", sum(work), "forecasts") as advance:
        jobs = blocks if mapper else [replace(block, advance=advance) for block in blocks]
        for block, size, results in zip(blocks, work, (mapper or _local_mapper(blocks))(roll, jobs)):
            for name, result in results.items():
                collector.add(name, block.cutoffs, result)
            advance(size if mapper else 0)
