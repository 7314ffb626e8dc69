"""The information that a planned experiment can be expected to give."""

from typing import Any

import jax
import numpy as np

from jaxcr.core.families.record import Params
from jaxcr.core.likelihood import information
from jaxcr.core.model import Model
from jaxcr.core.schemes.base import Scheme, simulate
from jaxcr.fitting.batches import data_cost
from jaxcr.fitting.truth import true_values
from jaxcr.runtime.eager import check_count, eager, key_of, stream
from jaxcr.runtime.mapping import map_items

_BLOCK = 20_000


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
