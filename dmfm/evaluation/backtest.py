"""The rolling backtest: every method forecasts each of the last periods from the periods before it."""

from collections.abc import Sequence
from dataclasses import replace
from math import ceil
from typing import Any, Literal

from numpy.typing import ArrayLike

from dmfm.errors import InputError
from dmfm.estimation.moments import MOST_DENSE_CELLS
from dmfm.estimation.trend import ALPHA
from dmfm.evaluation.forecaster import Decomposition
from dmfm.evaluation.foreign import ForeignModel
from dmfm.evaluation.network import backtest_network
from dmfm.evaluation.network_losses import losses_of_arrays
from dmfm.evaluation.resolve import resolve_models
from dmfm.evaluation.result import Backtest, WarmUp
from dmfm.evaluation.reuse import reusable_cutoffs, reusable_results, trail_of
from dmfm.evaluation.rolling import Block, ResultCollector, roll
from dmfm.evaluation.settings import LEAST_HISTORY, Settings
from dmfm.models.network.model import is_sparse
from dmfm.models.protocol import RollingModel
from dmfm.models.registry import PAPER_METHODS
from dmfm.runtime.parallel import Mapper, on_processes, on_threads, one_blas_thread
from dmfm.runtime.progress import log, time_left
from dmfm.series.history import History
from dmfm.series.panel import default_last
from dmfm.series.sparse import SparseCounts

BLOCK = 25  # cutoffs in one job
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
    holidays: str | None = None,
    regressors: ArrayLike | None = None,
) -> Backtest:
    """Detrend raw counts, then refit and forecast at each of the last cutoffs.

    Parameters
    ----------
    y : (T, d1, ..., dK) counts or a `Panel`, with NaN where they are missing
    methods : names, specifications, or any object whose `fit(x).forecast(h).mean` forecasts the detrended
        series; its `alias` or class names it. By default, the paper's sixteen. A sparse `Panel` takes only
        DMFMX, and gets SeasonalMean beside it.
    last : how many periods are forecast; by default a third of them, up to 250
    ranks : for named methods; by default 5 in each mode, or its size if less. "auto" selects them from the
        periods before the first cutoff, and "cv" gives each method those that forecast these periods best.
    horizon : periods forecast from each cutoff
    refit_every : cutoffs between fits; in between, new data meets the old parameters
    window : fit to this many latest periods rather than all
    alpha : the trend's smoothing weight; None for no detrending
    stable : hold the named linear methods' spectral radius below 1
    times, holidays, regressors : for DMFMX and SeasonalNaive, as in `DMFMX.fit`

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
    history = History.of(y, times, holidays, regressors)
    usual = ("DMFMX",) if isinstance(history.values, SparseCounts) else tuple(PAPER_METHODS)
    settings = Settings(
        methods=usual if methods is None else methods,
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

    `code` names the version of dmfm, where results outlive it.
    """
    y, cutoffs = history.values, _test_cutoffs(len(history.values), settings)
    if isinstance(y, SparseCounts):
        return backtest_network(history, settings, cutoffs)
    warm_up = settings.warm_up_before(cutoffs.start)
    series = Decomposition.of(history, warm_up.start, settings.alpha)
    models, ranks, validated = resolve_models(settings, series, cutoffs.start)
    collector = ResultCollector(models, cutoffs, (settings.horizon, *y.shape[1:]))
    trail, kept = trail_of(history, settings, collector, code), {}
    reusable = reusable_cutoffs(earlier, trail, settings, cutoffs)
    if reusable and earlier and earlier.trail:
        log.info("Backtest: %d of the %d cutoffs are kept from the last run", len(reusable), len(cutoffs))
        trail = trail._replace(first_refit=earlier.trail.first_refit)
        kept = reusable_results(earlier, reusable, warm_up)
        for name, result in kept.items():
            collector.add(name, reusable, result)

    resumed = {name: models[name] for name in collector.forecasts if name in kept}
    afresh = {name: models[name] for name in collector.forecasts if name not in kept}
    blocks = _blocks(series, afresh, settings, cutoffs, warm_up)
    blocks += _blocks(series, resumed, settings, cutoffs[len(reusable) :], warm_up[:0])
    _run(blocks, mapper, collector)
    scored = collector.forecasts if is_sparse(history.window(0, cutoffs.start)) else {}
    return Backtest(
        methods=tuple(models),
        forecasts=collector.forecasts,
        notes=collector.notes(history.times is not None, validated),
        ranks=ranks,
        alpha=settings.alpha,
        actual=y[cutoffs.start :].copy(),
        warm_up=WarmUp(y[warm_up.start : cutoffs.start].copy(), collector.warm_ups),
        history=history,
        trail=trail,
        network_losses={
            name: losses_of_arrays(y[cutoffs.start :], each[:, 0]) for name, each in scored.items()
        },
    )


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


def _blocks(
    series: Decomposition, models: dict[str, RollingModel], settings: Settings, cutoffs: range, warm_up: range
) -> list[Block]:
    """Split the cutoffs into jobs. Each starts at a refit, and gets no values after its last cutoff."""
    size = settings.refit_every * ceil(BLOCK / settings.refit_every)
    can_warm_up = len(warm_up) >= settings.horizon
    return [
        Block(
            series=series.until(span[-1]),
            models=models,
            settings=settings,
            cutoffs=span,
            warm_up=warm_up if span.start == cutoffs.start and can_warm_up else range(0),
        )
        for span in (cutoffs[start : start + size] for start in range(0, len(cutoffs), size))
        if models
    ]


def _local_mapper(blocks: list[Block]) -> Mapper:
    if len(blocks) < 2 or any(isinstance(model, ForeignModel) for model in blocks[0].models.values()):
        return map  # a user's object may keep state, so it sees the cutoffs in order, in this process
    # Large series spend their time in matrix products, which release the interpreter lock.
    return on_processes if blocks[0].series.counts.values[0].size <= MOST_DENSE_CELLS else on_threads


def _run(blocks: list[Block], mapper: Mapper | None, collector: ResultCollector) -> None:
    """Run the blocks. A given `mapper` may use other machines, so its progress is counted by whole blocks."""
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
