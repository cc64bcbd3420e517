"""The blocks' results, joined. A method that fails anywhere, or finds no room, keeps only its reason."""

from collections.abc import Iterator, Mapping, Sequence
from math import prod

import numpy as np

from dmfm.errors import InputError
from dmfm.estimation.arrays import Array
from dmfm.estimation.checks import require_memory
from dmfm.evaluation.rolling import Mark, Track
from dmfm.models.labelled import dimensions
from dmfm.models.protocol import RollingModel


class ResultCollector:
    def __init__(self, models: dict[str, RollingModel], origins: range, path_shape: tuple[int, ...]) -> None:
        self.models, self.origins = models, origins
        self.forecasts: dict[str, Array] = {}
        self.warm_ups: dict[str, Array] = {}
        self.failures: dict[str, str] = {}
        self.marks = {name: np.zeros(len(origins), np.uint8) for name in models}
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
        rows = slice(origins.start - self.origins.start, origins.stop - self.origins.start)
        self.forecasts[name][rows], self.marks[name][rows] = track.forecasts, track.marks
        if track.warm_up is not None:
            self.warm_ups[name] = track.warm_up

    def notes(self, has_times: bool, validated: Mapping[str, Sequence[int]]) -> dict[str, str]:
        notes = {
            name: "; ".join(self._remarks(name, has_times, validated.get(name))) for name in self.forecasts
        }
        return {name: note for name, note in notes.items() if note} | self.failures

    def _remarks(self, name: str, has_times: bool, ranks: Sequence[int] | None) -> Iterator[str]:
        counts = {mark: np.count_nonzero(self.marks[name] & mark) for mark in Mark}
        if ranks:
            yield f"ranks {dimensions(ranks)}, by cross-validation"
        if counts[Mark.UNCONVERGED]:
            yield f"{counts[Mark.UNCONVERGED]} of its fits stopped before converging"
        if counts[Mark.EXPLOSIVE]:
            yield f"{counts[Mark.EXPLOSIVE]} of the {counts[Mark.CHECKED]} fits checked were explosive"
        if not has_times and not self.models[name].detrended:
            yield "no seasons, as the series has no times"
