"""Eager searches and profiles, for batches of samples, and the choice of how they run."""
