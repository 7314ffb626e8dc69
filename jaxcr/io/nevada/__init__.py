"""Nevada charts of warranty returns: batches down, and periods of return across."""
