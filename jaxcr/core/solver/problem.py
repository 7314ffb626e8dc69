"""All that a search may ask of a likelihood. It knows no model, only functions and which cause uses which coordinate.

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
    """A quick way towards the maximum, from a start and among the causes alive."""

    maximum: Callable[[Vector, ByCause, Lanes], LocalOptimum]
    exact: bool  # a closed form of the likelihood itself. Anything else can only propose a start


class Problem(NamedTuple):
    expand: Callable[[Vector, ByCause, Lanes], Expansion]  # a cause that is not alive has no hazard
    failures: Scalar
    uses: Annotated[np.ndarray, "bool parameters causes"]
    alive: ByCause  # false for a cause that is plainly best left with no hazard
    needed: ByCause | None = None  # if only a search can tell that of the others
    proposal: Proposal | None = None
    increasing: Callable[[Vector], ByCause] | None = None  # if some points give a cause no lifetime distribution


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
    """True for the coordinates that no living cause uses."""
    return ~(alive[..., None, :] & uses.reshape((1,) * (alive.ndim - 1) + uses.shape)).any(axis=-1)
