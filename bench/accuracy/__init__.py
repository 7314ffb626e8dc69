"""Simulations that judge intervals, checks, forecasts and starts."""
