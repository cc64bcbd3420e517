"""A model's output in a file, with the series that it saw. Any sum follows from that without a fit."""

from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dmfm.forecast.output import ModelOutput
from dmfm.forecast.record import Record
from dmfm.forecast.rolling import ArrayForecasts, Forecasts
from dmfm.models.network.model import SpreadForecasts
from dmfm.models.network.shares import ShareWeights
from dmfm.models.storage import Parts, save_parts, saved_parts
from dmfm.provenance import Provenance
from dmfm.runtime.files import as_record, load_arrays
from dmfm.series.building import from_arrays
from dmfm.series.history import History
from dmfm.series.panel import Panel
from dmfm.series.routes import Margins

FORMAT_VERSION = 1


class StoredOutput(NamedTuple):
    output: ModelOutput
    provenance: Provenance

    @property
    def panel(self) -> Panel:
        """The series that the forecast saw."""
        past = self.output.past
        origins, destinations = past.labels
        times = past.times_until(len(past.counts))
        return Panel(past.counts, times, origins, destinations, past.calendar, self.provenance)


def save_output(output: ModelOutput, provenance: Provenance, path: Path) -> None:
    """Write the output, its record included."""
    past, record = output.past, output.record
    spans = [range(len(past.counts), len(past.counts) + 1), *record.stretches]
    parts = {"values": past.counts.arrays, "is_sparse": past.counts.is_sparse, **past.as_parts()}
    for span, forecasts in zip(spans, [output.forecasts, *record.stretches.values()]):
        parts |= {f"{span.start}_{name}": part for name, part in _as_parts(forecasts, past, span).items()}
    header = {
        "method": output.method,
        "provenance": provenance.as_record(),
        "spans": [[span.start, span.stop] for span in (record.cutoffs, *spans)],
        "horizon": record.horizon,
        "is_floored": record.is_floored,
    }
    save_parts(path, FORMAT_VERSION, header, parts)


def load_output(path: Path) -> StoredOutput:
    """Read what `save_output` wrote."""
    header, arrays = load_arrays(path, FORMAT_VERSION)
    parts = saved_parts(header, arrays)
    past = History.from_parts(from_arrays(parts["values"], parts["is_sparse"]), parts)
    cutoffs, *spans = (range(*span) for span in header["spans"])
    coming, *earlier = (_from_parts(parts, past, span) for span in spans)
    stretches = dict(zip(spans[1:], earlier))
    record = Record(
        past.window(0, cutoffs.stop), cutoffs, header["horizon"], stretches.copy, header["is_floored"]
    )
    return StoredOutput(
        ModelOutput(header["method"], past, coming, record, is_scored=True),
        as_record(Provenance, header["provenance"]),
    )


def _as_parts(forecasts: Any, past: History, span: range) -> Parts:
    if isinstance(forecasts, ArrayForecasts):
        return {"array": forecasts.array}
    start, counts = span.start - forecasts.cutoffs.start, forecasts.history.counts
    own_gaps = past.counts[start : start + len(counts)].gaps()
    return {
        "window": [start, start + len(counts)],
        "seasons_off": tuple(np.argwhere(gaps & ~own) for gaps, own in zip(counts.gaps(), own_gaps)),
        "weights": tuple(forecasts.weights),
        "margins": tuple(forecasts.margins),
        "settings": [list(forecasts.without), forecasts.is_plain],
    }


def _from_parts(parts: Parts, past: History, span: range) -> Forecasts:
    own = {name.partition("_")[2]: part for name, part in parts.items() if name.startswith(f"{span.start}_")}
    if "array" in own:
        return ArrayForecasts(own["array"])
    start, history = own["window"][0], past.window(*own["window"])
    if any(map(len, own["seasons_off"])):
        gaps = [np.zeros_like(side) for side in history.counts.gaps()]
        for side, positions in zip(gaps, own["seasons_off"]):
            side[tuple(positions.T)] = True
        history = replace(history, values=history.counts.with_gaps(*gaps))
    cutoffs = range(span.start - start, span.stop - start)
    return SpreadForecasts(
        ShareWeights(*own["weights"]), history, cutoffs, Margins(*own["margins"]), *own["settings"]
    )
