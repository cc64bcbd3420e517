"""A study as it is being written: its keys, each with a comment."""

from dataclasses import dataclass, field
from typing import Any

from dmfm.study.files import toml_line
from dmfm.study.keys import Study

HEADING = "# Written by `dmfm init`. Check the guesses, then give this file to `dmfm run`."
SECTIONS = ("source", "series", "series.names", "backtest")


@dataclass
class Draft:
    keys: dict[str, dict[str, Any]] = field(default_factory=lambda: {name: {} for name in SECTIONS})
    lines: dict[str, list[str]] = field(default_factory=lambda: {name: [] for name in SECTIONS})
    questions: list[str] = field(default_factory=list)  # the keys that the user must fill in

    def set(self, section: str, key: str, value: object, comment: str = "") -> None:
        self.keys[section][key] = value
        self.lines[section].append(toml_line(key, value, _one_line(comment)))

    def suggest(self, section: str, key: str, value: object, comment: str) -> None:
        self.note(section, toml_line(key, value, comment))

    def note(self, section: str, text: str) -> None:
        self.lines[section].append(f"# {_one_line(text)}")

    def study(self, files: list[str], source: dict[str, Any] | None = None, **series: Any) -> Study:
        """Return the draft as a Study of these files, with `source` and `series` overriding its keys."""
        own = self.keys["source"] | {"files": files} | (source or {})
        return Study.model_validate({"name": "init", "source": own, "series": self.keys["series"] | series})

    def text(self) -> str:
        parts = ["\n".join([f"[{name}]", *lines]) for name, lines in self.lines.items() if lines]
        return "\n\n".join([HEADING, *parts]) + "\n"


def _one_line(text: str) -> str:
    return "".join(character if character.isprintable() else " " for character in text)
