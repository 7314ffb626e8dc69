"""Hide the causes of simulated failures as they were hidden in the data."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcr.core.data import Data
from jaxcr.core.lifetimes import Lifetimes
from jaxcr.core.numerics.arrays import Array, Key, Scalar
from jaxcr.core.schemes.masked import reveal_causes, single_units, widen
from jaxcr.fitting.census import census, masked_rows


class Masking(NamedTuple):
    """How causes were hidden in the data. A set is reported with the same chance for each of its causes."""

    sets: Array  # sets by causes
    chances: Array
    reveal: Scalar | None  # the chance that a censored unit's eventual cause is known, or None

    def apply(self, key: Key, data: Data, life: Lifetimes, units: int) -> Data:
        hide_key, reveal_key = jax.random.split(key)
        if self.reveal is not None or data.kinds.narrowed:
            data = single_units(data, life, units)
        if len(self.chances):
            edges = jnp.cumsum(self.sets * self.chances[:, None], axis=0).T[jnp.argmax(data.candidates, axis=1)]
            mark = jax.random.uniform(hide_key, data.lower.shape, edges.dtype)
            sets = jnp.concatenate([self.sets, jnp.zeros_like(self.sets[:1])])
            data = widen(data, sets[jnp.sum(mark[:, None] >= edges, axis=1)])
        return data if self.reveal is None else reveal_causes(reveal_key, data, life, self.reveal)


def observed_masking(rows: Data, shares: np.ndarray) -> Masking | None:
    """`shares` has each row's chance of each cause."""
    counts = census(rows)
    if not (counts.unknown or counts.narrowed or counts.revealed):
        return None
    failed, hidden = rows.upper < np.inf, masked_rows(rows)
    sets, index = np.unique(rows.candidates[hidden], axis=0, return_inverse=True)
    chances = np.bincount(index.ravel(), rows.weight[hidden], len(sets)) / (
        sets @ (rows.weight[failed] @ shares[failed])
    )
    chances = chances / max(1.0, (chances @ sets).max())
    return Masking(sets, chances, np.float64(counts.revealed / counts.censored) if counts.revealed else None)
