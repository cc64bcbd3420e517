"""Files as people save them give the same series as a clean one, or a clear refusal."""

import gzip
import zipfile
from datetime import datetime
from pathlib import Path

import openpyxl
import pandas as pd
import pytest
from helpers import trips

ROWS = [
    (datetime(2024, 1, 2, 0, 5), "01", "JC105", 1234.5),
    (datetime(2024, 1, 2, 12, 30), "4953.04", "Café", 2),
    (datetime(2024, 1, 13, 17, 45), "01", "01", 30),
]
EXPECTED = {(f"{time:%Y-%m-%d %H}:00", origin, destination): n for time, origin, destination, n in ROWS}
HOURLY = {"source": 'count = "n"', "series": 'every = "hour"'}


def text(time="%Y-%m-%d %H:%M:%S", sep=",", number=str, header="when,from,to,n", end="\n", tail=""):
    lines = [sep.join([t.strftime(time), a, b, number(n)]) + tail for t, a, b, n in ROWS]
    return end.join([header.replace(",", sep), *lines, ""])


def european(n):
    return f"{n:,}".translate(str.maketrans(",.", ".,"))


FORMS = {
    "clean": text(),
    **{
        codec: text().encode(codec)
        for codec in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    "decomposed accent": text().replace("é", "e\u0301"),
    "semicolons": text(sep=";"),
    "tabs": text(sep="\t"),
    "pipes": text(sep="|"),
    "decimal comma": text(sep=";", number=european),
    "quoted decimal comma": text(number=lambda n: f'"{european(n)}"'),
    "thousands": text(number=lambda n: f'"{n:,}"'),
    "spaced thousands": text(sep=";", number=lambda n: european(n).replace(".", "\u202f")),
    "header case and padding": text(header=" WHEN , From,to  ,N"),
    "padded values": text(sep=" , "),
    "title": 'Trips, "all" of them\nExported 2024-02-01,,,\n\n' + text(),
    "sep line": "sep=;\n" + text(sep=";"),
    "blank rows": text(end="\n\n,,,\n  \n"),
    "CRLF": text(end="\r\n"),
    "CR": text(end="\r"),
    "mixed line ends": text().replace("\n", "\r\n", 2),
    "no last line end": text().rstrip(),
    "line break in quotes": text(header='when,from,to,n,"a\nnote"', tail=',"one\n""two"", three"'),
    "extra empty fields": text(tail=",,"),
    "missing last fields": text(header="when,from,to,n,note"),
    "total row": text() + "Total,,,1266.5\n",
    "US dates": text("%m/%d/%Y %H:%M"),
    "day-first dates": text("%d/%m/%Y %H:%M"),
    "dotted dates": text("%d.%m.%Y %H.%M"),
    "short US dates": text("%m/%d/%y %H:%M"),
    "12-hour": text("%m/%d/%Y %I:%M:%S %p"),
    "month names": text('"%a, %d %b %Y %H:%M"'),
    "long US dates": text('"%B %d, %Y %I:%M%p"'),
    "ISO with Z": text("%Y-%m-%dT%H:%M:%S.%fZ"),
    "offset, as written": text("%Y-%m-%d %H:%M:%S-05:00"),
    "gzip": gzip.compress(text().encode("utf-16")),
}


def write(content, name="t.csv"):
    Path(name).write_bytes(content.encode() if isinstance(content, str) else content)


@pytest.mark.parametrize("form", FORMS)
def test_text_forms(ingest, form):
    write(FORMS[form])
    assert ingest(**HOURLY).cells == EXPECTED


def test_short_rows_are_not_taken_silently(ingest):
    write(FORMS["missing last fields"])
    assert "3 rows with fewer fields" in ingest(**HOURLY).err


def test_parquet(ingest):
    pd.DataFrame(ROWS, columns=["When", "FROM", "to", "n"]).astype({"to": "category"}).to_parquet(
        "t[1].parquet"
    )
    assert ingest("t[1].parquet", **HOURLY).cells == EXPECTED


def test_workbook_with_a_title_and_other_sheets(ingest):
    book = openpyxl.Workbook()
    book.active.append(["About this export"])
    for rows in (ROWS[:1], ROWS[1:]):
        sheet = book.create_sheet()
        for row in [["Trips"], [], ["when", "from", "to", "n"], *rows]:
            sheet.append(row)
    book.save("t.xlsx")
    result = ingest("t.xlsx", **HOURLY)
    assert result.cells == EXPECTED and "[Sheet] has none of the study's columns" in result.err


def test_zip_with_folders_and_clutter(ingest):
    header, *lines = text().splitlines(True)
    with zipfile.ZipFile("t.zip", "w") as archive:
        archive.writestr("2024/01/a.csv", header + lines[0])
        archive.writestr("2024/b.csv.gz", gzip.compress("".join([header, *lines[1:]]).encode()))
        archive.writestr("__MACOSX/2024/._a.csv", b"\0\5\x16\7")
        archive.writestr("README.txt", "Thanks for riding")
    assert ingest("t.zip", **HOURLY).cells == EXPECTED


def test_cp1252_whose_first_odd_byte_comes_late(ingest):
    write(("when,from,to\n" + "2024-01-01,a,b\n" * 400_000 + "2024-01-01,\u20acés,b\n").encode("cp1252"))
    assert "read as cp1252" in (result := ingest()).err
    assert result.cells == {("2024-01-01", "a", "b"): 400_000, ("2024-01-01", "\u20acés", "b"): 1}


def test_a_stated_encoding(ingest):
    write("when,from,to\n2024-01-01,Парк,Парк\n".encode("cp1251"))
    assert ingest(source='encoding = "cp1251"').series.origins == ["Парк"]


def test_a_header_only_file_adds_nothing_and_is_an_error_alone(ingest):
    write(text())
    write("when,from,to,n", "u.csv")
    assert ingest("*.csv", **HOURLY).cells == EXPECTED
    assert "u.csv: there are no rows" in ingest("u.csv", status=2).err


@pytest.mark.parametrize(
    ("clocks", "hours"),
    [
        (["0", "7", "23"], [0, 7, 23]),
        (["12:10 AM", "07:59:59", "1 pm"], [0, 7, 13]),
        (["5", "715", "2359"], [0, 7, 23]),
        (["00:00-01:00", "07:00 - 08:00", "23:00-24:00"], [0, 7, 23]),
        (["00:00:00", "06:59:59.999", "23:00:00"], [0, 7, 23]),
    ],
)
def test_date_and_time_in_two_columns(ingest, clocks, hours):
    write("day,at,from,to\n" + "".join(f"31/01/2024,{clock},a,a\n" for clock in clocks))
    result = ingest(
        columns='time = ["day", "at"]\norigin = "from"\ndestination = "to"', series='every = "hour"'
    )
    assert list(result.cells) == [(f"2024-01-31 {hour:02d}:00", "a", "a") for hour in hours]


@pytest.mark.parametrize("kind", ["text", "parquet", "epoch"])
def test_offsets_become_local_time_across_clock_changes(ingest, kind):
    stamps = [
        "2024-03-31 00:30:00+00:00",
        "2024-03-31 06:30:00+05:00",
        "2024-10-27T00:30:00Z",
        "2024-10-26 21:30:00-0400",
    ]
    table = pd.DataFrame({"when": stamps, "from": "a", "to": "a"})
    instants = pd.to_datetime(table["when"], utc=True, format="mixed")
    if kind == "parquet":
        table.assign(when=instants).to_parquet("t.csv")
    else:
        (table.assign(when=instants.map(pd.Timestamp.timestamp)) if kind == "epoch" else table).to_csv(
            "t.csv"
        )
    result = ingest(
        source='timezone = "Europe/Oslo"\n' + 'time_format = "epoch"' * (kind == "epoch"),
        series='every = "hour"',
    )
    assert {time: n for (time, _, _), n in result.cells.items()} == {
        "2024-03-31 01:00": 1,
        "2024-03-31 03:00": 1,
        "2024-10-27 02:00": 2,
    }


@pytest.mark.parametrize("zone", ["Asia/Kolkata", "+05:30"])
def test_parquet_times_keep_the_zone_they_were_written_in(ingest, zone):
    pd.DataFrame({"when": [pd.Timestamp("2024-01-02 01:00", tz=zone)], "from": 1.0, "to": 2}).to_parquet(
        "t.csv"
    )
    assert ingest(series='every = "hour"').cells == {("2024-01-02 01:00", "1", "2"): 1}


def test_ambiguous_dates_stop_until_a_format_or_another_file_settles_them(ingest):
    write("when,from,to\n01/02/2024 08:00,a,a\n")
    assert "'01/02/2024' is ambiguous" in (error := ingest(status=2).err) and "time_format" in error
    assert list(ingest(source='time_format = "%m/%d/%Y %H:%M"').cells) == [("2024-01-02", "a", "a")]
    write("when,from,to\n13/02/2024 08:00,a,a\n", "u.csv")
    assert list(ingest("*.csv").cells) == [("2024-02-01", "a", "a"), ("2024-02-13", "a", "a")]
    write("when,from,to\n02/14/2024 08:00,a,a\n", "v.csv")
    assert "ambiguous" in ingest("*.csv", status=2).err


def test_the_date_order_comes_from_the_whole_column(ingest):
    write("when,from,to\n" + "01/02/2024,a,a\n" * 300_000 + "13/02/2024,a,a\n")
    assert ingest().cells == {("2024-02-01", "a", "a"): 300_000, ("2024-02-13", "a", "a"): 1}


def test_a_format_of_ones_own(ingest):
    write("when,from,to\n2024013108,a,a\n")
    assert list(ingest(source='time_format = "%Y%m%d%H"', series='every = "hour"').cells) == [
        ("2024-01-31 08:00", "a", "a")
    ]


@pytest.mark.parametrize(
    ("sep", "numbers", "total"),
    [
        (",", ['"1,234"'], 1234),
        (",", ["1.125", "2"], 3.125),
        (";", ["1.234", "850"], 2084),
        (";", ["1,125", "2,5"], 3.625),
        (";", ["1.234"], None),
        (";", ["1,234", "5"], None),
        ("\t", ["1.234", "5"], None),
    ],
)
def test_three_digits_after_a_mark(ingest, sep, numbers, total):
    write(
        "".join(
            sep.join(row) + "\n"
            for row in [["when", "from", "to", "n"], *(["2024-01-01", "a", "a", n] for n in numbers)]
        )
    )
    result = ingest(source='count = "n"', status=0 if total else 2)
    assert result.series.values.sum() == total if total else "set decimal" in result.err


def test_labels_survive_but_a_column_of_floats_is_whole_again(ingest):
    write(
        "when,from,to\n2024-01-01,1,7.0\n2024-01-01,01,NA\n2024-01-01,1.0,8.0\n2024-01-01,4953.10,7.0\n2024-01-01,NULL,7.0\n"
    )
    result = ingest()
    assert {key[1:] for key in result.cells} == {("1", "7"), ("1.0", "8"), ("4953.10", "7")}
    assert result.rows["dropped"] == {"blank origin or destination": 2}
    write("when,from,to\n2024-01-01,NA,NAN\n2024-01-01,ZA,ZA\n")
    assert ("2024-01-01", "NA", "NAN") in ingest().cells


def test_quotes_in_names_paths_and_labels_stay_text(ingest):
    name, odd = "it's; {a} $path.parquet", "x\"'); DROP TABLE t; -- $zone"
    pd.DataFrame({"when": ["2024-01-01"] * 2, odd: odd, "to": ["O'Hare", odd]}).to_parquet(name)
    columns = f"time = 'when'\norigin = '''{odd}'''\ndestination = 'to'\ndrop = [['to', '=', '''{odd}''']]"
    assert ingest(name, columns=columns).cells == {("2024-01-01", odd, "O'Hare"): 1}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            "start,origin,to\n2024-01-01,a,b\n",
            "no column 'when' or 'from'. Its columns are: start, origin, to",
        ),
        ("when,start_lat,start_lon\n2009-01-01,40.7,-74\n", "coordinates and no zone ids"),
        ("when,from,to,to\n2024-01-01,a,b,c\n", "2 columns named 'to'"),
        ('when,from,to\n2024-01-01,a,"b\n2024-01-02,a,b\n', "never closed"),
        ('when,from,to\n2024-01-01,"a,b\n2024-01-02,a,b\n', "never closed"),
        ("when,from,to\n2024-01-01,a,b\n2024-01-01,Main St, North,b\n", "too many fields"),
        ("when,from,to\n2024-01-01,a,b\n2024-02-30,a,b\n", "such as '2024-02-30' in t.csv"),
        ("when,from,to\n2024-01-01 45:00,a,b\n", "cannot be read"),
        ("", "is empty"),
        ("<html><body>blocked</body></html>", "is not a table"),
        (b"PAR1 and then nothing", "damaged"),
        (gzip.compress(text().encode())[:-20], "damaged"),
        (b"PK\3\4 and then nothing", "damaged"),
        (b"\xd0\xcf\x11\xe0", "save it as .xlsx"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_refusals_name_the_file_and_the_cause(ingest, content, message):
    write(content)
    error = ingest(status=2).err
    assert message in error and "t.csv" in error


@pytest.mark.parametrize("kind", ["zip", "gzip"])
def test_an_archive_that_unpacks_too_far_is_refused(ingest, kind):
    content = b"when,from,to\n" + b"2024-01-01,a,b\n" * 200_000
    write(gzip.compress(content))
    if kind == "zip":
        with zipfile.ZipFile("t.csv", "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("t.csv", content)
    assert "raise max_unpacked_gb" in ingest(source="max_unpacked_gb = 0.001", status=2).err


def test_a_file_for_each_day_gives_what_one_file_does(ingest, monkeypatch):
    monkeypatch.setattr("dmfm.ingest.aggregate.database.LARGE", 1000)  # so that the one file is large
    rows = trips()
    rows.to_csv("t.csv", index=False)
    Path("days").mkdir()
    for day, own in rows.groupby(rows["when"].dt.date):
        own.to_csv(f"days/{day}.csv", index=False)
    assert ingest("days/*.csv").cells == ingest().cells
    Path("days/2024-02-01.csv").write_text("when,from\n2024-02-01,a\n")
    assert "2024-02-01.csv has no column 'to'" in ingest("days/*.csv", status=2).err
