"""The commands and their flags."""

import argparse
from collections.abc import Callable
from datetime import date, datetime
from pathlib import Path
from typing import Any

from dmfm import __version__

SNRS = (0.6, 0.8, 1.0, 1.5, 2.0, 3.0, 4.0, 5.0, 6.0, 8.0, 16.0, 32.0, 64.0, 128.0)


def _listed(kind: Callable[[str], Any]) -> Callable[[str], tuple[Any, ...]]:
    def comma_separated(text: str) -> tuple[Any, ...]:
        return tuple(kind(part.strip()) for part in text.split(","))

    return comma_separated


def ranks(text: str) -> tuple[int, ...] | str:
    return text if text in ("auto", "cv") else _listed(int)(text)


def moment(text: str) -> date | datetime:
    return datetime.fromisoformat(text).replace(tzinfo=None) if ":" in text else date.fromisoformat(text)


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "dmfm",
        description="Forecast origin-destination traffic with the Dynamic Matrix Factor Model.",
        epilog="Start with: dmfm run demo",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"dmfm {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, takes_study: bool = True) -> Callable[..., object]:
        add = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False).add_argument
        if takes_study:
            kinds = "a TOML file, a series in an .npz, demo, chicago-mornings, nyc-taxi or nyc-taxi-daily"
            add("study", metavar="STUDY", help=kinds)
            add("--source", metavar="URL_OR_FOLDER", help="read the study's files from here instead")
            add("--data-dir", default="data", metavar="DIR", help="the working store (default: data)")
            add("--offline", action="store_true", help="use only what is stored")
            add("--discard-raw", action="store_true", help="delete each download once it is aggregated")
        if name != "init":
            add("--reports-dir", default="reports", metavar="DIR", help="where results go (default: reports)")
        if name in ("run", "schedule"):
            add("--dask", metavar="ADDRESS", help="spread the work over this Dask scheduler, or 'local'")
        if name in ("run", "schedule", "forecast"):
            add("--force", action="store_true", help="publish the forecast even if a check fails")
        return add

    command("run", "do everything as a Prefect flow: fetch, aggregate, backtest, forecast, report")
    command("ingest", "fetch and aggregate, as far as the series")

    add = command("backtest", "score the methods and write the report")
    add("--last", type=int, metavar="N", help="periods to test")
    add("--methods", type=_listed(str), metavar="A,B", help="names, or models.py:Name (default: all)")
    add("--ranks", type=ranks, metavar="5,5", help="the number of factors, or 'auto' or 'cv'")
    add("--horizon", type=int, metavar="H", help="periods to forecast from each cutoff")
    add("--refit-every", type=int, metavar="N", help="cutoffs between fits")
    add("--window", type=int, metavar="N", help="fit to the latest N periods only")

    add = command("forecast", "forecast the next periods, with intervals")
    add("--horizon", type=int, metavar="H", help="periods to forecast (default for days: a week)")
    add("--method", metavar="NAME", help="a name, or models.py:Name (default: DMFMX)")
    add("--as-of", type=moment, metavar="DATE", help="replay the forecast from this date; publish nothing")

    add = command("status", "say whether the last forecast was published or held, and why", takes_study=False)
    add("study", metavar="STUDY", help="as for run")
    add("--data-dir", help=argparse.SUPPRESS)  # so that one set of flags serves every command
    add("--json", action="store_true", help="print it as JSON")

    add = command("export", "write any sum of the published forecast; nothing is fitted", takes_study=False)
    add("study", metavar="STUDY", help="as for run")
    add("--data-dir", default="data", metavar="DIR", help="the working store (default: data)")
    add("-o", "--output", type=Path, required=True, metavar="FILE", help="a .csv, .parquet, .xlsx or .omx")
    add("--sum", metavar="NAME", help="one of the study's [sums]; other flags replace its keys")
    for end in ("--origins", "--destinations"):
        add(end, metavar="GROUPS", help="'each', 'all', or a file with the columns place and group")
    add("--routes", metavar="FILE", help="instead: origin, destination, group and perhaps weight")
    add("--every", metavar="PERIOD", help="a longer period, such as day or year; or 'all'")
    add("--hours", type=_listed(int), metavar="7,10", help="the hours that count, from and to")
    add("--start", metavar="DATE", help="the first date or time that counts")
    add("--end", metavar="DATE", help="the last")

    add = command("schedule", "run the flow on a schedule until stopped")
    add("--cron", required=True, metavar="EXPR", help="when to run, such as '0 6 * * *'")
    add("--timezone", default="UTC", metavar="ZONE", help="of the cron expression (default: UTC)")

    add = command("init", "write a study file for your own files", takes_study=False)
    formats = "Parquet, CSV, JSON, workbooks, npz, a folder, or a database"
    add("files", nargs="*", metavar="FILE", help=f"trips or counts: {formats}")
    add("--country", "--holidays", metavar="CODE", help="whose holidays to allow for, such as US or DE-BY")
    add("--timezone", metavar="ZONE", help="for times that carry an offset, such as Europe/Oslo")
    add("--table", metavar="NAME", help="the database's table of trips or counts")
    add("--query", metavar="SQL", help="or a SELECT that gives them")
    add("--time", metavar="COLUMN", help="the time; or its parts, such as year,month")
    add("--origin", metavar="COLUMN", help="where a trip starts; or longitude,latitude")
    add("--destination", metavar="COLUMN", help="where it ends")
    add("--count", metavar="COLUMN", help="the number of trips, or 'none' if each row is one")
    add("--every", metavar="PERIOD", help="such as hour, day, week, month or year")
    add("--time-format", metavar="FORMAT", help="settles dates like 01/02/2024, such as %%d/%%m/%%Y")
    add("--decimal", choices=(".", ","), metavar="MARK", help="settles numbers like 1,234")
    add(
        "--only",
        action="append",
        default=[],
        metavar="COLUMN=VALUE",
        help="keep one category, such as a unit",
    )
    add("--totals", choices=("exclude", "keep"), help="what to do with places that may be totals of others")
    add("--blanks", choices=("fill", "drop"), help="whether a blank label means the one above it")
    add("-o", "--output", type=Path, metavar="FILE", help="write the study there, instead of printing it")
    add("--from", dest="built_in", metavar="NAME", help="copy a built-in study instead")

    add = command("simulate", "redraw the paper's simulation figures", takes_study=False)
    add("--dimensions", type=_listed(int), default=(8, 8), metavar="8,8", help="the shape of a period")
    add("--ranks", type=_listed(int), default=(3, 3), metavar="3,3", help="the shape of the factors")
    add("--length", type=int, default=1000, metavar="1000", help="periods in a series")
    add("--rho", type=float, default=0.9, metavar="0.9", help="the spectral radius of the transition")
    add("--snrs", type=_listed(float), default=SNRS, metavar="1,2,8", help="default: 14 from 0.6 to 128")
    add("--repetitions", type=int, default=100, metavar="100", help="series at each SNR")
    add("--seed", type=int, default=0, metavar="0", help="fixes the parameters and the series")
    return parser
