"""Fit the dynamics of a sample, by any estimator."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from math import ceil
from typing import Literal

import numpy as np

from dmfm.arrays import Array, flatten
from dmfm.errors import counted
from dmfm.estimation import kalman, multilinear, vector
from dmfm.estimation.checks import as_ranks, require_length, require_memory
from dmfm.estimation.iteration import Stopping
from dmfm.estimation.linalg import invert_psd
from dmfm.estimation.moments import Sample
from dmfm.estimation.multilinear import Problem, Term
from dmfm.models.linear.dynamics import Dynamics, Estimator, Kind

Noise = Literal["guarded", "paper"]
Start = Literal["identity", "proj"]

STABLE_RADIUS = 0.98


@dataclass(frozen=True, kw_only=True)
class DynamicsSettings:
    kind: Kind = "mar"
    estimator: Estimator
    lags: int = 1
    terms: int = 1
    ranks: Sequence[int] | None = None
    stopping: Stopping = field(default_factory=Stopping)
    stable: bool = False
    noise: Noise = "guarded"
    start: Start = "identity"


def fit_dynamics(sample: Sample, recipe: DynamicsSettings, warm: Sequence[Term] | None = None) -> Dynamics:
    """Fit the dynamics that `recipe` describes to the sample. A "mar" fit starts from any `warm` terms."""
    if recipe.kind == "mean":
        return Dynamics(recipe.kind, recipe.estimator, level=sample.values.mean(axis=0))
    if recipe.kind == "rw":
        return Dynamics(recipe.kind, recipe.estimator, (Term(1, (np.ones(sample.shape),)),))
    require_length(len(sample), 2 * recipe.lags + 2, f"an autoregression with {counted(recipe.lags, 'lag')}")
    if recipe.estimator == "l2e+":
        lag2 = fit_dynamics(sample, replace(recipe, estimator="l2e"))
        is_noisy = kalman.noise_is_evident(lag2.transitions()[0], flatten(sample.values))
        return lag2 if is_noisy else fit_dynamics(sample, replace(recipe, estimator="lse"))
    fitted = _fit_mar(sample, recipe, warm) if recipe.kind == "mar" else _fit_unstructured(sample, recipe)
    if recipe.stable:
        fitted = fitted.within(STABLE_RADIUS)
    if recipe.kind == "mar" and recipe.estimator == "l2e":
        estimate = kalman.state_space_as_printed if recipe.noise == "paper" else kalman.estimate_state_space
        return replace(fitted, system=estimate(fitted.transitions()[0], flatten(sample.values)))
    return fitted


def _fit_unstructured(sample: Sample, recipe: DynamicsSettings) -> Dynamics:
    weights = list(vector.fit_ar(sample, recipe.lags)) if recipe.kind == "ar" else _var(sample, recipe)
    terms = tuple(Term(lag, (w,)) for lag, w in enumerate(weights, start=1))
    return Dynamics(recipe.kind, recipe.estimator, terms)


def _var(sample: Sample, recipe: DynamicsSettings) -> list[Array]:
    if recipe.estimator != "l2e":
        return vector.fit_var(sample, recipe.lags)
    cross, gram = vector.lag2_moments(sample)
    return [cross @ invert_psd(gram)]


def _projected(sample: Sample, recipe: DynamicsSettings) -> Dynamics:
    matrices = enumerate(_var(sample, recipe), start=1)
    parts = [
        multilinear.project(matrix, sample.shape, lag, recipe.terms, recipe.stopping)
        for lag, matrix in matrices
    ]
    found = tuple(term for part in parts for term in part.terms)
    return Dynamics("mar", "proj", found, converged=all(part.converged for part in parts))


def _fit_mar(sample: Sample, recipe: DynamicsSettings, warm: Sequence[Term] | None) -> Dynamics:
    if recipe.estimator == "proj":
        return _projected(sample, recipe)
    problem = _problem(sample, recipe)
    if recipe.start == "proj":
        warm = _projected(sample, recipe).terms
    elif recipe.estimator == "l2e":
        warm = None  # with its many local minima, a warm start often misses the one that a fresh fit finds
    terms, covariances, _, converged = multilinear.solve(problem, recipe.stopping, warm)
    return Dynamics("mar", recipe.estimator, terms, covariances=covariances, converged=converged)


def _problem(sample: Sample, recipe: DynamicsSettings) -> Problem:
    lags, terms, ranks = recipe.lags, recipe.terms, recipe.ranks and as_ranks(recipe.ranks, sample.shape)
    unknowns = lags * terms * sum(size * size for size in sample.shape)
    require_length(len(sample), lags + ceil(unknowns / sample.cells), f"estimating {unknowns:,} coefficients")
    require_memory(4 * sample.values.size, "a matrix autoregression on every cell")
    if recipe.estimator == "l2e":
        return multilinear.from_moments(*vector.lag2_moments(sample), sample.shape, terms, ranks)
    term_lags = tuple(lag for lag in range(1, lags + 1) for _ in range(terms))
    moment = partial(sample.moment, skip=lags)
    is_slow = not (sample.dense or ranks) and recipe.estimator == "lse"
    rough = partial(moment, precision=np.float32) if is_slow else None
    return Problem(moment, sample.shape, term_lags, ranks, recipe.estimator == "mle", rough)
