"""Files whose names mean nothing and whose columns come in any order. init must be right, or ask."""

import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

CASES = 45
FREQUENCIES = {"YS": 18, "MS": 30, "W-MON": 30, "D": 40, "h": 72}


def place_labels(rng, size):
    """Return labels for the origins and the destinations: ids or names, the same on both sides or not."""
    ids = (
        rng.choice(np.arange(100, 900), 2 * size, replace=False)
        if rng.random() < 0.7
        else np.arange(1, 2 * size + 1)
    )
    labels = ids if rng.random() < 0.5 else np.char.add("P", ids.astype(str))
    return labels[:size], labels[:size] if rng.random() < 0.75 else labels[size:]


def time_columns(rng, times, frequency):
    if frequency == "YS":
        return {"time": times.dt.year}
    if frequency == "MS" and rng.random() < 0.5:
        return {"time": times.dt.year, "month": times.dt.month}
    if frequency == "h" and rng.random() < 0.5:
        return {"time": times.dt.date, "hour": times.dt.hour}
    return {"time": times}


def true_rows(rng, is_table):
    """Return rows with the numbers of their two places, and the columns that say when."""
    size = rng.integers(4, 14)
    weights = np.outer(*[rng.gamma(3, size=size)] * 2) * rng.gamma(5, size=(size, size))
    if not is_table:
        origin, destination = np.divmod(rng.choice(size**2, 2500, p=weights.ravel() / weights.sum()), size)
        times = pd.Series(
            pd.Timestamp("2023-01-01") + pd.to_timedelta(rng.integers(60 * 86400, size=2500), "s")
        )
        rows = pd.DataFrame({"t": times, "o": origin, "d": destination, "n": 1})
        return rows, {"time": times.dt.floor(rng.choice(["s", "s", "min", "D"]))}, size
    frequency = rng.choice(list(FREQUENCIES))
    periods = pd.date_range("2003-01-01", periods=FREQUENCIES[frequency], freq=frequency)
    counts = rng.poisson(weights / weights.mean() * rng.choice([3, 60, 2500]), (len(periods), size, size))
    period, origin, destination = cells = np.nonzero(counts)
    rows = pd.DataFrame({"t": periods[period], "o": origin, "d": destination, "n": counts[cells]})
    return rows, time_columns(rng, rows["t"], frequency) | {"count": rows["n"]}, size


def distractions(rng, rows, size, is_table):
    """Return some columns that are neither the time, an end nor the count."""
    length, ends = len(rows), rows[["o", "d"]].to_numpy().T
    codes, periods = pd.factorize(
        rows["t"] if is_table else rows["t"].dt.to_period("W").dt.end_time.dt.floor("D")
    )
    lag = 400 * 86400 if is_table else 0
    printed = periods + pd.to_timedelta(lag + rng.integers(3600, 20 * 86400, size=len(periods)), "s")
    choices = [
        (0.5, {"delay": rng.gamma(2, 5, length).round(1)}),
        (0.3, {"change": rng.integers(-20, 20, length)}),
        (0.3, {"distance": rng.integers(50, 3000, (size, size))[*ends]}),
        (0.2, {"out": rng.gamma(1, 1, length).round(2), "back": rng.gamma(1, 1, length).round(2)}),
        (0.1 if is_table else 0.5, {"load": rng.poisson(3, length)}),
        (
            0.4,
            {
                "o name": np.char.add("Stop ", ends[0].astype(str)),
                "d name": np.char.add("Stop ", ends[1].astype(str)),
            },
        ),
        (0.3, {"d group": np.array(list("NSE"))[ends[1] % 3]}),
        (
            0.3,
            {"o region": np.array(list("XYZ"))[ends[0] % 3], "d region": np.array(list("XYZ"))[ends[1] % 3]},
        ),
        (0.4, {"printed": printed[codes]}),
        (0.2, {"exported": "2025-06-01 10:31"}),
        (0.2, {"row": np.arange(length)}),
        (0.0 if is_table else 0.4, {"kind": rng.choice(["member", "casual"], length)}),
        (
            0.0 if is_table else 0.5,
            {"ended": rows["t"] + pd.to_timedelta(rng.integers(60, 3000, length), "s")},
        ),
    ]
    return {
        name: values
        for chance, columns in choices
        if rng.random() < chance
        for name, values in columns.items()
    }


def traps(rng, rows, size, is_table):
    """Return at most one column that could pass for the time or the count."""
    days, places = pd.to_timedelta(rng.integers(40, size=len(rows)), "D"), rows.groupby(["t", "o"])["n"]
    choices = [{}, {}, {}, {"booked": rows["t"] - days}, {"arrived": (rows["t"] + days / 80).dt.ceil("s")}]
    if is_table:
        choices[3:] = [
            {"people": rng.integers(10**4, 10**6, size)[rows["o"]]},
            {"visitors": 3 * places.transform("sum")},
            {"count back": rng.poisson(rows["n"])},
        ]
    return choices[rng.integers(len(choices))]


def write_case(seed):
    """Write t.csv, and return the role of each of its columns."""
    rng, is_table = np.random.default_rng(seed), seed % 3 > 0
    rows, columns, size = true_rows(rng, is_table)
    origins, destinations = place_labels(rng, size)
    columns |= {"o": origins[rows["o"]], "d": destinations[rows["d"]]} | distractions(
        rng, rows, size, is_table
    )
    columns |= traps(np.random.default_rng([seed, 1]), rows, size, is_table)
    table = pd.DataFrame(columns)[rng.permutation(list(columns))]
    table = table.sample(frac=1, random_state=seed) if rng.random() < 0.5 else table
    roles = {"".join(rng.choice(list("bcfgjklpvz"), 5)): role for role in table}
    table.set_axis(list(roles), axis=1).to_csv("t.csv", index=False)
    return roles


def outcome(cli, seed):
    """Meaningless names cannot give the direction, so either is right if init says that it assumed one."""
    roles, result = write_case(seed), cli("init", "t.csv")
    if "cannot tell" in result.err:
        Path("s.toml").write_text(result.out)
        cli("ingest", "s.toml", status=2)
        return "asks"
    study = tomllib.loads(result.out)
    source, real = study["source"], set(roles.values())
    is_right = (
        [roles[name] for name in np.ravel(source["time"])]
        == [r for r in ("time", "month", "hour") if r in real]
        and {roles[source[end]].removesuffix(" name") for end in ("origin", "destination")} == {"o", "d"}
        and roles.get(source.get("count")) == ("count" if "count" in real else None)
        and "the first of the two columns is the origin" in result.err
        and not {"exclude", "drop"} & {*study["series"], *source}
    )
    return "right" if is_right else "wrong"


@pytest.mark.slow
def test_init_is_never_silently_wrong_and_seldom_asks(cli):
    outcomes = pd.Series([outcome(cli, seed) for seed in range(CASES)])
    assert list(outcomes.index[outcomes == "wrong"]) == []
    assert (outcomes == "right").mean() >= 0.75
