"""Lifetime distributions: the record, the built-in ones, and the decorator for users' own."""
