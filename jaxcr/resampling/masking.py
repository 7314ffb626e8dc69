"""Hide the causes of simulated failures as they were hidden in the data: as often, in the same units and ages."""

from collections.abc import Sequence
from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcr.core.data.record import Data, candidate_counts
from jaxcr.core.model.lifetimes import Lifetimes
from jaxcr.core.numerics.arrays import Array, ByRow, Key
from jaxcr.core.schemes.masked import report, reveal_causes, single_units, widen
from jaxcr.fitting.census import masked_rows
from jaxcr.resampling.masking_cells import PERIODS, Feature, Seen, cells_of

Chances = Annotated[Array, "units periods ..."]  # with one unit for all, if they are alike


class Masking(NamedTuple):
    """How causes were hidden in the data. A set is reported with the same chance for each of its causes."""

    cuts: Array  # the ages between the periods
    sets: Array  # sets by causes
    hidden: Chances | None  # that a failure is reported as each set
    revealed: Chances | None  # that a censored unit's eventual cause is known
    resolved: Chances | None  # under masking by cause, where the model hides them: that a cause is found later

    def apply(self, key: Key, data: Data, life: Lifetimes, units: int) -> Data:
        hide_key, reveal_key = jax.random.split(key)
        if self.revealed is not None or data.kinds.narrowed:
            data = single_units(data, life, units)
        period = _period(data, self.cuts)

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
        return data if self.revealed is None else reveal_causes(reveal_key, data, life, of_rows(self.revealed))

    def of_units(self, rows: np.ndarray) -> "Masking":
        """With these rows of its chances, in place of one for each row of the data."""
        hidden, revealed, resolved = (None if each is None else each[rows] for each in self[2:])
        return self._replace(hidden=hidden, revealed=revealed, resolved=resolved)


def _period(data: Data, cuts: Array) -> ByRow:
    failed = data.upper < np.inf
    return (failed[:, None] & (data.upper[:, None] > cuts[None, :]) | (data.lower[:, None] > cuts[None, :])).sum(axis=1)


def observed_masking(rows: Data, shares: np.ndarray, covariates: Sequence[Feature], by_cause: bool) -> Masking | None:
    """With chances for each of the rows. `shares` has each row's chance of each cause."""
    failed, hidden = rows.upper < np.inf, masked_rows(rows)
    known_later = ~failed & (candidate_counts(rows.candidates) < len(rows.causes))
    if not (by_cause or hidden.any() or known_later.any()):
        return None
    ages = np.where(failed, rows.upper, rows.lower)
    weights = rows.weight * (failed | known_later)
    cuts = np.quantile(ages, np.arange(1, PERIODS) / PERIODS, weights=weights, method="inverted_cdf")
    period = _period(rows, cuts)
    features = [*covariates, Feature(np.arange(PERIODS)[None, :], ordered=True)]

    def chances(outcome: np.ndarray, open_to: np.ndarray) -> Chances:
        """Of each outcome after 0. `open_to` has the chance that each row could have had it."""
        cells = cells_of(Seen(outcome, rows.weight * open_to.any(axis=1), period), features)
        own, had = cells[np.arange(len(period)), period], outcome[:, None] == 1 + np.arange(open_to.shape[1])
        counts, could = np.zeros((2, cells.max() + 1, open_to.shape[1]))
        np.add.at(counts, own, rows.weight[:, None] * had)
        np.add.at(could, own, rows.weight[:, None] * open_to)
        return (counts / np.maximum(could, 1e-300))[cells]

    revealed = chances(1 * known_later, ~failed[:, None])[..., 0] if known_later.any() else None
    sets, index = np.unique(rows.candidates[hidden], axis=0, return_inverse=True)
    if by_cause:
        at_first = failed & (candidate_counts(rows.candidates if rows.reported is None else rows.reported) > 1)
        return Masking(cuts, sets[:0], None, revealed, chances(1 * (at_first & ~hidden), at_first[:, None])[..., 0])
    if not hidden.any():
        return Masking(cuts, sets, None, revealed, None)
    outcome = np.zeros(len(hidden), int)
    outcome[hidden] = 1 + index.ravel()
    each = chances(outcome, failed[:, None] * (shares @ sets.T))
    # Sets that overlap are estimated apart, so one cause's chances may add up to a little over 1.
    return Masking(cuts, sets, each / np.maximum((each @ sets).max(axis=-1, keepdims=True), 1.0), revealed, None)
