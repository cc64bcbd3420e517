"""Mapping longitudes and latitudes to places: the user's polygons, or the squares of a grid."""
