import tomllib
from pathlib import Path

import pandas as pd
from helpers import trips, write


def test_init_guesses_columns_aliases_span_and_names(cli):
    table = trips().assign(bike=7, passenger_count=2, ended_at=lambda t: t["when"] + pd.Timedelta("9min"))
    table.loc[0, "when"] = pd.Timestamp("2088-01-01")
    table = table.drop(columns="n").assign(
        start_station_name="St " + table["from"], end_station_name="St " + table["to"]
    )
    Path("trips").mkdir()
    table[:900].rename(
        columns={"when": "starttime", "from": "From station id", "to": "To station id"}
    ).to_csv("trips/1.csv")
    table[900:].rename(
        columns={"when": "started_at", "from": "start_station_id", "to": "end_station_id"}
    ).to_csv("trips/2.csv")
    Path("s.toml").write_text(text := cli("init", "trips/1.csv", "trips/2.csv").out)
    study = tomllib.loads(text)
    assert study["source"] == {
        "files": ["trips/*.csv"],
        "time": "started_at",
        "origin": "start_station_id",
        "destination": "end_station_id",
        "aliases": {
            "started_at": ["starttime"],
            "start_station_id": ["From station id"],
            "end_station_id": ["To station id"],
        },
    }
    assert str(study["series"]["end"]) == "2024-04-29" and study["series"]["names"]["b"] == "St b"
    assert "2,999 kept" in cli("ingest", "s.toml").out


def test_init_lists_candidates_when_it_cannot_tell(cli):
    write("2024-01-01,x,y", header="day,foo,bar")
    Path("s.toml").write_text(text := cli("init", "t.csv").out)
    assert '# origin = ?  # cannot tell; the candidates: "foo", "bar"' in text
    assert "name the column for origin and destination" in cli("ingest", "s.toml", status=2).err
