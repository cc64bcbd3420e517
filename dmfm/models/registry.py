"""The named methods. The paper's sixteen are a grid: a reduction times a dynamics."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

from dmfm.errors import require_choice
from dmfm.estimation.checks import DEFAULT_RANK
from dmfm.models.baselines import SeasonalMean, SeasonalNaive
from dmfm.models.dmfmx.model import DMFMX
from dmfm.models.linear.specs import DMFM, MAR, VectorFactors
from dmfm.models.protocol import Model

BENCHMARK, SPARSE_BASELINE = "MFMLSE", "SeasonalMean"
MATRIX, VECTOR, DIRECT, BEYOND = "Matrix factors", "Vector factors", "No factors", "Beyond the paper"
FAMILIES = (MATRIX, VECTOR, DIRECT, BEYOND)


class Method(NamedTuple):
    family: str
    description: str
    build: Callable[[Sequence[int]], Model]  # from the ranks


def _direct(ranks: Sequence[int], **options: Any) -> MAR:
    return MAR(**options)


def _simple(family: str, model: Callable[..., Model], names: str) -> dict[str, Method]:
    dynamics = {
        "var": "vector autoregression",
        "ar": "one autoregression each",
        "rw": "last detrended value",
        "mean": "detrended mean",
    }
    return {
        name: Method(family, description, partial(model, dynamics=kind))
        for name, (kind, description) in zip(names.split(), dynamics.items())
    }


PAPER_METHODS = {
    "MFMLSE": Method(MATRIX, "matrix autoregression, least squares", DMFM),
    "MFML2E": Method(MATRIX, "matrix autoregression, lag-2 and Kalman", partial(DMFM, estimator="l2e")),
    **_simple(MATRIX, DMFM, "MFV MFi MFrw MFmean"),
    **_simple(VECTOR, VectorFactors, "VFV VFi VFrw VFmean"),
    "MAR": Method(DIRECT, "matrix autoregression", _direct),
    "MARR": Method(DIRECT, "reduced-rank matrix autoregression", partial(MAR, "lse")),
    **_simple(DIRECT, _direct, "VAR iAR Xrw Xmean"),
}
METHODS = {
    **PAPER_METHODS,
    "DMFMX": Method(BEYOND, "calendar factors and a level tracker, combined", DMFMX),
    "SeasonalNaive": Method(BEYOND, "same period one season ago", lambda ranks: SeasonalNaive()),
    "SeasonalMean": Method(BEYOND, "mean of the like periods of four seasons", lambda ranks: SeasonalMean()),
}


def method(name: str, ranks: Sequence[int] = (DEFAULT_RANK, DEFAULT_RANK)) -> Model:
    """Return the model with this name, such as "VFV" or "iAR".

    Examples
    --------
    >>> dmfm.method("MFV", ranks=(3, 2)) == dmfm.DMFM((3, 2), dynamics="var")
    True
    """
    require_choice("method", name, METHODS)
    return METHODS[name].build(ranks)
