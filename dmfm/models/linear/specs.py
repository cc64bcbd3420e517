"""The linear models: one of three reductions (none, vector factors, matrix factors), then any dynamics."""

import warnings
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from math import prod
from typing import TYPE_CHECKING, ClassVar, Literal, NamedTuple, get_args

from numpy.typing import ArrayLike

from dmfm.errors import ConvergenceWarning, InputError, NonStationaryWarning, require_choice, require_count
from dmfm.estimation.checks import as_ranks, as_series
from dmfm.estimation.iteration import Stopping
from dmfm.estimation.loadings import Loadings, Method, check_method, fit_loadings, vector_loadings
from dmfm.estimation.moments import Sample
from dmfm.estimation.multilinear import Term
from dmfm.estimation.ranks import select_ranks
from dmfm.models.history import History
from dmfm.models.linear.dynamics import Estimator, Kind, fit_dynamics
from dmfm.models.linear.fit import LinearFit, project, restored
from dmfm.models.storage import Parts, SaveableModel


class Reduction(NamedTuple):
    loadings: Loadings
    factors: Sample
    converged: bool = True


@dataclass(frozen=True, kw_only=True)
class LinearModel(SaveableModel):
    """A reduction, then dynamics. `DMFM` describes the options that all linear models share."""

    detrended: ClassVar[bool] = True

    dynamics: Kind = "mar"
    lags: int = 1
    terms: int = 1
    tol: float = Stopping.tol
    max_iter: int = Stopping.max_iter

    if TYPE_CHECKING:  # a field of each subclass, which sets its place among the arguments

        @property
        def estimator(self) -> Estimator: ...

    def __post_init__(self) -> None:
        require_choice("dynamics", self.dynamics, get_args(Kind))
        estimators = {"mar": get_args(Estimator), "var": ("lse", "l2e")}.get(self.dynamics, ("lse",))
        require_choice(f"{self.dynamics} estimator", self.estimator, estimators)
        require_count("lags", self.lags)
        require_count("terms", self.terms)
        if self.lags > 1 and (self.estimator.startswith("l2e") or self.dynamics in ("rw", "mean")):
            raise InputError(f"got lags={self.lags}; {self.dynamics} by {self.estimator} takes one lag")
        if self.terms > 1 and self.dynamics != "mar":
            raise InputError(f"got terms={self.terms}; only dynamics='mar' has several terms")
        Stopping(self.tol, self.max_iter)

    def fit(self, x: ArrayLike) -> LinearFit:
        """Fit to a (T, d1, ..., dK) series. Nothing is centred or detrended."""
        fit = self.estimate(History(as_series(x).copy()))
        if not fit.converged:
            warnings.warn(
                "the fit did not converge; try lower ranks or a higher max_iter",
                ConvergenceWarning,
                stacklevel=2,
            )
        if self.dynamics != "rw" and (radius := fit.spectral_radius) >= 1:
            warnings.warn(f"the fit has spectral radius {radius:.3f}", NonStationaryWarning, stacklevel=2)
        return fit

    def estimate(self, history: History, start: LinearFit | None = None) -> LinearFit:
        sample = Sample(history.values) if history.sample is None else history.sample
        loadings, factors, converged = self._reduce(sample, start)
        dynamics = fit_dynamics(
            factors,
            self.dynamics,
            self.estimator,
            self.lags,
            self.terms,
            self.coefficient_ranks,
            Stopping(self.tol, self.max_iter),
            _carried_over(start, loadings) if start and self.dynamics == "mar" else None,
        )
        return LinearFit(
            self, sample.values, loadings, factors.values, dynamics, converged and dynamics.converged
        )

    def restore(self, parts: Parts) -> LinearFit:
        return restored(self, self.dynamics, parts)

    def _reduce(self, sample: Sample, previous: LinearFit | None) -> Reduction:
        return Reduction((), sample)

    @property
    def has_intervals(self) -> bool:
        return False

    @property
    def coefficient_ranks(self) -> Sequence[int] | None:
        return None


@dataclass(frozen=True)
class MAR(LinearModel):
    """The matrix autoregression X_t = A1 X_{t-1} A2' + E_t, for X_t of shape (d1, d2) or with more modes.

    Parameters
    ----------
    estimator : "proj", "lse", "mle", "l2e" or "l2e+"
    ranks : of A1 and A2, for the reduced-rank model
    dynamics, lags, terms, tol, max_iter : as for `DMFM`

    References
    ----------
    Chen, Xiao and Yang (2021), Autoregressive models for matrix-valued time series.

    Examples
    --------
    >>> fit = dmfm.MAR("lse").fit(dmfm.simulate(200, (4, 3), (2, 2)).x)
    >>> [a.shape for a in fit.coefficients]
    [(4, 4), (3, 3)]
    """

    estimator: Estimator = "lse"
    ranks: Sequence[int] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.ranks is not None:
            object.__setattr__(self, "ranks", as_ranks(self.ranks))
            if self.dynamics != "mar" or self.estimator == "proj":
                raise InputError("reduced rank needs dynamics='mar' and an estimator other than 'proj'")

    @property
    def coefficient_ranks(self) -> Sequence[int] | None:
        return self.ranks


@dataclass(frozen=True)
class DMFM(LinearModel):
    """The Dynamic Matrix Factor Model: X_t = U1 F_t U2' + E_t with F_t = A1 F_{t-1} A2' + xi_t.

    X_t is (d1, d2), the factors F_t are (r1, r2), each loading U_k is (d_k, r_k) and each A_k is (r_k, r_k).
    The loadings are estimated first, and then the dynamics of the factors that they give.

    Parameters
    ----------
    ranks : the shape of F_t; "auto" applies `select_ranks` to the data given to `fit`
    estimator : "proj", "lse" or "mle" with plug-in forecasts; "l2e" with Kalman forecasts; "l2e+" for
        "l2e" where the factors show measurement noise and "lse" otherwise
    loading_method, loading_lags, iterate : as in `estimate_loadings`
    dynamics : "mar", "var", "ar" (one for each factor), "rw" (the last value) or "mean"
    lags : the autoregressive order
    terms : Kronecker products at each lag, for "mar"
    tol, max_iter : stop once a sweep changes the estimate by less than `tol`, relative to its size

    References
    ----------
    Yu, Chen, Xiao and Han, Dynamic Matrix Factor Models for High Dimensional Time Series.

    Examples
    --------
    >>> x = dmfm.simulate(300, shape=(8, 6), ranks=(3, 2)).x
    >>> fit = dmfm.DMFM(ranks=(3, 2), estimator="l2e").fit(x)
    >>> fit.forecast(4).mean.shape
    (4, 8, 6)
    """

    ranks: Sequence[int] | Literal["auto"] = "auto"
    estimator: Estimator = "lse"
    _: KW_ONLY
    loading_method: Method = "tipup"
    loading_lags: int = 1
    iterate: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_method(self.loading_method, self.loading_lags)
        if not (isinstance(self.ranks, str) and self.ranks == "auto"):
            object.__setattr__(self, "ranks", as_ranks(self.ranks))

    @property
    def has_intervals(self) -> bool:
        """Only the paper's own model has, which spares the time and space of all the others'."""
        return self.dynamics == "mar"

    def _reduce(self, sample: Sample, previous: LinearFit | None) -> Reduction:
        options = (self.loading_method, self.iterate, self.loading_lags, Stopping(self.tol, self.max_iter))

        def reduce() -> Reduction:
            ranks = select_ranks(sample.values) if isinstance(self.ranks, str) else self.ranks
            start = previous.loadings if previous and previous.ranks == ranks else None
            loadings, converged = fit_loadings(sample, ranks, *options, start)
            return Reduction(loadings, Sample(project(sample.values, loadings)), converged)

        return sample.shared((self.ranks, options), reduce)


@dataclass(frozen=True)
class VectorFactors(LinearModel):
    """Factors of the flattened series, as many as a matrix model with these ranks would have."""

    ranks: Sequence[int]
    estimator: Estimator = "lse"
    _: KW_ONLY
    dynamics: Kind = "var"

    def _reduce(self, sample: Sample, previous: LinearFit | None) -> Reduction:
        def reduce() -> Reduction:
            loadings = (vector_loadings(sample, prod(as_ranks(self.ranks, sample.shape))),)
            return Reduction(loadings, Sample(project(sample.values, loadings)))

        return sample.shared(("vector", tuple(self.ranks)), reduce)


def _carried_over(previous: LinearFit, loadings: Loadings) -> Sequence[Term] | None:
    """The previous coefficients, turned into the basis of the new loadings."""
    if not loadings:
        return previous.terms
    if previous.ranks != tuple(u.shape[1] for u in loadings):
        return None
    turns = [new.T.dot(old) for new, old in zip(loadings, previous.loadings)]
    return [Term(lag, tuple(r.dot(a).dot(r.T) for r, a in zip(turns, old))) for lag, old in previous.terms]
