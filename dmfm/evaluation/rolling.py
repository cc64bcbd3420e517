"""The jobs of a backtest, each a block of consecutive cutoffs, and the collection of their results.

A block starts from fresh fits and carries moments and solutions from one cutoff to the next. Blocks are
independent, so they give the same numbers in any order and on any machine.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from enum import IntFlag
from math import prod
from typing import ClassVar

import numpy as np

from dmfm.arrays import Array
from dmfm.errors import InputError, dimensions
from dmfm.estimation.checks import require_memory
from dmfm.evaluation.metrics import NetworkLoss
from dmfm.forecast.record import Record
from dmfm.forecast.rolling import FAILURES, Decomposition, Forecaster, RollingModel, describe_failure
from dmfm.models.selection import Selection, Settings
from dmfm.runtime.parallel import one_blas_thread
from dmfm.runtime.progress import Advance, untracked
from dmfm.series.counts import Counts
from dmfm.series.routes import RouteLayout


class FitFlag(IntFlag):
    """Whether the fit at a cutoff failed to converge, was checked for stability, and was found explosive."""

    UNCONVERGED, CHECKED, EXPLOSIVE = 1, 2, 4


@dataclass
class MethodResult:
    """One method's results in one job, with an entry for each cutoff."""

    forecasts: list[Array] = field(default_factory=list)  # in counts, each (horizon, *cells)
    flags: list[FitFlag] = field(default_factory=list)
    network_losses: list[NetworkLoss] = field(default_factory=list)  # if the job asks for them
    warm_up: Array | None = None
    failure: str | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Block:
    """The job of refitting and forecasting at consecutive cutoffs."""

    kind: ClassVar[str] = "roll"
    series: Decomposition  # up to the last cutoff
    models: dict[str, RollingModel]
    settings: Settings
    routes: RouteLayout
    cutoffs: range
    actual: Counts | None = None  # the periods after the cutoffs, if all of a network's routes are scored
    advance: Advance = untracked  # reports progress

    @property
    def name(self) -> str:
        return f"cutoffs {self.cutoffs[0]} to {self.cutoffs[-1]}"

    def run(self) -> dict[str, MethodResult]:
        """Return each method's results. All are fitted at one cutoff before the next, to share moments."""
        settings, results = self.settings, {name: MethodResult() for name in self.models}
        forecasters = {
            name: Forecaster(model, self.series, settings.horizon, settings.window)
            for name, model in self.models.items()
        }
        for index in range(0, len(self.cutoffs), settings.refit_every):
            for name, result in results.items():
                if not result.failure and len(result.forecasts) == index:
                    try:
                        self._refit_and_forecast(forecasters[name], self.cutoffs[index:], result)
                    except FAILURES as failure:
                        self.advance(len(self.cutoffs) - len(result.forecasts))
                        results[name] = MethodResult(failure=describe_failure(failure))
        return results

    def _refit_and_forecast(self, forecaster: Forecaster, remaining: range, result: MethodResult) -> None:
        """Refit at the first cutoff, and add the forecasts up to the next refit that would differ."""
        fit = forecaster.refit(remaining.start)
        cutoffs = range(remaining.start, forecaster.next_refit(remaining, self.settings.refit_every))
        flag = FitFlag(0) if fit.converged else FitFlag.UNCONVERGED
        if forecaster.is_fresh_at(cutoffs.start):  # the fits in between differ little, and the check is slow
            flag |= FitFlag.CHECKED | (FitFlag.EXPLOSIVE if fit.is_explosive else 0)
        result.flags += [flag] + [FitFlag(0)] * (len(cutoffs) - 1)
        for index, path in enumerate(forecaster.forecast(cutoffs).paths(), len(result.forecasts)):
            result.forecasts.append(self.routes.apply(path))
            if self.actual is not None:
                result.network_losses.append(NetworkLoss.of(self.actual[index : index + 1], path[:1]))
            self.advance(1)


class WarmUpBlock(Block):
    """The job of forecasting the periods before the test periods, whose errors calibrate the intervals."""

    def run(self) -> dict[str, MethodResult]:
        horizon, window = self.settings.horizon, self.settings.window
        records = {
            name: Record.of_model(model, self.series, horizon, window) for name, model in self.models.items()
        }
        results = {
            name: MethodResult(warm_up=each.laid_out(self.routes)[0]) for name, each in records.items()
        }
        self.advance(len(self.cutoffs) * len(records))
        return results


def roll(block: Block) -> dict[str, MethodResult]:
    """Run a job, and return each method's results."""
    with one_blas_thread():  # on a cluster's worker too, so that rounding is the same
        return block.run()


class ResultCollector:
    """Gathers the jobs' results into arrays for each method. A method that fails in any job is dropped."""

    def __init__(self, chosen: Selection, cutoffs: range, path_shape: tuple[int, ...]) -> None:
        models = self.models = chosen.models
        self.cutoffs, self._validated = cutoffs, chosen.validated
        self.network_losses: dict[str, Array] = {}
        self.forecasts: dict[str, Array] = {}
        self.warm_ups: dict[str, Array] = {}
        self.failures = dict(chosen.refusals)
        self.flags = {name: np.zeros(len(cutoffs), np.uint8) for name in models}
        shape = (len(cutoffs), *path_shape)
        for name in (name for name in models if name not in chosen.refusals):
            try:
                require_memory((len(self.forecasts) + 1) * prod(shape), "its forecasts and those before it")
                self.forecasts[name] = np.empty(shape)
            except InputError as error:
                self.failures[name] = str(error)

    def add(self, name: str, cutoffs: range, result: MethodResult) -> None:
        if name in self.failures:
            return
        if result.failure:
            self.failures[name] = result.failure
            del self.forecasts[name]
            self.warm_ups.pop(name, None)
            self.network_losses.pop(name, None)
            return
        rows = slice(cutoffs.start - self.cutoffs.start, cutoffs.stop - self.cutoffs.start)
        if result.forecasts:
            self.forecasts[name][rows], self.flags[name][rows] = result.forecasts, result.flags
        if result.network_losses:
            losses = np.empty((len(self.cutoffs), len(NetworkLoss._fields)))
            self.network_losses.setdefault(name, losses)[rows] = result.network_losses
        if result.warm_up is not None:
            self.warm_ups[name] = result.warm_up

    def notes(self, has_times: bool) -> dict[str, str]:
        notes = {name: "; ".join(self._notes_on(name, has_times)) for name in self.forecasts}
        return {name: note for name, note in notes.items() if note} | self.failures

    def _notes_on(self, name: str, has_times: bool) -> Iterator[str]:
        counts = {flag: np.count_nonzero(self.flags[name] & flag) for flag in FitFlag}
        if ranks := self._validated.get(name):
            yield f"ranks {dimensions(ranks)}, by cross-validation"
        if counts[FitFlag.UNCONVERGED]:
            yield f"{counts[FitFlag.UNCONVERGED]} of its fits stopped before converging"
        if counts[FitFlag.EXPLOSIVE]:
            yield f"{counts[FitFlag.EXPLOSIVE]} of the {counts[FitFlag.CHECKED]} fits checked were explosive"
        if not has_times and not self.models[name].detrended:
            yield "no seasons, as the series has no times"
