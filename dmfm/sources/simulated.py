"""Simulated trips in the TLC's format: a falling trend, a weekly pattern, factor dynamics and bad rows."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from dmfm.errors import InputError
from dmfm.models.generator import simulate
from dmfm.runtime.files import atomic, fingerprint, load_json, save_json
from dmfm.sources.addresses import Address
from dmfm.sources.downloads import File
from dmfm.sources.transport import stamp
from dmfm.time.calendar import Calendar
from dmfm.time.periods import DAILY, DAY, Span, weekday

FORMAT_VERSION = 1
ZONES = 12
WEEK = np.array([0.9, 1.0, 1.05, 1.1, 1.0, 0.5, 0.4])
HOURS = {6: 0.08, 7: 0.22, 8: 0.32, 9: 0.26, 10: 0.12}


def simulated_files(folder: Path, addresses: Sequence[Address], seed: int) -> list[File]:
    """Return a file of simulated trips in `folder` for each address, writing them unless they exist."""
    key, receipt = fingerprint(addresses, seed), folder / "simulated.json"
    paths = [(folder / address.name).absolute() for address in addresses]
    if load_json(receipt, FORMAT_VERSION).get("key") != key or not all(map(Path.exists, paths)):
        receipt.unlink(missing_ok=True)
        _write_trips(paths, [address.span for address in addresses if address.span], seed)
        save_json(receipt, FORMAT_VERSION, {"key": key, "seed": seed})
    return [
        File(name=address.name, location=str(path), version=version, span=address.span)
        for address, path in zip(addresses, paths)
        if (version := stamp(path))
    ]


def _write_trips(paths: Sequence[Path], spans: Sequence[Span], seed: int) -> None:
    if not spans:
        raise InputError("simulate needs a url with {year} and {month}")
    days = DAILY.between(spans[0][0], spans[-1][1] - DAY)
    rng = np.random.default_rng(seed)
    world = simulate(len(days), (ZONES, ZONES), (3, 3), rho=0.8, seed=seed)
    signal = world.loadings[0] @ world.factors @ world.loadings[1].T
    holiday = np.isin(days.astype("M8[D]"), Calendar(holidays="US").holidays_around(days))
    volume = np.linspace(1.1, 0.9, len(days)) * WEEK[weekday(days)] * np.where(holiday, 0.5, 1)
    sizes = rng.uniform(2.5, 8, (2, ZONES))
    counts = rng.poisson(volume[:, None, None] * np.outer(*sizes) * np.exp(0.25 * signal / signal.std()))
    for path, (start, end) in zip(paths, spans):
        inside = (days >= start) & (days < end)
        with atomic(path) as draft:
            pq.write_table(_trips(counts[inside], days[inside], rng), draft)


def _trips(counts: np.ndarray, days: np.ndarray, rng: np.random.Generator) -> pa.Table:
    cells = np.repeat(np.arange(counts.size), counts.ravel())
    day, origin, destination = np.unravel_index(cells, counts.shape)
    hours = rng.choice(list(HOURS), len(day), p=list(HOURS.values()))
    seconds = 3600 * hours + rng.integers(3600, size=len(day))
    # Add 20 bad rows of each kind: negative fares, wrong years and unknown zones.
    rows = np.concatenate([np.arange(len(day)), rng.integers(len(day), size=60)])
    kind = np.repeat([0, 1, 2, 3], [len(day), 20, 20, 20])
    pickup = days[day][rows] + seconds[rows] * np.timedelta64(1, "s") + (kind == 2) * 26_000 * DAY
    columns = {
        "tpep_pickup_datetime": pickup.astype("M8[us]"),
        "PULocationID": pa.array(origin[rows] + 1, mask=kind == 3),
        "DOLocationID": destination[rows] + 1,
        "total_amount": rng.integers(10, 80, len(rows)) / np.where(kind == 1, -2, 2),
    }
    return pa.table(columns, metadata={"simulated": "true"})
