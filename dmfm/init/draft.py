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
            self.lines["source"] = [each for each in self.lines["source"] if each.split(" =")[0] != answer]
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
