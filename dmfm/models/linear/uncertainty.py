"""Prediction intervals and standard errors for the linear models."""

from collections.abc import Sequence
from statistics import NormalDist

import numpy as np

from dmfm.arrays import Array
from dmfm.errors import InputError
from dmfm.estimation.inference import coefficient_covariance
from dmfm.models.linear.dynamics import Dynamics
from dmfm.models.linear.parameters import Parameters, project

CROWDED = 0.1  # regressors for each period, from which a VAR's residuals understate its errors
NOTABLE_NOISE = 0.005  # the share of the factors' variance from which LSE's intervals cover too little


def half_widths(parameters: Parameters, residuals: Array, fitted: int, horizon: int, level: float) -> Array:
    """Return the (horizon, *cells) half-widths of Gaussian prediction intervals at `level` percent.

    Each step adds the residuals' variance, propagated one step more. The first `fitted` are in sample.
    """
    known, shocks = np.sum(~np.isnan(residuals), axis=0), np.nan_to_num(residuals)
    quantile = NormalDist().inv_cdf(0.5 + level / 200)
    if parameters.dynamics.kind == "var" and _regressors(parameters.dynamics) > CROWDED * fitted:
        common = parameters.lift(project(shocks[:fitted], parameters.loadings))
        shocks[:fitted] += (_overfitting(parameters.dynamics, fitted, level) / quantile - 1) * common
    now, *later = (np.sum(response**2, axis=0) for response in parameters.responses(shocks, horizon - 1))
    # A cell with no residual to go by is given the widest interval of all.
    variance = np.where(known > 0, now / np.maximum(known, 1), np.max(now / np.maximum(known, 1)))
    return quantile * np.sqrt(np.cumsum([variance, *(part / known.max() for part in later)], axis=0))


def _regressors(var: Dynamics) -> int:
    return sum(len(matrices[0]) for _, matrices in var.terms)


def _overfitting(dynamics: Dynamics, periods: int, level: float) -> float:
    """Return the multiple of the residuals' size that covers a VAR's errors, allowing for overfitting.

    The residuals are too small by n / (n - k) in variance, the coefficients' errors add k / (n - k + 1) more,
    and the quantile is Student's.
    """
    from scipy.special import stdtrit  # slow to load

    regressors = _regressors(dynamics)
    if (spare := periods - regressors) < 1:
        raise InputError(
            f"a VAR with {regressors:,} regressors fits its {periods:,} periods exactly, so it has no "
            "intervals"
        )
    inflation = np.sqrt(periods / spare * (1 + regressors / (spare + 1)))
    return float(stdtrit(spare, 0.5 + level / 200) * inflation)


def why_no_standard_errors(dynamics: Dynamics) -> str | None:
    """Return the reason why these dynamics have no standard errors, or None if they have them."""
    if dynamics.kind != "mar" or dynamics.estimator == "proj":
        return f"{dynamics.kind} dynamics by {dynamics.estimator}; use mar with lse, mle or l2e"
    if len(dynamics.terms) > dynamics.lags:
        return "several terms at one lag, where only their sum is identified"
    return None


def covariance(dynamics: Dynamics, factors: Array, is_gap: np.ndarray, ranks: Sequence[int] | None) -> Array:
    """Return the coefficients' covariance. Wholly missing periods were imputed, so they are left out."""
    lags = dynamics.lags
    lagged = [factors[i : i - lags][~is_gap[lags:]] for i in range(lags)]
    fitted = dynamics.step(lagged)
    regressors = [fitted] if dynamics.estimator == "l2e" else [lagged[-term.lag] for term in dynamics.terms]
    residuals = factors[lags:][~is_gap[lags:]] - fitted
    return coefficient_covariance(dynamics.terms, regressors, residuals, dynamics.covariances, ranks)


def caveat(parameters: Parameters, values: Array, factors: Array) -> str | None:
    """Return a warning if measurement noise in the factors biases the coefficients, or else None."""
    outside = values[0].size - factors[0].size
    if not outside or parameters.dynamics.estimator == "l2e":
        return None
    remainder = parameters.centred(values) - parameters.lift(factors)
    noise = np.nanmean(remainder**2) * values[0].size / outside
    if noise <= NOTABLE_NOISE * (size := np.mean(factors**2)):
        return None
    return (
        f"About {min(noise / size, 1):.0%} of the factors' variance is measurement noise. It biases these "
        "coefficients, and their standard errors ignore it, so they cover too little. L2E allows for it: "
        'estimator="l2e".'
    )
