"""A backtest's forecasts, and the scores and intervals that follow from them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from dmfm.arrays import Array, cells_in_use, flatten, known_means
from dmfm.errors import counted, dimensions, require_choice
from dmfm.evaluation.comparison import confidence_set, diebold_mariano, gain_interval
from dmfm.evaluation.metrics import COVERAGE, MAE, MSE, RMSE, NetworkLoss
from dmfm.forecast import labelled
from dmfm.forecast.calibration import LEVELS, Calibration
from dmfm.forecast.forecast import check_level
from dmfm.forecast.record import PastForecasts
from dmfm.models.registry import BENCHMARK, BEYOND, FAMILIES, METHODS
from dmfm.runtime.files import load_arrays, load_header, save_arrays
from dmfm.series.history import History, cycle_of
from dmfm.series.routes import RouteLayout, RouteList, layout_with

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

FORMAT_VERSION = 2  # in format 1, only a sparse series had `routes`
SCALED_PERIODS = 1000  # the most, before the test span, that the scale of MASE is taken from
LEAST_COMPARED = 10  # test periods below which the comparisons are left empty


class Bounds(NamedTuple):
    lower: Array  # (levels, horizon, *cells)
    upper: Array


class WarmUp(NamedTuple):
    """Out-of-sample forecasts and counts from just before the test periods, to calibrate the intervals."""

    actual: Array  # (cutoffs, *cells)
    forecasts: dict[str, Array]  # (cutoffs, horizon, *cells), for the methods that have intervals


class Trail(NamedTuple):
    """Digests of a backtest's inputs, from which a later backtest can tell which forecasts it may reuse."""

    setup: str  # a fingerprint of the code, the settings and the models
    first_refit: int
    values: np.ndarray  # a digest of each period
    in_advance: np.ndarray  # a digest of each period's time and regressors, to the end of the last horizon
    marks: dict[str, np.ndarray]  # of each method's fit at each cutoff


@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """What `backtest` returns: each method's forecasts of the test periods, and how good they were.

    Attributes
    ----------
    methods : the names, failed methods included
    forecasts : for each method that ran, (cutoffs, horizon, *cells) in the data's own unit
    actual : (cutoffs, *cells), the test periods; `forecasts[name][i, j]` is for `actual[i + j]`
    notes : why a method failed, or what to know about it
    ranks, alpha : as used

    Notes
    -----
    `rmse_counts` is the root of the mean squared error over all cells and test periods. `rmse` is on the
    detrended scale of Yu, Chen, Xiao and Han (section 6), which is `1 - alpha` times that. `mase` is the
    routes' mean of the MAE over the mean absolute change in a season before the test span. The comparisons
    are Diebold and Mariano's (1995) and the confidence set of Hansen, Lunde and Nason (2011).

    A sparse network also has `deviance`, the Poisson deviance a trip over all routes, and `rmse_places`, of
    the departures. If the series is sparse, the cells are the busiest routes and each origin's
    others, and the methods are ranked and compared by deviance.

    Examples
    --------
    >>> result = dmfm.backtest(100 + dmfm.simulate(120).x, ["MFMLSE", "Xmean"], last=20, ranks=(3, 3))
    >>> result.scores["rmse"].idxmin()
    'MFMLSE'
    >>> result.interval("MFMLSE", 80)[0].shape
    (20, 1, 8, 8)
    """

    methods: tuple[str, ...]
    forecasts: dict[str, Array]
    notes: dict[str, str]
    ranks: tuple[int, ...]
    alpha: float | None
    actual: Array
    warm_up: WarmUp
    known_accuracy: dict[str, dict[str, float]] | None = None  # if it was stored
    history: History | None = None  # the series, for its labels
    trail: Trail | None = None
    routes: RouteList | None = None  # those that the cells stand for, if the series is sparse
    network_losses: dict[str, Array] = field(default_factory=dict)  # (cutoffs, 4), if the network is sparse
    method_ranks: dict[str, Sequence[int]] = field(default_factory=dict)  # of those that have any

    def __post_init__(self) -> None:
        for array in (self.actual, *self.forecasts.values()):
            array.flags.writeable = False

    @cached_property
    def scores(self) -> "pd.DataFrame":
        """A table with a row for each method. All columns but `rmse_counts_h*` are for one step ahead."""
        import pandas as pd

        rows = {name: dict(row) for name, row in self.accuracy.items()}
        losses = {name: loss[~np.isnan(loss)] for name, loss in criterion_losses(self).items()}
        if losses and len(next(iter(losses.values()))) >= LEAST_COMPARED:
            for (name, loss), p_value in zip(losses.items(), confidence_set(np.array([*losses.values()]).T)):
                rows[name]["mcs_pvalue"] = p_value
                if BENCHMARK in losses:
                    test = diebold_mariano(loss, losses[BENCHMARK])
                    rows[name]["dm_statistic"], rows[name]["dm_pvalue"] = test
        columns = ["rmse", "rmse_counts", "mae", "dm_statistic", "dm_pvalue", "mcs_pvalue"]
        columns += [f"coverage_{level}" for level in LEVELS]
        columns += [f"rmse_counts_h{step + 1}" for step in range(1, self.horizon)]
        columns += ["deviance", "rmse_places"] if self.network_losses else []
        columns += ["mase"]
        index = pd.Index(self.methods, name="method")
        table = pd.DataFrame([rows.get(name, {}) for name in index], index, columns, float)
        ranks = [dimensions(self.method_ranks.get(name, ())) for name in index]
        return table.assign(ranks=ranks, note=[self.notes.get(name, "") for name in index])

    @cached_property
    def accuracy(self) -> dict[str, dict[str, float]]:
        """The columns of `scores` that need no comparison between methods."""
        return self.known_accuracy or {name: self._accuracy(name) for name in self.forecasts}

    @cached_property
    def losses(self) -> dict[str, Array]:
        """Each method's one-step mean squared error in each test period; NaN where all is missing."""
        return {name: MSE.of(*self._pairs(name), axis=1) for name in self.forecasts}

    @cached_property
    def route_scores(self) -> "pd.DataFrame":
        """The one-step RMSE of each route (rows) and method (columns), in the data's own unit."""
        rmse = {name: RMSE.of(*self._pairs(name), axis=0) for name in self.forecasts}
        return labelled.route_frame(self._route_ids, rmse)

    def to_frame(self, level: float | Sequence[float] | None = None) -> "pd.DataFrame":
        """Return every forecast beside the actual value, laid out as statsforecast's `cross_validation`."""
        periods = len(self.actual)
        cutoff, step = np.nonzero(np.add.outer(range(periods), range(self.horizon)) < periods)
        columns = {"y": self.actual[cutoff + step]}
        for name, paths in self.forecasts.items():
            levels = labelled.as_levels(level) if name in self.warm_up.forecasts else []
            intervals = {each: [side[cutoff, step] for side in self.interval(name, each)] for each in levels}
            columns |= {name: paths[cutoff, step], **labelled.interval_columns(name, intervals)}
        times = self._series.stamps_until(len(self._series.counts))[-periods - 1 :]
        stamps = {"ds": times[cutoff + step + 1], "cutoff": times[cutoff]}
        return labelled.long_frame(self._route_ids, stamps, columns)

    @property
    def _series(self) -> History:
        return self.history or History(np.concatenate([self.warm_up.actual, self.actual]))

    @property
    def _route_ids(self) -> list[str]:
        return layout_of(self).ids(self._series.labels)

    @property
    def _criterion(self) -> str:
        return layout_of(self).criterion

    def __repr__(self) -> str:
        scores = self.accuracy
        best = min(scores, key=lambda name: scores[name][self._criterion], default=None)
        summary = f"{best} is best, with an RMSE of {scores[best]['rmse_counts']:.4g}" if best else "none ran"
        methods, shape = counted(len(self.methods), "method"), dimensions(self.actual.shape)
        return f"<Backtest of {methods} on {shape}: {summary}>"

    @property
    def horizon(self) -> int:
        return next((paths.shape[1] for paths in self.forecasts.values()), 1)

    @property
    def ranking(self) -> list[str]:
        """The methods that ran, the best first."""
        return list(self.scores[self._criterion].dropna().sort_values(kind="stable").index)

    @property
    def baseline(self) -> str:
        """The method that `plot` measures the others against."""
        return "Xmean" if "Xmean" in self.ranking else self.ranking[-1]

    def plot(self) -> "Figure":
        """Plot how far each method's RMSE is below the baseline's, with 95% block-bootstrap intervals."""
        from dmfm.figures import drawing, forecasts

        rmse, rows = self.scores["rmse"], []
        for name in self.ranking:
            gain = 100 * (1 - rmse[name] / (rmse[self.baseline] or np.nan))
            family = METHODS[name].family if name in METHODS else BEYOND
            span = gain_interval(self.losses[name], self.losses[self.baseline])
            rows.append(forecasts.Gain(name, family, gain, span))
        with drawing.house_style():
            return forecasts.gains(rows, self.baseline, FAMILIES)

    def interval(self, method: str, level: float = 95) -> tuple[Array, Array]:
        """Lower and upper bounds, shaped like the method's forecasts."""
        check_level(level)
        require_choice("method with intervals", method, self.warm_up.forecasts)
        lower, upper = zip(*self.bands(method, [level]))
        return np.concatenate(lower), np.concatenate(upper)

    def bands(self, method: str, levels: Sequence[float] = LEVELS) -> Iterator[Bounds]:
        """Yield the intervals one cutoff at a time, since all of a large city's would not fit in memory."""
        paths, earlier = self.forecasts[method], self.warm_up
        forecasts = np.concatenate([earlier.forecasts[method], paths])
        past = PastForecasts.of_periods(
            forecasts, np.concatenate([earlier.actual, self.actual]), self._series
        )
        calibration = Calibration(past, len(earlier.actual))
        for path in paths:
            _, lower, upper = calibration.estimates(path, levels)
            yield Bounds(lower, upper)
            calibration.advance()

    def _pairs(self, name: str, step: int = 0) -> tuple[Array, Array]:
        """Return the actual counts and the method's forecasts `step` + 1 ahead, each (periods, cells)."""
        actual = flatten(self.actual[step:])
        return actual, flatten(self.forecasts[name][: len(actual), step])

    @cached_property
    def _naive_errors(self) -> Array:
        """Each cell's mean absolute change over a season, before the test span."""
        before = self._series.counts[: -len(self.actual)][-SCALED_PERIODS:]
        values = flatten(layout_of(self).apply(before) if self.history else before.dense())
        season = cycle if len(values) >= 2 * (cycle := cycle_of(self._series)) else 1
        return known_means(np.abs(values[season:] - values[:-season]))

    def _accuracy(self, name: str) -> dict[str, float]:
        rmse = RMSE.of(*self._pairs(name))
        row = {"rmse": (1 - (self.alpha or 0)) * rmse, "rmse_counts": rmse, "mae": MAE.of(*self._pairs(name))}
        row |= {
            f"rmse_counts_h{step + 1}": RMSE.of(*self._pairs(name, step)) for step in range(1, self.horizon)
        }
        if (is_scaled := self._naive_errors > 0).any():
            ratios = MAE.of(*self._pairs(name), axis=0)[is_scaled] / self._naive_errors[is_scaled]
            row["mase"] = float(known_means(ratios))
        if name in self.network_losses:
            row |= NetworkLoss(*self.network_losses[name].sum(axis=0)).scores()
        return row | (self._coverage(name) if name in self.warm_up.forecasts else {})

    def _coverage(self, name: str) -> dict[str, float]:
        """Return the share of one-step outcomes inside each interval, on the routes that had any trips."""
        unused, sums = np.where(cells_in_use(self.actual), 0, np.nan), np.zeros((len(LEVELS), 2))
        for counts, bounds in zip(self.actual, self.bands(name)):
            sums += [COVERAGE.sums(counts + unused, lower[0], upper[0]) for lower, upper in zip(*bounds)]
        return {f"coverage_{level}": COVERAGE.score(*each) for level, each in zip(LEVELS, sums)}


def layout_of(result: Backtest) -> RouteLayout:
    """Return which routes the backtest's arrays hold: every route, or a sparse series' busiest and pools."""
    return layout_with(result.routes, result.actual.shape[1:])


def criterion_losses(result: Backtest) -> dict[str, Array]:
    """Return each method's one-step loss in each test period: MSE, or deviance if sparse. A gap is NaN."""
    sums = {name: NetworkLoss(*losses.T) for name, losses in result.network_losses.items()}
    deviances = {name: np.where(each.origins, each.deviance, np.nan) for name, each in sums.items()}
    return {"rmse": result.losses, "deviance": deviances}[layout_of(result).criterion]


def save_backtest(result: Backtest, path: Path, key: str) -> None:
    """Store the backtest with `key`, the fingerprint of the inputs that it was made from."""
    header: dict[str, object] = {"key": key, "methods": result.methods, "notes": result.notes}
    header |= {"ranks": result.ranks, "scores": result.accuracy, "method_ranks": result.method_ranks}
    arrays = {"actual": result.actual, "before": result.warm_up.actual, "alpha": result.alpha or 0}
    arrays |= {f"forecasts_{name}": paths for name, paths in result.forecasts.items()}
    arrays |= {f"warm_up_{name}": paths for name, paths in result.warm_up.forecasts.items()}
    arrays |= {f"network_{name}": losses for name, losses in result.network_losses.items()}
    arrays["routes"] = np.array(result.routes or (), int)
    if trail := result.trail:
        header["trail"] = [trail.setup, trail.first_refit]
        arrays |= {"trail_values": trail.values, "trail_in_advance": trail.in_advance}
        arrays |= {f"marks_{name}": marks for name, marks in trail.marks.items()}
    save_arrays(path, FORMAT_VERSION, header, arrays)


def load_backtest(path: Path) -> Backtest:
    """Read a stored backtest. It has no history, and so no labels."""
    header, arrays = load_arrays(path, FORMAT_VERSION)
    methods = tuple(header["methods"])
    forecasts, warm_ups, marks, network_losses = (
        {name: arrays[key] for name in methods if (key := f"{kind}_{name}") in arrays}
        for kind in ("forecasts", "warm_up", "marks", "network")
    )
    setup, first_refit = header.get("trail", (None, 0))
    return Backtest(
        methods=methods,
        forecasts=forecasts,
        notes=header["notes"],
        ranks=tuple(header["ranks"]),
        alpha=float(arrays["alpha"]) or None,
        actual=arrays["actual"],
        warm_up=WarmUp(arrays["before"], warm_ups),
        known_accuracy=header.get("scores"),
        trail=setup and Trail(setup, first_refit, arrays["trail_values"], arrays["trail_in_advance"], marks),
        routes=layout_with(arrays.get("routes"), ()).chosen,
        network_losses=network_losses,
        method_ranks=header.get("method_ranks", {}),
    )


def stored_scores(path: Path) -> dict[str, dict[str, float]]:
    """Read each method's scores without loading the forecasts. They are empty if no backtest is stored."""
    return dict(load_header(path, FORMAT_VERSION).get("scores", {}))
