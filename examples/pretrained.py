"""Chronos, a pretrained model, on each route's latest counts. Its checkpoint is downloaded on first use.

pip install chronos-forecasting
dmfm backtest chicago-mornings --methods DMFMX,examples/pretrained.py:Bolt --refit-every 25
"""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

import dmfm

SHARES = [0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9]


@cache
def pipeline(checkpoint: str) -> Any:
    from chronos import BaseChronosPipeline  # here, so that a run with nothing to do does not wait for it

    return BaseChronosPipeline.from_pretrained(checkpoint)


@dataclass(frozen=True)
class Chronos(dmfm.CountModel):
    has_intervals = False  # in a backtest, which saves 120 forecasts. A published forecast still has them.

    checkpoint: str = "amazon/chronos-2"  # or another on Hugging Face, or a folder
    context: int = 128  # periods

    def learn(self, history: dmfm.History) -> Any:
        return self.Parameters()

    def predict(self, parameters: Any, history: dmfm.History, horizon: int) -> np.ndarray:
        import torch

        recent = history.values[-self.context :]
        routes = list(torch.tensor(recent.reshape(len(recent), -1).T, dtype=torch.float32))
        quantiles, _ = pipeline(self.checkpoint).predict_quantiles(routes, horizon, quantile_levels=SHARES)
        # What Chronos calls the mean is the median, which is zero on a quiet route.
        means = np.array([each.float().clamp(min=0).mean(dim=-1).numpy().ravel() for each in quantiles])
        return means.T.reshape(horizon, *recent.shape[1:]).astype(float)


Bolt = Chronos(checkpoint="amazon/chronos-bolt-small")  # five times as fast
