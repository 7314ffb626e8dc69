"""Hide the causes of simulated failures, with chances that depend on the unit and its period of age."""

from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcr.core.data.record import Data
from jaxcr.core.model.lifetimes import Lifetimes
from jaxcr.core.numerics.arrays import Array, ByRow, Key
from jaxcr.core.schemes.masked import report, reveal_causes, single_units, widen

Chances = Annotated[Array, "units periods ..."]  # a single unit stands for all if there are no covariates


class Masking(NamedTuple):
    """How causes were hidden in the data. A set is reported with the same chance for each of its causes."""

    cuts: Array  # the ages between the periods
    sets: Array  # sets by causes
    hidden: Chances | None  # the chance that a failure is reported as each set
    revealed: Chances | None  # the chance that a censored unit's eventual cause is known
    resolved: Chances | None  # under masking by cause, the chance that a hidden cause is found later

    def apply(self, key: Key, data: Data, life: Lifetimes, units: int) -> Data:
        hide_key, reveal_key = jax.random.split(key)
        if self.revealed is not None or data.kinds.narrowed:
            data = single_units(data, life, units)
        period = period_of(data, self.cuts)

        def of_rows(chances: Chances) -> Array:
            return jnp.asarray(chances)[0 if len(chances) == 1 else jnp.arange(len(period)), period]

        if self.resolved is not None:
            data = report(hide_key, data, life, of_rows(self.resolved))
        elif self.hidden is not None:
            open_to = jnp.asarray(self.sets).T[jnp.argmax(data.candidates, axis=1)]
            edges = jnp.cumsum(open_to * of_rows(self.hidden), axis=1)
            mark = jax.random.uniform(hide_key, data.lower.shape, edges.dtype)
            sets = jnp.concatenate([self.sets, jnp.zeros_like(self.sets[:1])])
            data = widen(data, sets[jnp.sum(mark[:, None] >= edges, axis=1)])
        if self.revealed is None:
            return data
        return reveal_causes(reveal_key, data, life, of_rows(self.revealed))

    def of_units(self, rows: np.ndarray) -> "Masking":
        """Keep only these rows of the chances."""
        hidden, revealed, resolved = (None if each is None else each[rows] for each in self[2:])
        return self._replace(hidden=hidden, revealed=revealed, resolved=resolved)


def period_of(data: Data, cuts: Array) -> ByRow:
    failed = data.upper < np.inf
    past_at_failure = failed[:, None] & (data.upper[:, None] > cuts[None, :])
    return (past_at_failure | (data.lower[:, None] > cuts[None, :])).sum(axis=1)
