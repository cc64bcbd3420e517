"""The scorecard's test: the forecasts in a model's record, beside the baseline's from the same cutoffs."""

from collections.abc import Iterator
from math import ceil

import numpy as np
import pandas as pd

from dmfm.forecast.calibration import LEAST_ERRORS, Calibration, tails_of
from dmfm.forecast.forecast import LEVELS
from dmfm.forecast.output import ModelOutput
from dmfm.forecast.rolling import Decomposition, Forecaster
from dmfm.forecast.sums import Sums
from dmfm.models.baselines import SeasonalMean
from dmfm.publish.scores import BASELINE, Scorer, joined_losses
from dmfm.publish.targets import Target
from dmfm.series.history import History, cycle_of, periods_a_day
from dmfm.series.route_values import RouteForecast
from dmfm.series.routes import EveryRoute, RouteList

MOST_CUTOFFS, MOST_SCORED = 30, 2 * 10**6  # that are scored; and cells at all their steps
LEAST_CUTOFFS = 4


def baseline_output(past: History, cutoff: int, horizon: int) -> ModelOutput:
    """Return the seasonal mean's forecast from the periods before the cutoff."""
    forecaster = Forecaster(SeasonalMean(), Decomposition.of(past), horizon, None)
    forecaster.refit(cutoff)
    return ModelOutput(BASELINE, past.window(0, cutoff), forecaster.forecast(range(cutoff, cutoff + 1)), None)


def tested_losses(output: ModelOutput, scorer: Scorer) -> pd.DataFrame:
    """Score the record at some of its cutoffs, with the intervals that it would have given at each."""
    cutoffs, horizon = _scored_cutoffs(output), output.record.horizon
    baselines = {cutoff: baseline_output(output.past, cutoff, horizon).by_model for cutoff in cutoffs}
    kinds = {name: Sums(output, asked) for name, asked in scorer.sums.items()}
    return joined_losses(
        table for name, sums in kinds.items() for table in _losses(name, sums, baselines, scorer)
    )


def _scored_cutoffs(output: ModelOutput) -> list[int]:
    """Choose the cutoffs with a whole horizon after them, whole days before the present one."""
    record, per_day = output.record, periods_a_day(output.past)
    most = np.clip(MOST_SCORED // (record.horizon * len(output.listed.origin)), LEAST_CUTOFFS, MOST_CUTOFFS)
    stride = per_day * ceil(len(record.cutoffs) / per_day / most)
    stride += per_day * (stride % cycle_of(output.past) == 0 and stride > per_day)  # not all on one weekday
    earlier = range(len(output.past.counts), record.cutoffs.start - 1, -stride)[::-1]
    return [
        at
        for at in earlier
        if at + record.horizon <= record.cutoffs.stop and any(at in span for span in record.stretches)
    ]


def _losses(
    name: str, sums: Sums, baselines: dict[int, RouteForecast], scorer: Scorer
) -> Iterator[pd.DataFrame]:
    """Yield the losses of one kind of sum at each cutoff. It has the same steps as at the present one."""
    output, first = sums.output, sums.output.record.cutoffs.start
    layout = EveryRoute(sums.named.layout.cells) if sums.named else output.listed
    past = sums.past_forecasts(sums.layout if sums.named else layout)
    calibration, routes = (
        Calibration(past, min(baselines, default=first) - first),
        RouteList(layout.origin, layout.destination),
    )
    for cutoff, baseline in baselines.items():
        calibration.advance_to(cutoff - first)
        stamps = scorer.actuals.stamps[cutoff - 1 : cutoff + len(baseline)]
        if len(stamps) <= len(baseline):
            break
        times, period = _times_of(sums, stamps[1:]), sums.periods.calendar.period
        target = Target(
            name,
            sums.asked,
            sums.named,
            sums.labels,
            routes,
            stamps[0],
            stamps[1:],
            sums.steps,
            times,
            period,
        )
        mean = past.forecasts[cutoff - first].astype(float)
        is_calibrated = cutoff - first >= past.lags[-1] + LEAST_ERRORS
        means = {output.method: mean} | (
            {} if output.method == BASELINE else {BASELINE: sums.steps.sums(target.cells(baseline))}
        )
        yield from scorer.losses(
            target, means, calibration.quantiles(mean, tails_of(LEVELS)) if is_calibrated else None
        )


def _times_of(sums: Sums, stamps: np.ndarray) -> np.ndarray:
    """Date the steps of a sum. Those of a week straddle two from another cutoff, and get no date."""
    firsts, period = stamps[[steps[0] for steps in sums.steps.members]], sums.periods.calendar.period
    if period == sums.output.past.calendar.period:
        return firsts
    return np.full_like(firsts, np.datetime64("NaT")) if period.spans_days else period.floor(firsts)
