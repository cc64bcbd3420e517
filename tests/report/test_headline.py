"""The sentences under the table of scores."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest


def backtest(cli, y, days, methods, more=""):
    np.savez("y.npz", values=y, times=days)
    Path("s.toml").write_text(f'[source]\nfiles = "y.npz"\n[backtest]\nmethods = {methods}\n{more}')
    return " ".join(cli("backtest", "s.toml").out.split()), pd.read_csv("reports/s/rmse.csv", index_col=0)


@pytest.mark.parametrize(
    ("methods", "verdict"),
    [
        (["SeasonalNaive", "Xmean", "Xrw", "MFmean"], "is significant: no other method"),
        (["Xmean", "MFmean"], "is not significant: the 90% confidence set also has"),
    ],
)
def test_the_verdict_is_that_of_the_table_s_confidence_set(cli, counts, methods, verdict):
    text, table = backtest(cli, *counts(150), methods)
    assert f"That lead {verdict}" in text
    assert ((table.mcs_pvalue >= 0.1).sum() == 1) == verdict.startswith("is significant")


@pytest.mark.parametrize(
    ("more", "expected"),
    [
        ("", 'by Xmean, the first of the study\'s methods; to change that, set method = "SeasonalNaive"'),
        ('[forecast]\nmethod = "DMFMX"', "by DMFMX, as method in [forecast] says"),
    ],
)
def test_it_says_which_method_is_published_and_why(cli, counts, more, expected):
    assert (
        f"Forecasts are published {expected}" in backtest(cli, *counts(), ["Xmean", "SeasonalNaive"], more)[0]
    )
