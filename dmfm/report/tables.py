"""The table of scores: for the terminal, as Markdown, as CSV, and as rows for the page."""

import re
from itertools import groupby, zip_longest
from string import Template
from typing import NamedTuple

import numpy as np

from dmfm.models.registry import BENCHMARK, BEYOND, DIRECT, MATRIX, METHODS, VECTOR
from dmfm.models.selection import NEEDS_DENSE
from dmfm.report.content import ReportContent, number

# The paper's Table 1: a row for each dynamics, a column for each reduction.
PAPER_LAYOUT = {
    MATRIX: ["MFMLSE", "MFML2E", "", "MFV", "MFi", "MFrw", "MFmean"],
    VECTOR: ["", "", "", "VFV", "VFi", "VFrw", "VFmean"],
    DIRECT: ["MAR", "", "MARR", "VAR", "iAR", "Xrw", "Xmean"],
}

KEY = "The star marks the lowest error. rmse.md explains the columns."
NETWORK_KEY = (
    "Deviance is the Poisson deviance a trip, over all routes. The places' RMSE is of their departures. "
    "The other errors are of the rows of the route files."
)

LATEX_SIGNS = {
    sign: f"\\text{name}{{}}"
    for sign, name in zip("\\~^<>|", ("backslash", "asciitilde", "asciicircum", "less", "greater", "bar"))
}
LATEX = Template(r"""% Use it with \input{rmse}.
% The first two lines and the last make it a document when it is compiled alone.
\expandafter\ifx\csname @nodocument\endcsname\relax\def\dmfmend{}\else
\documentclass{article}\oddsidemargin 0pt\textwidth 16cm\begin{document}\def\dmfmend{\end{document}}\fi
\begin{table}[htbp]
\centering\footnotesize\setlength{\tabcolsep}{3pt}
\caption{$caption}
\medskip
\begin{tabular}{l$alignment}
\hline
$header \\
\hline
$body
\end{tabular}
\end{table}
\dmfmend
""")


class Row(NamedTuple):
    method: str
    family: str
    description: str
    cells: dict[str, str]
    best: bool
    note: str


def score_rows(content: ReportContent) -> list[Row]:
    """Return the score table, as a row of formatted cells for each method, without any empty column."""
    rows, unit, horizon = [], content.study.report.unit, content.result.horizon
    for name in dict.fromkeys([*METHODS, *content.result.methods]):
        if name not in content.result.methods or name in _skipped(content):
            continue
        family, description = METHODS[name][:2] if name in METHODS else (BEYOND, "the study's own model")
        score = content.result.scores.loc[name]
        cells = {
            "Ranks": score["ranks"],
            "RMSE": number(score.rmse) if content.result.alpha and content.has_papers_methods else "",
            "Paper": number(content.published.get(name, np.nan)),
            f"RMSE, {unit}": number(score.rmse_counts),
            f"MAE, {unit}": number(score.mae),
            f"RMSE, step {horizon}": number(score.get(f"rmse_counts_h{horizon}", np.nan)),
            "Deviance": number(score.get("deviance", np.nan)),
            "RMSE, places": number(score.get("rmse_places", np.nan)),
            "DM p": _p_value(score.dm_pvalue),
            "MCS p": _p_value(score.mcs_pvalue),
            "80% cover": _share(score.coverage_80),
            "95% cover": _share(score.coverage_95),
        }
        is_best = name == content.ranking[0]
        rows.append(
            Row(name, family if content.has_papers_methods else "", description, cells, is_best, score.note)
        )
    used = [column for column in rows[0].cells if any(row.cells[column] for row in rows)]
    return [row._replace(cells={column: row.cells[column] for column in used}) for row in rows]


def _skipped(content: ReportContent) -> list[str]:
    return [name for name, note in content.result.notes.items() if note == NEEDS_DENSE]


def _why_skipped(content: ReportContent) -> str:
    skipped = _skipped(content)
    return f"Skipped: {', '.join(skipped)}. For each, {NEEDS_DENSE}." if skipped else ""


def legend(content: ReportContent) -> str:
    """Return the text that explains the score table's test span and columns."""
    result, unit, columns = content.result, content.study.report.unit, score_rows(content)[0].cells
    by_column = {
        "RMSE": "RMSE is on the paper's detrended scale, which is "
        f"{1 - (result.alpha or 0):g} times the RMSE in {unit}.",
        "DM p": f"DM p is the Diebold-Mariano p-value against {BENCHMARK}.",
        "MCS p": "A method with an MCS p of 0.1 or more is in the 90% model confidence set: "
        "it may be the best.",
        "80% cover": "Cover is the share of outcomes inside the intervals, on the routes in use.",
        f"RMSE, step {result.horizon}": f"The RMSE at step {result.horizon} is in {unit}.",
        "Deviance": NETWORK_KEY,
    }
    span = f"One-step forecasts of the last {len(result.actual):,} {content.period}s."
    explained = (text for column, text in by_column.items() if column in columns)
    return " ".join([span, *explained, _why_skipped(content)]).strip()


def as_text(content: ReportContent) -> str:
    rows = score_rows(content)
    table = [["method", *rows[0].cells]]
    table += [[f"{row.method} *" if row.best else row.method, *row.cells.values()] for row in rows]
    widths = [max(map(len, column)) for column in zip(*table)]
    padded = ([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])] for line in table)
    lines = ["  ".join(cells).rstrip() for cells in padded]
    notes = [f"{row.method}: {row.note}" for row in rows if row.note]
    heading = f"{content.study.name}: {content.statement()} {content.coverage()}"
    parts = [heading, "\n".join([*lines, KEY]), "\n".join(notes), _why_skipped(content)]
    return "\n\n".join(filter(None, [*parts, f"{content.headline()}\n{content.paper_line()}".strip()]))


def as_markdown(content: ReportContent) -> str:
    rows = {row.method: row for row in score_rows(content)}
    columns = ["RMSE", "Paper"] if content.published else ["RMSE"]

    def line(row: Row | None, shown: list[str]) -> list[str]:
        if not row:
            return [""] * (1 + len(shown))
        cells = [row.method, *(row.cells.get(column, "") for column in shown)]
        return [f"**{cell}**" if row.best and cell else cell for cell in cells]

    grid = [
        [cell for name in names for cell in line(rows.get(name), columns)]
        for names in zip_longest(*PAPER_LAYOUT.values())
        if any(name in rows for name in names)
    ]
    beyond = [line(row, ["RMSE"]) for row in rows.values() if row.family == BEYOND and "RMSE" in row.cells]
    every = list(next(iter(rows.values())).cells)
    parts = [
        f"# {escape_markdown(content.study.name)}",
        escape_markdown(f"{content.statement()} {content.coverage()}"),
        escape_markdown(f"{content.headline()} {content.paper_line()}".strip()),
        _markdown_table([cell for family in PAPER_LAYOUT for cell in (family, *columns)], grid),
        _markdown_table([BEYOND, "RMSE"], beyond),
        "## All scores",
        _markdown_table(["Method", *every], [line(row, every) for row in rows.values()]),
        escape_markdown(legend(content)),
        "\n".join(f"- {row.method}: {escape_markdown(row.note)}" for row in rows.values() if row.note),
    ]
    return "\n\n".join(filter(None, parts)) + "\n"


def as_csv(content: ReportContent) -> str:
    scores = content.result.scores.assign(data="simulated") if content.simulated else content.result.scores
    return scores.to_csv(float_format="%.10g", lineterminator="\n")


def as_latex(content: ReportContent) -> str:
    """Return the score table as a float that needs no package. It also compiles on its own."""
    rows = score_rows(content)
    shown = list(rows[0].cells)
    lines = []
    for _, family in groupby(rows, key=lambda row: row.family):
        for row in family:
            cells = map(_escape_latex, [row.method, *(row.cells[column] for column in shown)])
            lines.append(" & ".join(rf"\textbf{{{cell}}}" if row.best else cell for cell in cells) + r" \\")
        lines.append(r"\hline")
    return LATEX.substitute(
        caption=_escape_latex(f"{content.statement()} {legend(content)}"),
        alignment="r" * len(shown),
        header=" & ".join(map(_escape_latex, ["Method", *shown])),
        body="\n".join(lines),
    )


def _escape_latex(text: str) -> str:
    text = re.sub(
        r"[&%$#_{}\\~^<>|]", lambda match: LATEX_SIGNS.get(match[0], f"\\{match[0]}"), " ".join(text.split())
    )
    return re.sub(r"(?<=\d) x (?=\d)", r"$\\times$", text)


def _markdown_table(header: list[str], body: list[list[str]]) -> str:
    rule = [":--" if name in (*PAPER_LAYOUT, BEYOND, "Method") else "--:" for name in header]
    lines = [list(map(escape_markdown, header)), rule, *body]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines) if body else ""


def escape_markdown(text: str) -> str:
    """Escape a label so that Markdown shows it as it is."""
    text = re.sub(r"([\\`*_\[\]|$#~])", r"\\\1", " ".join(text.split()))
    return text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")


def _p_value(value: float) -> str:
    return "" if np.isnan(value) else f"{value:.3f}"


def _share(value: float) -> str:
    return "" if np.isnan(value) else f"{value:.1%}"
