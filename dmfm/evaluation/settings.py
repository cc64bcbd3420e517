"""The settings of a backtest, and the models and ranks that they stand for."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import count
from typing import Any, Literal

from dmfm.errors import InputError, require_count
from dmfm.estimation.bands import warm_up_length
from dmfm.estimation.checks import as_ranks, default_ranks
from dmfm.estimation.linalg import Array
from dmfm.estimation.ranks import select_ranks
from dmfm.estimation.trend import ALPHA
from dmfm.evaluation.foreign import as_rolling_model
from dmfm.models.protocol import RollingModel
from dmfm.models.registry import METHODS, method

LEAST_HISTORY = 4


@dataclass(frozen=True, kw_only=True)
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

    def window_start(self, origin: int) -> int:
        """The first period that a fit at this origin sees."""
        return max(0, origin - self.window) if self.window else 0

    def warm_up_before(self, origin: int) -> range:
        """The origins whose in-sample errors start the intervals."""
        return range(origin - warm_up_length(origin - self.window_start(origin), self.horizon), origin)

    def choose_ranks(self, training: Array) -> tuple[int, ...]:
        if self.ranks is None:
            return default_ranks(training.shape[1:])
        if isinstance(self.ranks, str) and self.ranks == "auto":
            return select_ranks(training)
        return as_ranks(self.ranks, training.shape[1:])

    def named_models(self, ranks: tuple[int, ...]) -> dict[str, RollingModel]:
        """An object is named by its `alias` or its class, with a number if that name is taken."""
        models: dict[str, RollingModel] = {}
        for entry in self.methods:
            if isinstance(entry, str):
                models[entry] = method(entry, ranks)
                continue
            stem = str(getattr(entry, "alias", type(entry).__name__))
            names = (stem if copy == 1 else f"{stem}{copy}" for copy in count(1))
            free = next(name for name in names if name not in models and name not in self.methods)
            models[free] = as_rolling_model(entry)
        return models
