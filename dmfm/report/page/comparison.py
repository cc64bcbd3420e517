"""The page's backtest summary. It is kept in the manifest, so a forecast-only run can rebuild the page."""

from dataclasses import dataclass, field

from dmfm.publish.issued import grid_of
from dmfm.report import tables
from dmfm.report.content import ReportContent


@dataclass(frozen=True, kw_only=True)
class Comparison:
    headline: str = ""
    paper_line: str = ""
    rows: list[tables.Row] = field(default_factory=list)
    legend: str = ""
    text: str = ""  # the table, from a report that kept nothing else
    captions: dict[str, str]  # of the figures
    ranking: list[str] = field(default_factory=list)
    until: str  # the last period tested
    grid: str = ""
    command: str = ""

    @classmethod
    def of(cls, content: ReportContent, captions: dict[str, str]) -> "Comparison":
        return cls(
            headline=content.headline(),
            paper_line=content.paper_line(),
            rows=tables.score_rows(content),
            legend=tables.legend(content),
            captions=captions,
            ranking=content.ranking,
            until=content.format(content.times[-1:])[0],
            grid=grid_of(content.panel),
            command=content.command,
        )
