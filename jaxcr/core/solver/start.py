"""Where the solver starts, from the data alone."""

import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcr.core.coordinates import Coordinates, anchored, centred, has_own_rate
from jaxcr.core.families.record import Family, Params
from jaxcr.core.links import positive, real
from jaxcr.core.model import Model
from jaxcr.core.numerics.elementary import Time, total
from jaxcr.core.rows import Rows

_MOST_GUESSES = 3000


def starts(model: Model, rows: Rows, count: int) -> tuple[Coordinates, Array]:
    """Coordinates for these data and `count` points in them: a plain one, then steeper and flatter ones."""
    rows = lax.stop_gradient(rows)
    dtype = rows.exact.dtype
    log_time, centre, slope = _times(rows)
    weight = rows.at_lower + rows.failures
    centres = {name: _mean(column, weight) for name, column in rows.columns.items()}
    spreads = {name: jnp.sqrt(_mean((x - centres[name]) ** 2, weight)) for name, x in rows.columns.items()}
    size = total(member.astype(dtype) for member in rows.among)
    failures = [jnp.sum(jnp.where(member, rows.failures / size, 0.0)) for member in rows.among]
    failures = [jnp.where(each > 0, each, 0.5) for each in failures]

    def point(stretch: Array, lift: Array) -> dict[str, Array]:
        guesses: dict[str, list[Array]] = {}
        anchors = []
        slopes = slope * jnp.exp(stretch)
        exposures = _log_exposures(rows, log_time, centre, slopes)
        for k, part in enumerate(model.parts):
            held = [model.fixed[s] * centres[n] for n, s in part.coefficients.items() if s in model.fixed]
            time = 0 * centre if anchored(model, part) else centre
            level = jnp.log(failures[k]) - exposures[k] + lift[k]
            if held and not centred(model, part):
                time, level = (time - total(held), level) if model.effect == "time" else (time, level - total(held))
            anchors.append((time, level))
            for name, value in (part.family.start or _search(part.family))(time, level, slopes[k]).items():
                guesses.setdefault(part.slots[name], []).append(value)
        free = {slot: total(values) / len(values) for slot, values in guesses.items()}
        return _match_levels(model, free, anchors)

    random = np.random.default_rng(0).normal(size=(2, count, len(model.causes)))
    random[:, 0] = 0
    points = jax.vmap(point)(jnp.asarray(1.2 * random[0], dtype), jnp.asarray(0.7 * random[1], dtype))
    steps = {name: jnp.ones((), dtype) for name in model.names}
    for part in model.parts:
        for name, slot in part.coefficients.items():
            steps[slot] = 1 / jnp.where(spreads[name] > 0, spreads[name], 1.0)
        for name, slot in part.slots.items():
            if part.family.links[name] == real and not anchored(model, part):
                first = jnp.abs(points[slot][0])  # such a parameter may carry any power of time
                steps[slot] = jnp.where(first > 0, first, 1.0)
    if not model.names:
        return Coordinates(centre, centres, jnp.zeros(0, dtype)), jnp.zeros((count, 0), dtype)
    columns = [points.get(name, jnp.zeros(count, dtype)) / steps[name] for name in model.names]
    return Coordinates(centre, centres, jnp.stack([steps[name] for name in model.names])), jnp.stack(columns, axis=1)


def _mean(values: Array, weight: Array) -> Array:
    size = weight.sum()
    return jnp.sum(weight * values) / jnp.where(size > 0, size, 1.0)


def _times(rows: Rows) -> tuple[Array, Array, Array]:
    """One log time a row, the typical one of a failure, and a Weibull shape of about their spread."""
    log_time = rows.lower.log
    if rows.upper is not None and rows.started is not None:
        middle = jnp.where(rows.started, (log_time + rows.upper.log) / 2, rows.upper.log - 0.5)
        log_time = jnp.where(rows.upper.log < 1e9, middle, log_time)
    finite = log_time < 1e9
    failures = jnp.where(finite, rows.failures + 1e-9 * rows.at_lower, 0.0)
    centre = _mean(log_time, failures)
    log_time = jnp.where(finite, log_time, centre)
    latest = jnp.max(jnp.where(failures > 0, log_time, centre))
    spread = jnp.maximum(jnp.sqrt(_mean((log_time - centre) ** 2, failures)), (latest - centre) / 3)
    return log_time, centre, jnp.where(spread > 1e-5, 1 / spread, 1.0)


def _log_exposures(rows: Rows, log_time: Array, centre: Array, slopes: Array) -> Array:
    """For each slope, the log of the sum over units of (t / typical time)^slope."""
    weight = jnp.maximum(rows.at_lower, rows.failures)
    logs = jnp.where(weight > 0, log_time - centre, -jnp.inf)
    peak = logs.max()
    terms = weight[None, :] * jnp.exp(slopes[:, None] * (logs - peak)[None, :])
    return slopes * peak + jnp.log(terms.sum(axis=1))


def _match_levels(model: Model, free: dict[str, Array], anchors: list[tuple[Array, Array]]) -> dict[str, Array]:
    """Sharing and fixing move a curve off its level; a rate of its own brings it back."""
    if not (model.shared or model.fixed):
        return free
    values = {slot: model.links[slot].natural(value) for slot, value in free.items()}
    values |= {slot: jnp.full_like(anchors[0][0], value) for slot, value in model.fixed.items()}
    for part, (time, level) in zip(model.parts, anchors, strict=True):
        if has_own_rate(model, part):
            params = {name: values[slot] for name, slot in part.slots.items()}
            gap = level - jnp.log(part.family.cumulative(Time.from_log(time), params))
            slot = part.slots[part.family.proportional or ""]
            free[slot] = free[slot] + jnp.where(jnp.isfinite(gap), gap / part.family.power(params), 0.0)
    return free


def _search(family: Family) -> Callable[[Array, Array, Array], Params]:
    """For a family with no start: the guess on a grid whose curve lies nearest the wanted one."""

    def search(time: Array, level: Array, slope: Array) -> Params:
        one, steep = jnp.ones_like(time), jnp.log(slope)
        scale = time - level / slope
        logs = [0 * one, steep, -steep, scale, -scale, level - slope * time, level, level - 3, time, -time]
        logs += [level - time, -one, -jnp.log1p(jnp.abs(time))]
        reals = [0 * one, one, -one, scale, -scale, level - slope * time, level - time, level]
        reals += [jnp.exp(-time), -0.5 * jnp.exp(-time), jnp.exp(time), slope]
        grids = {positive: jnp.stack(logs), real: jnp.stack(reals)}
        options = [grids.get(link, jnp.stack([0 * one, -2 * one, 2 * one])) for link in family.links.values()]
        index = _grid_index([len(each) for each in options])
        guesses = {name: each[index[:, i]] for i, (name, each) in enumerate(zip(family.links, options, strict=True))}
        offsets = jnp.asarray([-2.0, 0.0, 1.0, 3.0], time.dtype)

        def distance(guess: Params) -> Array:
            params = {name: family.links[name].natural(value) for name, value in guess.items()}
            logs = jnp.log(family.cumulative(Time.from_log(time + offsets / slope), params))
            return jnp.sum(jnp.asarray([0.5, 1.0, 1.0, 0.1], time.dtype) * (logs - level - offsets) ** 2)

        distances = jax.vmap(distance)(guesses)
        best = jnp.argmin(jnp.where(jnp.isfinite(distances), distances, jnp.inf))
        return {name: each[best] for name, each in guesses.items()}

    return search


def _grid_index(sizes: list[int]) -> np.ndarray:
    if np.prod(sizes, dtype=float) <= _MOST_GUESSES:
        return np.array(list(itertools.product(*map(range, sizes))))
    random = np.random.default_rng(0)
    shape = (_MOST_GUESSES, len(sizes))
    # Most parameters of a large family are shapes, for which the first guess is a good one.
    return np.where(random.random(shape) < 2.5 / len(sizes), random.integers(0, sizes, shape), 0)
