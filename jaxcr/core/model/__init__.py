"""A model, the law of failure that it gives, and the coordinates in which it is fitted."""
