"""Fitting a model to data, and saying why when that fails."""
