"""Joining the tallies of all the files into one panel. series.py is the entry point."""
