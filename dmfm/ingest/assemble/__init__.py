"""From all the tallies to the panel, accounting for every row."""
