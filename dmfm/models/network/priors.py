"""Guesses at where an origin's trips go, for the routes whose own counts say little or nothing.

One of them follows trips through an intermediate place. Those places are pooled into a few groups, so that
the guess has a low rank, and nothing is as large as origins times destinations.
"""

import numpy as np
from scipy.sparse import coo_array, csr_array, diags_array, eye_array

from dmfm.arrays import NEGLIGIBLE, Array
from dmfm.series.route_values import RouteMatrix
from dmfm.series.routes import PlaceIndex

GROUPS = 256
FIRST_TRIPS = 0.5  # added to every destination's, so that none is ruled out


def share_priors(trips: csr_array, places: PlaceIndex) -> list[RouteMatrix]:
    """Return guesses at each origin's shares, from the (origins, destinations) trips so far.

    They are the popular destinations, where its arrivals come from, and where trips go in two hops.
    """
    identity = eye_array(len(places.labels), format="csr")
    origins, destinations = identity[places.origins], identity[places.destinations]
    among_places = origins.T.tocsr() @ trips @ destinations
    way_back = among_places.T.tocsr()
    links = (among_places + way_back).sqrt()
    groups, popular = _groups(links), trips.sum(axis=0) + FIRST_TRIPS
    first_hop, second_hop = _shares(origins @ links @ groups), _shares((destinations @ links @ groups).T)
    return [
        RouteMatrix.of([], np.ones((trips.shape[0], 1)), popular[:, None] / popular.sum()),
        RouteMatrix.of_array(_shares(origins @ way_back @ destinations.T)),
        RouteMatrix.of([], first_hop.toarray(), second_hop.T.toarray("C")),
    ]


def _groups(links: csr_array) -> csr_array:
    """Return (places, groups) memberships. The busiest places head groups; the rest join the nearest."""
    size = links.shape[0]
    heads = np.argsort(-links.sum(axis=1), kind="stable")[:GROUPS]
    group = _shares(links[heads]).toarray().argmax(axis=0)
    group[heads] = np.arange(len(heads))
    return coo_array((np.ones(size), (np.arange(size), group))).tocsr()


def _shares(matrix: csr_array) -> csr_array:
    """Scale each row to add up to one."""
    sums: Array = matrix.sum(axis=1)
    return (diags_array(1 / (sums + NEGLIGIBLE)) @ matrix).tocsr()
