"""Tables with no header, JSON, folders, and matrices."""

import gzip
import json
import pickle
from datetime import datetime
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from helpers import trips, write
from scipy.io import savemat

from dmfm.ingest.formats.context import path_columns

TABLE = trips(size=50, days=3).sort_values("when")
CELLS = TABLE.groupby([TABLE["when"].dt.strftime("%F"), "from", "to"]).size().to_dict()
ENDS = 'origin = "from"\ndestination = "to"'


@pytest.mark.parametrize("name", ["t.csv", "t.xlsx"])
def test_no_header(ingest, name):
    (TABLE.to_csv if name == "t.csv" else TABLE.to_excel)(name, header=False, index=False)
    assert (
        ingest(name, "header = false", columns='time = "1"\norigin = "2"\ndestination = "3"').cells == CELLS
    )


@pytest.mark.parametrize("form", ["array", "lines", "gzip", "wrapped"])
def test_json(ingest, form):
    text = TABLE.to_json(orient="records", date_format="iso", lines=form in ("lines", "gzip"))
    if form == "wrapped":
        text = json.dumps({"links": [{"rel": "next"}], "data": {"trips": json.loads(text)}}, indent=1)
    Path("t.json").write_bytes(gzip.compress(text.encode()) if form == "gzip" else text.encode())
    assert ingest("t.json").cells == CELLS
    Path("t.json").write_text(text[:-30])
    assert "cut short" in ingest("t.json", status=2).err


@pytest.mark.parametrize("orient", ["columns", "index", "split", "table"])
def test_json_as_pandas_writes_it(ingest, orient):
    TABLE.to_json("t.json", orient=orient, date_format="iso")
    assert ingest("t.json").cells == CELLS


def test_json_with_two_lists_or_none(ingest):
    records = json.loads(TABLE.to_json(orient="records", date_format="iso"))
    Path("1.json").write_text(json.dumps({"north": records[:20], "south": records[20:]}))
    Path("2.json").write_text(json.dumps({"result": {"fields": [{"id": "when"}], "records": [], "total": 0}}))
    result = ingest("*.json")
    assert result.cells == CELLS and "lists north, south; all are counted" in result.err
    assert "nothing is added: 2.json" in result.err


@pytest.mark.parametrize("sign", [{"exceededTransferLimit": True}, {"total": 51}, {"total": 50}])
def test_json_that_is_one_page_of_several(ingest, sign):
    records = json.loads(TABLE.to_json(orient="records", date_format="iso"))
    Path("t.json").write_text(json.dumps({"result": {"records": records, **sign}}))
    assert ("only the first page" in ingest("t.json").err) == (sign != {"total": 50})


def test_nested_keys_and_numbers_as_written(ingest):
    Path("t.json").write_text('[{"when": "2024-01-01", "from": {"id": 1000.10}, "to": {"id": 7}}]')
    columns = 'time = "when"\norigin = "from.id"\ndestination = "to.id"'
    assert ingest("t.json", columns=columns).cells == {("2024-01-01", "1000.10", "7"): 1}


@pytest.mark.parametrize("keys", [["date"], ["year", "month", "day"], ["date", "from"]])
def test_a_hive_folder(ingest, keys):
    when = TABLE["when"].dt
    table = TABLE.assign(date=when.strftime("%F"), year=when.year, month=when.month, day=when.day)
    table[list(dict.fromkeys([*keys, "from", "to"]))].to_parquet("trips", partition_cols=keys)
    for clutter in ("_SUCCESS", ".part-0.crc"):
        Path("trips", clutter).touch()
    assert ingest("trips", columns=f"time = {[key for key in keys if key != 'from']}\n{ENDS}").cells == CELLS


@pytest.mark.parametrize(
    ("name", "date"),
    [
        ("od_2024-03-05.csv", "2024-03-05"),
        ("v2/20240305_od.csv.gz", "2024-03-05"),
        ("2024/03/05/part-00000.csv", "2024-03-05"),
        ("2023/Ridership_202403.xlsx", "2024-03"),
        ("Ridership_December2017.xlsx", "december-2017"),
        ("trips 2015 Q1.csv", "2015-q1"),
        ("flows_2019.csv", "2019"),
        ("part-00017.csv", None),
    ],
)
def test_the_date_in_a_path(name, date):
    assert path_columns(name).get("{file}") == date


@pytest.mark.parametrize(
    ("written", "day"),
    [("Jan-84", "1984-01-01"), ("01/07/19 - 01/13/19", "2019-01-07"), ("3 févr. 2021", "2021-02-03")],
)
def test_months_and_ranges(ingest, written, day):
    write(f"{written},a,b")
    assert list(ingest().cells) == [(day, "a", "b")]


def matrix(month, corner=""):
    values = np.arange(1, 10).reshape(3, 3) * month
    rows = [[label, *row, sum(row)] for label, row in zip(["A", "B", 19], values.tolist())]
    return [
        [corner, "A", "B", 19, "Exits"],
        *rows,
        ["Entries", *values.sum(axis=0).tolist(), int(values.sum())],
    ]


@pytest.mark.parametrize("time", ["{cell}", "{sheet}", "{file}"])
def test_a_matrix_for_each_sheet_or_file(ingest, time):
    for month in (1, 2):
        book = openpyxl.Workbook()
        book.active.title = f"2024-0{month}"
        for row in [["Riders", None, datetime(2024, month, 1)], [], *matrix(month), [], ["Source: us"]]:
            book.active.append(row)
        book.create_sheet("Notes").append(["Nothing to see"])
        book.save(f"od_20240{month}.xlsx")
    result = ingest("*.xlsx", 'matrix.rows = "destination"', 'every = "month"', f'time = "{time}"')
    assert result.cells["2024-02", "B", "A"] == 4 and result.series.values.sum() == 45 * 3
    assert result.rows["dropped"] == {"a total at the matrix's edge": 14}


def test_a_matrix_in_a_text_file(ingest):
    pd.DataFrame(matrix(1, "from/to")).to_csv("2024-01.csv", sep=";", header=False, index=False)
    assert ingest("*.csv", "matrix = {}", columns='time = "{file}"').cells["2024-01-01", "A", "B"] == 2


@pytest.mark.parametrize(
    ("save", "what"),
    [
        (lambda file: np.save(file, np.ones((2, 2, 2))), ".npy"),
        (lambda file: savemat(file, {"od": np.ones((2, 2, 2))}), "MATLAB"),
        (lambda file: file.write(b"\x89HDF\r\n\x1a\n" + bytes(500)), "HDF5"),
        (lambda file: pickle.dump([1], file), "pickle"),
    ],
)
def test_what_is_not_read_is_named(cli, ingest, save, what):
    with Path("t.bin").open("wb") as file:
        save(file)
    for error in (ingest("t.bin", status=2).err, cli("init", "t.bin", status=2).err):
        assert what in error and "od.npz" in error


@pytest.mark.parametrize(
    ("kind", "log"), [("Delta", "_delta_log/00.json"), ("Iceberg", "metadata/v1.metadata.json")]
)
def test_a_table_with_a_log_is_refused_by_name(cli, ingest, kind, log):
    for path in (Path("lake", log), Path("lake/data/day=1/part.parquet")):
        path.parent.mkdir(parents=True)
        path.write_bytes(TABLE.to_parquet())
    errors = [ingest(files, status=2).err for files in ("lake", "lake/data/*/*.parquet")]
    assert all(f" {kind} table" in error for error in [*errors, cli("init", "lake", status=2).err])


@pytest.mark.parametrize("name", ["t.csv", "t.xlsx", "t.parquet"])
@pytest.mark.parametrize("title", ["{}", "trips_{}"])
def test_a_column_for_each_period(ingest, name, title):
    counts = {title.format(2021): ["5", ":"], title.format(2022): ["", "7"], "Total": ["5", "7"]}
    table = pd.DataFrame({"from": ["a", "b"], "to": "c", **counts})
    {"t.csv": table.to_csv, "t.xlsx": table.to_excel, "t.parquet": table.to_parquet}[name](name, index=False)
    result = ingest(name, 'suppressed = ":"', 'every = "year"', f'time = "{{column}}"\n{ENDS}')
    np.testing.assert_array_equal(result.series.values[:, :, 0], [[5, np.nan], [0, 7]])
    assert result.rows["read"] == 3


def test_a_name_without_a_date(ingest):
    write("a,b", header="from,to", name="outflow1314.csv")
    error = ingest("out*.csv", columns=f'time = "{{file}}"\n{ENDS}', status=2).err
    assert "outflow1314.csv has no date in its name" in error


@pytest.mark.parametrize("series", ["", "sparse = true"])
@pytest.mark.parametrize(("name", "mark"), [("t.csv", "<5"), ("t.csv", "-"), ("t.parquet", -1)])
def test_a_suppressed_count_is_a_gap(cli, name, mark, series):
    table = pd.DataFrame({"when": "2024-01-01", "from": "a", "to": list("bbcd"), "n": [4, mark, 6, mark]})
    (table.to_csv if name == "t.csv" else table.to_parquet)(name)
    source = f'files = "{name}"\ntime = "when"\n{ENDS}\ncount = "n"\nsuppressed = [{mark!r}]'
    Path("s.toml").write_text(f"[source]\n{source}\n[series]\n{series}")
    assert "4 kept" in cli("ingest", "s.toml").out
    counts = pd.read_parquet("data/s/counts.parquet").astype({"destination": str}).sort_values("destination")
    np.testing.assert_array_equal(counts["count"], [np.nan, 6, np.nan])
