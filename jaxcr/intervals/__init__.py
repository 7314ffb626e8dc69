"""`interval` and its methods."""
