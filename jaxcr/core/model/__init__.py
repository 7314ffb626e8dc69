"""A model, the distribution of failure time and cause that it gives, and the coordinates in which it is fitted."""
