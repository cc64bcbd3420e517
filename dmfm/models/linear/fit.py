"""A fitted linear model: its parameters, forecasts and diagnostics."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol, Self

import numpy as np
from numpy.typing import ArrayLike

from dmfm.arrays import Array, flatten
from dmfm.errors import InputError, dimensions, require_count
from dmfm.estimation import kalman
from dmfm.estimation.checks import require_memory
from dmfm.estimation.moments import Sample
from dmfm.estimation.multilinear import Term
from dmfm.forecast import labelled
from dmfm.forecast.forecast import Forecast, forecast_by
from dmfm.models.diagnostics import USUAL_LAGS, Diagnostics, diagnose, squares
from dmfm.models.linear import uncertainty
from dmfm.models.linear.dynamics import Dynamics, Estimator
from dmfm.models.linear.estimators import DynamicsSettings, fit_dynamics
from dmfm.models.linear.parameters import Parameters, project
from dmfm.models.storage import Parts, save_fit
from dmfm.series.history import History

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Specification(Protocol):
    """What a fit needs to know of its model."""

    @property
    def recipe(self) -> DynamicsSettings: ...


def _frozen(array: Array) -> Array:
    array.flags.writeable = False
    return array


@dataclass(frozen=True, eq=False, repr=False)
class LinearFit:
    """What `DMFM`, `MAR` and the paper's other methods return from `fit`.

    Attributes
    ----------
    model : the model that was fitted
    data : (T, d1, ..., dK), as given
    loadings : an orthonormal (d_k, r_k) matrix U_k for each mode; none for a model without factors.
        If the data had labels, each is a DataFrame.
    factors : (T, r1, ..., rK), F_t = U1' X_t U2
    mean : (d1, ..., dK), what `center=True` took from each cell; else None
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
    _history: History
    _parameters: Parameters
    factors: Array
    converged: bool
    _learned_from: int  # the number of periods fitted to; `update` may have added more

    def __post_init__(self) -> None:
        for array in (self.data, self.factors, *self._parameters.loadings, *self.coefficients):
            _frozen(array)

    def __repr__(self) -> str:
        factors = f"{dimensions(self.ranks)} factors, " if self.ranks else ""
        how = f"{factors}{self._dynamics.kind} by {self.estimator}"
        return f"<{type(self.model).__name__} fitted to {dimensions(self.data.shape)}: {how}>"

    @property
    def _dynamics(self) -> Dynamics:
        return self._parameters.dynamics

    @property
    def data(self) -> Array:
        return self._history.values

    @property
    def mean(self) -> Array | None:
        return self._parameters.mean

    @property
    def loadings(self) -> tuple[Any, ...]:
        return labelled.labelled_loadings(self._history, self._parameters.loadings)

    @property
    def ranks(self) -> tuple[int, ...]:
        return tuple(u.shape[1] for u in self._parameters.loadings)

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
        """One-step errors in the data's own space, from period `lags` on; NaN in the gaps."""
        cutoffs = range(self._dynamics.lags, len(self.data))
        fitted = self._parameters.forecasts(self.factors, cutoffs, 1)[:, 0]
        return _frozen(self.data[cutoffs.start :] - fitted)

    def forecast(self, horizon: int = 1) -> Forecast:
        """Forecast the next `horizon` periods, with Gaussian intervals."""
        require_count("horizon", horizon)
        return forecast_by(self, self._history, horizon, self._bounds)

    def forecast_from(self, history: History, origins: range, horizon: int) -> Array:
        return self._parameters.forecasts(self._factors_of(history.values[: origins[-1]]), origins, horizon)

    def update(self, newer: ArrayLike) -> Self:
        """Append the periods that follow the data, keeping the parameters and their standard errors."""
        history = self._history.extended(newer)
        return replace(self, _history=history, factors=self._factors_of(history.values))

    def _factors_of(self, values: Array) -> Array:
        """Return the factors of a shorter or longer span of the same series."""
        known, parameters = len(self.factors), self._parameters
        if len(values) <= known:
            return self.factors[: len(values)]
        has_gaps = np.isnan(values[known:]).any()
        newer = parameters.filled(values)[known:] if has_gaps else parameters.centred(values[known:])
        return np.concatenate([self.factors, project(newer, parameters.loadings)])

    def _bounds(self, mean: Array, level: float) -> tuple[Array, Array]:
        fitted = self._learned_from - self._dynamics.lags
        width = uncertainty.half_widths(self._parameters, self.residuals, fitted, len(mean), level)
        return mean - width, mean + width

    def save(self, path: str | Path) -> None:
        """Write the fit, its data included, to exactly this path; `dmfm.load` reads it back."""
        parts = {
            "data": self.data,
            **self._history.as_parts(),
            "learned_from": self._learned_from,
            "mean": self.mean,
            "loadings": self._parameters.loadings,
            "converged": self.converged,
            "estimator": self.estimator,
            "level": self._dynamics.level,
            "covariances": self._dynamics.covariances,
            "term_lags": tuple(term.lag for term in self.terms),
            "coefficients": self.coefficients,
            "state_space": tuple(self._dynamics.system or ()),
        }
        save_fit(path, self.model, parts)

    def impulse_response(self, steps: int, route: Sequence[str | int] | None = None) -> Array:
        """How one more trip on a route changes the forecasts of that period and the `steps` after it.

        With a `route`, as labels or positions, the result is (steps + 1, d1, ..., dK). Without, it is
        (steps + 1, cells, cells): [h, i, j] is the response of cell i to cell j, both flattened by rows.
        """
        require_count("steps", steps, least=0)
        shape, cells = self.data.shape[1:], self.data[0].size
        if route is None:
            require_memory(2 * (steps + 1) * cells**2, "the responses to every route, rather than to one,")
            responses = self._parameters.responses(np.eye(cells).reshape(cells, *shape), steps)
            return np.array([flatten(response).T for response in responses])
        shock = np.zeros((1, *shape))
        shock[0][labelled.position_of(self._history, route)] = 1
        return np.concatenate(self._parameters.responses(shock, steps))

    def diagnostics(self, lags: int = USUAL_LAGS) -> Diagnostics:
        """Report each route's fit, AIC and BIC, and test for autocorrelation up to this many lags."""
        shocks = project(np.nan_to_num(self.residuals), self._parameters.loadings)
        coefficients = self._dynamics.free_coefficients(self.model.recipe.ranks)
        parameters = coefficients + self._parameters.free_besides_dynamics
        return diagnose(self._history, self.residuals, lags, shocks, coefficients, parameters)

    def plot(self) -> "Figure":
        """Plot the loadings or, for a model without factors, the one-step RMSE of each route."""
        if self.ranks:
            return labelled.plot_loadings(self._history, self._parameters.loadings)
        return labelled.plot_errors(self._history, self.residuals)

    @cached_property
    def state_space(self) -> kalman.StateSpace:
        """The state-space form of the factors. It is estimated by L2E, whatever the model's estimator."""
        recipe = DynamicsSettings(estimator="l2e", noise=self.model.recipe.noise)
        system = self._dynamics.system or fit_dynamics(Sample(self.factors), recipe).system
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
        transition, factors = self.state_space.transition, flatten(self.factors)
        if not kalman.noise_is_identified(transition, factors):
            message = "the noise is not identified: some factors hardly persist. Do not rely on snr"
            warnings.warn(message, stacklevel=2)
        return kalman.signal_to_noise(transition, factors)

    @cached_property
    def covariance(self) -> Array:
        """The asymptotic covariance of `coefficients`, each flattened by rows and joined."""
        if reason := uncertainty.why_no_standard_errors(self._dynamics):
            raise InputError(f"standard errors are not available for {reason}")
        seen = self.factors[: self._learned_from]
        is_gap = np.asarray(np.isnan(flatten(self.data[: self._learned_from])).all(axis=1))
        return _frozen(uncertainty.covariance(self._dynamics, seen, is_gap, self.model.recipe.ranks))

    @property
    def standard_errors(self) -> tuple[Array, ...]:
        """The standard errors of `coefficients`, in the same shapes."""
        errors = np.sqrt(np.maximum(self.covariance.diagonal(), 0))
        parts = np.split(errors, np.cumsum([a.size for a in self.coefficients])[:-1])
        return tuple(part.reshape(a.shape) for part, a in zip(parts, self.coefficients))

    def summary(self) -> str:
        """Describe the model, its fit and its coefficients, with standard errors where they exist."""
        known, unexplained, total = (part.sum() for part in squares(self._history, self.residuals))
        lines = [
            f"{type(self.model).__name__}: {self._dynamics.kind} dynamics by {self.estimator}",
            f"data             {' x '.join(map(str, self.data.shape))}",
            f"factors          {' x '.join(map(str, self.ranks)) or 'none'}",
            f"converged        {'yes' if self.converged else 'no'}",
            f"spectral radius  {self.spectral_radius:.3f}",
            f"one-step RMSE    {np.sqrt(unexplained / known):.4g}",
            f"explained        {1 - unexplained / total if total else 0:.1%} of the variance about each "
            "cell's mean",
        ]
        if uncertainty.why_no_standard_errors(self._dynamics):
            return "\n".join(lines + _tables(self.terms, ()))
        caveat = uncertainty.caveat(self._parameters, self.data, self.factors)
        return "\n".join(lines + _tables(self.terms, self.standard_errors) + (["", caveat] if caveat else []))


def _tables(terms: Sequence[Term], standard_errors: Sequence[Array]) -> list[str]:
    lines, errors = [], iter(standard_errors)
    for lag, matrices in terms:
        for mode, matrix in enumerate(matrices, start=1):
            cells, title = np.char.mod("%7.3f", matrix), f"A{mode} at lag {lag}"
            if (error := next(errors, None)) is not None:
                cells, title = cells + np.char.mod(" (%.3f)", error), f"{title} (standard errors)"
            table = np.array2string(cells, 200, formatter={"all": str}, threshold=100)
            lines += ["", title, table.replace("[", " ").replace("]", "")]
    return lines


def restored(model: Specification, parts: Parts) -> LinearFit:
    """Rebuild a fit from the parts that `save` wrote."""
    lags, matrices = parts["term_lags"], parts["coefficients"]
    each = len(matrices) // max(len(lags), 1)
    dynamics = Dynamics(
        kind=model.recipe.kind,
        estimator=parts["estimator"],
        terms=tuple(Term(lag, matrices[i * each : (i + 1) * each]) for i, lag in enumerate(lags)),
        level=parts["level"],
        covariances=parts["covariances"],
        system=kalman.StateSpace(*parts["state_space"]) if parts["state_space"] else None,
        converged=parts["converged"],
    )
    data = parts["data"]
    parameters = Parameters(data.shape[1:], parts.get("mean"), parts["loadings"], dynamics)
    factors = project(parameters.filled(data), parameters.loadings)
    history, learned_from = History.from_parts(data, parts), parts.get("learned_from", len(data))
    return LinearFit(model, history, parameters, factors, parts["converged"], learned_from)
