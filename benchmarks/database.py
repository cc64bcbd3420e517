"""Ingest from PostgreSQL, beside a bare stream of the same columns."""

import os
import sys
from pathlib import Path
from urllib.parse import quote

import pandas as pd
import pyarrow as pa
from inputs import write_network
from measuring import Measure, contest, measure, show

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import postgres

COLUMNS = """time = "start"
duration = "seconds"
origin = "origin"
destination = "destination"
[series]
every = "hour"
sparse = true
"""


def database(scratch: Path, rides: str | None) -> None:
    """`rides` has the columns start, seconds, origin and destination. Without it, they are simulated."""
    from adbc_driver_postgresql import dbapi

    if not rides:
        write_network(path := scratch / "simulated.parquet", "2018-01-01", "2020-01-01", 5_800_000, 630)
    trips = pd.read_parquet(rides or path).set_axis(["start", "seconds", "origin", "destination"], axis=1)
    trips = trips.astype({"start": "M8[us]"})
    trips.to_parquet(scratch / "trips.parquet")
    is_new = trips["start"] >= trips["start"].max().floor("D")

    def ingest(name: str) -> Measure:
        return measure("-m", "dmfm", "ingest", f"{name}.toml", whole=True, folder=scratch)

    with postgres.server() as port:
        address = f"postgresql://dmfm:{quote(postgres.PASSWORD, safe='')}@127.0.0.1:{port}/postgres"

        def add(rows: pd.DataFrame) -> None:
            with dbapi.connect(address, autocommit=True) as connection, connection.cursor() as cursor:
                cursor.adbc_ingest("trips", pa.Table.from_pandas(rows, preserve_index=False), "create_append")
                cursor.execute("VACUUM ANALYZE trips")
            os.sync()

        (scratch / "table.toml").write_text(f'[source]\ndatabase = "{address}"\ntable = "trips"\n{COLUMNS}')
        (scratch / "file.toml").write_text(f'[source]\nfiles = "trips.parquet"\n{COLUMNS}')
        add(trips[~is_new])
        stream = show(f"{len(trips):,} trips, a bare stream", contest("postgres_stream", address, repeats=3))
        start = show(
            "Start-up: importing the pipeline", measure("-c", "import dmfm.pipeline.sequence", whole=True)
        )
        first, idle = ingest("table"), ingest("table")
        add(trips[is_new])
        for label, result in (
            ("The first ingest", first),
            ("With nothing new", idle),
            ("A day later", ingest("table")),
        ):
            whole, beyond = result.seconds / stream.seconds, (result.seconds - start.seconds) / stream.seconds
            show(label, result, f"{whole:.2f} times the stream; {beyond:.2f} beyond start-up")
    from_file = ingest("file")
    ours, theirs = (pd.read_parquet(scratch / f"data/{name}/counts.parquet") for name in ("table", "file"))
    show(
        "The same from one Parquet file",
        from_file,
        f"counts.parquet is {'equal' if ours.equals(theirs) else 'NOT equal'}",
    )
