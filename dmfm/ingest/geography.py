"""Zones from a shapefile or GeoJSON in any projection, and the zone or grid square of each point."""

import json
import re
import struct
import zipfile
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache, cached_property
from hashlib import sha256
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pyproj
import shapefile
import shapely
from shapely.geometry import shape

from dmfm.errors import InputError, counted, some
from dmfm.ingest.formats.columns import matches
from dmfm.ingest.recipe import NO_FIX, OUTSIDE

WGS84 = "EPSG:4326"
LIBRARY_ERRORS = (shapefile.ShapefileException, shapely.errors.ShapelyError, pyproj.exceptions.CRSError)
PARSE_ERRORS = (zipfile.BadZipFile, struct.error, OSError, LookupError, ValueError, AttributeError, TypeError)
UNREADABLE = LIBRARY_ERRORS + PARSE_ERRORS

Feature = tuple[Mapping[str, Any], Any]  # the attributes, and the geometry in GeoJSON form
UTM_ZONES, UTM_WIDTH = 60, 6  # degrees
UTM_NORTH, UTM_SOUTH = 32600, 32700  # EPSG's codes, less the zone's number
SQUARES = 10**7  # more than a UTM zone has along either side
SQUARE_LABEL = re.compile(r"(\d+)([NS])-(\d+)-(\d+)")

Place = Callable[[np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class Zones:
    """Polygons and their ids, in the projection `crs`."""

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
    """Read a shapefile or GeoJSON, whose attribute `id_field` has each polygon's id."""
    try:
        with path.open("rb") as file:
            is_json = file.read(64).lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"{")
        features, crs = _from_geojson(path) if is_json else _from_shapefile(path)
        features = [(fields, _mended(shape(geometry))) for fields, geometry in features if geometry]
        crs = pyproj.CRS(crs).to_wkt() if crs else None
    except InputError:
        raise
    except UNREADABLE as error:
        raise InputError(f"{path.name} cannot be read as a shapefile or GeoJSON ({error})") from error
    features = [(fields, polygon) for fields, polygon in features if polygon.area > 0]
    if not features:
        raise InputError(f"{path.name} has no polygons")
    names = list(features[0][0])
    if not (found := matches(names, {id_field: ()})):
        raise InputError(f"{path.name} has no field {id_field!r}; its fields are {some(names, most=20)}")
    ids = [fields.get(names[found[id_field][0]]) for fields, _ in features]
    labels = ["" if each is None else str(each).strip().removesuffix(".0") for each in ids]
    if blank := labels.count(""):
        raise InputError(f"{path.name} has {counted(blank, 'polygon')} with no {id_field!r}; give each an id")
    polygons = np.array([polygon for _, polygon in features])
    is_degrees = (np.abs(shapely.total_bounds(polygons)) <= [180, 90, 180, 90]).all()
    return Zones(labels, polygons, crs or (WGS84 if is_degrees else None))


def _mended(polygon: Any) -> Any:
    """Mend an outline that crosses itself, or whose parts overlap, so that every point inside it counts."""
    return (
        polygon if polygon.is_valid else shapely.make_valid(polygon, method="structure", keep_collapsed=False)
    )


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
    with zipfile.ZipFile(path) as archive, TemporaryDirectory() as scratch:
        members = [PurePosixPath(name) for name in archive.namelist() if "__MACOSX" not in name]
        layers = [member for member in members if member.suffix.lower() == ".shp"]
        if len(layers) != 1:
            found = f"the layers {some(list(map(str, layers)))}" if layers else "no .shp file"
            raise InputError(f"{path.name} has {found}; unzip it, and name the .shp that you mean")
        for member in members:
            if member.with_suffix("") == layers[0].with_suffix(""):
                Path(scratch, f"layer{member.suffix.lower()}").write_bytes(archive.read(str(member)))
        return _from_shapefile(Path(scratch, "layer.shp"))


def _features(reader: shapefile.Reader) -> list[Feature]:
    with reader:  # a deleted record keeps its shape, so it must keep its place too
        pairs = zip(reader.iterRecords(deleted_as_None=True), reader.iterShapes())
        return [(row.as_dict(), outline) for row, outline in pairs if row and outline and outline.points]


def _valid_points_only(place: Place) -> Place:
    """Wrap a function from coordinates to zone codes, so (0, 0) gets NO_FIX and invalid points OUTSIDE."""

    def codes(longitude: np.ndarray, latitude: np.ndarray) -> np.ndarray:
        has_no_fix = (longitude == 0) & (latitude == 0)
        is_valid = (np.abs(longitude) <= 180) & (np.abs(latitude) <= 90) & ~has_no_fix
        result = np.where(has_no_fix, NO_FIX, OUTSIDE)
        result[is_valid] = place(longitude[is_valid], latitude[is_valid])
        return result

    return codes


@dataclass(frozen=True, eq=False)
class Polygons:
    """Assigns each longitude and latitude to the zone whose polygon contains it."""

    zones: Zones

    def __post_init__(self) -> None:
        if self.zones.crs is None:
            raise InputError(
                "the zones are not in degrees, and do not say their projection; add the .prj file"
            )

    @cached_property
    def key(self) -> str:
        content = [*shapely.to_wkb(self.zones.polygons), repr((self.zones.labels, self.zones.crs)).encode()]
        return sha256(b"".join(content)).hexdigest()

    def label(self, code: int) -> str:
        return self.zones.labels[code]

    def placer(self) -> Place:
        """Return a function from coordinates to zone codes. A point on a border goes to the first zone."""
        polygons = shapely.from_wkb(shapely.to_wkb(self.zones.polygons))  # a copy for this thread
        shapely.prepare(polygons)
        tree = shapely.STRtree(polygons)
        projection = pyproj.Transformer.from_crs(WGS84, self.zones.crs, always_xy=True)

        def place(longitude: np.ndarray, latitude: np.ndarray) -> np.ndarray:
            x, y = projection.transform(longitude, latitude)
            point, zone = tree.query(shapely.points(x, y))
            is_inside = shapely.intersects_xy(polygons[zone], x[point], y[point])
            first = np.full(len(x), len(polygons))
            np.minimum.at(first, point[is_inside], zone[is_inside])
            return np.where(first < len(polygons), first, OUTSIDE)

        return _valid_points_only(place)


@dataclass(frozen=True)
class Grid:
    """Assigns each longitude and latitude to a square with sides of `metres`, in the point's own UTM zone."""

    metres: int

    @property
    def key(self) -> str:
        return f"UTM {self.metres}"

    def label(self, code: int) -> str:
        """Return a square's label, such as 18N-583000-4507000: its UTM zone and south-west corner."""
        epsg, east, north = code // SQUARES**2, code // SQUARES % SQUARES, code % SQUARES
        half = "S" if epsg > UTM_SOUTH else "N"
        return f"{epsg % 100}{half}-{east * self.metres}-{north * self.metres}"

    def centre(self, label: str) -> tuple[float, float] | None:
        if not (match := SQUARE_LABEL.fullmatch(label)):
            return None
        epsg = (UTM_SOUTH if match[2] == "S" else UTM_NORTH) + int(match[1])
        east, north = (int(match[side]) + self.metres / 2 for side in (3, 4))
        return _to_utm(epsg).transform(east, north, direction="INVERSE")

    def placer(self) -> Place:
        return _valid_points_only(self._place)

    def _place(self, longitude: np.ndarray, latitude: np.ndarray) -> np.ndarray:
        zone = ((longitude + 180) // UTM_WIDTH).astype(int) % UTM_ZONES + 1
        systems, codes = zone + np.where(latitude < 0, UTM_SOUTH, UTM_NORTH), np.empty(len(zone), np.int64)
        for epsg in np.unique(systems).tolist():
            own = systems == epsg
            projected = np.array(_to_utm(epsg).transform(longitude[own], latitude[own]))
            east, north = (projected // self.metres).astype(np.int64)
            codes[own] = (epsg * SQUARES + east) * SQUARES + north
        return codes


@cache
def _to_utm(epsg: int) -> pyproj.Transformer:
    return pyproj.Transformer.from_crs(WGS84, epsg, always_xy=True)
