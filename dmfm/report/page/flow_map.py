"""The main flows between places, as the shapes of an SVG map."""

from typing import NamedTuple

import numpy as np

from dmfm.arrays import Array
from dmfm.ids import short
from dmfm.report.content import LabelledPanel
from dmfm.report.geography import FRAME, Geography
from dmfm.report.page.explorer import link
from dmfm.series.routes import RouteList

MAX_FLOWS, MAX_LABELS, LABEL_LENGTH = 40, 20, 20
WIDEST = 8  # the width of the largest flow's line, in the frame's units
BEND, CLEARANCE = 0.18, 7  # a flow bends to its right by this share of its length, and stops short of its end
LETTER = np.array([8.5, 17])  # a generous width and height


class Flow(NamedTuple):
    name: str
    mean: float
    link: str
    path: str
    width: float


class Label(NamedTuple):
    text: str
    x: int
    y: int


class FlowMap(NamedTuple):
    land: str  # SVG path data, as is `zones`
    zones: str
    dots: list[list[int]]
    flows: list[Flow]  # the largest first
    labels: list[Label]


def flow_map(labelled: LabelledPanel, geography: Geography, routes: RouteList, means: Array) -> FlowMap:
    """Lay out an SVG map of the routes with the largest `means`, which has one value for each of `routes`."""
    panel, centres = labelled.panel, geography.centres
    starts, ends = np.array(panel.origins)[routes.origin], np.array(panel.destinations)[routes.destination]
    sizes = np.where(
        np.isin(starts, list(centres)) & np.isin(ends, list(centres)) & (starts != ends), means, 0
    )
    largest = [route for route in np.argsort(-sizes, kind="stable")[:MAX_FLOWS] if sizes[route] > 0]
    flows = [
        Flow(
            name=f"{labelled.origins[i]} \u2192 {labelled.destinations[j]}",
            mean=size,
            link=link(labelled, i, j),
            path=_curve(centres[panel.origins[i]], centres[panel.destinations[j]]),
            width=round(max(1, WIDEST * size / sizes.max()), 1),
        )
        for i, j, size in zip(routes.origin[largest], routes.destination[largest], sizes[largest])
    ]
    named = dict.fromkeys(str(side[route]) for route in largest for side in (starts, ends))
    land = "".join(_ring(ring) for is_chosen, rings in geography.outlines if not is_chosen for ring in rings)
    zones = "".join(_ring(ring) for is_chosen, rings in geography.outlines if is_chosen for ring in rings)
    dots = [centre.round().astype(int).tolist() for centre in centres.values()]
    return FlowMap(land, zones, dots, flows, _labels([(labelled.names.get(p, p), centres[p]) for p in named]))


def _point(point: Array) -> str:
    return f"{point[0]:.0f},{point[1]:.0f}"


def _ring(points: Array) -> str:
    return f"M{' '.join(dict.fromkeys(map(_point, points)))}Z"


def _curve(start: Array, end: Array) -> str:
    along = end - start
    control = (start + end) / 2 + BEND * np.array([-along[1], along[0]])
    back = control - end
    tip = end + back * CLEARANCE / max(np.hypot(*back), CLEARANCE)
    return f"M{_point(start)}Q{_point(control)} {_point(tip)}"


def _labels(places: list[tuple[str, Array]]) -> list[Label]:
    """Put a label above each place, in order, skipping any that would overlap an earlier one."""
    labels, taken = [], list[tuple[Array, Array]]()
    for name, centre in places[:MAX_LABELS]:
        text = short(name, LABEL_LENGTH)
        half = LETTER * [len(text), 1] / 2
        middle = np.clip(centre - [0, 0.8 * LETTER[1]], half, FRAME - half)
        if not any((np.abs(middle - other) < half + reach).all() for other, reach in taken):
            taken.append((middle, half))
            labels.append(Label(text, round(middle[0]), round(middle[1])))
    return labels
