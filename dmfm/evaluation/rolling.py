"""Refit and forecast at a block of consecutive origins.

A block starts from fresh fits and carries moments and solutions from one origin to the next. Blocks are
independent, so they give the same numbers in any order and on any machine.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dmfm.errors import InputError
from dmfm.estimation.linalg import Array
from dmfm.estimation.moments import Sample
from dmfm.estimation.trend import retrend
from dmfm.models.calibrated import CountModel
from dmfm.models.history import History
from dmfm.models.linear.specs import LinearModel
from dmfm.parallel import one_blas_thread

DRIFT = 0.02  # the share of new periods after which a fit starts afresh


@dataclass(frozen=True, eq=False)
class Block:
    history: History
    detrended: Array
    levels: Array  # the trend just before each origin, warm-up origins first
    models: dict[str, Any]
    origins: range  # an origin is the number of periods seen
    warm_up: range  # earlier origins, replayed with the first fit to start the intervals
    with_intervals: frozenset[str]
    horizon: int
    window: int | None
    refit_every: int
    alpha: float

    @property
    def name(self) -> str:
        return f"origins {self.origins[0]} to {self.origins[-1]}"


@dataclass
class Track:
    """One method's results."""

    forecasts: list[Array] = field(default_factory=list)  # in trips, (horizon, *cells) for each origin
    warm_up: list[Array] = field(default_factory=list)
    unconverged: int = 0
    failure: str | None = None


def roll(block: Block) -> dict[str, Track]:
    with one_blas_thread():  # on a cluster's worker too, so that rounding is the same
        return _roll(block)


def _roll(block: Block) -> dict[str, Track]:
    sample = Sample(block.detrended)
    runners = {name: _runner(model)(model, block, sample) for name, model in block.models.items()}
    tracks = {name: Track() for name in runners}
    for index, origin in enumerate(block.origins):
        if refit := index % block.refit_every == 0:
            start = max(0, origin - (block.window or origin))
        sample.move(start, origin)
        for name, runner in runners.items():
            track = tracks[name]
            if track.failure:
                continue
            try:
                if refit:
                    track.unconverged += not runner.refit()
                if index == 0 and name in block.with_intervals and block.warm_up:
                    track.warm_up = runner.forecast(block.warm_up)
                track.forecasts += runner.forecast(range(origin, origin + 1))
                if not np.isfinite(track.forecasts[-1]).all():
                    raise InputError("its forecast is not finite")
            except runner.reported as error:
                cause = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
                tracks[name] = Track(failure=cause)
    return tracks


class _Runner:
    """Runs a user's model on the detrended series through `fit`, `forecast` and `update` alone."""

    reported: tuple[type[Exception], ...] = (Exception,)  # failures that leave the other methods running

    def __init__(self, model: Any, block: Block, sample: Sample) -> None:
        self.model, self.block, self.sample = model, block, sample
        self.fit: Any = None

    def refit(self) -> bool:
        # A copy, since a view's base would let the model reach the future or change the past.
        self.fit, self.seen = self.model.fit(self.sample.values.copy()), self.sample.stop
        return bool(getattr(self.fit, "converged", True))

    def fit_at(self, origin: int) -> Any:
        if origin > self.seen:
            self.fit, self.seen = self.fit.update(self.block.detrended[self.seen : origin].copy()), origin
        return self.fit

    def forecast(self, origins: range) -> list[Array]:
        block, paths = self.block, []
        for origin in origins:
            forecast = self.fit_at(origin).forecast(block.horizon)
            path = np.asarray(forecast if isinstance(forecast, np.ndarray) else forecast.mean, dtype=float)
            if path.shape != (expected := (block.horizon, *self.sample.shape)):
                raise InputError(f"its forecast has shape {path.shape}; expected {expected}")
            paths.append(retrend(path, block.levels[origin - block.origins.stop], block.alpha))
        return paths


class _LinearRunner(_Runner):
    reported = (InputError, np.linalg.LinAlgError, MemoryError)
    fresh_at = 0

    def refit(self) -> bool:
        # A warm start can stay in a local minimum that a fresh fit has left.
        if is_fresh := self.fit is None or self.sample.stop - self.fresh_at >= DRIFT * len(self.sample):
            self.fresh_at = self.sample.stop
        self.fit = self.model._estimate(self.sample, None if is_fresh else self.fit)
        return bool(self.fit.converged)

    def fit_at(self, origin: int) -> Any:
        if origin == self.sample.start + len(self.fit.data):
            return self.fit
        return self.fit._on(self.block.detrended[self.sample.start : origin])


class _CountRunner(_Runner):
    reported = _LinearRunner.reported

    def refit(self) -> bool:
        self.fit = self.model._estimate(self.block.history.window(self.sample.start, self.sample.stop))
        return True

    def forecast(self, origins: range) -> list[Array]:
        start = self.sample.start
        history = self.block.history.window(start, origins[-1])
        shifted = range(origins.start - start, origins.stop - start)
        return list(self.model._predict(self.fit, history, shifted, self.block.horizon))


def is_built_in(model: Any) -> bool:
    return _runner(model) is not _Runner


def _runner(model: Any) -> type[_Runner]:
    if isinstance(model, LinearModel) and type(model).fit is LinearModel.fit:
        return _LinearRunner
    return _CountRunner if isinstance(model, CountModel) else _Runner
