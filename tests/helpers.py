"""What several test files need."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose, assert_array_equal

import dmfm


def write(*rows, header="when,from,to", name="t.csv"):
    Path(name).write_text("\n".join([header, *rows]) + "\n", "utf-8")


def trips(seed=0, size=3000, days=120):
    rng = np.random.default_rng(seed)
    when = pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(days * 1440, size=size), "min")
    return pd.DataFrame(
        {
            "when": when,
            "from": rng.choice(list("abc"), size),
            "to": rng.choice(list("abc"), size),
            "n": rng.integers(1, 9, size),
        }
    )


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


def assert_forecasts_as_released(name, fit, forecast, values_key, **tolerance):
    """Compare the forecast of a fit that a release saved with the one that the release made."""
    ours, theirs = [forecast.mean, *forecast.interval(80)], np.load("forecasts.npz")[name]
    if name.startswith("dmfmx"):  # it is fitted again to its stored data, by today's model
        assert_array_equal(fit._history.values, np.load(f"fits/{name}.npz")[values_key])
        assert_allclose(ours[0].mean(), theirs[0].mean(), rtol=0.05)
    else:
        assert_allclose(ours[0], theirs[0], **tolerance)
    if isinstance(fit, dmfm.CountFit):  # its intervals are calibrated by today's rules
        assert_allclose(np.mean(ours, axis=(1, 2, 3)), theirs.mean(axis=(1, 2, 3)), rtol=0.15)
    else:
        assert_allclose(ours, theirs, **tolerance)
