"""The page's backtest summary. It is kept in the manifest, so a forecast-only run can rebuild the page."""

from dataclasses import dataclass, field

from dmfm.publish.issued import grid_of
from dmfm.report import tables
from dmfm.report.content import ReportContent, number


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
    def of(cls, content: ReportContent, captions: dict[str, str]) -> "Comparison":
        caveat = content.caveat
        return cls(
            headline=content.headline(),
            paper_line=content.paper_line(),
            rows=tables.score_rows(content),
            legend=tables.legend(content),
            captions=captions,
            trust={name: f"{_accuracy_summary(content, name)} {caveat}".strip() for name in content.ranking},
            ranking=content.ranking,
            until=content.format(content.times[-1:])[0],
            grid=grid_of(content.panel),
            command=content.command,
        )


def _accuracy_summary(content: ReportContent, name: str) -> str:
    scores = content.result.accuracy
    (until,) = content.format(content.times[-1:])
    own, unit = scores[name], content.study.report.unit
    key, subject = content.wording.typical_column, content.wording.typical
    best = min(content.ranking, key=lambda each: scores[each][key])
    text = (
        f"Tested one step ahead on the {len(content.result.actual):,} {content.period}s up to {until}, "
        f"{name} had a typical error (RMSE) of {number(own[key])} {unit} {subject}"
    )
    if name != best:
        text += f"; {best} did best, with {number(scores[best][key])}"
    elif len(scores) > 1:
        text += f", the least of {len(scores)} methods"
    if "coverage_80" not in own:
        return f"{text}."
    return f"{text}. Its 80% intervals held {own['coverage_80']:.0%} of the counts."
