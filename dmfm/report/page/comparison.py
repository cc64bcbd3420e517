"""What the page says of the backtest. The manifest keeps it, so that a forecast alone can renew the page."""

from dataclasses import dataclass, field

from dmfm.publish.issued import grid_of
from dmfm.report import tables
from dmfm.report.findings import Findings, number


@dataclass(frozen=True, kw_only=True)
class Comparison:
    headline: str = ""
    paper_line: str = ""
    rows: list[tables.Row] = field(default_factory=list)
    legend: str = ""
    text: str = ""  # the table, from a report that kept nothing else
    captions: dict[str, str]  # of the figures
    trust: dict[str, str] = field(default_factory=dict)  # how well each method did, in a sentence or two
    ranking: list[str] = field(default_factory=list)
    until: str  # the last period tested
    grid: str = ""
    command: str = ""

    @classmethod
    def of(cls, findings: Findings, captions: dict[str, str]) -> "Comparison":
        caveat = findings.caveat()
        return cls(
            headline=findings.headline(),
            paper_line=findings.paper_line(),
            rows=tables.score_rows(findings),
            legend=tables.legend(findings),
            captions=captions,
            trust={name: f"{_record_of(findings, name)} {caveat}".strip() for name in findings.ranking},
            ranking=findings.ranking,
            until=findings.format(findings.times[-1:])[0],
            grid=grid_of(findings.panel),
            command=findings.command,
        )


def _record_of(findings: Findings, name: str) -> str:
    scores, best, (until,) = (
        findings.result.accuracy,
        findings.ranking[0],
        findings.format(findings.times[-1:]),
    )
    own, unit = scores[name], findings.study.report.unit
    text = (
        f"Tested one step ahead on the {len(findings.result.actual):,} {findings.period}s up to {until}, "
        f"{name} had a typical error (RMSE) of {number(own['rmse_counts'])} {unit} a route"
    )
    if name != best:
        text += f"; {best} did best, with {number(scores[best]['rmse_counts'])}"
    elif len(scores) > 1:
        text += f", the least of {len(scores)} methods"
    if "coverage_80" not in own:
        return f"{text}."
    return f"{text}. Its 80% intervals held {own['coverage_80']:.0%} of the counts."
