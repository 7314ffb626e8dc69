"""The law of the censoring times, for a parametric bootstrap of data that have no scheme. It runs in JAX or NumPy."""

import numpy as np

from jaxcr.core.data.record import Data
from jaxcr.core.numerics.arrays import ByRow, namespace
from jaxcr.core.resampling.masking import Masking
from jaxcr.core.resampling.samplers import Field

_BEYOND_ANY_DRAW = 40.0  # of a unit exponential
_FAILS, _IS_CENSORED, _ENTERS = range(3)  # in the order that they take at a tie


def field_sampler(units: Data, groups: ByRow, masking: Masking | None) -> Field:
    """A `Field` sampler with each group's reverse Kaplan-Meier estimate. Each row of `units` has weight 1 or 0."""
    xp, size = namespace(units.lower), len(units.lower)
    if units.truncated_at is not None:  # such units are never censored, and say nothing of the others' censoring
        groups = 2 * groups + (units.truncated_at < np.inf)
    entries = xp.where(units.entry > 0, units.entry, -1.0)
    watched = xp.where(entries < units.lower, units.weight, 0.0)
    times, groups = xp.concatenate([units.lower, entries]), xp.concatenate([groups, groups])
    events = xp.concatenate([xp.where(units.upper == np.inf, _IS_CENSORED, _FAILS), xp.full(size, _ENTERS)])
    order = xp.lexsort((events, times, groups))
    changes = xp.concatenate([-watched, watched])[order]
    at_risk = xp.maximum(xp.cumsum(changes) - changes, 1.0)  # just before each event
    leaves = (events[order] == _IS_CENSORED) & (changes < 0)
    # If the last unit at risk is censored the jump is still finite, so that later entrants go on.
    jumps = xp.where(at_risk > 1, -xp.log1p(-1 / xp.maximum(at_risk, 2.0)), _BEYOND_ANY_DRAW) * leaves
    opens = xp.diff(groups[order], prepend=groups[order][:1]) > 0  # a draw that gets so far is never censored
    jumps = xp.append(xp.where(opens, _BEYOND_ANY_DRAW, jumps), _BEYOND_ANY_DRAW)
    levels = xp.cumsum(jumps).astype(times.dtype)
    times = xp.append(xp.where(opens, np.inf, times[order]), np.inf).astype(times.dtype)
    return Field(units, levels[xp.argsort(order)[:size]], levels, times, masking)
