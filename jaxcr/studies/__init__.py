"""Simulation studies, with their checkpoints and clusters."""
