"""The settings of a backtest."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

from dmfm.errors import InputError, require_count
from dmfm.estimation.bands import warm_up_length
from dmfm.estimation.trend import ALPHA
from dmfm.models.registry import METHODS, SPARSE_BASELINE

LEAST_HISTORY = 4


@dataclass(frozen=True, kw_only=True)
class Settings:
    methods: Sequence[Any] = tuple(name for name in METHODS if name != SPARSE_BASELINE)
    last: int | None = None
    ranks: Sequence[int] | Literal["auto", "cv"] | None = None
    horizon: int = 1
    refit_every: int = 1
    window: int | None = None
    alpha: float | None = ALPHA
    stable: bool = False

    def __post_init__(self) -> None:
        for name in ("last", "horizon", "refit_every", "window"):
            if (value := getattr(self, name)) is not None:
                require_count(name, value, LEAST_HISTORY if name == "window" else 1)
        if self.alpha is not None and not 0 < self.alpha < 1:
            raise InputError(f"alpha is {self.alpha!r}; expected a number between 0 and 1, or None")
        if isinstance(self.methods, str) or not self.methods:
            raise InputError(f"got methods {self.methods!r}; expected a list of names or models")

    def window_start(self, cutoff: int) -> int:
        """Return the first period that a fit at this cutoff sees."""
        return max(0, cutoff - self.window) if self.window else 0

    def warm_up_before(self, cutoff: int) -> range:
        """Return the cutoffs whose in-sample errors initialise the intervals."""
        return range(cutoff - warm_up_length(cutoff - self.window_start(cutoff), self.horizon), cutoff)
