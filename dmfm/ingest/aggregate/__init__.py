"""Aggregating one file, of rows or of an array, into its tally."""
