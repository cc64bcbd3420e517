"""One timed piece of work, in a process of its own: contestants.py NAME INPUT [ARGUMENTS].

It prints the seconds that the work took, without imports and loading.
"""

import inspect
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from time import perf_counter

COLUMNS = ["tpep_pickup_datetime", "PULocationID", "DOLocationID", "total_amount"]


def dmfm_backtest(path: str, methods: str, last: str) -> float:
    import numpy as np
    import pandas  # noqa: F401

    from dmfm import backtest

    arrays = dict(np.load(path))
    started = perf_counter()
    scores = backtest(arrays["values"], methods.split(","), int(last), times=arrays.get("times")).scores
    if scores["rmse"].isna().any():
        sys.exit(f"a method failed: {scores['note'].to_dict()}")
    return perf_counter() - started


def dmfm_frame(path: str, version: str) -> float:
    """`version` is the folder from which dmfm is imported."""
    sys.path.insert(0, version)
    import pandas as pd

    import dmfm.pipeline.library  # noqa: F401
    from dmfm import DMFMX, Panel

    trips, ends = pd.read_parquet(path), {"origin": "start_station_id", "destination": "end_station_id"}
    started = perf_counter()
    DMFMX().fit(Panel.from_frame(trips, time="started_at", **ends, every="hour")).forecast(24).mean.sum()
    return perf_counter() - started


def dmfm_scorecard(study: str, folder: str) -> float:
    """This one prints what the scorecard adds to `dmfm forecast`, start-up included, as a share."""
    started, seconds = perf_counter(), []
    from dmfm.forecast.calibration import Calibration
    from dmfm.pipeline.run import Request
    from dmfm.pipeline.sequence import execute

    quantiles = Calibration.quantiles

    def timed(calibration, *arguments):
        """The bounds at past cutoffs are computed with the forecast, but only the scorecard needs them."""
        before, values = perf_counter(), quantiles(calibration, *arguments)
        if inspect.currentframe().f_back.f_code.co_name == "__init__":
            seconds.append(perf_counter() - before)
        return values

    Calibration.quantiles = timed
    folders = {"data_dir": Path(folder, "data"), "reports_dir": Path(folder, "reports")}
    own = execute(Request(command="forecast", argument=study, **folders)).run.timings["scorecard"] + sum(
        seconds
    )
    return own / (perf_counter() - started - own)


def mavats_backtest(path: str, model: str, last: str) -> float:
    import numpy as np
    from mavats.factormodel import estimate_factor_model
    from mavats.MAR import estimate_mar1

    from dmfm.estimation.smoothing import detrend

    x = detrend(np.load(path)["values"])[0]
    started = perf_counter()
    for cutoff in range(len(x) - int(last), len(x)):
        estimate_mar1(estimate_factor_model(x[:cutoff], 1, 5, 5)[0] if model == "factors" else x[:cutoff])
    return perf_counter() - started


def duckdb_routes(folder: str) -> float:
    import duckdb

    started, trips = perf_counter(), duckdb.read_parquet(f"{folder}/*.parquet")
    keys = "date_trunc('hour', started_at), start_station_id, end_station_id"
    trips.aggregate(f"{keys}, count(*)", keys).aggregate("count(*)").fetchall()
    return perf_counter() - started


def duckdb_scan(folder: str) -> float:
    import duckdb

    def scan(path: Path) -> object:
        with duckdb.connect(config={"threads": 1}) as connection:
            totals = [f"max({COLUMNS[0]})", *(f"sum({column})" for column in COLUMNS[1:])]
            return connection.read_parquet(str(path)).aggregate(", ".join(totals)).fetchall()

    started = perf_counter()
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(scan, Path(folder).glob("yellow_tripdata_*.parquet")))
    return perf_counter() - started


def duckdb_csv(path: str) -> float:
    import duckdb

    started = perf_counter()
    groups = "started_at::DATE, start_station_name, end_station_name"
    duckdb.sql(f"SELECT {groups}, count(*) FROM read_csv(?) GROUP BY ALL", params=[path]).to_arrow_table()
    return perf_counter() - started


def postgres_stream(address: str) -> float:
    from adbc_driver_postgresql import dbapi

    started = perf_counter()
    with dbapi.connect(address) as connection, connection.cursor() as cursor:
        cursor.execute("SELECT start, seconds, origin, destination FROM trips")
        sum(map(len, cursor.fetch_record_batch()))
    return perf_counter() - started


def pandas_aggregate(folder: str) -> float:
    import pandas as pd

    started = perf_counter()
    for path in Path(folder).glob("yellow_tripdata_*.parquet"):
        trips = pd.read_parquet(path, columns=COLUMNS)
        trips = trips[trips[COLUMNS[0]].dt.hour.between(7, 9) & (trips["total_amount"] >= 0)]
        trips.groupby([trips[COLUMNS[0]].dt.floor("D"), *COLUMNS[1:3]]).size()
    return perf_counter() - started


if __name__ == "__main__":
    print(globals()[sys.argv[1]](*sys.argv[2:]))
