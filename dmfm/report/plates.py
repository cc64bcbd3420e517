"""The report's figures, as files."""

from itertools import chain
from pathlib import Path

from dmfm.figures import drawing
from dmfm.report.data_figures import data_plates
from dmfm.report.findings import Findings
from dmfm.report.forecast_figures import forecast_plates
from dmfm.report.geography import Geography


def write_plates(findings: Findings, geography: Geography | str, folder: Path) -> dict[str, str]:
    """Write them under figures/, and return each one's caption by its name."""
    stamp = "Simulated data" if findings.simulated else "Unverified data" if findings.unverified else ""
    captions = {}
    with drawing.house_style():
        for name, caption, figure in chain(forecast_plates(findings), data_plates(findings, geography)):
            drawing.save(figure, folder / "figures" / f"{name}.png", stamp)
            captions[name] = caption
    return captions
