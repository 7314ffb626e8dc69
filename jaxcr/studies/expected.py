"""The information that a planned experiment can be expected to give."""

import jax
import numpy as np

from jaxcr.core.families.record import Params
from jaxcr.core.likelihood import information
from jaxcr.core.model import Model
from jaxcr.core.numerics.arrays import Array, Matrix
from jaxcr.core.schemes.base import Scheme
from jaxcr.core.schemes.simulate import simulate
from jaxcr.fitting.batches import data_cost
from jaxcr.fitting.truth import true_values
from jaxcr.runtime.eager import check_count, eager
from jaxcr.runtime.mapping import Group, map_groups
from jaxcr.runtime.seeds import Stream, key_of, stream

_BLOCK = 20_000


@eager
def expected_information(
    model: Model, params: Params, scheme: Scheme, replicates: int = 20_000, *, seed: int = 0
) -> np.ndarray:
    """Fisher's information in the order of `model.names`: the observed one, averaged over simulations.

    Its inverse is the large-sample covariance of the estimates, so it serves to compare designs.

    params: the true values, by name.
    replicates, seed: of the simulation. The relative error falls as one over the root of `replicates`.

    >>> import jaxcr as cr
    >>> model = cr.Model("exponential", ["a"])
    >>> cr.expected_information(model, {"a.rate": 2.0}, cr.schemes.TypeII(20, 8), 200).round(6)  # 8 / rate^2
    array([[2.]])
    """
    values, count = true_values(model, params, scheme), check_count("replicates", replicates)
    cost = data_cost(model, jax.eval_shape(lambda: simulate(jax.random.key(0), model, values, scheme)))
    blocks = (np.arange(first, min(first + _BLOCK, count)) for first in range(0, count, _BLOCK))
    groups = (Group((values, stream(seed)), block) for block in blocks)
    sums = [map_groups(_observed, (model, scheme), [group], cost).sum(axis=0) for group in groups]
    return np.sum(sums, axis=0) / count


def _observed(model: Model, scheme: Scheme, shared: tuple[Params, Stream], index: Array) -> Matrix:
    params, words = shared
    return information(model, params, simulate(key_of(words, index), model, params, scheme))
