"""Things to estimate beyond the parameters."""
