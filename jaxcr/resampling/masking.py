"""Hide the causes of simulated failures as they were hidden in the data."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcr.core.data import Data
from jaxcr.core.lifetimes import Lifetimes
from jaxcr.core.numerics.arrays import Array, Key, Scalar
from jaxcr.core.schemes.masked import report, reveal_causes, single_units, widen
from jaxcr.fitting.census import census, masked_rows, resolved_count


class Masking(NamedTuple):
    """How causes were hidden in the data. A set is reported with the same chance for each of its causes."""

    sets: Array  # sets by causes
    chances: Array
    reveal: Scalar | None  # the chance that a censored unit's eventual cause is known, or None
    resolved: Scalar | None = None  # under masking by cause, where the model has the chances: that one is found later

    def apply(self, key: Key, data: Data, life: Lifetimes, units: int) -> Data:
        hide_key, reveal_key = jax.random.split(key)
        if self.reveal is not None or data.kinds.narrowed:
            data = single_units(data, life, units)
        if self.resolved is not None:
            data = report(hide_key, data, life, self.resolved)
        elif len(self.chances):
            edges = jnp.cumsum(self.sets * self.chances[:, None], axis=0).T[jnp.argmax(data.candidates, axis=1)]
            mark = jax.random.uniform(hide_key, data.lower.shape, edges.dtype)
            sets = jnp.concatenate([self.sets, jnp.zeros_like(self.sets[:1])])
            data = widen(data, sets[jnp.sum(mark[:, None] >= edges, axis=1)])
        return data if self.reveal is None else reveal_causes(reveal_key, data, life, self.reveal)


def observed_masking(rows: Data, shares: np.ndarray, by_cause: bool) -> Masking | None:
    """`shares` has each row's chance of each cause."""
    counts = census(rows)
    reveal = np.float64(counts.revealed / counts.censored) if counts.revealed else None
    if by_cause:
        found = resolved_count(rows)
        return Masking(
            np.zeros(0), np.zeros(0), reveal, np.float64(found / max(found + counts.unknown + counts.narrowed, 1))
        )
    if not (counts.unknown or counts.narrowed or counts.revealed):
        return None
    failed, hidden = rows.upper < np.inf, masked_rows(rows)
    sets, index = np.unique(rows.candidates[hidden], axis=0, return_inverse=True)
    chances = np.bincount(index.ravel(), rows.weight[hidden], len(sets)) / (
        sets @ (rows.weight[failed] @ shares[failed])
    )
    chances = chances / max(1.0, (chances @ sets).max())
    return Masking(sets, chances, reveal)
