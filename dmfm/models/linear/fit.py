"""A fitted linear model: its parameters, forecasts and diagnostics."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from statistics import NormalDist
from typing import Protocol, Self

import numpy as np
from numpy.typing import ArrayLike

from dmfm.errors import InputError, require_count
from dmfm.estimation import kalman
from dmfm.estimation.checks import as_series
from dmfm.estimation.inference import coefficient_covariance
from dmfm.estimation.iteration import Stopping
from dmfm.estimation.linalg import Array, flatten, multiply_modes
from dmfm.estimation.loadings import Loadings
from dmfm.estimation.moments import Sample
from dmfm.estimation.multilinear import Term
from dmfm.models.history import History
from dmfm.models.linear.dynamics import Dynamics, Estimator, Kind, fit_dynamics
from dmfm.models.protocol import Forecast
from dmfm.models.storage import Parts, save_fit


class Specification(Protocol):
    """What a fit needs to know of its model."""

    @property
    def terms(self) -> int: ...

    @property
    def coefficient_ranks(self) -> Sequence[int] | None: ...


def project(x: Array, loadings: Loadings) -> Array:
    """The factors of x. No loadings leave it as it is; a single matrix applies to flattened periods."""
    return multiply_modes(flatten(x) if len(loadings) == 1 else x, [u.T for u in loadings])


def _frozen(array: Array) -> Array:
    array.flags.writeable = False
    return array


@dataclass(frozen=True, eq=False)
class LinearFit:
    """What `DMFM`, `MAR` and the paper's other methods return from `fit`.

    Attributes
    ----------
    model : the model that was fitted
    data : (T, d1, ..., dK), as given
    loadings : an orthonormal (d_k, r_k) matrix U_k for each mode; none for a model without factors
    factors : (T, r1, ..., rK), F_t = U1' X_t U2
    converged : whether every iteration met its tolerance

    Notes
    -----
    The forecast h steps ahead is U1 A1^h F_T (A2')^h U2'. With L2E, the Kalman-filtered F_T takes the place
    of the last factor (Yu, Chen, Xiao and Han, section 3.3). Standard errors follow their Theorems 2 and 4.

    Examples
    --------
    >>> fit = dmfm.DMFM((3, 2)).fit(dmfm.simulate(300, (8, 6), (3, 2)).x)
    >>> fit.factors.shape, [a.shape for a in fit.coefficients]
    ((300, 3, 2), [(3, 3), (2, 2)])
    """

    model: Specification
    data: Array = field(repr=False)
    loadings: Loadings = field(repr=False)
    factors: Array = field(repr=False)
    _dynamics: Dynamics = field(repr=False)
    converged: bool

    def __post_init__(self) -> None:
        for array in (
            self.data,
            self.factors,
            *self.loadings,
            *(a for term in self.terms for a in term.matrices),
        ):
            _frozen(array)

    @property
    def ranks(self) -> tuple[int, ...]:
        return tuple(u.shape[1] for u in self.loadings)

    @property
    def estimator(self) -> Estimator:
        """The estimator in use: for "l2e+", the one that its rule chose."""
        return self._dynamics.estimator

    @property
    def terms(self) -> tuple[Term, ...]:
        """Each term's `lag` and `matrices`."""
        return self._dynamics.terms

    @property
    def coefficients(self) -> tuple[Array, ...]:
        """(A1, A2) with |A1| = 1. With several lags or terms, each term's matrices in turn."""
        return tuple(matrix for term in self.terms for matrix in term.matrices)

    @property
    def transitions(self) -> Array:
        """The (lags, n, n) VAR matrices for factors flattened by rows: kron(A1, A2) for one term."""
        return self._dynamics.transitions()

    @cached_property
    def spectral_radius(self) -> float:
        return self._dynamics.spectral_radius()

    @property
    def is_explosive(self) -> bool:
        return self._dynamics.is_explosive()

    @cached_property
    def residuals(self) -> Array:
        """One-step errors in the data's own space, from period `lags` on."""
        return _frozen(self.data[self._dynamics.lags :] - self._lift(self._fitted_factors()))

    def forecast(self, horizon: int = 1) -> Forecast:
        """The next `horizon` periods. Intervals are Gaussian and take the parameters as known."""
        require_count("horizon", horizon)
        dynamics = self._dynamics
        path = list(dynamics.states(self.factors)[-dynamics.lags :, None])
        for _ in range(horizon):
            path.append(dynamics.step(path))
        mean = self._lift(np.concatenate(path[-horizon:]) + self._level)
        return Forecast(mean, partial(self._bounds, mean))

    def forecast_from(self, history: History, origins: range, horizon: int) -> Array:
        fits = (self if origin == len(self.data) else self._on(history.values[:origin]) for origin in origins)
        return np.array([fit.forecast(horizon).mean for fit in fits])

    def save(self, path: str | Path) -> None:
        """Write the fit, its data included, to exactly this path; `dmfm.load` reads it back."""
        parts = {
            "data": self.data,
            "loadings": self.loadings,
            "converged": self.converged,
            "estimator": self.estimator,
            "level": self._dynamics.level,
            "covariances": self._dynamics.covariances,
            "term_lags": tuple(term.lag for term in self.terms),
            "coefficients": self.coefficients,
            "state_space": tuple(self._dynamics.system or ()),
        }
        save_fit(path, self.model, parts)

    def update(self, newer: ArrayLike) -> Self:
        """Append the periods that follow the data, keeping the parameters."""
        return self._on(np.concatenate([self.data, as_series(newer, shape=self.data.shape[1:])]))

    def _on(self, data: Array) -> Self:
        """The same parameters on a shorter or longer stretch of the same series."""
        if not self.loadings:
            return replace(self, data=data, factors=data)
        factors = self.factors[: len(data)]
        if len(data) > len(factors):
            factors = np.concatenate([factors, project(data[len(factors) :], self.loadings)])
        return replace(self, data=data, factors=factors)

    @property
    def _level(self) -> Array | float:
        return 0.0 if self._dynamics.level is None else self._dynamics.level

    def _lift(self, factors: Array) -> Array:
        return multiply_modes(factors, self.loadings).reshape(len(factors), *self.data.shape[1:])

    def _fitted_factors(self) -> Array:
        states, lags = self._dynamics.states(self.factors), self._dynamics.lags
        return self._dynamics.step([states[i : i - lags] for i in range(lags)]) + self._level

    def _bounds(self, mean: Array, level: float) -> tuple[Array, Array]:
        """Each step ahead adds the variance of the residuals, pushed through the dynamics once more."""
        dynamics, shocks = self._dynamics, project(self.residuals, self.loadings)
        if dynamics.system:
            shocks = (flatten(shocks) @ dynamics.system.gain.T).reshape(shocks.shape)
        path = [np.zeros_like(shocks)] * dynamics.lags + [shocks]
        variances = [np.mean(self.residuals**2, axis=0)]
        for _ in mean[1:]:
            path = [*path[1:], dynamics.step(path)]
            variances.append(variances[-1] + np.mean(self._lift(path[-1]) ** 2, axis=0))
        width = NormalDist().inv_cdf(0.5 + level / 200) * np.sqrt(variances)
        return mean - width, mean + width

    @cached_property
    def state_space(self) -> kalman.StateSpace:
        """The state-space form of the factors. It is estimated by L2E, whatever the model's estimator."""
        if self._dynamics.system:
            return self._dynamics.system
        system = fit_dynamics(Sample(self.factors), "mar", "l2e", 1, 1, None, Stopping()).system
        assert system
        return system

    @property
    def filtered_factors(self) -> Array:
        return kalman.kalman_filter(self.state_space, flatten(self.factors)).reshape(self.factors.shape)

    @property
    def smoothed_factors(self) -> Array:
        return kalman.kalman_smoother(self.state_space, flatten(self.factors)).reshape(self.factors.shape)

    @property
    def snr(self) -> float:
        """The estimated size of the factors over that of their measurement noise."""
        return kalman.signal_to_noise(self.state_space.transition, flatten(self.factors))

    @cached_property
    def covariance(self) -> Array:
        """The asymptotic covariance of `coefficients`, each flattened by rows and joined."""
        if obstacle := self._inference_obstacle():
            raise InputError(f"standard errors are not available for {obstacle}")
        dynamics, f = self._dynamics, self.factors
        lagged = [f[i : i - dynamics.lags] for i in range(dynamics.lags)]
        regressors = [lagged[-term.lag] for term in self.terms]
        fitted = dynamics.step(lagged)
        if self.estimator == "l2e":
            regressors = [fitted]
        residuals = f[dynamics.lags :] - fitted
        return _frozen(coefficient_covariance(self.terms, regressors, residuals, dynamics.covariances))

    @property
    def standard_errors(self) -> tuple[Array, ...]:
        """Shaped like `coefficients`."""
        errors = np.sqrt(np.maximum(self.covariance.diagonal(), 0))
        parts = np.split(errors, np.cumsum([a.size for a in self.coefficients])[:-1])
        return tuple(part.reshape(a.shape) for part, a in zip(parts, self.coefficients))

    def _inference_obstacle(self) -> str | None:
        if self._dynamics.kind != "mar" or self.estimator == "proj":
            return f"{self._dynamics.kind} dynamics by {self.estimator}; use mar with lse, mle or l2e"
        if self.model.terms > 1:
            return "several terms at one lag, where only their sum is identified"
        return "reduced-rank coefficients" if self.model.coefficient_ranks else None

    def summary(self) -> str:
        """The model, its fit and its coefficients, with standard errors where they exist."""
        total = np.sum(self.data[self._dynamics.lags :] ** 2)
        lines = [
            f"{type(self.model).__name__}: {self._dynamics.kind} dynamics by {self.estimator}",
            f"data             {' x '.join(map(str, self.data.shape))}",
            f"factors          {' x '.join(map(str, self.ranks)) or 'none'}",
            f"converged        {'yes' if self.converged else 'no'}",
            f"spectral radius  {self.spectral_radius:.3f}",
            f"one-step RMSE    {np.sqrt(np.mean(self.residuals**2)):.4g}",
            f"explained        {1 - np.sum(self.residuals**2) / total if total else 0:.1%}",
        ]
        errors = iter(() if self._inference_obstacle() else self.standard_errors)
        for lag, matrices in self.terms:
            for mode, matrix in enumerate(matrices, start=1):
                cells, title = np.char.mod("%7.3f", matrix), f"A{mode} at lag {lag}"
                if (error := next(errors, None)) is not None:
                    cells, title = cells + np.char.mod(" (%.3f)", error), f"{title} (standard errors)"
                table = np.array2string(cells, 200, formatter={"all": str}, threshold=100)
                lines += ["", title, table.replace("[", " ").replace("]", "")]
        return "\n".join(lines)


def restored(model: Specification, kind: Kind, parts: Parts) -> LinearFit:
    """The fit that `save` wrote these parts for."""
    lags, matrices = parts["term_lags"], parts["coefficients"]
    each = len(matrices) // max(len(lags), 1)
    dynamics = Dynamics(
        kind=kind,
        estimator=parts["estimator"],
        terms=tuple(Term(lag, matrices[i * each : (i + 1) * each]) for i, lag in enumerate(lags)),
        level=parts["level"],
        covariances=parts["covariances"],
        system=kalman.StateSpace(*parts["state_space"]) if parts["state_space"] else None,
        converged=parts["converged"],
    )
    data, loadings = parts["data"], parts["loadings"]
    return LinearFit(model, data, loadings, project(data, loadings), dynamics, parts["converged"])
