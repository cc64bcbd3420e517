"""Forecasting a sparse network, where nearly every route is empty in any one period. See model.py."""
