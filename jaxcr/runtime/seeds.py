"""Random streams. An item's numbers depend on the seed and its index alone, however the work is divided."""

from typing import Annotated

import jax
import jax.numpy as jnp
import numpy as np

from jaxcr.core.numerics.arrays import Array
from jaxcr.runtime.eager import check_count

Stream = Annotated[Array, "uint32 2"]


def stream(seed: int, *path: int) -> np.ndarray:
    """The key data of an independent random stream."""
    entropy = check_count("seed", seed, 0, 2**128)
    return np.random.SeedSequence(entropy, spawn_key=path).generate_state(2, np.uint32)


def key_of(words: Stream, index: int | Array) -> jax.Array:
    return jax.random.fold_in(jax.random.wrap_key_data(jnp.asarray(words), impl="threefry2x32"), index)
