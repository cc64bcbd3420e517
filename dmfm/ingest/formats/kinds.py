"""Detecting a file's format from its content rather than its name."""

import re
import zipfile
from pathlib import Path

from dmfm.errors import InputError

TO_ARRAY = 'load it in Python and save it with numpy.savez("od.npz", values=..., times=...), time first'
TO_TABLE = "save it as .xlsx, CSV or Parquet"
TO_UNPACK = "unpack it first"
READ = {
    rb"PAR1": "parquet",
    rb"\x1f\x8b": "gzip",
    rb"\xd0\xcf\x11\xe0": "workbook",
    rb"(\xef\xbb\xbf)?\s*(\[\s*[{\]]|\{\s*\")": "json",
}
WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}  # of .xlsx, .xlsb and .ods
NOT_READ = {
    rb"MATLAB \d": ("a MATLAB .mat file", TO_ARRAY),
    rb"\x89HDF\r\n": ("an HDF5 file, as OMX and NetCDF 4 are", TO_ARRAY),
    rb"CDF[\x01\x02\x05]": ("a NetCDF file", TO_ARRAY),
    rb"\x93NUMPY": ("a bare .npy array, with no times or places", TO_ARRAY),
    rb"\x80[\x02-\x05]": ("a Python pickle, which could run code", TO_ARRAY),
    rb"SQLite format 3": ("an SQLite database or a GeoPackage", 'name it as database = "sqlite:///FILE"'),
    rb"ARROW1|FEA1": ("an Arrow or Feather file", TO_TABLE),
    rb"ORC[\x00-\x1f]|Obj\x01": ("an ORC or Avro file", TO_TABLE),
    rb"%PDF": ("a PDF", TO_TABLE),
    rb"\x00\x00\x27\x0a": ("a shapefile", "name it as zones in the study"),
    rb"7z\xbc\xaf|Rar!|BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd": (
        "a 7z, RAR, bzip2, xz or zstd archive",
        TO_UNPACK,
    ),
    rb"(?s).{257}ustar": ("a tar archive", TO_UNPACK),
}
HEAD = 512


def kind_of(path: Path, name: str) -> str:
    """Detect a file's format: parquet, gzip, json, zip, workbook or text. Raise if it is unsupported."""
    with path.open("rb") as file:
        head = file.read(HEAD)
    if re.match(rb"PK[\x00-\x08]", head):
        return _kind_of_zip(path, name)
    for start, (what, remedy) in NOT_READ.items():
        if re.match(start, head):
            raise InputError(f"{name} is {what}; dmfm does not read it, so {remedy}")
    return next((kind for start, kind in READ.items() if re.match(start, head)), "text")


def _kind_of_zip(path: Path, name: str) -> str:
    with zipfile.ZipFile(path) as archive:
        names = archive.namelist()
    if names and all(member.endswith(".npy") for member in names):
        raise InputError(f"{name} holds arrays, not rows; give it on its own, with a name that ends in .npz")
    return "workbook" if WORKBOOK_PARTS & set(names) else "zip"
