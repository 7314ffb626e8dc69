"""Bootstrap replicates in pure JAX: how each is drawn, and the sample that it makes."""
