"""The rolling backtest: every method forecasts each of the last periods from the periods before it."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from math import ceil, prod
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from dmfm.errors import InputError
from dmfm.estimation.checks import require_memory
from dmfm.estimation.linalg import Array
from dmfm.estimation.moments import MOST_DENSE_CELLS
from dmfm.estimation.trend import ALPHA
from dmfm.evaluation.forecaster import Scales
from dmfm.evaluation.foreign import ForeignModel
from dmfm.evaluation.lineup import line_up
from dmfm.evaluation.result import Backtest, WarmUp
from dmfm.evaluation.rolling import Block, Track, roll
from dmfm.evaluation.settings import LEAST_HISTORY, Settings
from dmfm.models.history import History
from dmfm.models.labelled import dimensions
from dmfm.models.protocol import RollingModel
from dmfm.models.registry import PAPER_METHODS
from dmfm.panel import default_last
from dmfm.parallel import Mapper, on_processes, on_threads, one_blas_thread
from dmfm.progress import log, progress

BLOCK = 25  # origins in one job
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
    """Detrend raw counts, then refit and forecast at each of the last origins.

    Parameters
    ----------
    y : (T, d1, ..., dK) counts or a `Panel`, with NaN where they are missing
    methods : names, specifications, or any object whose `fit(x).forecast(h).mean` forecasts the detrended
        series; its `alias` or class names it. By default, the paper's sixteen.
    last : how many periods are forecast; by default a third of them, up to 250
    ranks : for named methods; by default 5 in each mode, or its size if less. "auto" selects them from the
        periods before the first origin, and "cv" gives each method those that forecast these periods best.
    horizon : periods forecast from each origin
    refit_every : origins between fits; in between, new data meets the old parameters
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
    chosen = tuple(PAPER_METHODS) if methods is None else methods
    settings = Settings(
        methods=chosen,
        last=last,
        ranks=ranks,
        horizon=horizon,
        refit_every=refit_every,
        window=window,
        alpha=alpha,
        stable=stable,
    )
    return run_backtest(History.of(y, times, holidays, regressors), settings)


def run_backtest(history: History, settings: Settings, mapper: Mapper | None = None) -> Backtest:
    y, origins = history.values, _test_origins(len(history.values), settings)
    warm_up = settings.warm_up_before(origins.start)
    scales = Scales.of(replace(history, places=None), warm_up.start, settings.alpha)
    models, ranks, validated = line_up(settings, scales, origins.start)
    ledger = _Ledger(models, origins, (settings.horizon, *y.shape[1:]))
    blocks = _blocks(scales, {name: models[name] for name in ledger.forecasts}, settings, origins)
    _run(blocks, mapper or _local_mapper(models.values(), y[0].size), ledger)
    return Backtest(
        methods=tuple(models),
        forecasts=ledger.forecasts,
        notes=ledger.notes(history.times is not None, validated),
        ranks=ranks,
        alpha=settings.alpha,
        actual=y[origins.start :].copy(),
        history=history,
        warm_up=WarmUp(y[warm_up.start : origins.start].copy(), ledger.warm_ups),
    )


def _test_origins(length: int, settings: Settings) -> range:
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
    scales: Scales, models: dict[str, RollingModel], settings: Settings, origins: range
) -> list[Block]:
    """Each starts at a refit, and is given nothing that lies after its last origin."""
    size = settings.refit_every * ceil(BLOCK / settings.refit_every)
    warm_up = settings.warm_up_before(origins.start)
    can_warm_up = len(warm_up) >= settings.horizon
    return [
        Block(
            scales=scales.until(span[-1]),
            models=models,
            settings=settings,
            origins=span,
            warm_up=warm_up if span.start == origins.start and can_warm_up else range(0),
        )
        for span in (origins[start : start + size] for start in range(0, len(origins), size))
    ]


def _local_mapper(models: Iterable[RollingModel], cells: int) -> Mapper:
    if any(isinstance(model, ForeignModel) for model in models):
        return map  # a user's object may keep state, so it sees the origins in order, in this process
    # Large series spend their time in matrix products, which release the interpreter lock.
    return on_processes if cells <= MOST_DENSE_CELLS else on_threads


def _run(blocks: list[Block], mapper: Mapper, ledger: "_Ledger") -> None:
    if blocks[0].scales.counts.values[0].size > SLOW_MAR_CELLS and {"MAR", "MARR"} & set(ledger.forecasts):
        log.info("MAR and MARR take seconds for each origin at this size; list other methods to skip them")
    with one_blas_thread(), progress("Backtest", len(ledger.origins), "origins") as advance:
        for block, tracks in zip(blocks, mapper(roll, blocks)):
            for name, track in tracks.items():
                ledger.enter(name, block.origins, track)
            advance(len(block.origins))


class _Ledger:
    """The blocks' results, joined. A method that fails anywhere, or finds no room, keeps only its reason."""

    def __init__(self, models: dict[str, RollingModel], origins: range, path_shape: tuple[int, ...]) -> None:
        self.models, self.origins = models, origins
        self.forecasts: dict[str, Array] = {}
        self.warm_ups: dict[str, Array] = {}
        self.failures: dict[str, str] = {}
        self.unconverged = Counter[str]()
        self.explosive = defaultdict[str, list[bool]](list)
        shape = (len(origins), *path_shape)
        for name in models:
            try:
                require_memory((len(self.forecasts) + 1) * prod(shape), "its forecasts and those before it")
                self.forecasts[name] = np.empty(shape)
            except InputError as error:
                self.failures[name] = str(error)

    def enter(self, name: str, origins: range, track: Track) -> None:
        if name in self.failures:
            return
        if track.failure:
            self.failures[name] = track.failure
            del self.forecasts[name]
            self.warm_ups.pop(name, None)
            return
        first = origins.start - self.origins.start
        self.forecasts[name][first : first + len(origins)] = track.forecasts
        self.unconverged[name] += track.unconverged
        self.explosive[name] += track.explosive
        if track.warm_up is not None:
            self.warm_ups[name] = track.warm_up

    def notes(self, has_times: bool, validated: Mapping[str, Sequence[int]]) -> dict[str, str]:
        notes = {
            name: "; ".join(self._remarks(name, has_times, validated.get(name))) for name in self.forecasts
        }
        return {name: note for name, note in notes.items() if note} | self.failures

    def _remarks(self, name: str, has_times: bool, ranks: Sequence[int] | None) -> Iterator[str]:
        if ranks:
            yield f"ranks {dimensions(ranks)}, by cross-validation"
        if count := self.unconverged[name]:
            yield f"{count} of its fits stopped before converging"
        if any(checked := self.explosive[name]):
            yield f"{sum(checked)} of the {len(checked)} fits checked were explosive"
        if not has_times and not self.models[name].detrended:
            yield "no seasons, as the series has no times"
