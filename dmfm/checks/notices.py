"""What is unusual, but no reason to hold a forecast."""

from collections.abc import Sequence

import numpy as np

from dmfm.checks.unusual import unusual_periods
from dmfm.errors import some
from dmfm.panel import Panel
from dmfm.study.files import toml_line

MOST_NAMED = 5


def unusual_volumes(panel: Panel, since: np.datetime64 | int | None) -> list[str]:
    found = [
        f"{label} has {total:,.0f}, against a usual {usual:,.0f}"
        for label, total, usual in unusual_periods(panel, since)[-MOST_NAMED:]
    ]
    return [f"unusual volume: {'; '.join(found)}"] if found else []


def changed_places(panel: Panel, origins: Sequence[str], destinations: Sequence[str]) -> list[str]:
    """For a study with `top`, given the places of an earlier forecast."""
    sides = ((set(origins), set(panel.origins)), (set(destinations), set(panel.destinations)))
    came, went = {p for old, new in sides for p in new - old}, {p for old, new in sides for p in old - new}
    if not (came and went):
        return []
    origins, destinations = (
        [place for place in side if place != panel.pool] for side in (origins, destinations)
    )
    if origins == destinations:
        pin = toml_line("places", origins)
    else:
        pin = f"{toml_line('origins', origins)} and {toml_line('destinations', destinations)}"
    return [
        f"the top places have changed: {some(sorted(came))} in, {some(sorted(went))} out. To keep the "
        f"earlier ones, replace top in [series] with {pin}"
    ]
