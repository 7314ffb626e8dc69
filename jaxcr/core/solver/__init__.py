"""Find the maxima of the likelihood, either freely or with a target held at some value."""
