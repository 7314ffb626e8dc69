"""Life-test data as a pytree."""
