"""Figures from plain arrays and labels, for the report and for `plot`. Importing them loads matplotlib."""
