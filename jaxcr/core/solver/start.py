"""Choose the solver's coordinates and its starting values, from the data alone."""

import functools
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcr.core.data.histories import change_with_time, without_starts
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
# The standard deviations of the later starts about the first, in log slope and in log H.
_SLOPE_SPREAD, _LEVEL_SPREAD = 1.2, 0.7
_DELAYED_EVERY = 4  # one start in this many looks for a threshold


def start_count(model: Model, kinds: Kinds) -> int:
    """The number of starts: one if the likelihood is known to have one maximum, and otherwise several."""
    if len(model.names) == len(model.rates):
        return 1
    one_curve = bool(model.rates) or len(model.causes) == 1
    needed = Structure.ONE_MAXIMUM_ON_ONE_CURVE if one_curve else Structure.ONE_MAXIMUM
    kept = model.preserves(needed, kinds)
    return 1 if kept and all(family.one_maximum for family in model.families) else MANY_STARTS


def starts_from(model: Model, rows: Rows, count: int, given: Params | None) -> tuple[Coordinates, Array]:
    """`count` starts taken from the data, or one that has the caller's values for some free parameters."""
    coordinates, points = starts(model, rows, 1 if given else count)
    if given:
        guessed = natural(model, reported(model, coordinates, points[0]))
        params = complete(model, {**guessed, **given}, points.dtype)
        points = point_of(model, coordinates, params)[None, :]
    return coordinates, points


class _Outline(NamedTuple):
    """A rough summary of the data, from which every start is made."""

    log_times: ByRow
    typical: Scalar  # the log time of a typical failure
    slope: Scalar  # a Weibull shape of about the failures' spread
    failures: list[Scalar]  # by cause, with uncertain ones shared equally
    centres: Columns


class _Perturbation(NamedTuple):
    """The random numbers that make one start differ from the others."""

    stretch: ByCause  # added to the log of the slope
    lift: ByCause  # added to log H
    draws: list[guessing.Draws | None]  # by cause, for a family with no start of its own
    delayed: Array  # whether this start looks for a threshold


def starts(model: Model, rows: Rows, count: int) -> tuple[Coordinates, Array]:
    """Coordinates for these data, and `count` points in them. The first is the plain guess; the rest are perturbed."""
    rows = lax.stop_gradient(rows)
    dtype, outline = rows.exact.dtype, _outline_of(rows)
    if not model.names:
        return Coordinates(outline.typical, outline.centres, jnp.zeros(0, dtype)), jnp.zeros((count, 0), dtype)
    random = np.random.default_rng(0).normal(size=(2, count, len(model.causes))).astype(dtype)
    random[:, 0] = 0
    draws = [None if family.start else guessing.draws_for(family, count, dtype) for family in model.families]
    delayed = np.arange(count) % _DELAYED_EVERY == _DELAYED_EVERY - 1
    perturbation = _Perturbation(_SLOPE_SPREAD * random[0], _LEVEL_SPREAD * random[1], draws, delayed)
    points = jax.vmap(functools.partial(_guess, model, rows, outline))(perturbation)
    steps = _steps(model, rows, outline, points)
    guessed = _by_parameter(model, {**points, "": jnp.zeros(count, dtype)}, dict.fromkeys(model.names, ""))
    return Coordinates(outline.typical, outline.centres, steps), guessed / steps[None, :]


def _by_parameter(model: Model, values: Params, otherwise: Mapping[str, str]) -> Array:
    """Stack values along a last axis, in the order of `model.names`.

    A parameter that is not among the `values` takes the value whose key `otherwise` gives.
    """
    places = {name: place for place, name in enumerate(values)}
    order = [places[name if name in places else otherwise[name]] for name in model.names]
    return side_by_side(values, values)[..., np.array(order)]


def _outline_of(rows: Rows) -> _Outline:
    size = total(member.astype(rows.exact.dtype) for member in rows.among)
    failures = [jnp.sum(jnp.where(member, rows.failures / size, 0.0)) for member in rows.among]
    centres = _column_means(rows, rows.columns)
    return _Outline(*_times(rows), [jnp.where(each > 0, each, 0.5) for each in failures], centres)


def _guess(model: Model, rows: Rows, outline: _Outline, perturbation: _Perturbation) -> dict[str, Array]:
    """Parameters, on the link scale, whose curves pass near the data."""
    stretch, lift = perturbation.stretch, perturbation.lift
    guesses: dict[str, list[Array]] = {}
    anchors = []
    slopes = outline.slope * jnp.exp(stretch)
    exposures = _log_exposures(rows, outline.log_times, outline.typical, slopes)
    for k, part in enumerate(model.parts):
        time = 0 * outline.typical if anchored(model, part) else outline.typical
        level = jnp.log(outline.failures[k]) - exposures[k] + lift[k]
        fixed = {column: model.fixed[slot] for column, slot in part.coefficients.items() if slot in model.fixed}
        held = [value * outline.centres[column] for column, value in fixed.items()]
        if held and not centred(model, part):
            if model.effect == "time":
                time = time - total(held)
            else:
                level = level - total(held)
        anchors.append((time, level))
        rough = guessing.Rough(time, level, slopes[k])
        if part.family.start:
            guess = part.family.start(*rough)
        else:
            guess = _searched(model, rows, outline, perturbation, k, rough, guesses)
        for name, value in guess.items():
            guesses.setdefault(part.slots[name], []).append(value)
    guesses |= _copula_and_masking(model, rows, stretch, lift)
    means = {slot: total(values) / len(values) for slot, values in guesses.items()}
    return _match_levels(model, means, anchors)


def _searched(
    model: Model,
    rows: Rows,
    outline: _Outline,
    perturbation: _Perturbation,
    k: int,
    rough: guessing.Rough,
    earlier: dict[str, list[Array]],
) -> Params:
    """A guess for cause k by random search, for a family with no start of its own.

    Shared parameters are searched for once, on all the failures, since a mean of the causes' guesses might suit none.
    """
    part, draws, dtype = model.parts[k], perturbation.draws[k], rows.exact.dtype
    held: dict[str, Array] = {
        name: jnp.asarray(model.fixed[slot], dtype) for name, slot in part.slots.items() if slot in model.fixed
    }
    shared = {name: earlier.get(slot, [None])[0] for name, slot in part.slots.items() if slot in model.shared}
    shared = {name: value for name, value in shared.items() if name not in held}
    if any(value is None for value in shared.values()):
        level = rough.level + jnp.log(total(outline.failures) / outline.failures[k])
        table = _table(rows, outline, rough.time, None)
        pooled = guessing.search(part.family, table, rough._replace(level=level), draws, perturbation.delayed, held)
        shared = {name: pooled[name] if value is None else value for name, value in shared.items()}
    held |= {name: part.family.links[name].natural(value) for name, value in shared.items()}
    # Perturb the table too. Otherwise every start's search could end at the same point.
    table = _table(rows, outline, rough.time, k)
    tilt = perturbation.lift[k] + perturbation.stretch[k] * np.linspace(-1, 1, len(table.ends), dtype=dtype)
    if not uncertain(model, rows.kinds):
        tilt = tilt / 3
    table = table._replace(failed=table.failed * jnp.exp(tilt))
    return {**guessing.search(part.family, table, rough, draws, perturbation.delayed, held), **shared}


def _table(rows: Rows, outline: _Outline, typical: Scalar, k: int | None) -> guessing.LifeTable:
    """The life table of cause k, or of all if k is None. Times are rescaled so that a typical log time is `typical`."""
    failures = jnp.where(rows.lower.is_finite, rows.failures, 0.0)
    if k is not None:
        candidates = total(each.astype(failures.dtype) for each in rows.among)
        failures = jnp.where(rows.among[k], failures / candidates, 0.0)
    units = jnp.maximum(rows.at_lower, rows.failures)
    log_times = outline.log_times + (typical - outline.typical)
    return guessing.life_table(log_times, failures, units, outline.slope)


def _copula_and_masking(model: Model, rows: Rows, stretch: ByCause, lift: ByCause) -> dict[str, list[Array]]:
    """Guesses for the copula and for masking: mild dependence, and masking as common as it is in the data."""
    guesses = {}
    if model.copula is not None:
        mild = 2.0 if model.links["theta"] == real else 0.0
        guesses["theta"] = [mild + 1.5 * lift[0] - stretch[-1] / 2]
    if rows.report is not None:
        is_masked, is_named = rows.report > 0, rows.report == 0
        masked = jnp.sum(jnp.where(is_masked, rows.failures, 0.0)) + 0.5
        named = jnp.sum(jnp.where(is_named, rows.failures, 0.0)) + 0.5
        for k, part in enumerate(model.parts):
            if "masked" in part.others:
                guesses[part.others["masked"]] = [jnp.log(masked / named) + lift[k - 1]]
    return guesses


def _steps(model: Model, rows: Rows, outline: _Outline, points: dict[str, Array]) -> Vector:
    """The length on the link scale of one unit of each coordinate.

    A coefficient's unit is per standard deviation of its column.
    """
    steps: dict[str, Array] = {"": jnp.ones((), rows.exact.dtype)}  # the empty name holds the default
    for part in model.parts:
        for name, slot in part.slots.items():
            if part.family.links[name] != real or anchored(model, part):
                continue
            if part.family.start is None:
                guess = {key: model.links[each].natural(points[each][0]) for key, each in part.slots.items()}
                guess |= {key: model.fixed[each] for key, each in part.slots.items() if each in model.fixed}
                table = _table(rows, outline, outline.typical, None)
                steps[slot] = guessing.step_in(part.family, name, guess, table, outline.slope)
            else:
                first = jnp.abs(points[slot][0])  # its size depends on the unit of time
                steps[slot] = jnp.where(first > 0, first, part.family.steps.get(name, 1.0))
    driving = {slot: name for name, terms in model.driven.items() for slot in terms.values() if name in steps}
    lengths = _by_parameter(model, steps, dict.fromkeys(model.names, "") | driving)
    if not model.covariates:
        return lengths
    squares = jax.tree.map(jnp.square, minus(rows.columns, outline.centres, model.covariates))
    spreads = jnp.sqrt(side_by_side(_column_means(rows, squares), model.covariates))
    places = {name: place for place, name in enumerate(model.covariates)}
    own = np.array([places.get(model.coefficients.get(name, ""), -1) for name in model.names])
    return lengths / jnp.where((own >= 0) & (spreads[own] > 0), spreads[own], 1.0)


def _column_means(rows: Rows, columns: Columns) -> Columns:
    """The mean of each column over the units."""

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
    """A log time for each row, the mean log time of the failures, and a Weibull shape with about their spread."""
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
    """Adjust each cause's own rate, if it has one, so that its curve passes through its (log time, log H) in `anchors`.

    Sharing or fixing the other parameters will have moved the curve off that point.
    """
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
