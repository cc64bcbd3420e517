"""The steps of a run, as plain functions. Each does nothing if its stored result is current."""
