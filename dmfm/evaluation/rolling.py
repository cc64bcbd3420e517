"""Refit and forecast at a block of consecutive cutoffs.

A block starts from fresh fits and carries moments and solutions from one cutoff to the next. Blocks are
independent, so they give the same numbers in any order and on any machine.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntFlag
from math import prod
from typing import ClassVar

import numpy as np

from dmfm.errors import InputError
from dmfm.estimation.arrays import Array
from dmfm.estimation.checks import require_memory
from dmfm.estimation.moments import Sample
from dmfm.evaluation.forecaster import FAILURES, Decomposition, Forecaster, describe
from dmfm.evaluation.settings import Settings
from dmfm.models.labelled import dimensions
from dmfm.models.protocol import RollingModel
from dmfm.runtime.parallel import one_blas_thread
from dmfm.runtime.progress import Advance, untracked


@dataclass(frozen=True, eq=False, kw_only=True)
class Block:
    kind: ClassVar[str] = "roll"

    series: Decomposition
    models: dict[str, RollingModel]
    settings: Settings
    cutoffs: range
    warm_up: range  # earlier cutoffs, replayed with the first fit to start the intervals
    advance: Advance = untracked  # reports progress

    @property
    def name(self) -> str:
        return f"cutoffs {self.cutoffs[0]} to {self.cutoffs[-1]}"


class FitFlag(IntFlag):
    """What is known of the fit made at a cutoff."""

    UNCONVERGED, CHECKED, EXPLOSIVE = 1, 2, 4


@dataclass
class MethodResult:
    """One method's results in one block."""

    forecasts: list[Array] = field(default_factory=list)  # in counts, (horizon, *cells) for each cutoff
    warm_up: Array | None = None
    flags: list[FitFlag] = field(default_factory=list)  # for each cutoff
    failure: str | None = None


def roll(block: Block) -> dict[str, MethodResult]:
    settings, sample = block.settings, Sample(block.series.detrended.values)
    forecasters = {name: Forecaster(m, block.series, settings.horizon) for name, m in block.models.items()}
    results = {name: MethodResult() for name in forecasters}
    with one_blas_thread():  # on a cluster's worker too, so that rounding is the same
        for index in range(0, len(block.cutoffs), settings.refit_every):
            cutoff = block.cutoffs[index]
            sample.move(settings.window_start(cutoff), cutoff)
            for name, result in results.items():
                if not result.failure and len(result.forecasts) == index:
                    results[name] = _refit_and_forecast(block, name, forecasters[name], sample, result)
    return results


def _refit_and_forecast(
    block: Block, name: str, forecaster: Forecaster, sample: Sample, result: MethodResult
) -> MethodResult:
    """Refit at the sample's end, and add the forecasts up to the next refit that would change anything."""
    remaining = range(sample.stop, block.cutoffs.stop)
    try:
        fit = forecaster.refit(sample)
        later = remaining[block.settings.refit_every :: block.settings.refit_every]
        due = (c for c in later if not forecaster.is_current(block.settings.window_start(c), c))
        cutoffs = range(remaining.start, next(due, remaining.stop))
        flag = FitFlag(0) if fit.converged else FitFlag.UNCONVERGED
        if forecaster.is_fresh_at(cutoffs.start):  # the fits in between differ little, and the check is slow
            flag |= FitFlag.CHECKED | (FitFlag.EXPLOSIVE if fit.is_explosive else 0)
        if block.warm_up and remaining == block.cutoffs and block.models[name].has_intervals:
            result.warm_up = forecaster.forecast(block.warm_up)
        result.forecasts.extend(forecaster.forecast(cutoffs))
    except FAILURES as failure:
        block.advance(len(remaining))
        return MethodResult(failure=describe(failure))
    result.flags += [flag] + [FitFlag(0)] * (len(cutoffs) - 1)
    block.advance(len(cutoffs))
    return result


class ResultCollector:
    def __init__(self, models: dict[str, RollingModel], cutoffs: range, path_shape: tuple[int, ...]) -> None:
        self.models, self.cutoffs = models, cutoffs
        self.forecasts: dict[str, Array] = {}
        self.warm_ups: dict[str, Array] = {}
        self.failures: dict[str, str] = {}
        self.flags = {name: np.zeros(len(cutoffs), np.uint8) for name in models}
        shape = (len(cutoffs), *path_shape)
        for name in models:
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
            return
        rows = slice(cutoffs.start - self.cutoffs.start, cutoffs.stop - self.cutoffs.start)
        self.forecasts[name][rows], self.flags[name][rows] = result.forecasts, result.flags
        if result.warm_up is not None:
            self.warm_ups[name] = result.warm_up

    def notes(self, has_times: bool, validated: Mapping[str, Sequence[int]]) -> dict[str, str]:
        notes = {
            name: "; ".join(self._notes_on(name, has_times, validated.get(name))) for name in self.forecasts
        }
        return {name: note for name, note in notes.items() if note} | self.failures

    def _notes_on(self, name: str, has_times: bool, ranks: Sequence[int] | None) -> Iterator[str]:
        counts = {flag: np.count_nonzero(self.flags[name] & flag) for flag in FitFlag}
        if ranks:
            yield f"ranks {dimensions(ranks)}, by cross-validation"
        if counts[FitFlag.UNCONVERGED]:
            yield f"{counts[FitFlag.UNCONVERGED]} of its fits stopped before converging"
        if counts[FitFlag.EXPLOSIVE]:
            yield f"{counts[FitFlag.EXPLOSIVE]} of the {counts[FitFlag.CHECKED]} fits checked were explosive"
        if not has_times and not self.models[name].detrended:
            yield "no seasons, as the series has no times"
