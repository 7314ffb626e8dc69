"""Where the solver starts, from the data alone."""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcr.core.data.histories import SEGMENTS
from jaxcr.core.data.record import Columns, Kinds
from jaxcr.core.families.record import Family, Params
from jaxcr.core.likelihood.rows import Rows
from jaxcr.core.links import positive, real
from jaxcr.core.model.coordinates import Coordinates, anchored, centred, has_own_rate, natural, point_of, reported
from jaxcr.core.model.lifetimes import complete
from jaxcr.core.model.specification import Model
from jaxcr.core.numerics.arrays import Array, ByCause, ByRow, Scalar
from jaxcr.core.numerics.elementary import Time, total
from jaxcr.core.solver.causes import uncertain

MANY_STARTS = 12
_SLOPE_SPREAD, _LEVEL_SPREAD = 1.2, 0.7  # standard deviations, in logs, of the later starts about the first
_MOST_GUESSES = 3000
# Where a guessed curve is set beside the wanted one, as changes of log H from the typical time, with weights.
_MATCHED, _MATCH_WEIGHTS = np.array([-2.0, 0.0, 1.0, 3.0]), np.array([0.5, 1.0, 1.0, 0.1])


def start_count(model: Model, kinds: Kinds) -> int:
    """Several starts wherever there can be several maxima."""
    if len(model.names) == len(model.rates):
        return 1
    mixed = (uncertain(model, kinds) and not model.rates) or kinds.truncated or model.copula is not None
    return MANY_STARTS if mixed or not all(family.one_maximum for family in model.families) else 1


def starts_from(model: Model, rows: Rows, count: int, given: Params | None) -> tuple[Coordinates, Array]:
    """`count` starts taken from the data, or one that has the caller's values for some free parameters."""
    coordinates, points = starts(model, rows, 1 if given else count)
    if given:
        guessed = natural(model, reported(model, coordinates, points[0]))
        points = point_of(model, coordinates, complete(model, {**guessed, **given}, points.dtype))[None, :]
    return coordinates, points


class _Scale(NamedTuple):
    """The rough shape of the data, from which every start is made."""

    log_times: ByRow
    typical: Scalar  # the log time of a typical failure
    slope: Scalar  # a Weibull shape of about the failures' spread
    failures: list[Scalar]  # by cause, with uncertain ones shared equally
    centres: Columns


def starts(model: Model, rows: Rows, count: int) -> tuple[Coordinates, Array]:
    """Coordinates for these data and `count` points in them: a plain one, then steeper and flatter ones."""
    rows = lax.stop_gradient(rows)
    dtype, scale = rows.exact.dtype, _scale_of(rows)
    if not model.names:
        return Coordinates(scale.typical, scale.centres, jnp.zeros(0, dtype)), jnp.zeros((count, 0), dtype)
    random = np.random.default_rng(0).normal(size=(2, count, len(model.causes))).astype(dtype)
    random[:, 0] = 0
    points = jax.vmap(functools.partial(_guess, model, rows, scale))(
        _SLOPE_SPREAD * random[0], _LEVEL_SPREAD * random[1]
    )
    steps = _steps(model, rows, scale, points)
    columns = [points.get(name, jnp.zeros(count, dtype)) / steps[name] for name in model.names]
    coordinates = Coordinates(scale.typical, scale.centres, jnp.stack([steps[name] for name in model.names]))
    return coordinates, jnp.stack(columns, axis=1)


def _scale_of(rows: Rows) -> _Scale:
    size = total(member.astype(rows.exact.dtype) for member in rows.among)
    failures = [jnp.sum(jnp.where(member, rows.failures / size, 0.0)) for member in rows.among]
    centres = {name: _over_units(rows, column) for name, column in rows.columns.items() if name != SEGMENTS}
    return _Scale(*_times(rows), [jnp.where(each > 0, each, 0.5) for each in failures], centres)


def _guess(model: Model, rows: Rows, scale: _Scale, stretch: ByCause, lift: ByCause) -> dict[str, Array]:
    """Link-scale parameters whose curves pass near the data, with their log slopes and levels moved by so much."""
    guesses: dict[str, list[Array]] = {}
    anchors = []
    slopes = scale.slope * jnp.exp(stretch)
    exposures = _log_exposures(rows, scale.log_times, scale.typical, slopes)
    for k, part in enumerate(model.parts):
        time = 0 * scale.typical if anchored(model, part) else scale.typical
        level = jnp.log(scale.failures[k]) - exposures[k] + lift[k]
        held = [model.fixed[slot] * scale.centres[x] for x, slot in part.coefficients.items() if slot in model.fixed]
        if held and not centred(model, part):
            time, level = (time - total(held), level) if model.effect == "time" else (time, level - total(held))
        anchors.append((time, level))
        for name, value in (part.family.start or _search(part.family))(time, level, slopes[k]).items():
            guesses.setdefault(part.slots[name], []).append(value)
    guesses |= _assumptions(model, rows, stretch, lift)
    return _match_levels(model, {slot: total(values) / len(values) for slot, values in guesses.items()}, anchors)


def _assumptions(model: Model, rows: Rows, stretch: ByCause, lift: ByCause) -> dict[str, list[Array]]:
    """Mild dependence, and masking as common as it is in the data."""
    guesses = {}
    if model.copula is not None:
        guesses["theta"] = [(2.0 if model.links["theta"] == real else 0.0) + 1.5 * lift[0] - stretch[-1] / 2]
    if rows.report is not None:
        masked, named = (
            jnp.sum(jnp.where(each, rows.failures, 0.0)) + 0.5 for each in (rows.report > 0, rows.report == 0)
        )
        for k, part in enumerate(model.parts):
            if "masked" in part.others:
                guesses[part.others["masked"]] = [jnp.log(masked / named) + lift[k - 1]]
    return guesses


def _steps(model: Model, rows: Rows, scale: _Scale, points: dict[str, Array]) -> dict[str, Array]:
    """The link-scale length of one unit of each coordinate."""
    steps: dict[str, Array] = {name: jnp.ones((), rows.exact.dtype) for name in model.names}

    def per_spread(name: str) -> Array:
        spread = jnp.sqrt(_over_units(rows, (rows.columns[name] - scale.centres[name]) ** 2))
        return 1 / jnp.where(spread > 0, spread, 1.0)

    for part in model.parts:
        steps |= {slot: per_spread(name) for name, slot in part.coefficients.items()}
        for name, slot in part.slots.items():
            if part.family.links[name] == real and not anchored(model, part):
                first = jnp.abs(points[slot][0])  # such a parameter may carry any power of time
                steps[slot] = jnp.where(first > 0, first, part.family.steps.get(name, 1.0))
    for parameter, terms in model.driven.items():
        steps |= {slot: steps.get(parameter, 1.0) * per_spread(name) for name, slot in terms.items()}
    return steps


def _over_units(rows: Rows, column: Array) -> Array:
    return _mean(column.mean(axis=1) if SEGMENTS in rows.columns else column, rows.at_lower + rows.failures)


def _mean(values: Array, weight: Array) -> Array:
    size = weight.sum()
    return jnp.sum(weight * values) / jnp.where(size > 0, size, 1.0)


def _times(rows: Rows) -> tuple[Array, Array, Array]:
    """One log time a row, the typical one of a failure, and a Weibull shape of about their spread."""
    log_time = rows.lower.log
    if rows.upper is not None and rows.started is not None:
        middle = jnp.where(rows.started, (log_time + rows.upper.log) / 2, rows.upper.log - 0.5)
        log_time = jnp.where(rows.upper.is_finite, middle, log_time)
    finite = rows.lower.is_finite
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


@functools.lru_cache(maxsize=64)
def _search(family: Family) -> Callable[[Array, Array, Array], Params]:
    """For a family with no start: the guess on a grid whose curve lies nearest the wanted one."""

    @jax.jit  # so that it is traced once for all the causes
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

        def distance(guess: Params) -> Array:
            params = {name: family.links[name].natural(value) for name, value in guess.items()}
            logs = jnp.log(_rough_cumulative(family, params, time, slope))
            return jnp.sum(_MATCH_WEIGHTS.astype(time.dtype) * (logs - level - _MATCHED.astype(time.dtype)) ** 2)

        distances = jax.vmap(distance)(guesses)
        best = jnp.argmin(jnp.where(jnp.isfinite(distances), distances, jnp.inf))
        return {name: each[best] for name, each in guesses.items()}

    return search


def _rough_cumulative(family: Family, params: Params, time: Array, slope: Array) -> Array:
    """H at the matched times. To choose a start, the midpoint rule will do for a hazard's integral."""
    if not family.integrated:
        return family.cumulative(Time.from_log(time + _MATCHED.astype(time.dtype) / slope), params)
    middles = np.arange(-11.5, _MATCHED.max())
    log_times = time + middles.astype(time.dtype) / slope
    pieces = jnp.exp(log_times + family.log_hazard(Time.from_log(log_times), params)) / slope
    return jnp.where(middles[None, :] < _MATCHED[:, None], pieces[None, :], 0.0).sum(axis=1)


def _grid_index(sizes: list[int]) -> np.ndarray:
    if np.prod(sizes, dtype=float) <= _MOST_GUESSES:
        return np.array(list(itertools.product(*map(range, sizes))))
    random = np.random.default_rng(0)
    shape = (_MOST_GUESSES, len(sizes))
    # Most parameters of a large family are shapes, for which the first guess is a good one.
    return np.where(random.random(shape) < 2.5 / len(sizes), random.integers(0, sizes, shape), 0)
