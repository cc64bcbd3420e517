"""Checks on whole input files: unreadable, empty, cut off, copied or vanished, and the readers' notes."""

import re
from collections import defaultdict
from collections.abc import Iterator
from urllib.parse import unquote

import numpy as np

from dmfm.checks.finding import Finding, fault
from dmfm.checks.judged import BASELINE, JUMP_FACTOR, LEAST_BASELINE, has_jumped
from dmfm.errors import counted, some
from dmfm.ingest.assemble.series import Assembly
from dmfm.ingest.assemble.tallies import CountedTable
from dmfm.ingest.tally import BLANK_PLACE, BLANK_TIME, MALFORMED, OUTSIDE_FILE, UNREADABLE_TIME
from dmfm.time.periods import DAILY

NEWEST = 3  # files
PAGE_SIZE = r"[?&]\$?(?:limit|top|rows|resultRecordCount|page_?size|per_page)=(\d+)"
DEFAULT_PAGE_SIZES = (1000, 2000)  # Socrata's and ArcGIS's
UNDATED = (MALFORMED, BLANK_TIME, UNREADABLE_TIME)
FLAWED = (*UNDATED, BLANK_PLACE, OUTSIDE_FILE)  # the reasons to drop a row that the study did not ask for


def reader_notes(code: str, assembly: Assembly) -> Iterator[Finding]:
    """Yield the findings with this `code` that the file readers recorded, such as a skipped sheet."""
    return (note for note in assembly.network.tallies.notes if note.code == code)


def first_pages(assembly: Assembly) -> Iterator[Finding]:
    """Find downloads that say they have more pages, or that have exactly as many rows as a page holds."""
    yield from reader_notes("first_page", assembly)
    for table in assembly.network.tallies if assembly.inputs.files else ():
        file = assembly.inputs.files[table.file]
        stated = [int(size) for size in re.findall(PAGE_SIZE, unquote(file.location), re.IGNORECASE)]
        if file.location.startswith("http") and table.read in (stated or DEFAULT_PAGE_SIZES):
            yield Finding(
                f"{table.name} has exactly {table.read:,} rows, so it may be only the first page; "
                "raise the limit in the url, such as Socrata's $limit, or use the portal's export"
            )


def unreadable_files(assembly: Assembly) -> Iterator[Finding]:
    for error, days, has_earlier_tally, is_declared in assembly.unreadable_files:
        span = DAILY.labels(days[[0, -1]]) if len(days) else []
        if has_earlier_tally:
            is_newest = not is_declared and span and days[-1] >= DAILY.floor(assembly.panel.stamps[-1:])[0]
            message = f"{error}. Its earlier content stands until it is mended"
            yield Finding(message, "hold" if is_newest else "warn", span)
        elif span:
            message = f"{error}. It is left out, with the rows of {' to '.join(dict.fromkeys(span))}"
            yield Finding(message, periods=span) if is_declared else fault(message, periods=span)
        else:  # other files cover the same days, so there are no days to mark as missing
            yield Finding(f"{error}. It is left out until it is mended or removed", "hold")


def empty_files(assembly: Assembly) -> Iterator[Finding]:
    if empty := [table.name for table in assembly.network.tallies if not table.read]:
        yield Finding(f"no rows below the header, so nothing is added: {some(empty)}", kind="history")
    for table in assembly.network.tallies:
        if 0 < table.read == _dropped(table, FLAWED):
            yield Finding(f"{table.name} adds nothing: {_flaws(table)}", kind="history")


def undated_rows(assembly: Assembly) -> Iterator[Finding]:
    """Find files with a much larger share of rows without a usable time than the files before them."""
    earlier: list[tuple[int, int]] = []
    for table in assembly.network.tallies:
        undated, days = _dropped(table, UNDATED), table.tally.starts[table.tally.rows_by_bucket > 0]
        is_accepted = len(days) and any(
            span.covers(days[-1], days[-1]) for span in assembly.study.checks.accept
        )
        if is_accepted:
            earlier = [(undated, table.read)] * BASELINE
        elif not len(days) or not has_jumped(
            undated, table.read, *np.reshape(earlier[-BASELINE:], (-1, 2)).T
        ):
            earlier += [(undated, table.read)] if len(days) else []
        elif not assembly.is_excused(days[-1]):
            message = f"{table.name} lost {undated / table.read:.0%} of its rows: {_flaws(table)}"
            yield fault(message, periods=DAILY.labels(days[[0, -1]]))


def misfiled_rows(assembly: Assembly) -> Iterator[Finding]:
    """Find new files with unusually many rows from outside the month or day that they are named for."""
    outside = [(table.name, _dropped(table, (OUTSIDE_FILE,))) for table in assembly.network.tallies]
    for index in range(max(len(outside) - NEWEST, LEAST_BASELINE), len(outside)):
        name, rows = outside[index]
        if rows > JUMP_FACTOR * max(earlier for _, earlier in outside[:index]):
            yield Finding(f"{name} has {counted(rows, 'row')} from outside its own period, now dropped")


def identical_files(assembly: Assembly) -> Iterator[Finding]:
    names = defaultdict(list)
    for receipt in () if assembly.study.source.id else assembly.inputs.receipts:  # with ids, rows count once
        names[receipt.checksum].append(receipt.name)
    for same in (same for same in names.values() if len(same) > 1):
        yield Finding(f"{' and '.join(same[:5])} have the same content, and each is counted")


def vanished_files(assembly: Assembly) -> Iterator[Finding]:
    if names := list(assembly.inputs.vanished):
        yield Finding(f"the series no longer has the rows of {some(names)}, which vanished")


def _dropped(table: CountedTable, reasons: tuple[str, ...]) -> int:
    return sum(table.tally.dropped.get(reason, 0) for reason in reasons)


def _flaws(table: CountedTable) -> str:
    return ", ".join(f"{rows:,} {reason}" for reason in FLAWED if (rows := table.tally.dropped.get(reason)))
