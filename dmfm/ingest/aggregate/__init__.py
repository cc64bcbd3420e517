"""From one file's tables or array to its tally."""
