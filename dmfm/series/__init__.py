"""A series of counts: how it is held in memory, its labels, and its sums."""
