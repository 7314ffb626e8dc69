"""The compiled part: sums over groups of 16 rows that have no windows, with their derivatives.

A group is either a panel, whose rows are failures at its nodes and its two ends, or just some rows of the data.
"""

import dataclasses
from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcr.core.data.record import Kinds
from jaxcr.core.execution import strategy
from jaxcr.core.likelihood.loglik import row_terms
from jaxcr.core.likelihood.rows import Rows
from jaxcr.core.model.coordinates import Coordinates, laws_at
from jaxcr.core.model.lifetimes import Lifetimes
from jaxcr.core.model.specification import Model
from jaxcr.core.numerics import expansion, fast, quadrature
from jaxcr.core.numerics.arrays import Array, ByCause, Flag, Indices, Vector, pick
from jaxcr.core.numerics.elementary import LOG_ZERO, log_sum, total_among
from jaxcr.core.numerics.expansion import Expansion
from jaxcr.core.numerics.panels import NEGLIGIBLE, ORDER
from jaxcr.engine.programs import Kernel
from jaxcr.engine.windows import runs

GROUP = ORDER + 2  # rows
_BLOCK = 8  # groups of one lane, which the program takes together

ByGroupRow = Annotated[Array, "groups rows"]


class Points(NamedTuple):
    """Where each lane's likelihood is wanted."""

    coordinates: Coordinates
    x: Vector
    alive: ByCause


class Groups(NamedTuple):
    """Every array of `rows` is groups by rows."""

    rows: Rows
    is_panel: Flag
    log_weights: ByGroupRow  # of a panel's nodes in its sum, and -inf for its ends

    @classmethod
    def of_data(cls, rows: Rows) -> "Groups":
        return cls(rows, np.zeros(len(rows.exact), bool), np.zeros(rows.exact.shape))


class Curves(NamedTuple):
    """What the bound on a panel's error needs, at the time of each row."""

    term: ByGroupRow  # of the log-likelihood: for a failure, its log density
    level: ByGroupRow  # -log S
    log_hazard: ByGroupRow  # of all the causes together
    cumulative: ByGroupRow  # the summed cumulative hazard of the row's candidates


class Evaluated(NamedTuple):
    # By group. For rows of the data, their log-likelihood. For a panel, its integral divided by some constant.
    sums: Expansion
    curves: Curves


def without_windows(rows: Rows) -> Rows:
    """The rows with no terms for windows. One program serves them, whether or not some causes are unknown."""
    kinds = Kinds(masked=True, sets=True)
    return dataclasses.replace(rows, upper=None, started=None, bounded=None, narrowed=None, kinds=kinds)


def evaluate(model: Model, points: Points, lanes: Indices, groups: Groups) -> Evaluated:
    """Evaluate each group at the point of its lane. `lanes` are in rising order."""
    slot = runs.ranks(lanes) % _BLOCK
    leaders = np.flatnonzero(slot == 0)
    block = np.cumsum(slot == 0) - 1
    members = leaders[:, None].repeat(_BLOCK, axis=1)  # a block's first group fills its spare slots
    members[block, slot] = np.arange(len(lanes))
    found = _kernel(model)(None, pick(points, lanes[leaders]), pick(groups, members))
    return pick(found, (block, slot))


def prepare(model: Model, point: Points, rows: Rows) -> None:
    """Start compiling `evaluate`, given one lane's point and rows."""
    groups = Groups.of_data(pick(without_windows(rows), np.s_[:, np.zeros(GROUP, int)]))
    _kernel(model).prepare(None, point, pick(groups, np.zeros((1, _BLOCK), int)))


def _kernel(model: Model) -> Kernel[Evaluated]:
    return Kernel(_groups, model, layout=strategy.PANELS_LAYOUT, what="the likelihood")


def _groups(model: Model, _: None, point: Points, groups: Groups) -> Evaluated:
    """One block of groups."""
    coordinates, x, alive = point
    rows = jax.tree.map(lambda leaf: leaf.reshape(_BLOCK * GROUP, *leaf.shape[2:]), groups.rows)

    def life_at(x: Vector) -> Lifetimes:
        return dataclasses.replace(laws_at(model, coordinates, x, rows.columns, alive), together=True)

    def summed(x: Vector) -> Array:
        return _sums(row_terms(life_at(x), rows).reshape(_BLOCK, GROUP), groups)

    with quadrature.forward_mode(), fast.plain_logs():
        sums = expansion.forward(summed, x)._replace(x=None)
        life = life_at(x)
        level, log_hazards = life.level_and_log_hazards(rows.lower)
        cumulative = total_among(life.cumulatives(rows.lower), rows.among)
        curves = Curves(row_terms(life, rows), level, log_sum(log_hazards), cumulative)
    return Evaluated(
        sums=jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), sums),
        curves=jax.tree.map(lambda leaf: leaf.reshape(_BLOCK, GROUP), curves),
    )


def _sums(terms: ByGroupRow, groups: Groups) -> Array:
    logs = terms + groups.log_weights
    still = lax.stop_gradient(logs)
    peak = jnp.where(still > LOG_ZERO, still, LOG_ZERO).max(axis=1, keepdims=True)
    # Negligible nodes are left out, since in a far tail their derivatives may overflow.
    parts = jnp.where(still - peak > -NEGLIGIBLE, jnp.exp(logs - peak), 0.0)
    return jnp.where(groups.is_panel[:, None], parts, terms).sum(axis=1)
