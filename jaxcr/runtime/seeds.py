"""Random streams. An item's numbers depend on the seed and its index alone, however the work is divided."""

import numpy as np

from jaxcr.runtime.eager import check_count


def stream(seed: int, *path: int) -> np.ndarray:
    """The key data of an independent random stream."""
    entropy = check_count("seed", seed, 0, 2**128)
    return np.random.SeedSequence(entropy, spawn_key=path).generate_state(2, np.uint32)
