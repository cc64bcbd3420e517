"""Atomic files, locks, parallel work, the machine's limits and progress messages."""
