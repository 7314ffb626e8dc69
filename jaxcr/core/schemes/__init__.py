"""Censoring schemes: how to simulate an experiment, and which survivors its records imply."""
