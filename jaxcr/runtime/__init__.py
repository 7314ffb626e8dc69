"""Running pure functions eagerly: float64, compilation, batches, seeds and progress. It knows no statistics."""
