"""What every fitted model returns from `forecast`."""

from collections.abc import Callable
from dataclasses import dataclass, field

from dmfm.errors import InputError
from dmfm.estimation.linalg import Array


@dataclass(frozen=True, eq=False)
class Forecast:
    mean: Array  # (horizon, d1, ..., dK)
    _bounds: Callable[[float], tuple[Array, Array]] = field(repr=False)

    def __post_init__(self) -> None:
        self.mean.flags.writeable = False

    def interval(self, level: float = 95) -> tuple[Array, Array]:
        """Lower and upper bounds, shaped like `mean`, that should hold `level` percent of outcomes."""
        check_level(level)
        return self._bounds(level)


def check_level(level: float) -> None:
    if not 1 <= level < 100:
        raise InputError(f"got level {level!r}; expected a percentage such as 80 or 95")
