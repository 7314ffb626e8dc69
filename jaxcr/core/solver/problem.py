"""What a search needs of a likelihood: a few functions, and which cause uses which coordinate. It never sees a model.

In JAX a problem is one sample. In NumPy it is a batch, and `lanes` says which of its samples are meant.
"""

from collections.abc import Callable
from typing import Annotated, NamedTuple

import numpy as np

from jaxcr.core.numerics.arrays import Array, ByCause, Lanes, Scalar, Vector
from jaxcr.core.numerics.expansion import Expansion
from jaxcr.core.solver.newton import LocalOptimum
from jaxcr.core.solver.solution import Solution

Starts = Annotated[Array, "... starts parameters"]


class Proposal(NamedTuple):
    """A quick way to get at or near the maximum, given a start and which causes are alive."""

    maximum: Callable[[Vector, ByCause, Lanes], LocalOptimum]
    exact: bool  # whether it maximises the likelihood itself; an approximation can only propose a start


class Problem(NamedTuple):
    """A log-likelihood to be maximised."""

    expand: Callable[[Vector, ByCause, Lanes], Expansion]  # a cause that is not alive has no hazard
    failures: Scalar  # their number, which sets the tolerances
    uses: Annotated[np.ndarray, "bool parameters causes"]
    alive: ByCause  # false for a cause that is plainly best left with no hazard
    # The causes that must have a hazard. It is given only if a search must decide that for the others.
    needed: ByCause | None = None
    proposal: Proposal | None = None
    # Whether each cumulative hazard rises throughout. It is given only if some point could make one fall.
    increasing: Callable[[Vector], ByCause] | None = None
    # An approximation to `expand`. Each climb goes as far as it can on this, and then goes on from there.
    rough: Callable[[Vector, ByCause, Lanes], Expansion] | None = None


Solver = Callable[["Problem | Product", Starts], Solution]


class Alike(NamedTuple):
    """Causes whose factors of the likelihood differ only in their rows, and so can be solved together."""

    causes: list[int]
    places: Annotated[np.ndarray, "int causes parameters"]  # of their coordinates, among those of the whole
    solve: Callable[[Solver, list[Starts]], list[Solution]]  # each cause, from its own starts


class Product(NamedTuple):
    """A likelihood with one factor for each cause."""

    groups: list[Alike]


def frozen_coordinates(uses: np.ndarray, alive: ByCause) -> Vector:
    """True for the coordinates that only causes with no hazard use."""
    uses = uses.reshape((1,) * (alive.ndim - 1) + uses.shape)
    return ~(alive[..., None, :] & uses).any(axis=-1)
