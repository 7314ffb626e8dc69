"""From a fit to new units: their chances, and how many of them will fail."""
