import csv
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose
from utilsforecast.evaluation import evaluate
from utilsforecast.losses import coverage, mae, mse

from dmfm.figures.series import varimax


def test_utilsforecast_reads_the_forecasts_and_finds_our_scores(folder):
    table, ours = pd.read_parquet(folder / "forecasts.parquet"), pd.read_csv(folder / "rmse.csv", index_col=0)
    assert list(table.columns[:4]) == ["unique_id", "ds", "cutoff", "y"] and len(table) == 29 * 16
    theirs = evaluate(table, [mse, mae]).groupby("metric")[list(ours.index)].mean()
    assert_allclose(np.sqrt(theirs.loc["mse"]), ours.rmse_counts)
    assert_allclose(theirs.loc["mae"], ours.mae)
    assert evaluate(table, [coverage], ["DMFMX"], level=[95])["DMFMX"].mean() == pytest.approx(
        ours.coverage_95["DMFMX"]
    )
    covered = evaluate(table, [coverage], models=["DMFMX", "MFMLSE"], level=[80])
    assert covered["MFMLSE"].mean() == pytest.approx(ours.coverage_80["MFMLSE"])
    assert ours.rmse["DMFMX"] < 0.6 * ours.rmse["MFMLSE"]  # it knows the rain


def test_the_next_forecast(folder):
    table = pd.read_parquet(folder / "forecast.parquet")
    assert list(table["ds"].unique()) == list(pd.date_range("2023-05-02", periods=7))
    bounds = table[["DMFMX-lo-95", "DMFMX-lo-80", "DMFMX", "DMFMX-hi-80", "DMFMX-hi-95"]].to_numpy()
    assert (np.diff(bounds, prepend=0) > 0).all() and table["unique_id"].nunique() == 16
    assert_allclose(pd.read_csv(folder / "forecast.csv")["DMFMX"], table["DMFMX"])
    assert pq.read_schema(folder / "forecast.parquet").metadata[b"format_version"] == b"1"


def test_labels_stay_text(folder):
    page, markdown = ((folder / name).read_text("utf-8") for name in ("index.html", "rmse.md"))
    for text in (page, markdown):
        assert "<script>alert" not in text and "odd_<i>" not in text and "<!--<b>" not in text
    assert r"\*bikes\*" in markdown
    with (folder / "forecast.csv").open() as file:
        assert {row["origin_name"] for row in csv.DictReader(file)} == {
            "</script><!--<b>",
            "$x\\frac$",
            "'=1+1",
            "'@Main St",
        }
    assert page.count("<figure>") == 6 and len(list(folder.glob("figures/*.png"))) == 10


def test_a_bare_array_reruns_identically_and_a_failure_keeps_the_last_report(cli, counts, monkeypatch):
    np.savez("bare.npz", values=counts(40, (3, 20))[0])
    arguments, report = ["backtest", "bare.npz", "--last=12", "--horizon=2"], Path("reports/bare")

    def contents(folder):
        return {
            p.name: p.read_bytes()
            for p in folder.rglob("*.*")
            if p.suffix in (".csv", ".md", ".png", ".html", ".parquet")
        }

    assert "VAR: got 28 periods" in cli(*arguments).out
    first = contents(report)
    assert "The report is up to date" in cli(*arguments).err
    cli(*arguments, "--data-dir=other", "--reports-dir=other")
    Path("other/bare/counts.parquet").unlink()  # this folder is the store too
    assert contents(Path("other/bare")) == first
    monkeypatch.setattr("dmfm.report.figures.write_figures", lambda *arguments: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        cli(*arguments, "--methods=Xmean")
    assert contents(report) == first
    history = [json.loads(line) for line in (report / "history.jsonl").read_text().splitlines()]
    ends = [("backtested", True), ("backtested", False), ("failed", False)]
    assert [(entry["state"], entry["changed"]) for entry in history] == ends
    assert history[0]["rmse_counts"]["MAR"] > 0


@pytest.mark.parametrize(
    "values", [np.zeros((12, 1, 1)), np.arange(-20.0, 20).reshape(10, 2, 2)], ids=["zeros", "negative"]
)
def test_degenerate_series_still_get_a_report(cli, values):
    np.savez("odd.npz", values=values)
    cli("backtest", "odd.npz")
    assert pd.read_csv("reports/odd/rmse.csv", index_col=0).rmse["Xrw"] >= 0


def test_a_horizon_beyond_the_history_is_refused(cli, counts):
    np.savez("short.npz", values=counts(30)[0])
    assert "too long for this history" in cli("forecast", "short.npz", "--horizon=20", status=2).err


def test_varimax_finds_simple_structure():
    simple = np.kron(np.eye(2), np.ones((3, 1))) / np.sqrt(3)
    turned = varimax(simple @ [[0.8, 0.6], [-0.6, 0.8]])
    assert_allclose(turned[:, np.argsort(-turned[0])], simple, atol=1e-6)


def test_the_verdict_says_first_when_no_model_is_needed(cli):
    values = np.random.default_rng(0).poisson(0.01, (200, 5, 5))
    np.savez("sparse.npz", values=values)
    out = cli("backtest", "sparse.npz", "--methods=MFMLSE,iAR", "--last=50").out
    zero = np.sqrt(np.mean(values[-50:] ** 2))
    assert f"\nNo method beats forecasting zero ({zero:.3f})" in out
    assert f"{np.mean(values[:, values.any(axis=0)] == 0):.0%} of the cells" in out


def test_a_paper_gets_latex_vector_figures_mase_and_ranks(cli, counts):
    y, days = counts()
    np.savez("s.npz", values=y, times=days)
    keys = '[backtest]\nlast = 20\nranks = [2, 2]\nmethods = ["MFMLSE", "iAR"]\n'
    keys += '[report]\ndescription = "50% of a_b"\n'
    Path("s.toml").write_text(f'[source]\nfiles = "s.npz"\n{keys}formats = ["pdf", "svg"]')
    cli("backtest", "s.toml")
    scores, rows = (
        pd.read_csv("reports/s/rmse.csv", index_col=0),
        pd.read_parquet("reports/s/forecasts.parquet"),
    )
    errors = (rows.y - rows.iAR).abs().groupby(rows.unique_id).mean().filter(regex="[012]$")
    assert scores.mase["iAR"] == pytest.approx(
        np.mean(errors / np.abs(y[7:100] - y[:93]).mean(axis=0).ravel())
    )
    assert scores.ranks.fillna("").tolist() == ["2 x 2", ""]
    latex = Path("reports/s/rmse.tex").read_text()
    assert r"50\% of a\_b" in latex and r"2$\times$2" in latex and f"{scores.rmse['iAR']:.2f}" in latex
    assert (
        Path("reports/s/figures/gain.pdf").read_bytes().startswith(b"%PDF")
        and "<svg" in Path("reports/s/figures/gain.svg").read_text()
    )


def test_the_page_says_why_a_closed_day_has_no_trips(cli, counts):
    y, days = counts()
    np.savez("a.npz", values=y, times=days)
    Path("s.toml").write_text('[source]\nfiles = "a.npz"\n[series]\nclosed = [2023-05-02]')
    cli("forecast", "s.toml")
    assert "None are expected, as in a closure" in Path("reports/s/index.html").read_text()
