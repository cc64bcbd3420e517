"""Readers that turn a file of any supported format into tables with the wanted columns."""
