"""Refit and forecast at a block of consecutive origins.

A block starts from fresh fits and carries moments and solutions from one origin to the next. Blocks are
independent, so they give the same numbers in any order and on any machine.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dmfm.errors import InputError
from dmfm.estimation.linalg import Array
from dmfm.estimation.moments import Sample
from dmfm.estimation.trend import retrend
from dmfm.models.counts import CountModel, History
from dmfm.models.linear import LinearModel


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


def roll(block: Block, warm: bool = True) -> dict[str, Track]:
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
                    runner.fit = runner.fit if warm else None
                    track.unconverged += not runner.refit()
                if index == 0 and name in block.with_intervals and block.warm_up:
                    track.warm_up = runner.forecast(block.warm_up)
                track.forecasts += runner.forecast(range(origin, origin + 1))
                if not np.isfinite(track.forecasts[-1]).all():
                    raise InputError("its forecast is not finite")
            except runner.reported as error:
                cause = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
                tracks[name] = Track(failure=cause)
    # A warm start can stay in a local minimum that a fresh fit has left. Then the block is redone afresh.
    stuck = {name: r.model for name, r in runners.items() if warm and not tracks[name].failure and r.is_stuck()}
    return tracks | (roll(replace(block, models=stuck), warm=False) if stuck else {})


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

    def is_stuck(self) -> bool:
        return False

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

    def refit(self) -> bool:
        self.fit = self.model._estimate(self.sample, self.fit)
        return bool(self.fit.converged)

    def is_stuck(self) -> bool:
        if self.model.dynamics != "mar" or len(self.block.origins) <= self.block.refit_every:
            return False
        if len(self.fit.data) < len(self.sample):
            self.sample.move(self.sample.start, self.sample.start + len(self.fit.data))
        fresh = self.model._estimate(self.sample)
        warm_path, fresh_path = self.fit.forecast(1).mean, fresh.forecast(1).mean
        differs = np.linalg.norm(warm_path - fresh_path) > 0.01 * np.linalg.norm(fresh_path)
        return bool(differs and fresh.converged and self.fit.converged)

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
