"""Posteriors and their summaries."""
