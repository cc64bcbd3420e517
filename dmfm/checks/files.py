"""Checks on whole input files: unreadable, empty, cut off, copied or vanished, and the readers' notes."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from dmfm.checks.finding import Finding
from dmfm.checks.recent import JUMP_FACTOR, LEAST_BASELINE, NEWEST, REMEDY, Recent, has_jumped
from dmfm.errors import counted, some
from dmfm.ingest.assemble.ending import stops_early
from dmfm.ingest.assemble.series import Assembly
from dmfm.ingest.assemble.tallies import CountedTable
from dmfm.ingest.tally import BLANK_PLACE, BLANK_TIME, MALFORMED, OUTSIDE_FILE, UNREADABLE_TIME
from dmfm.time.periods import DAILY

UNDATED = (MALFORMED, BLANK_TIME, UNREADABLE_TIME)
FLAWED = (*UNDATED, BLANK_PLACE, OUTSIDE_FILE)  # the reasons to drop a row that the study did not ask for


def reader_notes(code: str, assembly: Assembly) -> Iterator[Finding]:
    """Pass on the notes with this code that were made while the files were open."""
    return (note for note in assembly.network.tallies.notes if note.code == code)


def unreadable_files(assembly: Assembly) -> Iterator[Finding]:
    for error, days, has_earlier_tally, is_declared in assembly.unreadable_files:
        span = DAILY.labels(days[[0, -1]]) if len(days) else []
        severity = "warn" if is_declared or not span else Recent(assembly).severity(days[-1])
        if has_earlier_tally:
            yield Finding(f"{error}. Its earlier content stands until it is mended", severity, span)
        elif span:
            remedy = f"mend it, or list {' to '.join(dict.fromkeys(span))} under missing in [series]"
            yield Finding(f"{error}. It is left out: {remedy}", severity, span)
        else:  # other files cover the same days, so there are no days to mark as missing
            yield Finding(f"{error}. It is left out until it is mended or removed", "hold")


def empty_files(assembly: Assembly) -> Iterator[Finding]:
    if empty := [table.name for table in assembly.network.tallies if not table.read]:
        yield Finding(f"no rows below the header, so nothing is added: {some(empty)}")
    for table in assembly.network.tallies:
        if 0 < table.read == _dropped(table, FLAWED):
            yield Finding(f"{table.name} adds nothing: {_flaws(table)}")


def undated_rows(assembly: Assembly) -> Iterator[Finding]:
    """Find files with a much larger share of rows without a usable time than the files before them."""
    tallies = assembly.network.tallies
    read, undated = np.array([(table.read, _dropped(table, UNDATED)) for table in tallies]).T
    for index, table in enumerate(tallies):
        if _dropped(table, FLAWED) < table.read and has_jumped(undated, read, index):
            share = undated[index] / table.read
            message = f"{table.name} lost {share:.0%} of its rows: {_flaws(table)}. {REMEDY}"
            rows = table.tally.rows_by_bucket.cumsum()
            if rows.any():
                middle = table.tally.starts[np.searchsorted(rows, rows[-1] / 2)]
                yield from Recent(assembly).fault(message, [middle])
            else:
                yield Finding(message)


def misfiled_rows(assembly: Assembly) -> Iterator[Finding]:
    """Find new files with unusually many rows from outside the month or day that they are named for."""
    outside = [(table.name, _dropped(table, (OUTSIDE_FILE,))) for table in assembly.network.tallies]
    for index in range(max(len(outside) - NEWEST, LEAST_BASELINE), len(outside)):
        name, rows = outside[index]
        if rows > JUMP_FACTOR * max(earlier for _, earlier in outside[:index]):
            yield Finding(f"{name} has {counted(rows, 'row')} from outside its own period, now dropped")


def cut_off_files(assembly: Assembly) -> Iterator[Finding]:
    """Find recent files whose rows stop early in a day, although later files go on."""
    buckets, recent = assembly.network.timeline.kept_buckets, Recent(assembly)
    for _, name, _, tally in assembly.network.tallies:
        if tally.lasts is None or not (tally.lasts >= recent.since).any():
            continue
        last = tally.lasts[tally.lasts >= recent.since][-1]
        for index in np.flatnonzero(buckets.lasts[:-1] == last):
            if stops_early(buckets.where(slice(index + 1)), assembly.panel.calendar.period):
                stop = str(last).replace("T", " ")
                yield from recent.fault(f"{name} is cut off: its rows stop at {stop}. {REMEDY}", [last])


def identical_files(assembly: Assembly) -> Iterator[Finding]:
    names = defaultdict(list)
    for receipt in assembly.inputs.receipts:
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
