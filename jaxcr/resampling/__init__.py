"""The bootstrap and its samplers."""
