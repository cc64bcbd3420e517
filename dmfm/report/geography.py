"""The places' positions and outlines, projected to the frame that the maps are drawn in."""

from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from dmfm.arrays import Array
from dmfm.errors import InputError
from dmfm.ingest.side_files import read_stations
from dmfm.report.content import LabelledPanel
from dmfm.study.keys import Study

if TYPE_CHECKING:
    from dmfm.ingest.geography import Zones

FRAME = np.array([600, 540])  # its width and height; y runs down
FILLED = 0.72  # the share of the frame that the places span
DETAIL = 0.5  # the tolerance for simplifying outlines, in the frame's units

Points = dict[str, tuple[float, float]]


class Outline(NamedTuple):
    is_chosen: bool
    rings: list[Array]  # each (points, 2)


class Geography(NamedTuple):
    centres: dict[str, Array]  # of the series' places that can be located
    outlines: list[Outline]


def has_geography(study: Study) -> bool:
    return bool(study.report.shapes or study.source.zones or study.source.grid or study.source.stations)


def locate(labelled: LabelledPanel, shapes: Path | str, stations: Path | None) -> Geography | str:
    """Return the places' map positions and outlines, or a message that says why there is no map.

    `shapes` is the file of zones, or a message that says why there is none. `stations` is that of stations.
    """
    study, places = labelled.study, list(dict.fromkeys(labelled.panel.origins + labelled.panel.destinations))
    try:
        points, zones = _own_points(study, places, stations), _zones(study, shapes)
    except InputError as error:
        return str(error)
    if zones and points and not zones.crs:
        zones = None  # without a projection they cannot be aligned with points in degrees
    points = points or (_centroids(zones) if zones else {})
    if not points:
        return str(shapes)
    if not (points := {place: points[place] for place in places if place in points}):
        return "no id among the zones or stations matches a chosen place"
    return _fit_to_frame(points, zones)


def _zones(study: Study, shapes: Path | str) -> "Zones | None":
    if isinstance(shapes, str):
        return None
    from dmfm.ingest.geography import read_zones  # its libraries are slow to load

    id_field = study.report.shape_id if study.report.shapes else study.source.zone_id
    return read_zones(shapes, id_field).in_degrees()


def _own_points(study: Study, places: list[str], stations: Path | None) -> Points:
    """Return the coordinates of a grid's squares, or of stations that are not pooled into zones."""
    if study.source.grid:
        from dmfm.ingest.geography import Grid

        return {place: centre for place in places if (centre := Grid(study.source.grid).centre(place))}
    if study.source.zones or not stations:
        return {}
    return {station: (x, y) for station, x, y in zip(*read_stations(study, stations)) if x or y}


def _centroids(zones: "Zones") -> Points:
    """Return the centroid of each label's largest polygon."""
    import shapely

    pieces, zone = shapely.get_parts(zones.polygons, return_index=True)
    return {zones.labels[zone[i]]: pieces[i].centroid.coords[0] for i in np.argsort(shapely.area(pieces))}


def _fit_to_frame(points: Points, zones: "Zones | None") -> Geography:
    where = np.array(list(points.values()))
    middle = (where.min(axis=0) + where.max(axis=0)) / 2
    is_in_degrees = zones is None or zones.crs
    stretch = np.array([np.cos(np.radians(middle[1])) if is_in_degrees else 1, -1])
    scale = stretch * FILLED / ((np.ptp(where * stretch, axis=0) / FRAME).max() or 1)
    centres = dict(zip(points, (where - middle) * scale + FRAME / 2))
    if zones is None:
        return Geography(centres, [])
    import shapely

    polygons = shapely.transform(zones.polygons, lambda xy: (xy - middle) * scale + FRAME / 2)
    is_visible = shapely.intersects(shapely.envelope(polygons), shapely.box(0, 0, *FRAME))
    labels, outlines = np.array(zones.labels)[is_visible], []
    for label, shape in zip(labels, shapely.simplify(polygons[is_visible], DETAIL)):
        rings = shapely.get_rings(shapely.get_parts(shape))
        outlines.append(Outline(label in points, list(map(shapely.get_coordinates, rings))))
    return Geography(centres, outlines)
