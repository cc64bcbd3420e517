"""A study's events, regressors from several tables, and docks."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import HOURLY_STUDY, blocks, city
from numpy.testing import assert_allclose

DAYS = pd.date_range("2023-02-01", periods=157)
ARRAY = '[source]\nfiles = "s.npz"\n'
QUICK = '[forecast]\nmethod = "SeasonalMean"\n'


def save(rates):
    np.savez("s.npz", values=np.random.default_rng(0).poisson(rates[:150]), times=DAYS[:150].to_numpy())


@pytest.mark.parametrize("places", ["0", ""])
def test_a_study_s_events_have_their_effect(cli, places):
    rates, played = np.full((157, 4, 4), 50.0), [20, 45, 80, 149, 152]
    rates[played, 0 if places else slice(None)] *= 30
    save(rates)
    games = pd.DataFrame({"Name": "cup, final", "Start": DAYS[played], "End": DAYS[played], "Places": places})
    pd.concat([games, games[-1:].assign(Name="parade")]).to_csv(
        "games.csv", sep=";", index=False, date_format="%d.%m.%Y"
    )
    Path("s.toml").write_text(ARRAY + '[events]\nfile = "games.csv"')
    said = cli("forecast", "s.toml").err
    assert "no past event is named parade" in said and "volume" not in said
    effects, totals = (
        pd.read_csv("reports/s/effects.csv", index_col="ds"),
        pd.read_csv("reports/s/totals.csv").query("level == 'network'"),
    )
    assert_allclose(effects.sum(axis=1), totals.DMFMX, rtol=1e-6)
    assert_allclose(totals.DMFMX, rates[150:].sum(axis=(1, 2)), rtol=0.1)
    assert_allclose(effects.usual, 800, rtol=0.1)


@pytest.mark.parametrize(
    ("crowded", "places", "status"), [(0, "1", 3), (0, "0", 0), (slice(None), "0", 3), (slice(None), "", 0)]
)
def test_a_spike_is_held_unless_an_event_explains_it(cli, crowded, places, status):
    rates = np.full((157, 4, 4), 50.0)
    rates[149, crowded] *= 30
    save(rates)
    Path("games.csv").write_text(f"name,start,end,places\ngame,{DAYS[149]},{DAYS[149]},{places}\n")
    Path("s.toml").write_text(ARRAY + '[events]\nfile = "games.csv"')
    assert ("[spike]" in cli("forecast", "s.toml", status=status).err) == bool(status)


def test_the_manual_s_weather_recipe_joins_a_history_and_a_forecast(cli, host):
    rain = np.random.default_rng(1).choice([0, 0, 4, 9.0], 157)
    save(np.broadcast_to(100 - 6 * rain[:, None, None], (157, 3, 3)))
    columns = pd.DataFrame(
        {"time": DAYS.strftime("%Y-%m-%d"), "precipitation_sum": rain, "temperature_2m_max": 20.5}
    )
    replies = {
        "archive": columns.assign(precipitation_sum=np.where(DAYS[148] > DAYS, rain, 0)),
        "forecast": columns[148:],
    }
    for name, table in replies.items():
        units = {"time": "iso8601", "precipitation_sum": "mm", "temperature_2m_max": "°C"}
        host.files[name] = json.dumps(
            {"latitude": 41.9, "timezone": "GMT", "daily_units": units, "daily": table.to_dict("list")}
        ).encode()
    (recipe,) = (
        block
        for block in blocks(Path(__file__).parents[2] / "docs/known-ahead.md", "toml")
        if "open-meteo" in block
    )
    Path("s.toml").write_text(ARRAY + re.sub(r"https://[\w.-]+", host.url, recipe))
    cli("forecast", "s.toml")
    effects = pd.read_csv("reports/s/effects.csv")
    assert np.corrcoef(effects.precipitation_sum, rain[150:])[0, 1] < -0.98


def set_up_city(keys):
    """In the morning the first of four places drains, and the last one fills."""
    city(days=15, places=4, rate=8)[0].to_parquet("t.parquet")
    Path("s.toml").write_text(HOURLY_STUDY + QUICK + keys)


def test_docks_from_a_file(cli):
    set_up_city('[stock]\nfile = "docks.csv"\ncolumns = ["Station", "Docks", "Bikes"]\n')
    Path("docks.csv").write_text(
        "Station,Docks,Bikes\ns00,400,12\ns01,9000,\ns02,10,12\ns03,9000,4500\ns77,5,1\n"
    )
    said = cli("forecast", "s.toml").err
    assert "lacks s77" in said and "above the capacity at s02" in said
    stock, balance = (
        pd.read_csv("reports/s/stock.csv", index_col=0),
        pd.read_csv("reports/s/places.csv").query("place == 's00'"),
    )
    assert (
        stock.empty_chance["s00"] > 0.95
        and stock.empty_by["s00"] == balance.ds.shift(-1)[balance.balance <= -11].iloc[0]
    )
    assert stock.target["s00"] > -balance.balance.min() and stock.loc["s01"].dropna().index.tolist() == [
        "name",
        "capacity",
        "target",
    ]
    assert stock.loc["s02", ["count", "full_chance", "full_by"]].tolist() == [10, 1, "2024-01-16 00:00"]
    assert stock.loc["s03", ["empty_chance", "full_chance", "target"]].tolist() == [0, 0, 4500]
    Path("s.toml").write_text(Path("s.toml").read_text() + 'at = "13:30"')
    cli("forecast", "s.toml")
    assert pd.read_csv("reports/s/stock.csv").empty_chance[0] < 0.2


@pytest.mark.parametrize("version", [2, 3])
def test_docks_from_gbfs(cli, host, version):
    def serve(local):
        now = pd.Timestamp(local, tz="America/Chicago")
        stamp, vehicles = (
            (pd.Timestamp.isoformat, "vehicles")
            if version == 3
            else (lambda time: int(time.timestamp()), "bikes")
        )
        status = [
            {
                "station_id": f"u{n}",
                f"num_{vehicles}_available": 20,
                "num_docks_available": 380,
                "last_reported": stamp(now - pd.Timedelta(days=3 * (n == 1))),
            }
            for n in range(4)
        ]
        names = [[{"text": f"s0{n}", "language": "en"}] if version == 3 else f"s0{n}" for n in range(4)]
        feeds = {
            "station_information": {
                "stations": [
                    {"station_id": f"u{n}", "short_name": name} | ({"capacity": 30} if n == 3 else {})
                    for n, name in enumerate(names)
                ]
            },
            "station_status": {"stations": status},
            "system_information": {"timezone": "America/Chicago"},
        }
        listing = {"feeds": [{"name": name, "url": f"{host.url}/{name}.json"} for name in feeds]}
        for name, data in (feeds | {"gbfs": listing if version == 3 else {"en": listing}}).items():
            host.files[f"{name}.json"] = json.dumps(
                {"last_updated": stamp(now), "version": f"{version}.0", "data": data}
            ).encode()
        said = cli("forecast", "s.toml").err
        return said, pd.read_csv("reports/s/stock.csv", index_col=0)

    set_up_city(f'[stock]\ngbfs = "{host.url}/gbfs.json"')
    said, stock = serve("2024-01-16 05:00")
    assert (
        "stale at s01" in said
        and stock.capacity.tolist() == [400, 400, 400, 30]
        and np.isnan(stock.empty_chance["s01"])
    )
    assert stock.empty_chance["s00"] > 0.95 and stock.full_chance["s03"] > 0.95
    assert serve("2024-01-16 13:00")[1].empty_chance["s00"] < 0.05
    assert "counts are stale" in serve("2024-01-10 13:00")[0]
    said, stock = serve("2024-02-10 13:00")
    assert (
        "after the forecast's last period" in said
        and stock.empty_chance.isna().all()
        and stock.target.notna().all()
    )


@pytest.mark.slow
def test_the_effects_show_the_snowstorm_of_february_2017(cli, shared):
    Path("s.toml").write_text(
        f'[source]\nfiles = "{shared}/data/league/taxi-2017.npz"\n[series]\n'
        f'holidays = "US"\ndays = "business"\n[regressors]\n'
        f'file = "{shared}/data/weather/central_park.csv"\ntime = "DATE"\ncolumns = ["PRCP", "SNOW", "TMAX"]'
    )
    cli("forecast", "s.toml", "--as-of=2017-02-07")
    effects = pd.read_csv("reports/s/as-of/2017-02-07/effects.csv", index_col="ds")
    assert effects.SNOW.idxmin() == "2017-02-09" and effects.SNOW.min() < -0.05 * effects.usual.max()
