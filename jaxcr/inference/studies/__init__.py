"""Simulation studies: blocks of samples, their checkpoints, their workers and their table."""
