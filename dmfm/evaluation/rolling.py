"""Refit and forecast at a block of consecutive cutoffs.

A block starts from fresh fits and carries moments and solutions from one cutoff to the next. Blocks are
independent, so they give the same numbers in any order and on any machine.
"""

from dataclasses import dataclass, field
from enum import IntFlag
from typing import ClassVar

from dmfm.estimation.arrays import Array
from dmfm.estimation.moments import Sample
from dmfm.evaluation.forecaster import FAILURES, Decomposition, Forecaster, describe
from dmfm.evaluation.settings import Settings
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
            cutoffs = block.cutoffs[index : index + settings.refit_every]
            sample.move(settings.window_start(cutoffs.start), cutoffs.start)
            for name, forecaster in list(forecasters.items()):
                warm_up = block.warm_up if index == 0 and block.models[name].has_intervals else range(0)
                try:
                    _refit_and_forecast(forecaster, sample, warm_up, cutoffs, results[name])
                    block.advance(len(cutoffs))
                except FAILURES as failure:
                    results[name] = MethodResult(failure=describe(failure))
                    del forecasters[name]
            block.advance(len(cutoffs) * (len(block.models) - len(forecasters)))
    return results


def _refit_and_forecast(
    forecaster: Forecaster, sample: Sample, warm_up: range, cutoffs: range, result: MethodResult
) -> None:
    fit = forecaster.refit(sample)
    flag = FitFlag(0) if fit.converged else FitFlag.UNCONVERGED
    if forecaster.is_fresh_at(cutoffs.start):  # the fits in between differ little, and the check is slow
        flag |= FitFlag.CHECKED | (FitFlag.EXPLOSIVE if fit.is_explosive else 0)
    result.flags += [flag] + [FitFlag(0)] * (len(cutoffs) - 1)
    if warm_up:
        result.warm_up = forecaster.forecast(warm_up)
    result.forecasts.extend(forecaster.forecast(cutoffs))
