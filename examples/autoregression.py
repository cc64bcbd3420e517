"""A model from statsmodels: an autoregression of each route's square roots, on a week of its own lags.

pip install statsmodels
dmfm backtest chicago-mornings --methods DMFMX,examples/autoregression.py:Autoregression --refit-every 25
"""

import warnings
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tsa.ar_model import AutoReg

import dmfm


class Coefficients(NamedTuple):
    by_route: np.ndarray  # (routes, 1 + lags): the constant, then the latest lag first


def roots_of(values: np.ndarray) -> np.ndarray:
    """Return (periods, routes) square roots. A gap takes the value before it."""
    return np.sqrt(pd.DataFrame(values.reshape(len(values), -1)).ffill().fillna(0).to_numpy())


@dataclass(frozen=True)
class Autoregression(dmfm.CountModel):
    Parameters = Coefficients

    lags: int = 7

    def learn(self, history: dmfm.History) -> Coefficients:
        with warnings.catch_warnings(action="ignore"):  # of the routes that never change
            fits = [AutoReg(route, self.lags).fit().params for route in roots_of(history.values).T]
        return Coefficients(np.array(fits))

    def predict(self, parameters: Coefficients, history: dmfm.History, horizon: int) -> np.ndarray:
        constant, weights = parameters.by_route[:, 0], parameters.by_route[:, 1:].T
        path = list(roots_of(history.values)[-self.lags :])
        for _ in range(horizon):
            path.append(constant + np.sum(weights * path[: -self.lags - 1 : -1], axis=0))
        return (np.maximum(path[self.lags :], 0) ** 2).reshape(horizon, *history.values.shape[1:])


Fortnight = Autoregression(lags=14)  # another setting, under a name of its own
