"""DMFMX, the matrix factor model with calendar effects."""
