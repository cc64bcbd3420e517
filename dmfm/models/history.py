"""Models that were written from the manual of earlier releases import `History` from here."""

from dmfm.series.history import History

__all__ = ["History"]
