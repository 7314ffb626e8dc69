"""The one log-likelihood, and the rows that it takes."""
