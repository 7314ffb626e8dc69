"""One unit's chance of failing from each cause in each of a run of adjacent cells of time.

A fixed rule is enough, because it only divides among the causes a chance that is known exactly. The gap between the
rule's own total and that chance bounds its error.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxcr.core.model.lifetimes import Lifetimes
from jaxcr.core.numerics.arrays import Array
from jaxcr.core.numerics.elementary import Time, for_each, gauss_legendre, total

NODES = 8
# Edges to put before the first time, as its multiples: hazards are often unbounded at 0.
LEAD_IN = np.exp(-np.array([40.0, 24.0, 14.0, 8.0, 4.0, 2.0, 0.8]))
CERTAIN = 700.0  # an increase of -log S after which survival is too small for a float


class Cells(NamedTuple):
    """One unit's chances in adjacent cells of time, given that it is alive at the start of each.

    Each cell ends at its edge, and the first starts at 0.
    """

    level: Array  # -log S at each edge
    chances: Array  # causes by cells
    error: Array  # by cell


def cells(life: Lifetimes, edges: Array) -> Cells:
    """The chances in cells with these positive, finite, sorted edges. Next to nothing may happen before the first."""
    nodes, weights = (each.astype(edges.dtype)[:, None] for each in gauss_legendre(NODES))
    ends = jnp.log(edges)
    width = jnp.diff(ends, prepend=ends[:1])[None, :]
    logs = jnp.concatenate([ends[None, :] - width * nodes, ends[None, :]])
    time = Time(jnp.exp(logs).at[-1].set(edges), logs)
    levels = life.cumulative(time)
    level, opening = levels[-1], jnp.concatenate([jnp.zeros_like(edges[:1]), levels[-1, :-1]])
    gained = jnp.fmin(levels - opening[None, :], CERTAIN)

    def mass_of(log_hazard: Array) -> Array:
        density = weights * jnp.exp(logs + log_hazard - gained)[:-1]
        return jnp.where(gained[:-1] < CERTAIN, density, 0.0).sum(axis=0)

    masses = for_each(mass_of, life.log_hazards(time))
    whole, exact = total(masses), -jnp.expm1(-gained[-1])
    chances = jnp.stack(for_each(lambda mass: jnp.where(whole > 0, exact * mass / whole, 0.0), masses))
    return Cells(level, chances, jnp.abs(whole * width[0] - exact))
