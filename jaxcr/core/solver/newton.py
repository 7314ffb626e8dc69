"""Damped Newton ascent in fixed shapes, with a status for how it ended."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcr.core.errors import Status

_FIRST_RADIUS, _MAX_RADIUS = 2.0, 10.0
_FAR = 7.0  # a coordinate that has moved this far without settling is on its way out
_UNROLLED = 6


class Expansion(NamedTuple):
    """A function near a point: its value, its gradient and minus its Hessian."""

    x: Array
    value: Array
    gradient: Array
    information: Array
    extra: Any = None  # whatever else the caller wants to have at the optimum


class Optimum(NamedTuple):
    x: Array
    value: Array
    covariance: Array
    status: Array
    drift: Array  # where it was heading, if it did not converge
    extra: Any = None


class _State(NamedTuple):
    best: Expansion
    covariance: Array
    step: Array
    trial: Array
    radius: Array
    damping: Array
    flat: Array  # steps in a row that promised nothing
    ridge: Array  # it has stood on one
    done: Array
    taken: Array


def nowhere(x: Array) -> Expansion:
    """An expansion that any real one improves on."""
    return Expansion(x, jnp.full((), -jnp.inf, x.dtype), 0 * x, jnp.zeros(x.shape * 2, x.dtype))


def derivatives(function: Callable[[Any], Array], x: Array, pairwise: bool = False) -> Expansion:
    """The local expansion of the sum of `function`.

    `pairwise` takes forward derivatives one pair of coordinates at a time. That is slower to compile
    but, for a few parameters under `vmap`, several times quicker to run. `function` then gets a list.
    """
    size = x.shape[0]
    if not pairwise or not 0 < size <= _UNROLLED:

        def slope(x: Array) -> tuple[Array, tuple[Array, Array]]:
            value, gradient = jax.value_and_grad(lambda x: function(x).sum())(x)
            return gradient, (value, gradient)

        hessian, (value, gradient) = jax.jacfwd(slope, has_aux=True)(x)
        return Expansion(x, value, gradient, -hessian)

    one = jnp.ones((), x.dtype)

    def along(index: int, inner: Callable[[list[Array]], Any]) -> Callable[[list[Array]], Any]:
        return lambda at: jax.jvp(lambda v: inner([*at[:index], v, *at[index + 1 :]]), (at[index],), (one,))

    point, first, second = list(x), {}, {}
    for i in range(size):
        for j in range(i + 1):
            (value, first[i]), (_, second[i, j]) = along(j, along(i, lambda at: function(at).sum()))(point)
    rows = [jnp.stack([second[max(i, j), min(i, j)] for j in range(size)]) for i in range(size)]
    return Expansion(x, value, jnp.stack([first[i] for i in range(size)]), -jnp.stack(rows))


def invert(matrix: Array) -> tuple[Array, Array]:
    """Invert a symmetric matrix by sweeping. Also give the least pivot, relative to its diagonal.

    Pivots are made positive, so the result always points uphill. It is the true inverse, and may be
    reported, only if the least pivot is positive.
    """
    size = matrix.shape[0]
    tiny = 16 * jnp.finfo(matrix.dtype).eps
    scale = jnp.maximum(jnp.abs(jnp.diagonal(matrix)), jnp.finfo(matrix.dtype).tiny ** 0.25)
    if size == 1:
        return 1 / scale[None, :], matrix[0, 0] / scale[0]
    index = jnp.arange(size)

    def sweep(k: Any, state: tuple[Array, Array]) -> tuple[Array, Array]:
        table, least = state
        row, here = table[k], index == k
        pivot = jnp.maximum(jnp.abs(row[k]), tiny * scale[k])
        edge = jnp.where(here, -1.0, row)
        rest = jnp.where(here[:, None] | here[None, :], 0.0, table)
        return rest - edge[:, None] * edge[None, :] / pivot, jnp.minimum(least, row[k] / scale[k])

    table, least = lax.fori_loop(0, size, sweep, (matrix, jnp.ones((), matrix.dtype)))
    return -table, least


def ascend(
    expand: Callable[[Array], Expansion],
    start: Array,
    size: Array,
    steps: int | Array,
    origin: Array | None = None,
    height_only: float | None = None,
    extra: Any = None,
) -> Optimum:
    """Maximise, from the expansions that `expand` gives. It may move the point it is asked about.

    `size` is the number of failures, which sets the rounding error of the value. `origin` is where
    the search began, if `start` is part of the way. With `height_only`, stop once less than that can be
    gained, even if the supremum is not attained. `extra` has the shape of the expansions' own.
    """
    dtype, count = start.dtype, start.shape[0]
    eps = float(jnp.finfo(dtype).eps)
    settled = eps**0.75 * jnp.minimum(size, 1.0) + 1e3 * eps**2 * size
    short, least_pivot = 2 * eps ** (1 / 3), 50 * eps**0.85
    eye = np.eye(count, dtype=dtype)

    def advance(state: _State) -> _State:
        new = expand(state.trial)
        noise = 32 * eps * (jnp.abs(new.value) + size)
        sound = (jnp.abs(new.value) < 1e25) & jnp.isfinite(new.gradient.sum() + new.information.sum())
        better = sound & (new.value >= state.best.value - noise)
        best = jax.tree.map(lambda a, b: jnp.where(better, a, b), new, state.best)
        length = jnp.abs(state.trial - state.best.x).max()
        radius = jnp.where(better, jnp.clip(2 * length, state.radius, _MAX_RADIUS), length / 4)
        eased = jnp.where(state.damping > 2e-3, state.damping / 20, 0.0)
        damping = jnp.where(better, eased, jnp.maximum(4 * state.damping, 1e-3))
        covariance, pivot = invert(best.information + damping * eye * jnp.abs(best.information))
        step = jnp.sum(covariance * best.gradient[None, :], axis=1)
        promise = jnp.sum(step * best.gradient)
        level = (damping == 0) & (promise < (settled if height_only is None else height_only))
        # On a plateau the promise vanishes but the step does not: that is a supremum, not a maximum.
        small = jnp.all(jnp.abs(step) < short * (1 + jnp.abs(best.x)))
        variance = jnp.diagonal(covariance)
        curved = jnp.all(variance * jnp.minimum(size, 1.0) < eps**-0.5 * (1 + best.x**2))
        steady = count == 1 or _off_any_ridge(best, variance, jnp.diagonal(state.covariance))
        done = level & (small & curved & steady & (pivot > least_pivot) if height_only is None else better)
        bent = _halley(step, state.best, best) if count == 1 else step
        trial = best.x + bent * jnp.minimum(1.0, radius / jnp.abs(bent).max())
        flat = jnp.where(level, state.flat + 1, jnp.where(better & (damping == 0), 0, state.flat))
        # The promise fades slowly on a plateau, but at once on a ridge.
        ridge = state.ridge | (level & (pivot < short) & (promise < 16 * eps * jnp.minimum(size, 1.0)))
        return _State(best, covariance, step, trial, radius, damping, flat, ridge, done, state.taken + 1)

    def going(state: _State) -> Array:
        return ~state.done & (state.flat < 4) & (state.radius > 100 * eps) & (state.taken < steps)

    zero, none, no, blank = jnp.zeros((), dtype), jnp.int32(0), jnp.bool_(False), nowhere(start)._replace(extra=extra)
    first = _State(blank, blank.information, 0 * start, start, zero + _FIRST_RADIUS, zero, none, no, no, none)
    end = lax.while_loop(going, advance, first)

    moved = end.best.x - (start if origin is None else origin)
    far, flat = jnp.abs(moved).max() > _FAR, end.flat > 0
    status = jnp.where(far | flat, Status.NO_MAXIMUM.value, Status.STEP_LIMIT.value)
    status = jnp.where(end.ridge & ~far, Status.SINGULAR.value, status)
    status = jnp.where(end.best.value > -jnp.inf, status, Status.NON_FINITE.value)
    loose = jnp.sqrt(jnp.abs(jnp.diagonal(end.covariance))) * jnp.where(moved < 0, -1.0, 1.0)
    return Optimum(
        jnp.where(end.done & (height_only is None), end.best.x + end.step, end.best.x),
        end.best.value + jnp.where(end.done, jnp.sum(end.step * end.best.gradient) / 2, 0.0),
        end.covariance,
        jnp.where(end.done, Status.CONVERGED.value, status).astype(jnp.int32),
        jnp.where(end.done, 0.0, jnp.where(far, moved, loose)),
        end.best.extra,
    )


def _off_any_ridge(local: Expansion, variance: Array, before: Array) -> Array:
    """Whether the curvature is the maximum's own.

    Beside a curved ridge the information is positive definite too, but only by what is left of the
    gradient. A variance is then about the reciprocal of that, and changes with every step.
    """
    borrowed = jnp.abs(local.gradient) * variance / (1 + jnp.abs(local.x))
    return jnp.all(
        (borrowed < float(jnp.finfo(variance.dtype).eps) ** 0.2) & (jnp.abs(variance - before) < variance / 20)
    )


def _halley(step: Array, before: Expansion, now: Expansion) -> Array:
    """A step in one coordinate, corrected for the change of curvature. It saves a step or two.

    That change is read off the cubic which has the gradient's value and slope at the last two points.
    """
    moved, curvature = now.x - before.x, now.information[0]
    change = (4 * curvature + 2 * before.information[0] + 6 * (now.gradient - before.gradient) / moved) / moved
    bend = step * change / curvature / 2
    return jnp.where(jnp.abs(bend) < 0.25, step * (1 - bend * (1 - 2 * bend)), step)


def quasi_newton(function: Callable[[Array], Array], start: Array, wanted: Array, steps: int = 300) -> Array:
    """Climb by L-BFGS where `wanted`. It only finds a better start: Newton alone says "converged"."""
    import optax  # slow to import, and rarely needed

    def loss(x: Array) -> Array:
        value = -function(x).sum()
        return jnp.where(jnp.isfinite(value), value, jnp.inf)

    solver = optax.lbfgs()
    tolerance = float(jnp.finfo(start.dtype).eps) ** 0.75

    def advance(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        x, state, _, count = carry
        value, gradient = jax.value_and_grad(loss)(x)
        update, new = solver.update(gradient, state, x, value=value, grad=gradient, value_fn=loss)
        new = jax.tree.map(lambda after, before: jnp.asarray(after, before.dtype), new, state)
        gain = value - optax.tree_utils.tree_get(new, "value")
        return jnp.where(gain > 0, x + update, x), new, gain > tolerance * (1 + jnp.abs(value)), count + 1

    state = jax.tree.map(lambda leaf: jnp.asarray(leaf, leaf.dtype), solver.init(start))
    return lax.while_loop(lambda c: c[2] & (c[3] < steps), advance, (start, state, wanted, jnp.int32(0)))[0]
