"""Eager verbs: they compute in float64 and return Python, NumPy and pandas values."""
