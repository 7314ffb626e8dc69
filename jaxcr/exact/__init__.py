"""Exact sampling laws of rates, and unbiased estimates."""
