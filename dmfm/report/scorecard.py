"""scorecard.csv, and what it comes to in plain words."""

from pathlib import Path

import pandas as pd

from dmfm.errors import counted
from dmfm.publish.scores import ALL_ROWS, BASELINE
from dmfm.publish.targets import NETWORK, PLACES, ROUTES

SCORECARD = "scorecard.csv"
LEAST_LIVE = 7  # forecasts, from which the live scores are quoted in place of the test's
FEW_SCORED = 10  # periods, below which a comparison may well be luck
LEVEL_WITHIN = 0.02  # the share by which two errors may differ and be called the same
SUBJECTS = {NETWORK: "the whole network", PLACES: "a place", ROUTES: "a route"}


def write_scores(table: pd.DataFrame, path: Path) -> None:
    table.to_csv(path, index=False, float_format="%.12g", lineterminator="\n")


def verdicts(card: pd.DataFrame, method: str, period: str) -> list[str]:
    """Return a sentence on the method beside the baseline, and one for each compared forecast.

    `period` is the noun for one of the series' periods.
    """
    pooled = card[(card["step"] == "all") & card["wape"].notna()]
    live_steps = card[
        (card["source"] == "live")
        & (card["method"] == method)
        & (card["sum"] == NETWORK)
        & (card["step"] == "1")
    ]
    source = "live" if live_steps["periods"].max() >= LEAST_LIVE else "test"
    own = pooled[(pooled["source"] == source) & (pooled["rows"] == ALL_ROWS)]
    reach = card["step"][(card["source"] == source) & (card["sum"] == NETWORK)].nunique() - 1
    ahead = f"one {period}" if reach == 1 else f"up to {counted(reach, period)}"
    names = pooled["rows"][pooled["rows"] != ALL_ROWS].unique()
    return [
        _against_baseline(own, method, source, ahead),
        *(_against_own(pooled[pooled["rows"] == name], method, name) for name in names),
    ]


def _against_baseline(scores: pd.DataFrame, method: str, source: str, ahead: str) -> str:
    errors = scores.set_index(["method", "sum"])["wape"]
    if not (sums := [name for name in (NETWORK, PLACES) if (method, name) in errors]):
        return "The history is too short to say how far off this forecast may be."
    lead = "So far, the published forecasts" if source == "live" else "Tested on the recent past, forecasts"
    sentence = f"{lead} {ahead} ahead were off by " + " and ".join(
        f"{percent(errors[method, name])} for {SUBJECTS[name]}" for name in sums
    )
    if method == BASELINE or any((BASELINE, name) not in errors for name in sums):
        return f"{sentence}."
    worse = [
        SUBJECTS[name] for name in sums if errors[method, name] > (1 + LEVEL_WITHIN) * errors[BASELINE, name]
    ]
    sentence += (
        f", against {' and '.join(percent(errors[BASELINE, name]) for name in sums)} for a seasonal mean"
    )
    return sentence + (
        f", so they were worse than that baseline for {' and '.join(worse)}." if worse else "."
    )


def _against_own(scores: pd.DataFrame, method: str, name: str) -> str:
    """Compare at the finest level that the user's forecast has, live if there are such scores."""
    by_method = scores.set_index(["source", "sum", "method"])
    both = [key[:2] for key in by_method.index if key[2] == name and (*key[:2], method) in by_method.index]
    if not both:
        return f"{name} has no rows in common with {method} yet."
    source, level = min(both, key=lambda key: key[0] != "live")
    ours, theirs = by_method.loc[source, level, method], by_method.loc[source, level, name]
    ratio = ours["wape"] / (theirs["wape"] or float("nan"))
    verdict = (
        "better" if ratio < 1 - LEVEL_WITHIN else "about the same" if ratio <= 1 + LEVEL_WITHIN else "worse"
    )
    where = f"{'published' if source == 'live' else 'tested on the past'}, for {SUBJECTS.get(level, 'a sum')}"
    doubt = (
        " That is too few to be sure; each published forecast adds more."
        if ours["periods"] < FEW_SCORED
        else ""
    )
    return (
        f"On the same {counted(ours['cells'], 'row')} ({where}), {method} was off by "
        f"{percent(ours['wape'])} and {name} by {percent(theirs['wape'])}, so {method} did {verdict}.{doubt}"
    )


def percent(share: float) -> str:
    return f"{share:.1%}" if abs(share) < 1 else f"{share:,.0%}"
