"""Refit and forecast at a block of consecutive origins.

A block starts from fresh fits and carries moments and solutions from one origin to the next. Blocks are
independent, so they give the same numbers in any order and on any machine.
"""

from dataclasses import dataclass, field
from enum import IntFlag
from typing import ClassVar

from dmfm.estimation.arrays import Array
from dmfm.estimation.moments import Sample
from dmfm.evaluation.forecaster import FAILURES, Forecaster, Scales, describe
from dmfm.evaluation.settings import Settings
from dmfm.models.protocol import RollingModel
from dmfm.runtime.parallel import one_blas_thread
from dmfm.runtime.progress import Advance, untracked


@dataclass(frozen=True, eq=False, kw_only=True)
class Block:
    kind: ClassVar[str] = "roll"

    scales: Scales
    models: dict[str, RollingModel]
    settings: Settings
    origins: range
    warm_up: range  # earlier origins, replayed with the first fit to start the intervals
    advance: Advance = untracked  # is told of each forecast

    @property
    def name(self) -> str:
        return f"origins {self.origins[0]} to {self.origins[-1]}"


class Mark(IntFlag):
    """What is known of the fit made at an origin."""

    UNCONVERGED, CHECKED, EXPLOSIVE = 1, 2, 4


@dataclass
class Track:
    """One method's results in one block."""

    forecasts: list[Array] = field(default_factory=list)  # in counts, (horizon, *cells) for each origin
    warm_up: Array | None = None
    marks: list[Mark] = field(default_factory=list)  # for each origin
    failure: str | None = None


def roll(block: Block) -> dict[str, Track]:
    settings, sample = block.settings, Sample(block.scales.detrended.values)
    forecasters = {name: Forecaster(m, block.scales, settings.horizon) for name, m in block.models.items()}
    tracks = {name: Track() for name in forecasters}
    with one_blas_thread():  # on a cluster's worker too, so that rounding is the same
        for index in range(0, len(block.origins), settings.refit_every):
            origins = block.origins[index : index + settings.refit_every]
            sample.move(settings.window_start(origins.start), origins.start)
            for name, forecaster in list(forecasters.items()):
                warm_up = block.warm_up if index == 0 and block.models[name].has_intervals else range(0)
                try:
                    _refit_and_forecast(forecaster, sample, warm_up, origins, tracks[name])
                    block.advance(len(origins))
                except FAILURES as failure:
                    tracks[name] = Track(failure=describe(failure))
                    del forecasters[name]
            block.advance(len(origins) * (len(block.models) - len(forecasters)))
    return tracks


def _refit_and_forecast(
    forecaster: Forecaster, sample: Sample, warm_up: range, origins: range, track: Track
) -> None:
    fit = forecaster.refit(sample)
    mark = Mark(0) if fit.converged else Mark.UNCONVERGED
    if forecaster.is_fresh_at(origins.start):  # the fits in between differ little, and the check is dear
        mark |= Mark.CHECKED | (Mark.EXPLOSIVE if fit.is_explosive else 0)
    track.marks += [mark] + [Mark(0)] * (len(origins) - 1)
    if warm_up:
        track.warm_up = forecaster.forecast(warm_up)
    track.forecasts.extend(forecaster.forecast(origins))
