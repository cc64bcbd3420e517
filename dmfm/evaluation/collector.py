"""Join the blocks' results. A method that fails in any block, or exceeds memory, keeps only the reason."""

from collections.abc import Iterator, Mapping, Sequence
from math import prod

import numpy as np

from dmfm.errors import InputError
from dmfm.estimation.arrays import Array
from dmfm.estimation.checks import require_memory
from dmfm.evaluation.rolling import FitFlag, MethodResult
from dmfm.models.labelled import dimensions
from dmfm.models.protocol import RollingModel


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
