"""From a file, however it was saved, to tables with the wanted columns."""
