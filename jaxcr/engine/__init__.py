"""Searches, profiles and targets for the eager verbs, on batches of samples."""
