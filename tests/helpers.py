"""What several test files need."""

import re
from pathlib import Path

import numpy as np
import pandas as pd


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
