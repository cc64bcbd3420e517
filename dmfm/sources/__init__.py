"""Listing a study's source files, fetching them, and checking whether the stored copies are current."""
