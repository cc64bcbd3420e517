"""Numerical routines on plain arrays, time first. Flattening is row-major throughout."""
