"""Finding the zone or grid square of each point. Places are integer codes until trips are aggregated."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from hashlib import sha256

import numpy as np
import pyproj
import shapely

from dmfm.errors import InputError
from dmfm.ingest.geography.zones import WGS84, Zones
from dmfm.ingest.recipe import NO_FIX, OUTSIDE

UTM_ZONES, UTM_WIDTH = 60, 6  # degrees
UTM_NORTH, UTM_SOUTH = 32600, 32700  # EPSG's codes, less the zone's number
SQUARES = 10**7  # more than a UTM zone has along either side
SQUARE_LABEL = re.compile(r"(\d+)([NS])-(\d+)-(\d+)")

Place = Callable[[np.ndarray, np.ndarray], np.ndarray]


def _valid_points_only(place: Place) -> Place:
    """Wrap `place` so that points at (0, 0) get the code NO_FIX, and those out of range get OUTSIDE."""

    def codes(longitude: np.ndarray, latitude: np.ndarray) -> np.ndarray:
        has_no_fix = (longitude == 0) & (latitude == 0)
        is_valid = (np.abs(longitude) <= 180) & (np.abs(latitude) <= 90) & ~has_no_fix
        result = np.where(has_no_fix, NO_FIX, OUTSIDE)
        result[is_valid] = place(longitude[is_valid], latitude[is_valid])
        return result

    return codes


@dataclass(frozen=True, eq=False)
class Polygons:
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
    """Squares in each point's own UTM zone, so that no label depends on what else the files hold."""

    metres: int

    @property
    def key(self) -> str:
        return f"UTM {self.metres}"

    def label(self, code: int) -> str:
        """Return the square's UTM zone, and the easting and northing of its south-west corner."""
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
