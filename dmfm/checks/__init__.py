"""The checks that warn of a problem or hold a forecast. registry.py lists them all."""
