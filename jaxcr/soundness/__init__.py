"""Checks of a user's own families and copulas."""
