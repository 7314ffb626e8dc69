"""Checking a model: nonparametric curves, goodness of fit and comparisons."""
