"""A linear model's parameters, and the forecasts and imputations that they give for any series."""

from dataclasses import dataclass

import numpy as np

from dmfm.arrays import Array, flatten
from dmfm.estimation.linalg import kron, multiply_modes, solve_psd
from dmfm.estimation.loadings import Loadings
from dmfm.models.linear.dynamics import Dynamics

LEAST_EVIDENCE = 1e-3  # a ridge on the factors of a period with gaps, for when too few cells show them


def project(x: Array, loadings: Loadings) -> Array:
    """Return the factors U1' X_t U2 of x, or x if there are no loadings. A single U acts on flattened X_t."""
    return multiply_modes(flatten(x) if len(loadings) == 1 else x, [u.T for u in loadings])


@dataclass(frozen=True, eq=False)
class Parameters:
    shape: tuple[int, ...]  # of a period
    mean: Array | None  # of each cell, if the model is centred
    loadings: Loadings
    dynamics: Dynamics

    def centred(self, values: Array) -> Array:
        return values if self.mean is None else values - self.mean

    def lift(self, factors: Array) -> Array:
        return multiply_modes(factors, self.loadings).reshape(len(factors), *self.shape)

    def expected(self, states: Array) -> Array:
        """Convert (n, *ranks) factor forecasts to (n, *cells) values, by the loadings and any means."""
        values = self.lift(states if self.dynamics.level is None else states + self.dynamics.level)
        return values if self.mean is None else values + self.mean

    def forecasts(self, factors: Array, cutoffs: range, horizon: int) -> Array:
        """Return (cutoffs, horizon, *cells) forecasts, each from the factors before its cutoff."""
        states, lags = self.dynamics.states(factors), self.dynamics.lags
        path = [states[np.maximum(np.array(cutoffs) - lag, 0)] for lag in range(lags, 0, -1)]
        forecasts = np.empty((len(cutoffs), horizon, *self.shape))
        for step in range(horizon):
            path = [*path[1:], self.dynamics.step(path)]
            forecasts[:, step] = self.expected(path[-1])
        return forecasts

    def responses(self, shocks: Array, steps: int) -> list[Array]:
        """Return the impulse responses to (n, *cells) shocks: one such array for steps 0 to `steps`."""
        states = project(shocks, self.loadings)
        if system := self.dynamics.system:
            states = (flatten(states) @ system.gain.T).reshape(states.shape)
        path, responses = [np.zeros_like(states)] * self.dynamics.lags + [states], [shocks]
        for _ in range(steps):
            path = [*path[1:], self.dynamics.step(path)]
            responses.append(self.lift(path[-1]))
        return responses

    def filled(self, values: Array) -> Array:
        """Centre the values, and impute each gap from the past and from its period's observed cells."""
        x = self.centred(values)
        if not (missing := np.isnan(x)).any():
            return x
        x, lags = np.where(missing, 0, x), self.dynamics.lags
        factors, basis = project(x, self.loadings), kron(self.loadings) if self.loadings else None
        for t in np.flatnonzero(flatten(missing).any(axis=1)):
            lagged = [factors[t - lag, None] if lag <= t else 0 * factors[:1] for lag in range(lags, 0, -1)]
            guess = self.centred(self.expected(self.dynamics.step(lagged)))[0]
            if basis is not None:
                guess += _common_part(basis, (x[t] - guess).ravel(), ~missing[t].ravel()).reshape(self.shape)
            x[t] = np.where(missing[t], guess, x[t])
            factors[t] = project(x[t, None], self.loadings)[0]
        return x

    @property
    def free_besides_dynamics(self) -> int:
        """The number of free parameters in the loadings and means. Loadings count only up to rotation."""
        spans = sum(u.shape[1] * (u.shape[0] - u.shape[1]) for u in self.loadings)
        return spans + sum(part.size for part in (self.mean, self.dynamics.level) if part is not None)


def _common_part(basis: Array, innovation: Array, is_known: np.ndarray) -> Array:
    """Return the part of a flattened forecast error that the factors explain, by ridge on its known cells."""
    rows, seen, factors = basis[is_known], innovation[is_known], basis.shape[1]
    gram, cross = rows.T @ rows, (rows.T @ seen)[:, None]
    plain = solve_psd(gram + LEAST_EVIDENCE * np.eye(factors), cross)[:, 0]
    noise = np.sum((seen - rows @ plain) ** 2) / max(len(seen) - factors, 1)
    signal = np.sum(seen**2) / max(gram.trace(), LEAST_EVIDENCE)
    ridge = max(noise / signal if signal else 0, LEAST_EVIDENCE)
    return basis @ solve_psd(gram + ridge * np.eye(factors), cross)[:, 0]
