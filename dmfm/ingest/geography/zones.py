"""Polygons with ids, from a shapefile or GeoJSON in any projection."""

import json
import struct
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np
import pyproj
import shapefile
import shapely
from shapely.geometry import shape

from dmfm.errors import InputError, some
from dmfm.ingest.formats.columns import matches

WGS84 = "EPSG:4326"
LIBRARY_ERRORS = (shapefile.ShapefileException, shapely.errors.ShapelyError, pyproj.exceptions.CRSError)
PARSE_ERRORS = (zipfile.BadZipFile, struct.error, OSError, LookupError, ValueError, AttributeError, TypeError)
UNREADABLE = LIBRARY_ERRORS + PARSE_ERRORS

Feature = tuple[Mapping[str, Any], Any]  # the attributes, and the geometry in GeoJSON form


@dataclass(frozen=True, eq=False)
class Zones:
    labels: list[str]  # several polygons may share one
    polygons: np.ndarray
    crs: str | None  # None if the file does not say, and the numbers are not degrees

    def in_degrees(self) -> "Zones":
        if self.crs is None:
            return self
        to_degrees = pyproj.Transformer.from_crs(self.crs, WGS84, always_xy=True)
        polygons = shapely.transform(self.polygons, to_degrees.transform, interleaved=False)
        return Zones(self.labels, polygons, WGS84)


def read_zones(path: Path, id_field: str) -> Zones:
    try:
        with path.open("rb") as file:
            is_json = file.read(64).lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"{")
        features, crs = _from_geojson(path) if is_json else _from_shapefile(path)
        features = [(fields, shape(geometry)) for fields, geometry in features if geometry]
        crs = pyproj.CRS(crs).to_wkt() if crs else None
    except UNREADABLE as error:
        raise InputError(f"{path.name} cannot be read as a shapefile or GeoJSON ({error})") from error
    features = [(fields, polygon) for fields, polygon in features if polygon.area > 0]
    if not features:
        raise InputError(f"{path.name} has no polygons")
    names = list(features[0][0])
    if not (found := matches(names, {id_field: ()})):
        raise InputError(f"{path.name} has no field {id_field!r}; its fields are {some(names, most=20)}")
    labels = [str(fields.get(names[found[id_field][0]])).strip().removesuffix(".0") for fields, _ in features]
    polygons = np.array([polygon for _, polygon in features])
    is_degrees = (np.abs(shapely.total_bounds(polygons)) <= [180, 90, 180, 90]).all()
    return Zones(labels, polygons, crs or (WGS84 if is_degrees else None))


def _from_geojson(path: Path) -> tuple[list[Feature], str | None]:
    document = json.loads(path.read_text("utf-8-sig"))
    features: list[Feature] = []
    for feature in document.get("features", [document]):
        own_id = {"id": feature["id"]} if "id" in feature else {}
        features.append((own_id | (feature.get("properties") or {}), feature["geometry"]))
    return features, (document.get("crs") or {}).get("properties", {}).get("name")


def _from_shapefile(path: Path) -> tuple[list[Feature], str | None]:
    if not zipfile.is_zipfile(path):
        projection = path.with_suffix(".prj")
        features = _features(shapefile.Reader(path, encodingErrors="replace"))
        return features, projection.read_text() if projection.exists() else None
    with zipfile.ZipFile(path) as archive:
        members = {Path(name).suffix.lower(): name for name in archive.namelist() if "__MACOSX" not in name}
        parts = {part: BytesIO(archive.read(members[f".{part}"])) for part in ("shp", "dbf")}
        crs = archive.read(members[".prj"]).decode() if ".prj" in members else None
    return _features(shapefile.Reader(**parts, encodingErrors="replace")), crs


def _features(reader: shapefile.Reader) -> list[Feature]:
    with reader:
        pairs = zip(reader.iterRecords(), reader.iterShapes())
        return [(row.as_dict(), outline) for row, outline in pairs if row and outline and outline.points]
