"""Coefficients are estimated directly for a few steps ahead, and interpolated between those steps."""

import numpy as np

from dmfm.arrays import Array, Integers
from dmfm.series.history import History

STEP_RATIO = 3  # between the steps that have coefficients of their own
SEASON_WITHOUT_TIMES = 3


def fitted_steps(history: History) -> Integers:
    """Return the steps to estimate: 1, 3, 9 and so on, up to the usual horizon."""
    season = SEASON_WITHOUT_TIMES if history.times is None else history.calendar.usual_horizon
    return np.unique([*STEP_RATIO ** np.arange(int(np.log(season) / np.log(STEP_RATIO) + 0.5)), season])


def interpolated(steps: Integers, values: Array, step: int) -> Array:
    """Interpolate (steps, ...) values in log(step). Beyond the last of the steps, use its value."""
    shares = [np.interp(np.log(step), np.log(steps), unit) for unit in np.eye(len(steps))]
    return np.tensordot(shares, values, 1)
