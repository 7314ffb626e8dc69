"""Finding maxima of the likelihood, free or with a target held."""
