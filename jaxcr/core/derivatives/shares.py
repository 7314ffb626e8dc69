"""The information for any number of causes, from one cause at a time, by Louis's (1982) identity.

Share each failure among its candidates in proportion to their hazards. With those shares fixed, the likelihood is a
product over the causes, and has the same score as the whole. Its information is too large by the *missing information*:
the variance of the score over each failure's candidates. Causes with the same model can then share one program.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import block_diag

from jaxcr.core.likelihood.rows import Rows
from jaxcr.core.model.coordinates import Coordinates, laws_at
from jaxcr.core.model.factors import factors_of, groups_of_like
from jaxcr.core.model.specification import Model
from jaxcr.core.numerics.arrays import Array, ByCause, ByRow, Matrix, Tree, Vector, product
from jaxcr.core.numerics.elementary import LOG_ZERO
from jaxcr.core.numerics.expansion import Expansion, gathered

Expand = Callable[[Model, Rows, Coordinates, Vector, ByCause], Expansion]


def expand(
    of_one: Expand, model: Model, rows: Rows, coordinates: Coordinates, x: Vector, alive: ByCause | None
) -> Expansion:
    """Value, score and information at `x`. `of_one` gives them for a model of one cause."""
    factors = factors_of(model)
    groups = [np.array(members) for members in groups_of_like(factors)]
    places = [np.stack([factors[k].places for k in members]) for members in groups]
    living = jnp.ones((len(factors), 1), bool) if alive is None else jnp.asarray(alive)[:, None]
    among = jnp.stack(rows.among)
    known = rows.kinds._replace(masked=False, sets=False)

    def by_group(function: Callable[..., Tree], by_cause: Array) -> list[Tree]:
        """Call function(model, coordinates, x, alive, entry) for each cause, with its own entry of `by_cause`."""

        def in_turn(members: np.ndarray, own: np.ndarray) -> Tree:
            alone = factors[members[0]].model
            entries = (coordinates.steps[own], x[own], living[members], by_cause[members])
            return lax.map(lambda each: function(alone, coordinates._replace(steps=each[0]), *each[1:]), entries)

        return list(map(in_turn, groups, places))

    def log_hazard(alone: Model, frame: Coordinates, x: Vector, alive: ByCause, member: ByRow) -> tuple[Array, ByRow]:
        """The derivatives of one cause's log hazard in each row, and its values."""

        def at(x: Vector) -> tuple[ByRow, ByRow]:
            [log] = laws_at(alone, frame, x, rows.columns, alive).log_hazards(rows.lower)
            return (jnp.where(member & (rows.exact != 0), log, LOG_ZERO),) * 2

        if len(x) == 0:
            return jnp.zeros((len(member), 0), x.dtype), at(x)[0]
        return jax.jacfwd(at, has_aux=True)(x)

    def factor(alone: Model, frame: Coordinates, x: Vector, alive: ByCause, share: ByRow) -> Expansion:
        own = dataclasses.replace(rows, exact=rows.exact * share, among=(share > 0,), kinds=known)
        return of_one(alone, own, frame, x, alive)

    shares = among.astype(x.dtype)
    entropy: Array = 0.0
    missing: Array = 0.0
    if rows.kinds.masked:
        slopes, grouped = zip(*by_group(log_hazard, among), strict=True)
        logs = jnp.concatenate(grouped)[np.argsort(np.concatenate(groups))]
        log_shares = jax.nn.log_softmax(jnp.where(among, logs, 2 * LOG_ZERO), axis=0)
        shares = jnp.exp(log_shares)
        entropy = -jnp.sum(rows.exact * jnp.where(shares > 0, shares * log_shares, 0.0).sum(axis=0))
        uncertain = jnp.where(among.sum(axis=0) > 1, rows.exact, 0.0)
        missing = _missing_information(slopes, [shares[members] for members in groups], uncertain)
    parts = by_group(factor, shares)
    value = sum(part.value.sum() for part in parts) + entropy
    gradient = jnp.concatenate([part.gradient.ravel() for part in parts])
    information = block_diag(*(_block_diagonal(part.information) for part in parts)) - missing
    order = np.concatenate([own.ravel() for own in places])
    return gathered(x, order, Expansion(None, value, gradient, information))


def _missing_information(slopes: tuple[Array, ...], shares: list[Array], weight: ByRow) -> Matrix:
    """The variance of the score over each row's candidates, summed with these weights.

    For each group of causes, `slopes` is causes by rows by coordinates, and `shares` is causes by rows.
    """
    squares, means = [], []
    for slope, share in zip(slopes, shares, strict=True):
        slope = jnp.where((share > 0)[:, None, :], slope.swapaxes(1, 2), 0.0)
        mean = share[:, None, :] * slope
        squares.append(_block_diagonal(product(weight[None, None, :] * mean, slope.swapaxes(1, 2))))
        means.append(mean.reshape(-1, len(weight)))
    mean = jnp.concatenate(means)
    return block_diag(*squares) - product(weight[None, :] * mean, mean.T)


def _block_diagonal(blocks: Array) -> Matrix:
    count, size = blocks.shape[:2]
    own = np.eye(count, dtype=bool)[:, None, :, None]
    return jnp.where(own, blocks[:, :, None, :], 0.0).reshape(count * size, count * size)
