"""The study that `init` is writing, and reading all the rows as it describes them."""

from dataclasses import dataclass, field
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from dmfm.ingest.assemble.network import Network
from dmfm.ingest.assemble.series import survey
from dmfm.ingest.assemble.tallies import Tallies
from dmfm.ingest.inputs import Inputs
from dmfm.init.questions import Question
from dmfm.pipeline.ingest import tally_files
from dmfm.pipeline.run import Run
from dmfm.series.panel import Panel, period_totals
from dmfm.series.sparse import SparseCounts
from dmfm.study.files import study_from, toml_line
from dmfm.study.keys import Study
from dmfm.time.periods import DAILY, DAY, Period

HEADING = "# Written by `dmfm init`. Check it, then give this file to `dmfm run`."
SECTIONS = ("source", "series", "series.names", "backtest")
# A study with an open question must not run. Where the lack of its key would not stop it, these do.
PLACEHOLDERS: dict[str, tuple[str, str, object]] = {
    "count": ("source", "count", "?"),
    "decimal": ("source", "decimal", "?"),
    "blanks": ("source", "fill_down", "?"),
    "only": ("source", "drop", "?"),
    "totals": ("series", "exclude", [["?"]]),
}
LONG_SPAN = 2 * 365 * DAY

SHOWN = 5  # routes, and periods, in the summary


@dataclass
class Draft:
    located: dict[str, Any]  # the keys that say where the rows are, as seen from the working folder
    keys: dict[str, dict[str, Any]] = field(default_factory=lambda: {name: {} for name in SECTIONS})
    lines: dict[str, list[str]] = field(default_factory=lambda: {name: [] for name in SECTIONS})
    summary: list[str] = field(default_factory=list)  # what the user is shown at the end
    question: Question | None = None

    def set(self, section: str, key: str, value: object, comment: str = "") -> None:
        self.keys[section][key] = value
        self.lines[section].append(toml_line(key, value, _one_line(comment)))

    def suggest(self, section: str, key: str, value: object, comment: str) -> None:
        self.note(section, toml_line(key, value, comment))

    def note(self, section: str, text: str) -> None:
        self.lines[section].append(f"# {_one_line(text)}")

    def tell(self, section: str, text: str) -> None:
        """Add `text` as a comment to a section of the study file, and to the summary shown to the user."""
        self.note(section, text)
        self.summary.append(_one_line(text))

    def leave_open(self, question: Question) -> None:
        self.question = question
        for answer in question.keys:
            self.lines["source"] = [
                line for line in self.lines["source"] if not line.startswith(f"{answer} =")
            ]
            if answer in PLACEHOLDERS:
                self.set(*PLACEHOLDERS[answer], f"cannot tell; {question.listed}")
            else:
                self.note("source", f"{answer} = ?  # cannot tell; {question.listed}")
        self.note("source", f"To do: {question.reason}. Run `dmfm init` again with {question.flags}.")

    def study(self, source: dict[str, Any] | None = None, **series: Any) -> Study:
        """Return the draft as a Study, with `source` and `series` overriding its keys."""
        own = self.keys["source"] | self.located | (source or {})
        return study_from({"name": "init", "source": own, "series": self.keys["series"] | series})

    def text(self) -> str:
        parts = ["\n".join([f"[{name}]", *lines]) for name, lines in self.lines.items() if lines]
        return "\n\n".join([HEADING, *parts]) + "\n"


def _one_line(text: str) -> str:
    return "".join(character if character.isprintable() else " " for character in text)


@dataclass
class DraftReader:
    draft: Draft
    scratch: Path
    finest: Period  # the shortest period that the study may need

    def read(self, **source: Any) -> tuple[Tallies, Inputs]:
        """Sum all the rows as the draft study says, with `source` overriding its [source] settings."""
        folder = next(path for number in count() if not (path := self.scratch / str(number)).exists())
        run = Run(study=self.draft.study(source, every=self.finest.name), data_dir=folder, reports_dir=folder)
        run.store.folder.mkdir(parents=True)
        inputs = tally_files(run)
        return Tallies.stored(inputs.tallies), inputs

    def network(self, tallies: Tallies, inputs: Inputs) -> Network:
        """Return the places and their trips, in the finest period or by day if the rows are daily or long."""
        starts = tallies.buckets.starts
        is_long = len(starts) and np.ptp(np.quantile(starts, [0.05, 0.95])) > LONG_SPAN
        is_daily = is_long or (starts == DAILY.floor(starts)).all()
        return survey(self.draft.study(every="day" if is_daily else self.finest.name), tallies, inputs)


def write_summary(draft: Draft, panel: Panel, names: dict[str, str]) -> None:
    """Add a summary of the panel to the draft: its size, dropped rows, busiest routes and last periods."""
    trips, rows, period = panel.provenance.trips, panel.provenance.rows, panel.calendar.period
    assert trips and rows
    labels, size = period.labels(panel.stamps), " x ".join(map(str, panel.counts.shape[1:]))
    span = f"by the {period.noun} from {labels[0]} to {labels[-1]}"
    lines = [f"{trips.everywhere:,.0f} trips among {size} places, {span}."]
    if rows.dropped:
        reasons = ", ".join(f"{count:,} {reason}" for reason, count in rows.dropped.items())
        lines.append(f"Of {rows.read:,} rows, these are left out: {reasons}.")
    lines += [f"Note: {warning}" for warning in panel.provenance.warnings]
    lines += ["The busiest routes:", *_table(_busiest_routes(panel, names))]
    lines += ["The last periods:", *_table(list(zip(labels, period_totals(panel)))[-SHOWN:])]
    for line in lines:
        draft.tell("series", line)


def _busiest_routes(panel: Panel, names: dict[str, str]) -> list[tuple[str, float]]:
    counts = SparseCounts.of(panel.counts)
    routes, positions = np.unique(counts.routes, return_inverse=True)
    totals, found = np.bincount(positions, np.nan_to_num(counts.counts)), []
    for index in np.argsort(-totals, kind="stable")[:SHOWN]:
        row, column = divmod(routes[index], len(panel.destinations))
        ends = (names.get(place, place) for place in (panel.origins[row], panel.destinations[column]))
        found.append((" > ".join(ends), totals[index]))
    return found


def _table(rows: list[tuple[str, float]]) -> list[str]:
    return [f"{'a gap' if np.isnan(total) else f'{total:,.0f}':>15}  {label}" for label, total in rows]
