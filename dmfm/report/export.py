"""Writing a forecast of sums for other programs: as a long table, a workbook of matrices, or OMX."""

import re
from collections.abc import Callable, Iterator, Sequence
from importlib import import_module
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow.parquet as pq

from dmfm.arrays import Array
from dmfm.errors import InputError, dimensions, require_choice
from dmfm.forecast.sums import Sums
from dmfm.report.content import LabelledPanel, part_of_day
from dmfm.report.forecasts import SumTable, write_csv

Writer = Callable[[LabelledPanel, Sums, Path], None]
SHEET_COLUMNS, SHEET_ROWS = 16_384, 1_048_576  # Excel's limits
MOST_SHEETS, MOST_WORKBOOK_CELLS = 1000, 5_000_000  # beyond which a workbook is of no use to people
OMX_VERSION = b"0.2"
ZONE_NUMBER = re.compile(
    r"0|[1-9]\d{0,8}", re.ASCII
)  # which fits in 32 bits, and reads back as it is written


def writer_for(path: Path) -> Writer:
    """Return the writer of the format that the file's suffix names."""
    writers = {".csv": _write_csv, ".parquet": _write_parquet, ".xlsx": _write_workbook, ".omx": _write_omx}
    require_choice("kind of file", path.suffix.lower(), writers)
    return writers[path.suffix.lower()]


def _write_csv(labelled: LabelledPanel, sums: Sums, path: Path) -> None:
    write_csv(*SumTable.of(labelled, sums), path)


def _write_parquet(labelled: LabelledPanel, sums: Sums, path: Path) -> None:
    pq.write_table(SumTable.of(labelled, sums).rows, path)


def _write_workbook(labelled: LabelledPanel, sums: Sums, path: Path) -> None:
    """Write a sheet for each period, with a row for each origin and a column for each destination."""
    origins, destinations = sums.labels
    shape = len(sums.periods.times), len(origins), len(destinations)
    if (
        prod(shape) > MOST_WORKBOOK_CELLS
        or (np.array(shape) >= (MOST_SHEETS, SHEET_ROWS, SHEET_COLUMNS)).any()
    ):
        raise InputError(
            f"{dimensions(shape)} periods, origins and destinations are too large for a workbook; "
            "sum the places or the periods, or write .omx or .parquet"
        )
    is_intraday = sums.periods.calendar.period.is_intraday
    hours = "" if is_intraday else part_of_day(sums.asked.hours or labelled.panel.calendar.hours)
    corner = "origin" + (f" ({hours})" if hours else "") + " (simulated)" * labelled.simulated
    with path.open("wb") as file, _writing_library("xlsxwriter").Workbook(file) as book:
        book.set_properties(
            {"title": f"{labelled.study.name}: {sums.output.method}", "comments": labelled.statement()}
        )
        heading, number = (
            book.add_format({"bold": True, "num_format": "@"}),
            book.add_format({"num_format": "#,##0.0"}),
        )
        for name, matrix in _matrices(sums):
            sheet = book.add_worksheet(name)
            for column, label in enumerate([corner, *destinations]):
                sheet.write_string(0, column, label, heading)
            for row, (label, values) in enumerate(zip(origins, matrix), start=1):
                sheet.write_string(row, 0, label, heading)
                sheet.write_row(row, 1, values.tolist(), number)
            sheet.freeze_panes(1, 1)
            sheet.autofit()


def _write_omx(labelled: LabelledPanel, sums: Sums, path: Path) -> None:
    """Write HDF5 as the Open Matrix specification has it, with a matrix for each period."""
    origins, destinations = sums.labels
    with _writing_library("h5py").File(path, "w") as file:
        file.attrs["OMX_VERSION"] = np.bytes_(OMX_VERSION)
        file.attrs["SHAPE"] = np.array([len(origins), len(destinations)], np.int32)
        file.attrs["DESCRIPTION"] = np.bytes_(f"{sums.output.method}. {labelled.statement()}".encode())
        matrices, lookups = file.create_group("data"), file.create_group("lookup")
        for name, matrix in _matrices(sums):
            matrices.create_dataset(
                name, data=matrix, chunks=True, compression="gzip", compression_opts=1, shuffle=True
            )
        if origins == destinations:
            lookups.update(_lookups("zones", "ids", origins))
        for axis, end in enumerate(("origin", "destination") if origins != destinations else ()):
            for name, entries in _lookups(f"{end}s", f"{end}_ids", sums.labels[axis]).items():
                lookups.create_dataset(name, data=entries).attrs["DIM"] = np.int32(axis)


def _lookups(numbers: str, texts: str, labels: Sequence[str]) -> dict[str, np.ndarray]:
    """Return the zones' numbers under one name and, unless those are their ids, the ids under the other."""
    if all(map(ZONE_NUMBER.fullmatch, labels)):
        return {numbers: np.array(list(map(int, labels)), np.int32)}
    return {
        numbers: np.arange(1, len(labels) + 1, dtype=np.int32),
        texts: np.array([label.encode() for label in labels]),
    }


def _matrices(sums: Sums) -> Iterator[tuple[str, Array]]:
    """Yield each period's name, without the colon that a sheet's cannot have, and its forecast."""
    names = (label.replace(":", "") for label in sums.periods.calendar.period.labels(sums.periods.times))
    return zip(names, sums.matrices())


def _writing_library(name: str) -> Any:
    try:
        return import_module(name)
    except ImportError:
        raise InputError(
            'this kind of file needs the export extra; in dmfm\'s folder: pip install ".[export]"'
        ) from None
