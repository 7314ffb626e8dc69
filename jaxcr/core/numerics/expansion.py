"""Value, gradient and curvature of a function, by whichever order of autodiff suits the job."""

import enum
from collections.abc import Callable
from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcr.core.numerics import sharding
from jaxcr.core.numerics.arrays import Array, Matrix, Scalar, Tree, Vector, namespace, product

Point = Annotated[Array, "parameters"]  # a vector of coordinates, or a list of them
Function = Callable[[Point], Array]

_MOST_UNROLLED = 6  # coordinates; the unrolled program grows with their square


class Expansion(NamedTuple):
    """A function near the point `x`: its value, its gradient and minus its Hessian."""

    x: Vector
    value: Scalar
    gradient: Vector
    information: Matrix
    extra: "Expansion | Scalar | None" = None  # whatever else the caller wants to have at the optimum


class Mode(enum.Enum):
    """How second derivatives are taken. All give the same numbers, to rounding."""

    REVERSE = enum.auto()  # forward over reverse: the least work for many coordinates
    FORWARD = enum.auto()  # forward over forward: the smallest program, and it passes through any loop
    UNROLLED = enum.auto()  # forward, pair by pair: slow to compile, and the quickest to run for a few coordinates
    ONE_PASS = enum.auto()  # the same, with all the sums over the rows taken in one loop


def mode_of_a_target(x: Vector) -> Mode:
    """The mode for a target. It has no rows, so the smallest program is best, unless there are many coordinates."""
    return Mode.FORWARD if len(x) <= 24 else Mode.REVERSE


def minus_infinity(x: Vector) -> Expansion:
    """An expansion that any real one improves on."""
    xp = namespace(x)
    flat = xp.zeros(x.shape + x.shape[-1:], x.dtype)
    return Expansion(x, xp.full(x.shape[:-1], -np.inf, x.dtype), xp.zeros_like(x), flat)


def gathered(x: Vector, places: np.ndarray, parts: Expansion) -> Expansion:
    """The expansion in x, from one in x[places]. A place may occur several times, and -1 stands for a constant."""
    picks = (jnp.asarray(places)[:, None] == jnp.arange(len(x))[None, :]).astype(x.dtype)
    return Expansion(
        x, parts.value, product(parts.gradient, picks), product(picks.T, product(parts.information, picks))
    )


def expand(function: Function, x: Vector, mode: Mode = Mode.REVERSE) -> Expansion:
    """The expansion of the sum of `function` at `x`."""

    def summed(x: Point) -> Array:
        return function(x).sum()

    if len(x) == 0:
        return minus_infinity(x)._replace(value=summed(x))
    if mode is Mode.FORWARD:
        return forward(summed, x)
    if mode is Mode.UNROLLED and len(x) <= _MOST_UNROLLED:
        return _unrolled(summed, x)
    if mode is Mode.ONE_PASS:
        return _unrolled(function, x)
    return _reverse(summed, x)


def _reverse(function: Function, x: Vector) -> Expansion:
    def slope(x: Vector) -> tuple[Array, tuple[Array, Array]]:
        value, gradient = jax.value_and_grad(function)(x)
        return gradient, (value, gradient)

    hessian, (value, gradient) = jax.jacfwd(slope, has_aux=True)(x)
    return Expansion(x, value, gradient, -hessian)


def forward(function: Function, x: Vector) -> Expansion:
    """The expansion by `Mode.FORWARD`. If the function gives several values, each part has them on its last axis."""
    size = len(x)
    rows, columns = np.triu_indices(size)
    pair = np.zeros((size, size), int)  # where each entry of the Hessian is in the list of pairs
    pair[rows, columns] = pair[columns, rows] = np.arange(len(rows))

    def along(first: Array, second: Array) -> tuple[Array, Array, Array]:
        (value, slope), (_, bend) = jax.jvp(lambda x: jax.jvp(function, (x,), (first,)), (x,), (second,))
        return value, slope, bend

    directions = np.eye(size, dtype=x.dtype)
    pairs = sharding.matching((directions[rows], directions[columns]), x)
    value, slopes, bends = jax.vmap(along, out_axes=(None, 0, 0))(*pairs)
    return Expansion(x, value, slopes[np.diagonal(pair)], -bends[pair])


def _unrolled(function: Function, x: Vector) -> Expansion:
    """If the function gives a term for each row, they are summed last."""
    size, one = len(x), sharding.matching(jnp.ones((), x.dtype), x)

    def along(index: int, inner: Callable) -> Callable:
        return lambda at: jax.jvp(lambda v: inner([*at[:index], v, *at[index + 1 :]]), (at[index],), (one,))

    point, slopes, bends = list(x), {}, {}
    for i in range(size):
        for j in range(i + 1):
            (value, slopes[i]), (_, bends[i, j]) = along(j, along(i, function))(point)
    if jnp.ndim(value):
        value, slopes, bends = _sums((value, slopes, bends))
    rows = [jnp.stack([bends[max(i, j), min(i, j)] for j in range(size)]) for i in range(size)]
    return Expansion(x, value, jnp.stack([slopes[i] for i in range(size)]), -jnp.stack(rows))


def _sums(terms: Tree) -> Tree:
    """Take all the sums in one loop. XLA would give each its own, and recompute what they share."""
    zeros = jax.tree.map(lambda leaf: jnp.zeros((), leaf.dtype), terms)
    return jax.lax.reduce(terms, zeros, lambda first, second: jax.tree.map(jax.lax.add, first, second), (0,))
