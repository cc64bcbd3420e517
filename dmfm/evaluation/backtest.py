"""The rolling backtest: every method forecasts each of the last periods from the periods before it."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import count
from math import ceil, prod
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from dmfm.errors import InputError, require_count
from dmfm.estimation.bands import warm_up_length
from dmfm.estimation.checks import as_ranks, require_memory
from dmfm.estimation.linalg import Array
from dmfm.estimation.moments import MOST_DENSE_CELLS
from dmfm.estimation.ranks import select_ranks
from dmfm.estimation.trend import ALPHA, detrend
from dmfm.evaluation.result import Backtest
from dmfm.evaluation.rolling import Block, is_built_in, roll
from dmfm.models.calibrated import CountModel
from dmfm.models.dmfmx.model import DMFMX
from dmfm.models.history import History
from dmfm.models.linear.specs import DMFM
from dmfm.models.registry import DEFAULT_RANK, METHODS, PAPER_METHODS, method
from dmfm.panel import default_last
from dmfm.parallel import Mapper, on_processes, on_threads, one_blas_thread
from dmfm.progress import log, progress

BLOCK = 25  # origins in one job
LEAST_HISTORY = 4
SLOW_MAR_CELLS = 3600


@dataclass(frozen=True)
class Settings:
    methods: Sequence[Any] = tuple(METHODS)
    last: int | None = None
    ranks: Sequence[int] | Literal["auto"] | None = None
    horizon: int = 1
    refit_every: int = 1
    window: int | None = None
    alpha: float = ALPHA

    def __post_init__(self) -> None:
        for name in ("last", "horizon", "refit_every", "window"):
            if (value := getattr(self, name)) is not None:
                require_count(name, value, LEAST_HISTORY if name == "window" else 1)
        if not 0 < self.alpha < 1:
            raise InputError(f"alpha is {self.alpha!r}; expected a number between 0 and 1")
        if isinstance(self.methods, str) or not self.methods:
            raise InputError(f"got methods {self.methods!r}; expected a list of names or models")


def backtest(
    y: ArrayLike,
    methods: Sequence[Any] | None = None,
    last: int | None = None,
    ranks: Sequence[int] | Literal["auto"] | None = None,
    *,
    horizon: int = 1,
    refit_every: int = 1,
    window: int | None = None,
    alpha: float = ALPHA,
    times: ArrayLike | None = None,
    holidays: str | None = None,
    regressors: ArrayLike | None = None,
) -> Backtest:
    """Detrend raw counts, then refit and forecast at each of the last origins.

    Parameters
    ----------
    y : (T, d1, ..., dK) counts, with NaN where they are missing
    methods : names, specifications, or any object whose `fit(x).forecast(h).mean` forecasts the detrended
        series; its `alias` or class names it. By default, the paper's sixteen.
    last : how many periods are forecast; by default a third of them, up to 250
    ranks : for named methods; by default 5 in each mode, or its size if less. "auto" selects them from the
        periods before the first origin.
    horizon : periods forecast from each origin
    refit_every : origins between fits; in between, new data meets the old parameters
    window : fit to this many latest periods rather than all
    alpha : the trend's smoothing weight
    times, holidays, regressors : for DMFMX and SeasonalNaive, as in `DMFMX.fit`
    """
    chosen = tuple(PAPER_METHODS) if methods is None else methods
    settings = Settings(chosen, last, ranks, horizon, refit_every, window, alpha)
    return run_backtest(History.of(y, times, holidays, regressors), settings)


def run_backtest(
    history: History,
    settings: Settings,
    mapper: Mapper | None = None,
    *,
    to_the_end: bool = False,
    label: str = "Backtest",
) -> Backtest:
    """With `to_the_end` there is one more origin, which has seen everything and forecasts the future."""
    y, horizon = history.values, settings.horizon
    last = settings.last or default_last(len(y))
    if len(y) < last + LEAST_HISTORY:
        raise InputError(
            f"got {len(y):,} periods; testing the last {last:,} needs at least {last + LEAST_HISTORY:,}. "
            "Lower `last`, or give more data"
        )
    if horizon > last and not to_the_end:
        raise InputError(f"the horizon is {horizon}, beyond the {last} periods tested; raise `last`")
    origins = range(len(y) - last, len(y) + to_the_end)
    warm_up = range(
        origins.start - warm_up_length(min(origins.start, settings.window or len(y)), horizon), origins.start
    )
    if to_the_end and len(warm_up) < horizon:
        raise InputError(
            f"a horizon of {horizon} is too long for this history; keep it to a third of the periods"
        )
    require_memory(2 * y.size, "detrending the series")
    x, trend = detrend(y, settings.alpha)
    levels = trend[warm_up.start - 1 : origins.stop - 1].copy()
    del trend
    ranks = _choose_ranks(settings.ranks, x[: origins.start])
    models = _name_models(settings.methods, ranks)
    forecasts, failures = _allocate(list(models), (len(origins), horizon, *y.shape[1:]))
    with_intervals = frozenset(n for n, m in models.items() if _has_intervals(m) or to_the_end)

    size = settings.refit_every * ceil(BLOCK / settings.refit_every)
    spans = [origins[start : start + size] for start in range(0, len(origins), size)]
    blocks = [
        Block(
            # A block is given nothing that lies after its last origin.
            history.window(0, span[-1]),
            x[: span[-1]],
            levels[: span.stop - warm_up.start],
            {name: models[name] for name in forecasts},
            span,
            warm_up if span is spans[0] and len(warm_up) >= horizon else range(0),
            with_intervals,
            horizon,
            settings.window,
            settings.refit_every,
            settings.alpha,
        )
        for span in spans
    ]
    if y[0].size > SLOW_MAR_CELLS and {"MAR", "MARR"} & set(forecasts):
        log.info("MAR and MARR take seconds for each origin at this size; list other methods to skip them")
    mapper = mapper or _local_mapper(list(models.values()), y[0].size)
    warm_ups, unconverged = {}, dict.fromkeys(models, 0)
    with one_blas_thread(), progress(label, len(origins), "origins") as advance:
        for span, tracks in zip(spans, mapper(roll, blocks)):
            advance(len(span))
            for name, track in tracks.items():
                if track.failure:
                    failures.setdefault(name, track.failure)
                    continue
                forecasts[name][span.start - origins.start : span.stop - origins.start] = track.forecasts
                unconverged[name] += track.unconverged
                if track.warm_up:
                    warm_ups[name] = np.array(track.warm_up)
    notes = {name: f"{n} of its fits stopped before converging" for name, n in unconverged.items() if n}
    if history.times is None:
        notes |= {
            name: "no seasons, as the series has no times"
            for name, m in models.items()
            if isinstance(m, CountModel)
        }
    return Backtest(
        methods=tuple(models),
        forecasts={name: paths for name, paths in forecasts.items() if name not in failures},
        notes=notes | failures,
        ranks=ranks,
        alpha=settings.alpha,
        actual=y[origins.start :].copy(),
        _before=y[warm_up.start : origins.start].copy(),
        _warm_ups={name: paths for name, paths in warm_ups.items() if name not in failures},
    )


def _choose_ranks(ranks: Sequence[int] | str | None, training: Array) -> tuple[int, ...]:
    if ranks is None:
        return tuple(min(DEFAULT_RANK, size) for size in training.shape[1:])
    if isinstance(ranks, str) and ranks == "auto":
        return select_ranks(training)
    return as_ranks(ranks, training.shape[1:])  # type: ignore[arg-type]


def _name_models(methods: Sequence[Any], ranks: tuple[int, ...]) -> dict[str, Any]:
    models: dict[str, Any] = {}
    for entry in methods:
        if isinstance(entry, str):
            models[entry] = method(entry, ranks)
            continue
        if not callable(getattr(entry, "fit", None)):
            raise InputError(f"got the method {entry!r}; expected a name or an object with a fit method")
        stem = name = str(getattr(entry, "alias", type(entry).__name__))
        for copy in count(2):
            if name not in models and name not in methods:
                break
            name = f"{stem}{copy}"
        models[name] = entry
    return models


def _local_mapper(models: list[Any], cells: int) -> Mapper:
    if not all(map(is_built_in, models)):
        return map  # a user's object may keep state, so it sees the origins in order, in this process
    # Large series spend their time in matrix products, which release the interpreter lock.
    return on_processes if cells <= MOST_DENSE_CELLS else on_threads


def _has_intervals(model: Any) -> bool:
    return isinstance(model, DMFMX) or (type(model) is DMFM and model.dynamics == "mar")


def _allocate(names: list[str], shape: tuple[int, ...]) -> tuple[dict[str, Array], dict[str, str]]:
    """Room for each method's forecasts while memory lasts, and the reason for the rest."""
    forecasts: dict[str, Array] = {}
    failures = {}
    for name in names:
        try:
            require_memory((len(forecasts) + 1) * prod(shape), "its forecasts and those before it")
            forecasts[name] = np.empty(shape)
        except InputError as error:
            failures[name] = str(error)
    return forecasts, failures
