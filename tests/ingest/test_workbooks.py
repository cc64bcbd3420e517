import struct
import zipfile
from datetime import datetime

import openpyxl
import pandas as pd
import pytest
import xlwt
from helpers import trips

COUNT = 'count = "n"'
DAILY = trips().assign(when=lambda rows: rows["when"].dt.floor("D")).groupby(["when", "from", "to"]).sum()


def test_merged_cells_stand_for_each_of_their_rows(ingest):
    DAILY.to_excel("t.xlsx")
    assert openpyxl.load_workbook("t.xlsx").active.merged_cells
    result = ingest("t.xlsx", COUNT)
    assert result.cells == {(f"{day:%F}", *route): n for (day, *route), n in DAILY["n"].items()}


def test_a_merged_count_is_refused(ingest):
    with pd.ExcelWriter("t.xlsx", engine="openpyxl") as book:
        DAILY.to_excel(book)
        book.book.active.merge_cells("D2:D3")
    assert "merged cells in 'n'" in ingest("t.xlsx", COUNT, status=2).err


def test_a_hidden_sheet_is_named_and_not_counted(ingest):
    with pd.ExcelWriter("t.xlsx", engine="openpyxl") as book:
        DAILY.to_excel(book, sheet_name="Old")
        DAILY.to_excel(book, sheet_name="New")
        book.book.active, book.book["Old"].sheet_state = 1, "hidden"
    result = ingest("t.xlsx", COUNT)
    assert result.series.values.sum() == DAILY["n"].sum() and "[Old] is a hidden sheet" in result.err


@pytest.mark.parametrize("name", ["t.xls", "t.ods"])
def test_other_kinds_of_workbook(ingest, name):
    rows = [
        ["when", "from", "to", "n"],
        [datetime(2024, 1, 2), 7, "b", 3],
        [datetime(2024, 1, 3), 7, "c", 0.5],
    ]
    if name == "t.ods":
        pd.DataFrame(rows[1:], columns=rows[0]).to_excel(name, index=False)
    else:
        sheet = (book := xlwt.Workbook()).add_sheet("Trips")
        for i, row in enumerate(rows):
            for j, cell in enumerate(row):
                sheet.write(i, j, cell, xlwt.easyxf(num_format_str="General" if j else "yyyy-mm-dd"))
        book.save(name)
    assert ingest(name, COUNT).cells == {("2024-01-02", "7", "b"): 3, ("2024-01-03", "7", "c"): 0.5}


def test_an_id_keeps_the_zeros_that_its_format_shows(ingest):
    sheet = (book := openpyxl.Workbook()).create_sheet()
    sheet.append({"B": "when", "C": "from", "AB": "to"})
    sheet.append({"B": datetime(2024, 1, 2), "C": 7, "AB": 7})
    sheet["AB2"].number_format = sheet["AC9"].number_format = "000"
    book.save("t.xlsx")
    assert ingest("t.xlsx").cells == {("2024-01-02", "7", "007"): 1}


@pytest.mark.parametrize(("formulas", "is_named"), [(2, False), (10, True)])
def test_a_steady_share_of_formulas_without_values_is_named(ingest, formulas, is_named):
    table = DAILY.reset_index().astype({"n": object})
    table.loc[table.index % 100 < formulas, "n"] = "=1+1"
    table.to_excel("t.xlsx", engine="openpyxl")
    assert ("[dropped_rows] 11% of the rows" in ingest("t.xlsx", COUNT).err) == is_named


def biff(*records):
    """Return the records of an .xlsb part, each given as its type and its fields: numbers and texts."""
    content = b""
    for kind, *fields in records:
        body = b"".join(
            struct.pack("<I", each if isinstance(each, int) else len(each))
            + (b"" if isinstance(each, int) else each.encode("utf-16-le"))
            for each in fields
        )
        content += (
            bytes([kind] if kind < 128 else [kind % 128 + 128, kind // 128]) + bytes([len(body)]) + body
        )
    return content


def test_a_chart_sheet_of_a_binary_workbook_is_passed_over(ingest):
    begin_book, sheet, end_sheets, end_book = 131, 156, 144, 132
    begin_sheet, size, begin_cells, row, text, end_cells = 129, 148, 145, 0, 6, 146
    cells = []
    for number, values in enumerate([["when", "from", "to"], ["2024-01-02", "a", "b"]]):
        cells += [(row, number), *((text, column, 0, value) for column, value in enumerate(values))]
    links = (
        '<Relationship Id="c" Target="chartsheets/s.bin"/><Relationship Id="w" Target="worksheets/s.bin"/>'
    )
    listed = (sheet, 0, 1, "c", "Chart"), (sheet, 0, 2, "w", "Trips")
    with zipfile.ZipFile("t.xlsb", "w") as book:
        book.writestr("xl/workbook.bin", biff((begin_book,), *listed, (end_sheets,), (end_book,)))
        book.writestr("xl/_rels/workbook.bin.rels", f"<Relationships>{links}</Relationships>")
        book.writestr("xl/chartsheets/s.bin", biff((begin_sheet,)))
        parts = (begin_sheet,), (size, 0, 1, 0, 2), (begin_cells,), *cells, (end_cells,)
        book.writestr("xl/worksheets/s.bin", biff(*parts))
    assert ingest("t.xlsb").cells == {("2024-01-02", "a", "b"): 1}
