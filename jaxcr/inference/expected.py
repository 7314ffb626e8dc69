"""The information that a planned experiment can be expected to give."""

from typing import Any

import jax
import numpy as np

from jaxcr.core.errors import DataError
from jaxcr.core.family import Params
from jaxcr.core.lifetimes import complete
from jaxcr.core.likelihood import information
from jaxcr.core.model import Model
from jaxcr.core.schemes.base import Scheme, simulate
from jaxcr.inference.batches import data_cost
from jaxcr.inference.engine import check_count, eager, key_of, map_items, stream

_BLOCK = 20_000


def true_values(model: Model, params: Params, scheme: Scheme) -> dict[str, np.ndarray]:
    """The free parameters of a planned experiment, checked."""
    if not isinstance(model, Model) or not isinstance(scheme, Scheme):
        raise DataError("give a cr.Model, such as cr.Model('weibull', [1, 2]), and a scheme from cr.schemes")
    if any(model.formulas):
        raise DataError("a scheme has no covariates: use a model without a formula, or vmap cr.simulate yourself")
    try:
        values = complete(model, params, float)
    except ValueError as error:
        raise DataError(str(error)) from None
    for name in model.names:
        if values[name].ndim or not model.links[name].holds(values[name]):
            raise DataError(f"{name} must be one {model.links[name]} number, not {params[name]!r}")
    return {name: np.asarray(values[name]) for name in model.names}


@eager
def expected_information(
    model: Model, params: Params, scheme: Scheme, replicates: int = 20_000, *, seed: int = 0
) -> np.ndarray:
    """Fisher's information in the order of `model.names`: the observed one, averaged over simulations.

    Its inverse is the large-sample covariance of the estimates, so it serves to compare designs.
    """
    values, count = true_values(model, params, scheme), check_count("replicates", replicates)
    cost = data_cost(model, jax.eval_shape(lambda: simulate(jax.random.key(0), model, values, scheme)))
    blocks = (np.arange(first, min(first + _BLOCK, count)) for first in range(0, count, _BLOCK))
    sums = [map_items(_observed, (model, scheme), (values, stream(seed)), block, cost).sum(axis=0) for block in blocks]
    return np.sum(sums, axis=0) / count


def _observed(model: Model, scheme: Scheme, shared: tuple[Any, ...], index: Any) -> jax.Array:
    params, words = shared
    return information(model, params, simulate(key_of(words, index), model, params, scheme))
