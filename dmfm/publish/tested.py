"""The scorecard's test: the forecasts in a model's record, beside the baseline's from the same cutoffs."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from dmfm.arrays import flatten
from dmfm.forecast.output import ModelOutput
from dmfm.forecast.rolling import ArrayForecasts, Decomposition, Forecaster, Forecasts
from dmfm.forecast.sums import Sums
from dmfm.models.baselines import SeasonalMean
from dmfm.publish.scores import BASELINE, Losses, Scorer, joined_losses
from dmfm.publish.targets import Target
from dmfm.series.routes import EveryRoute, RouteList


def _baseline_forecasts(output: ModelOutput, spans: Sequence[range]) -> dict[range, Forecasts]:
    """Return the seasonal mean's forecasts from these cutoffs. One fit serves all."""
    forecaster = Forecaster(SeasonalMean(), Decomposition.of(output.past), output.record.horizon, None)
    forecaster.refit(spans[0].start)
    return {span: forecaster.forecast(span) for span in spans}


def baseline_output(output: ModelOutput) -> ModelOutput:
    """Return the seasonal mean's forecast of the periods that this output is for."""
    (forecasts,) = _baseline_forecasts(
        output, [range(length := len(output.past.counts), length + 1)]
    ).values()
    return ModelOutput(BASELINE, output.past, forecasts, None)


def tested_losses(output: ModelOutput, scorer: Scorer) -> pd.DataFrame:
    """Score the record at some of its cutoffs, with the intervals that it would have given at each."""
    if not (cutoffs := output.scored_cutoffs):
        return joined_losses([])
    # A sparse network's forecasts cost about the same from one cutoff as from a few days of them.
    is_array = isinstance(output.forecasts, ArrayForecasts)
    baselines = _baseline_forecasts(
        output, [range(at, at + 1) for at in cutoffs] if is_array else [range(cutoffs[0], cutoffs[-1] + 1)]
    )
    kinds = {name: Sums(output, asked) for name, asked in scorer.sums.items()}
    return joined_losses(
        table for name, sums in kinds.items() for table in _losses(name, sums, baselines, scorer)
    )


def _losses(name: str, sums: Sums, baselines: dict[range, Forecasts], scorer: Scorer) -> Iterator[Losses]:
    """Yield the losses of one kind of sum at each cutoff. It has the same steps as at the present one."""
    output, calibration, period = sums.output, sums.calibration, sums.periods.calendar.period
    cells = EveryRoute(sums.named.layout.cells) if sums.named else output.listed
    routes = RouteList(cells.origin, cells.destination)
    by_cutoff = {
        at: path for span, each in baselines.items() for at, path in zip(span, each.laid_out(sums.recorded))
    }
    for cutoff in output.scored_cutoffs:
        last, *coming = scorer.actuals.stamps[cutoff - 1 : cutoff + output.record.horizon]
        if len(stamps := np.array(coming)) < output.record.horizon:
            break
        target = Target(
            name,
            sums.asked,
            sums.named,
            sums.labels,
            routes,
            last,
            stamps,
            sums.steps,
            _times_of(sums, stamps),
            period,
        )
        at = cutoff - output.record.cutoffs.start
        means = {output.method: calibration.past.forecasts[at].astype(float)}
        means.setdefault(BASELINE, sums.steps.sums(flatten(by_cutoff[cutoff])))
        yield from scorer.losses(target, means, calibration.earlier.get(at))


def _times_of(sums: Sums, stamps: np.ndarray) -> np.ndarray:
    """Date the steps of a sum. Those of a week straddle two from another cutoff, and get no date."""
    firsts, period = stamps[[steps[0] for steps in sums.steps.members]], sums.periods.calendar.period
    if period == sums.output.past.calendar.period:
        return firsts
    return np.full_like(firsts, np.datetime64("NaT")) if period.spans_days else period.floor(firsts)
