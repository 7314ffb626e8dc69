"""Where the solver starts, from the data alone."""

import functools
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcr.core.data.histories import (
    change_with_time,
    without_starts,
)
from jaxcr.core.data.record import Columns, Kinds
from jaxcr.core.families.record import Params
from jaxcr.core.likelihood.rows import Rows
from jaxcr.core.links import real
from jaxcr.core.model.coordinates import Coordinates, anchored, centred, has_own_rate, natural, point_of, reported
from jaxcr.core.model.parameters import complete
from jaxcr.core.model.specification import Model
from jaxcr.core.model.structure import Structure
from jaxcr.core.numerics.arrays import Array, ByCause, ByRow, Scalar, Vector
from jaxcr.core.numerics.elementary import Time, total
from jaxcr.core.numerics.stacked import Stacked, minus, side_by_side
from jaxcr.core.solver import guessing
from jaxcr.core.solver.causes import uncertain

MANY_STARTS = 12
_SLOPE_SPREAD, _LEVEL_SPREAD = 1.2, 0.7  # standard deviations, in logs, of the later starts about the first
_DELAYED_EVERY = 4  # so many starts have one that looks for a threshold


def start_count(model: Model, kinds: Kinds) -> int:
    """Several starts wherever there can be several maxima."""
    if len(model.names) == len(model.rates):
        return 1
    one_curve = bool(model.rates) or len(model.causes) == 1
    kept = model.preserves(Structure.ONE_MAXIMUM_ON_ONE_CURVE if one_curve else Structure.ONE_MAXIMUM, kinds)
    return 1 if kept and all(family.one_maximum for family in model.families) else MANY_STARTS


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


class _Luck(NamedTuple):
    """What sets one start apart from the others."""

    stretch: ByCause  # of the log slope
    lift: ByCause  # of the log level
    draws: list[guessing.Draws | None]  # by cause, for a family with no start of its own
    delayed: Array


def starts(model: Model, rows: Rows, count: int) -> tuple[Coordinates, Array]:
    """Coordinates for these data and `count` points in them: a plain one, then steeper and flatter ones."""
    rows = lax.stop_gradient(rows)
    dtype, scale = rows.exact.dtype, _scale_of(rows)
    if not model.names:
        return Coordinates(scale.typical, scale.centres, jnp.zeros(0, dtype)), jnp.zeros((count, 0), dtype)
    random = np.random.default_rng(0).normal(size=(2, count, len(model.causes))).astype(dtype)
    random[:, 0] = 0
    draws = [None if family.start else guessing.draws_for(family, count, dtype) for family in model.families]
    delayed = np.arange(count) % _DELAYED_EVERY == _DELAYED_EVERY - 1
    luck = _Luck(_SLOPE_SPREAD * random[0], _LEVEL_SPREAD * random[1], draws, delayed)
    points = jax.vmap(functools.partial(_guess, model, rows, scale))(luck)
    steps = _steps(model, rows, scale, points)
    guessed = _in_order(model, {**points, "": jnp.zeros(count, dtype)}, dict.fromkeys(model.names, ""))
    return Coordinates(scale.typical, scale.centres, steps), guessed / steps[None, :]


def _in_order(model: Model, values: Params, otherwise: Mapping[str, str]) -> Array:
    """By parameter, along a last axis. One that is not among the `values` takes the one that `otherwise` names."""
    places = {name: place for place, name in enumerate(values)}
    order = [places[name if name in places else otherwise[name]] for name in model.names]
    return side_by_side(values, values)[..., np.array(order)]


def _scale_of(rows: Rows) -> _Scale:
    size = total(member.astype(rows.exact.dtype) for member in rows.among)
    failures = [jnp.sum(jnp.where(member, rows.failures / size, 0.0)) for member in rows.among]
    centres = _over_units(rows, rows.columns)
    return _Scale(*_times(rows), [jnp.where(each > 0, each, 0.5) for each in failures], centres)


def _guess(model: Model, rows: Rows, scale: _Scale, luck: _Luck) -> dict[str, Array]:
    """Link-scale parameters whose curves pass near the data."""
    stretch, lift = luck.stretch, luck.lift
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
        rough = guessing.Rough(time, level, slopes[k])
        own_start = part.family.start
        guess = own_start(*rough) if own_start else _searched(model, rows, scale, luck, k, rough, guesses)
        for name, value in guess.items():
            guesses.setdefault(part.slots[name], []).append(value)
    guesses |= _assumptions(model, rows, stretch, lift)
    return _match_levels(model, {slot: total(values) / len(values) for slot, values in guesses.items()}, anchors)


def _searched(
    model: Model, rows: Rows, scale: _Scale, luck: _Luck, k: int, rough: guessing.Rough, earlier: dict[str, list[Array]]
) -> Params:
    """Shared parameters suit all the failures together, since a mean of the causes' own could suit none."""
    part, draws, dtype = model.parts[k], luck.draws[k], rows.exact.dtype
    held: dict[str, Array] = {
        name: jnp.asarray(model.fixed[slot], dtype) for name, slot in part.slots.items() if slot in model.fixed
    }
    shared = {name: earlier.get(slot, [None])[0] for name, slot in part.slots.items() if slot in model.shared}
    shared = {name: value for name, value in shared.items() if name not in held}
    if any(value is None for value in shared.values()):
        level = rough.level + jnp.log(total(scale.failures) / scale.failures[k])
        table = _table(rows, scale, rough.time, None)
        pooled = guessing.search(part.family, table, rough._replace(level=level), draws, luck.delayed, held)
        shared = {name: pooled[name] if value is None else value for name, value in shared.items()}
    held |= {name: part.family.links[name].natural(value) for name, value in shared.items()}
    # The table is tilted as the curve is, so that the starts differ even where the search does well.
    table = _table(rows, scale, rough.time, k)
    tilt = luck.lift[k] + luck.stretch[k] * np.linspace(-1, 1, len(table.ends), dtype=dtype)
    table = table._replace(failed=table.failed * jnp.exp(tilt if uncertain(model, rows.kinds) else tilt / 3))
    return {**guessing.search(part.family, table, rough, draws, luck.delayed, held), **shared}


def _table(rows: Rows, scale: _Scale, typical: Scalar, k: int | None) -> guessing.LifeTable:
    """Of one cause or of all, in the unit of time in which a typical failure has this log time."""
    failures = jnp.where(rows.lower.is_finite, rows.failures, 0.0)
    if k is not None:
        failures = jnp.where(rows.among[k], failures / total(each.astype(failures.dtype) for each in rows.among), 0.0)
    units = jnp.maximum(rows.at_lower, rows.failures)
    return guessing.life_table(scale.log_times + (typical - scale.typical), failures, units, scale.slope)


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


def _steps(model: Model, rows: Rows, scale: _Scale, points: dict[str, Array]) -> Vector:
    """The link-scale length of one unit of each coordinate. A coefficient's is per standard deviation of its column."""
    steps: dict[str, Array] = {"": jnp.ones((), rows.exact.dtype)}
    for part in model.parts:
        for name, slot in part.slots.items():
            if part.family.links[name] != real or anchored(model, part):
                continue
            if part.family.start is None:
                guess = {key: model.links[each].natural(points[each][0]) for key, each in part.slots.items()}
                guess |= {key: model.fixed[each] for key, each in part.slots.items() if each in model.fixed}
                table = _table(rows, scale, scale.typical, None)
                steps[slot] = guessing.step_in(part.family, name, guess, table, scale.slope)
            else:
                first = jnp.abs(points[slot][0])  # such a parameter may carry any power of time
                steps[slot] = jnp.where(first > 0, first, part.family.steps.get(name, 1.0))
    driving = {slot: name for name, terms in model.driven.items() for slot in terms.values() if name in steps}
    lengths = _in_order(model, steps, dict.fromkeys(model.names, "") | driving)
    if not model.covariates:
        return lengths
    squares = jax.tree.map(jnp.square, minus(rows.columns, scale.centres, model.covariates))
    spreads = jnp.sqrt(side_by_side(_over_units(rows, squares), model.covariates))
    places = {name: place for place, name in enumerate(model.covariates)}
    own = np.array([places.get(model.coefficients.get(name, ""), -1) for name in model.names])
    return lengths / jnp.where((own >= 0) & (spreads[own] > 0), spreads[own], 1.0)


def _over_units(rows: Rows, columns: Columns) -> Columns:
    """The mean of each column."""

    def mean(column: Array) -> Array:
        by_unit = column.mean(axis=1) if change_with_time(rows.columns) else column
        return _mean(by_unit, rows.at_lower + rows.failures)

    if isinstance(columns, Stacked):
        return Stacked(columns, jax.vmap(mean, in_axes=-1)(columns.array))
    return {name: mean(column) for name, column in without_starts(columns).items()}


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
