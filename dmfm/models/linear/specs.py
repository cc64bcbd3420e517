"""The linear models: one of three reductions (none, vector factors, matrix factors), then any dynamics."""

import warnings
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from math import prod
from typing import TYPE_CHECKING, ClassVar, Literal, NamedTuple, Self, get_args

import numpy as np
from numpy.typing import ArrayLike

from dmfm.arrays import Array, known_means
from dmfm.errors import ConvergenceWarning, InputError, NonStationaryWarning, require_choice, require_count
from dmfm.estimation.checks import as_ranks
from dmfm.estimation.iteration import Stopping
from dmfm.estimation.loadings import Loadings, Method, check_method, fit_loadings, vector_loadings
from dmfm.estimation.moments import Sample
from dmfm.estimation.multilinear import Term
from dmfm.estimation.ranks import select_ranks
from dmfm.models.linear.dynamics import Estimator, Kind
from dmfm.models.linear.estimators import DynamicsSettings, Noise, Start, fit_dynamics
from dmfm.models.linear.fit import LinearFit, restored
from dmfm.models.linear.parameters import Parameters, project
from dmfm.models.storage import Parts, SaveableModel
from dmfm.models.validation import cross_validated_ranks
from dmfm.series.history import History

TOL_MULTIPLE = 30  # the default tolerance then ends a large fit while its sweeps are in single precision
IMPUTATION_ROUNDS = 6  # rounds of filling the gaps and fitting again
LARGE_MEAN = 0.5  # the squared means' size beside the variance, above which `fit` warns
LEAST_LENGTH_TO_WARN = 20  # periods below which a mean may well be chance


class Reduction(NamedTuple):
    loadings: Loadings
    factors: Sample
    converged: bool = True


class WarmStart(NamedTuple):
    """The loadings and terms of an earlier fit, from which the iterations start."""

    loadings: Loadings = ()
    terms: Sequence[Term] = ()


@dataclass(frozen=True, kw_only=True)
class LinearModel(SaveableModel):
    """The base of linear models, which fit an autoregression to a series or its factors. See `DMFM`."""

    detrended: ClassVar[bool] = True

    dynamics: Kind = "mar"
    lags: int = 1
    terms: int = 1
    tol: float = Stopping.tol
    max_iter: int = Stopping.max_iter
    center: bool = False
    stable: bool = False
    noise: Noise = "guarded"
    start: Start = "identity"

    if TYPE_CHECKING:  # a field of each subclass, which sets its place among the arguments

        @property
        def estimator(self) -> Estimator: ...

    def __post_init__(self) -> None:
        require_choice("dynamics", self.dynamics, get_args(Kind))
        estimators = {"mar": get_args(Estimator), "var": ("lse", "l2e")}.get(self.dynamics, ("lse",))
        require_choice(f"{self.dynamics} estimator", self.estimator, estimators)
        require_choice("noise", self.noise, get_args(Noise))
        require_choice("start", self.start, get_args(Start))
        require_count("lags", self.lags)
        require_count("terms", self.terms)
        if self.lags > 1 and (self.estimator.startswith("l2e") or self.dynamics in ("rw", "mean")):
            raise InputError(f"got lags={self.lags}; {self.dynamics} by {self.estimator} takes one lag")
        if self.terms > 1 and self.dynamics != "mar":
            raise InputError(f"got terms={self.terms}; only dynamics='mar' has several terms")
        Stopping(self.tol, self.max_iter)

    def fit(self, x: ArrayLike) -> LinearFit:
        """Fit to a (T, d1, ..., dK) series or a `Panel`, with NaN or a mask in its gaps."""
        history = History.of(x)
        fit = self.estimate(replace(history, values=history.counts.copied().dense()))
        if not self.center and self.dynamics not in ("rw", "mean") and _is_off_centre(fit.data):
            message = "the data has a large mean, and the model has no intercept; use center=True"
            warnings.warn(message, stacklevel=2)
        if not fit.converged:
            message = "the fit did not converge; try lower ranks or a higher max_iter"
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        if self.dynamics != "rw" and (radius := fit.spectral_radius) >= 1:
            message = f"the fit has spectral radius {radius:.3f}; stable=True holds it below 1"
            warnings.warn(message, NonStationaryWarning, stacklevel=2)
        return fit

    def estimate(self, history: History, start: LinearFit | None = None) -> LinearFit:
        values, sample = history.values, Sample(history.values) if history.sample is None else history.sample
        mean = known_means(values) if self.center else None
        if sample.has_gaps:
            parameters, converged = self._estimate_with_gaps(values, mean)
            factors = project(parameters.filled(values), parameters.loadings)
        else:
            warm = WarmStart(tuple(map(np.asarray, start.loadings)), start.terms) if start else WarmStart()
            centred = sample if mean is None else Sample(values - mean)
            parameters, factors, converged = self._estimate(centred, mean, warm)
        return LinearFit(self, history, parameters, factors, converged, len(values))

    def _estimate(
        self, sample: Sample, mean: Array | None, warm: WarmStart
    ) -> tuple[Parameters, Array, bool]:
        """Return the parameters, the factors, and whether every iteration converged."""
        loadings, factors, converged = self._reduce(sample, warm.loadings)
        terms = _rotated_terms(warm, loadings) if self.dynamics == "mar" else None
        dynamics = fit_dynamics(factors, self.recipe, terms)
        parameters = Parameters(sample.shape, mean, loadings, dynamics)
        return parameters, factors.values, converged and dynamics.converged

    def _estimate_with_gaps(self, values: Array, mean: Array | None) -> tuple[Parameters, bool]:
        """Fill the gaps with their cells' means, then alternate between fitting and imputing."""
        if (missing := np.isnan(values)).all():
            raise InputError("got nan in every cell; expected some values")
        x = np.where(missing, known_means(values), values) - (0 if mean is None else mean)
        warm = WarmStart()
        for _ in range(IMPUTATION_ROUNDS):
            parameters, _, converged = self._estimate(Sample(x), mean, warm)
            x, warm = parameters.filled(values), WarmStart(parameters.loadings, parameters.dynamics.terms)
        return parameters, converged

    def _loosened(self) -> Self:
        """Let least squares stop sooner, since its forecasts settle long before its coefficients do.

        The lag-2 estimator has plateaus, on which a looser tolerance would leave it.
        """
        return replace(self, tol=TOL_MULTIPLE * self.tol) if self.estimator == "lse" else self

    def restore(self, parts: Parts) -> LinearFit:
        return restored(self, parts)

    def _reduce(self, sample: Sample, previous: Loadings) -> Reduction:
        return Reduction((), sample)

    @property
    def has_intervals(self) -> bool:
        return False

    @property
    def coefficient_ranks(self) -> Sequence[int] | None:
        return None

    @cached_property
    def recipe(self) -> DynamicsSettings:
        return DynamicsSettings(
            kind=self.dynamics,
            estimator=self.estimator,
            lags=self.lags,
            terms=self.terms,
            ranks=self.coefficient_ranks,
            stopping=Stopping(self.tol, self.max_iter),
            stable=self.stable,
            noise=self.noise,
            start=self.start,
        )


@dataclass(frozen=True)
class MAR(LinearModel):
    """The matrix autoregression X_t = A1 X_{t-1} A2' + E_t, for X_t of shape (d1, d2) or with more modes.

    Parameters
    ----------
    estimator : "proj", "lse", "mle", "l2e" or "l2e+"
    ranks : of A1 and A2, for the reduced-rank model
    dynamics, lags, terms, tol, max_iter, center, stable, noise, start : as for `DMFM`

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
    ranks : the shape of F_t; "auto" applies `select_ranks` to the data given to `fit`, and "cv" takes those
        that forecast its latest periods best
    estimator : "proj", "lse" or "mle" with plug-in forecasts; "l2e" with Kalman forecasts; "l2e+" for
        "l2e" where the factors show measurement noise and "lse" otherwise
    loading_method, loading_lags, iterate : as in `estimate_loadings`
    dynamics : "mar", "var", "ar" (one for each factor), "rw" (the last value) or "mean"
    lags : the autoregressive order
    terms : Kronecker products at each lag, for "mar"
    tol, max_iter : stop once a sweep changes the estimate by less than `tol`, relative to its size
    center : take each cell's mean out first, and add it back to the forecasts
    stable : shrink the coefficients, if need be, to a spectral radius of 0.98
    noise : for L2E's filter, "guarded", or "paper" for the estimate as printed, which can diverge
    start : of the iteration, "identity", or the paper's "proj"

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

    ranks: Sequence[int] | Literal["auto", "cv"] = "auto"
    estimator: Estimator = "lse"
    _: KW_ONLY
    loading_method: Method = "tipup"
    loading_lags: int = 1
    iterate: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_method(self.loading_method, self.loading_lags)
        if not (isinstance(self.ranks, str) and self.ranks in ("auto", "cv")):
            object.__setattr__(self, "ranks", as_ranks(self.ranks))

    def estimate(self, history: History, start: LinearFit | None = None) -> LinearFit:
        if self.ranks != "cv":
            return super().estimate(history, start)
        ranks = start.ranks if start else cross_validated_ranks(lambda r: replace(self, ranks=r), history)
        return replace(replace(self, ranks=ranks).estimate(history, start), model=self)

    @property
    def has_intervals(self) -> bool:
        """Whether a backtest calibrates intervals. To save time and space, only the paper's model does."""
        return self.dynamics == "mar"

    def _reduce(self, sample: Sample, previous: Loadings) -> Reduction:
        options = (self.loading_method, self.iterate, self.loading_lags, Stopping(self.tol, self.max_iter))

        def reduce() -> Reduction:
            ranks = self.ranks
            if isinstance(ranks, str):
                ranks = select_ranks(sample.values, lags=self.loading_lags)
            start = previous if _ranks_of(previous) == ranks else None
            loadings, converged = fit_loadings(sample, ranks, *options, start)
            return Reduction(loadings, Sample(project(sample.values, loadings)), converged)

        return sample.shared((self.ranks, options), reduce)


@dataclass(frozen=True)
class VectorFactors(LinearModel):
    """A factor model of the flattened series, with prod(ranks) factors, as many as the matrix model has."""

    ranks: Sequence[int]
    estimator: Estimator = "lse"
    _: KW_ONLY
    dynamics: Kind = "var"

    def _reduce(self, sample: Sample, previous: Loadings) -> Reduction:
        def reduce() -> Reduction:
            loadings = (vector_loadings(sample, prod(as_ranks(self.ranks, sample.shape))),)
            return Reduction(loadings, Sample(project(sample.values, loadings)))

        return sample.shared(("vector", tuple(self.ranks)), reduce)


def _ranks_of(loadings: Loadings) -> tuple[int, ...]:
    return tuple(u.shape[1] for u in loadings)


def _rotated_terms(warm: WarmStart, loadings: Loadings) -> Sequence[Term] | None:
    """Rotate the earlier fit's coefficients into the basis of the new loadings."""
    if not warm.terms or _ranks_of(warm.loadings) != _ranks_of(loadings):
        return None
    if not loadings:
        return warm.terms
    rotations = [new.T.dot(old) for new, old in zip(loadings, warm.loadings)]
    return [Term(lag, tuple(r.dot(a).dot(r.T) for r, a in zip(rotations, old))) for lag, old in warm.terms]


def _is_off_centre(values: Array) -> bool:
    means = known_means(values)
    variances = known_means((values - means) ** 2)
    return len(values) >= LEAST_LENGTH_TO_WARN and bool(np.sum(means**2) > LARGE_MEAN * variances.sum())
