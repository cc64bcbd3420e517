"""What the readers need of a way to place points. geography/ has the ways, and is slow to load."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

OUTSIDE, NO_FIX = -1, -2  # in place of a place's code


class Zoning(Protocol):
    @property
    def key(self) -> str:
        """It changes if any point's place might."""

    def placer(self) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
        """A function from longitudes and latitudes to codes."""

    def label(self, code: int) -> str: ...
