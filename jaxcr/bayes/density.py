"""The posterior density that both samplers draw from."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxcr.core.derivatives import objective
from jaxcr.core.likelihood.rows import Rows
from jaxcr.core.model.coordinates import Coordinates, reported
from jaxcr.core.model.specification import Model
from jaxcr.core.numerics.arrays import Scalar, Vector

LogPrior = Callable[[Vector], Scalar]  # of the link-scale parameters


def log_posterior(model: Model, log_prior: LogPrior | None, rows: Rows, coordinates: Coordinates, x: Vector) -> Scalar:
    """The log density of the coordinates, up to a constant. With no prior it is flat on the link scale."""
    # The map from coordinates to link-scale parameters is triangular, so its volume is that of its diagonal.
    jacobian = jax.jacfwd(lambda x: reported(model, coordinates, x, ordered=False))(x)
    volume = jnp.log(jnp.abs(jnp.diagonal(jacobian))).sum()
    value = objective.terms(model, rows, coordinates, x).sum() + volume
    if objective.may_decrease(model):
        value = jnp.where(objective.increasing(model, rows, coordinates, x).all(), value, -jnp.inf)
    return value if log_prior is None else value + log_prior(reported(model, coordinates, x))
