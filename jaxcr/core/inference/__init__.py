"""Estimates, refits and limits as pure functions."""
