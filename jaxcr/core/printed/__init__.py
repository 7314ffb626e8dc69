"""Evaluate a formula as it is printed, so that neither tail cancels or underflows."""
