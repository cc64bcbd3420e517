"""Periods, calendars and holidays, and how times are parsed and their frequency is inferred."""
