"""DMFMX: its settings, and the order of its stages."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

from dmfm.errors import require_choice
from dmfm.estimation.checks import as_ranks, require_length, require_memory
from dmfm.estimation.linalg import Array
from dmfm.models.calibrated import CountModel
from dmfm.models.dmfmx.factors import FactorMember, FactorParameters
from dmfm.models.history import History

INGREDIENTS = ("roots", "seasons", "holidays", "discounting", "factors", "interactions")
LEAST_PERIODS = 8
COPIES = 16  # of the series, in memory at once


@dataclass(frozen=True)
class DMFMX(CountModel):
    """The matrix factor model with seasons, holidays and the user's regressors. It is never negative.

    Parameters
    ----------
    ranks : the number of factors in each mode; by default 5, or the mode's size if less
    without : ingredients to leave out, to see what they contribute: "roots", "seasons", "holidays",
        "discounting", "factors" or "interactions"

    Notes
    -----
    For counts Y_t of shape (d1, d2), and x_t the calendar and the regressors,

        root(Y_t + 3/8) = x_t' B + U1 D_t U2'

    U_k are the (d_k, d_k) principal directions of each mode. The cells of D_t fall into blocks: the first
    factor, the other factors, and the rest, in each mode. Each block learns from the past how far to trust
    its share of B and how long its deviations last, and the factors predict one another. The model is our
    own, after the DMFM of Yu, Chen, Xiao and Han.

    Examples
    --------
    >>> days = np.arange("2024-01-01", "2024-04-01", dtype="datetime64[D]")
    >>> y = np.random.default_rng(0).poisson(20, (len(days), 4, 3))
    >>> dmfm.DMFMX().fit(y, times=days, holidays="US").forecast(7).mean.shape
    (7, 4, 3)
    """

    Parameters = FactorParameters

    ranks: Sequence[int] | None = None
    _: KW_ONLY
    without: Sequence[str] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "ranks", None if self.ranks is None else as_ranks(self.ranks))
        object.__setattr__(self, "without", tuple(self.without))
        for ingredient in self.without:
            require_choice("ingredient", ingredient, INGREDIENTS)

    def learn(self, history: History) -> FactorParameters:
        require_length(len(history.values), LEAST_PERIODS, "DMFMX")
        require_memory(COPIES * history.values.size, "DMFMX")
        return FactorMember(self.ranks, self.without).learn(history)

    def predict(self, parameters: FactorParameters, history: History, horizon: int) -> Array:
        origin = len(history.values)
        return self.predict_each(parameters, history, range(origin, origin + 1), horizon)[0]

    def predict_each(
        self, parameters: FactorParameters, history: History, origins: range, horizon: int
    ) -> Array:
        return FactorMember(self.ranks, self.without).predict_each(parameters, history, origins, horizon)
