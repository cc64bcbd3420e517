"""index.html: the whole report as one page that needs nothing else."""

from base64 import b64encode
from collections import defaultdict
from importlib.resources import files
from itertools import chain
from pathlib import Path

from jinja2 import Environment, StrictUndefined

from dmfm import __version__
from dmfm.figures import drawing
from dmfm.report import tables
from dmfm.report.data_figures import data_plates
from dmfm.report.findings import Findings
from dmfm.report.forecast_figures import forecast_plates


def write_page(findings: Findings, folder: Path) -> None:
    """Write the page, and each of its figures under figures/."""
    stamp = "Simulated data" if findings.simulated else "Unverified data" if findings.unverified else ""
    figures, notes = defaultdict(list), defaultdict(list)
    with drawing.house_style():
        for plate in chain(forecast_plates(findings), data_plates(findings)):
            if isinstance(plate.figure, str):
                notes[plate.section].append(plate.figure)
                continue
            drawing.save(plate.figure, path := folder / "figures" / f"{plate.name}.png", stamp)
            figures[plate.section].append((plate.caption, b64encode(path.read_bytes()).decode()))
    environment = Environment(
        autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    template = environment.from_string((files("dmfm.report.page") / "index.html").read_text(encoding="utf-8"))
    page = template.render(
        findings=findings,
        rows=tables.score_rows(findings),
        legend=tables.legend(findings),
        figures=figures,
        notes=notes,
        version=__version__,
    )
    (folder / "index.html").write_text(page, encoding="utf-8")
