"""Pure JAX: families, data, model, likelihood, solver, schemes and quantities."""
