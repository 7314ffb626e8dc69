"""The distances that `goodness_of_fit` measures, and their laws under the model."""
