"""How well a model fits, cell by cell and as a whole."""

from dataclasses import dataclass
from math import log
from typing import TYPE_CHECKING

import numpy as np

from dmfm import ids
from dmfm.arrays import Array, flatten
from dmfm.errors import require_count
from dmfm.estimation.checks import require_length
from dmfm.estimation.inference import Whiteness, ljung_box, portmanteau
from dmfm.forecast import labelled
from dmfm.series.history import History

if TYPE_CHECKING:
    import pandas as pd

USUAL_LAGS = 10
SIGNIFICANCE = 0.05


@dataclass(frozen=True, eq=False, repr=False)
class Diagnostics:
    """What a fit's `diagnostics` returns.

    Attributes
    ----------
    cells : for each route, `rmse`, `explained`, `ljung_box` and its `pvalue`
    rmse, explained : over all routes. `explained` is the share of the variance about each route's mean.
    whiteness : the `statistic`, `df` and `pvalue` of the portmanteau test, on the factors if there are any
    parameters : how many were estimated; None where shrinkage leaves that undefined
    aic, bic : log(mean squared error) + c * parameters / N, with c = 2 or log N for N values

    Examples
    --------
    >>> report = dmfm.DMFM((3, 3)).fit(dmfm.simulate(300).x).diagnostics()
    >>> report.cells.shape, report.whiteness.df
    ((64, 4), 793)
    """

    cells: "pd.DataFrame"
    rmse: float
    explained: float
    whiteness: Whiteness
    parameters: int | None
    aic: float
    bic: float

    def __repr__(self) -> str:
        test, failing = self.whiteness, int((self.cells["pvalue"] < SIGNIFICANCE).sum())
        together = f"{test.statistic:,.1f} on {test.df:,} degrees of freedom, p = {test.pvalue:.3f}"
        lines = [
            f"one-step RMSE    {self.rmse:.4g}",
            f"explained        {self.explained:.1%}",
            f"whiteness        {together if test.df > 0 else 'too few periods to test the routes together'}",
            f"autocorrelated   {failing:,} of {len(self.cells):,} routes, at {SIGNIFICANCE:.0%}",
        ]
        if self.parameters is not None:
            lines += [f"AIC, BIC         {self.aic:.4f}, {self.bic:.4f}, with {self.parameters:,} parameters"]
        return "\n".join(lines)


def squares(history: History, residuals: Array) -> tuple[Array, Array, Array]:
    """Return each cell's number of residuals, residual sum of squares and total sum of squares."""
    values = history.counts[len(history.counts) - len(residuals) :].dense()
    known = np.sum(~np.isnan(residuals), axis=0)
    mean = np.nansum(values, axis=0) / np.maximum(known, 1)
    return known, np.nansum(residuals**2, axis=0), np.nansum((values - mean) ** 2, axis=0)


def diagnose(
    history: History,
    residuals: Array,
    lags: int,
    shocks: Array,
    coefficients: int = 0,
    parameters: int | None = None,
) -> Diagnostics:
    """Compute a fit's `Diagnostics` from its (periods, *cells) one-step `residuals`, testing up to `lags`.

    The joint whiteness test uses `shocks`, the gap-free residuals of the dynamics, and the number of their
    free `coefficients`. AIC and BIC use `parameters`, the number in the whole model.
    """
    require_count("lags", lags)
    require_length(len(residuals), lags + 1, f"a test of {lags} lags")
    known, unexplained, total = squares(history, residuals)
    statistic, pvalue = ljung_box(flatten(residuals), lags)
    count, error = int(known.sum()), unexplained.sum() / known.sum()
    with np.errstate(divide="ignore", invalid="ignore"):
        rmse, explained = np.sqrt(unexplained / known), np.where(total > 0, 1 - unexplained / total, np.nan)
        free = np.nan if parameters is None else parameters
        aic, bic = (float(np.log(error)) + c * free / count for c in (2, log(count)))
    cells = {"rmse": rmse, "explained": explained, "ljung_box": statistic, "pvalue": pvalue}
    return Diagnostics(
        cells=labelled.route_frame(ids.of_routes(*history.labels), cells),
        rmse=float(np.sqrt(error)),
        explained=float(1 - unexplained.sum() / total.sum()) if total.any() else np.nan,
        whiteness=portmanteau(flatten(shocks), lags, coefficients),
        parameters=parameters,
        aic=aic,
        bic=bic,
    )
