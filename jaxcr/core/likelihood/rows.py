"""Data made ready for the likelihood: logarithms taken once, and every time safe to evaluate."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike

from jaxcr.core.data.histories import Course, History, change_with_time, courses_by_row, split_courses, with_starts
from jaxcr.core.data.record import Columns, Data, Kinds
from jaxcr.core.errors import DataError
from jaxcr.core.model.lifetimes import weighted
from jaxcr.core.model.masking import UNFORESEEN, report_of
from jaxcr.core.model.specification import Model, variable_of
from jaxcr.core.numerics.arrays import Array, ByRow, Scalar, choose, namespace
from jaxcr.core.numerics.elementary import Time, log_sum, reach, total
from jaxcr.core.numerics.quadrature import Span
from jaxcr.core.numerics.stacked import stacked_if_many


class Window(NamedTuple):
    """The times (lower, upper], and the causes that count in them."""

    among: Sequence[Array]  # by cause: is it a candidate?
    lower: Time  # where the window has not `started`, just a time that evaluates
    started: Array  # whether it opens after time 0
    upper: Time
    log_weights: Sequence[Array] | None = None  # by cause, under masking by cause: of the row's report

    @property
    def endless(self) -> Array:
        """Whether it runs on past the last time that can be evaluated."""
        return self.upper.log > reach(self.upper.log.dtype)

    @property
    def span(self) -> Span:
        """The part of it that can be evaluated, in log time. Panels start finest at its first finite end."""
        xp, far = namespace(self.upper.log), reach(self.upper.log.dtype)
        return Span(
            low=xp.where(self.started, self.lower.log, -far),
            centre=xp.where(self.started | self.endless, self.lower.log, self.upper.log),
            high=xp.where(self.endless, far, self.upper.log),
        )

    def log_sum(self, logs: Sequence[Array]) -> Array:
        """Over the causes that count, each with its weight."""
        return log_sum(weighted(logs, self.log_weights), self.among)


class Weighted(NamedTuple):
    """A time in each row, and the weight of the term that it brings."""

    time: Time
    weight: ByRow


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Rows:
    """Each term of the likelihood has a weight of its own, which is zero on rows without that term."""

    lower: Time
    at_lower: ByRow  # of log S(lower)
    exact: ByRow  # of log h_C(lower)
    among: tuple[ByRow, ...]  # by cause: is it a candidate?
    columns: Columns
    upper: Time | None
    started: ByRow | None  # lower > 0
    bounded: ByRow | None  # of a finite window open to every cause
    narrowed: ByRow | None  # of a window open to some of them
    entry: Weighted | None  # of -log S(entry)
    truncation: Weighted | None  # of -log P(failure by then | alive at entry)
    report: ByRow | None  # under masking by cause: see `masking.py`
    kinds: Kinds = field(metadata={"static": True})

    def window(self, log_weights: Sequence[ByRow] | None) -> Window:
        assert self.upper is not None and self.started is not None, "these rows have no windows"
        return Window(self.among, self.lower, self.started, self.upper, log_weights)

    @property
    def failures(self) -> ByRow:
        """The weight of units known to fail, sooner or later."""
        return total(part for part in (self.exact, self.bounded, self.narrowed) if part is not None)

    @property
    def used(self) -> ByRow:
        """Whether a row has any weight."""
        return (self.at_lower != 0) | (self.failures != 0)

    def only(self, kept: ByRow) -> "Rows":
        """The same rows, with no weight on those not kept."""
        return self.scaled(lambda weight: jnp.where(kept, weight, 0.0))

    def scaled(self, change: Callable[[ByRow], ByRow]) -> "Rows":
        """With the same change to the weight of every term."""
        weights = {name: getattr(self, name) for name in ("at_lower", "exact", "bounded", "narrowed")}
        entry, truncation = (
            each and each._replace(weight=change(each.weight)) for each in (self.entry, self.truncation)
        )
        return replace(self, entry=entry, truncation=truncation, **jax.tree.map(change, weights))


def prepare(model: Model, data: Data, dtype: DTypeLike) -> Rows:
    """The data as the likelihood takes them, in the model's order of causes."""
    if sorted(model.causes) != sorted(data.causes):
        raise DataError(f"the model's causes are {model.causes}, but the data's are {data.causes}")
    kinds = data.kinds
    lower, upper, weight, entry = (
        jnp.asarray(array, dtype) for array in (data.lower, data.upper, data.weight, data.entry)
    )
    candidates = jnp.asarray(data.candidates, bool)
    columns: Columns = unit_columns(model, data, dtype)
    columns = columns if change_with_time(columns) else stacked_if_many(columns)
    at_risk = weight if data.removed is None else weight + jnp.asarray(data.removed, dtype)
    exact: ByRow = weight  # when every row is a failure, replicates can share their weights
    if kinds.edges or data.lower is not data.upper:
        exact = jnp.where((lower == upper) & (upper < jnp.inf), weight, 0.0)
    safe: Array = lower
    started = jnp.ones(lower.shape, bool)
    if kinds.edges:
        safe, junk = _safe_time(lower, upper, at_risk)
        lower, upper, entry = (jnp.where(junk, safe, time) for time in (lower, upper, entry))
        columns = jax.tree.map(lambda x: choose(at_risk == 0, jnp.where(jnp.isfinite(x), x, 0.0), x), columns)
        started = lower > 0
        # Rows that cannot be, which only hand-made data can hold, must not yield a number.
        impossible = ~((lower >= 0) & (upper >= lower) & (entry <= lower) & candidates.any(axis=1))
        if kinds.truncated:
            impossible |= upper > jnp.asarray(data.truncated_at, dtype)
        if not _finite_at_zero(model):
            impossible |= (upper == 0) & (exact != 0)
        exact = jnp.where(impossible & (at_risk != 0), jnp.nan, exact)
    windows = kinds.bounded or kinds.narrowed
    window, every = jnp.where(lower < upper, weight, 0.0), candidates.all(axis=1)
    report = None
    if model.masking:  # the causes of a window then differ in weight, as if some were ruled out
        reported = candidates if data.reported is None else jnp.asarray(data.reported, bool)
        report = report_of(reported, upper < jnp.inf, data.causes, model.sets)
        exact, every = jnp.where((report == UNFORESEEN) & (weight != 0), jnp.nan, exact), every & (upper == jnp.inf)
        kinds = kinds._replace(bounded=False, narrowed=windows)
    return Rows(
        lower=_lower_time(model, lower, upper, safe) if kinds.edges else Time.of(lower),
        at_lower=jnp.where(started, at_risk, 0.0),
        exact=exact,
        among=tuple(candidates[:, data.causes.index(cause)] for cause in model.causes),
        columns=columns,
        upper=_time(upper, safe) if windows else None,
        started=started if windows else None,
        bounded=jnp.where(every & (upper < jnp.inf), window, 0.0) if kinds.bounded else None,
        narrowed=jnp.where(every, 0.0, window) if kinds.narrowed else None,
        entry=Weighted(_time(entry, safe), jnp.where(entry > 0, at_risk, 0.0)) if kinds.entry else None,
        truncation=_truncation(jnp.asarray(data.truncated_at, dtype), weight, safe) if kinds.truncated else None,
        report=report,
        kinds=data.kinds,
    )


def _truncation(limit: ByRow, weight: ByRow, safe: Array) -> Weighted:
    return Weighted(_time(limit, safe), jnp.where(limit < jnp.inf, weight, 0.0))


def _finite_at_zero(model: Model) -> bool:
    return all(family.finite_at_zero for family in model.families)


def _lower_time(model: Model, lower: ByRow, upper: ByRow, safe: Scalar) -> Time:
    """A failure at time 0 keeps that time if every hazard is finite there."""
    time = _time(lower, safe)
    if _finite_at_zero(model):
        return Time(jnp.where(upper == 0, 0.0, time.value), time.log)
    return time


def _safe_time(lower: Array, upper: Array, weight: Array) -> tuple[Array, Array]:
    """A time inside the data to stand in for 0, and the unused rows that are far outside the data."""
    time = lax.stop_gradient(jnp.where(lower > 0, lower, upper))
    used = (weight != 0) & (time > 0) & (time < jnp.inf)
    safe = jnp.where(used.any(), jnp.max(jnp.where(used, time, 0.0), initial=0.0), 1.0)
    return safe, (weight == 0) & ~((time > 0) & (time < 1e3 * safe) & (upper >= lower))


def _time(value: Array, safe: Array) -> Time:
    return Time.of(jnp.where((value > 0) & (value < jnp.inf), value, safe)).where(value != jnp.inf, Time.end(value))


def unit_columns(model: Model, data: Data, dtype: DTypeLike) -> dict[str, Array]:
    return covariate_columns(model, data.covariates, data.levels, dtype, data.history)


def columns_at(model: Model, at: Mapping[str, Any], dtype: DTypeLike) -> dict[str, Array]:
    """For a quantity in pure JAX. A covariate has one value or course, or a list with one for each row."""
    used = {name: value for name, value in at.items() if name in model.covariates}
    by_row = {name: value for name, value in used.items() if isinstance(value, list | tuple)}
    courses = {name: value for name, value in by_row.items() if any(isinstance(each, Course) for each in value)}
    if not courses:
        return covariate_columns(model, used, {}, dtype)
    courses |= {
        name: [each] * max(map(len, courses.values())) for name, each in used.items() if isinstance(each, Course)
    }
    last, history = courses_by_row(courses)
    return covariate_columns(model, used | last, {}, dtype, history)


def covariate_columns(
    model: Model,
    covariates: Mapping[str, Any],
    levels: Mapping[str, tuple[str, ...]],
    dtype: DTypeLike,
    history: History | None = None,
) -> dict[str, Array]:
    """The columns that the model's coefficients multiply. If some change with time, all go by segment."""
    if history is None:
        covariates, history = split_courses(covariates)
    columns = _columns(model, covariates, levels, dtype)
    if history is None or not {*model.covariates, *map(variable_of, model.covariates)} & set(history.covariates):
        return columns
    starts = jnp.asarray(history.starts, dtype)
    shape = (*jnp.broadcast_shapes(starts.shape[:-1], *map(jnp.shape, columns.values())), starts.shape[-1])
    steady = {
        name: jnp.asarray(column)[..., None] for name, column in covariates.items() if not isinstance(column, str)
    }
    columns = _columns(model, {**steady, **history.covariates}, levels, dtype)
    return {name: jnp.broadcast_to(column, shape) for name, column in with_starts(columns, starts).items()}


def _columns(
    model: Model, covariates: Columns, levels: Mapping[str, tuple[str, ...]], dtype: DTypeLike
) -> dict[str, Array]:
    columns: dict[str, Array] = {}
    for name in model.covariates:
        level = re.fullmatch(r"(.+?)\[T\.(.*)\]", name)
        if name in levels:
            terms = " + ".join(f"{name}[T.{each}]" for each in levels[name][1:6])
            raise DataError(f"column {name!r} is text: write {terms!r} in the formula, or use a fit's model")
        if name in covariates:
            columns[name] = jnp.asarray(covariates[name], dtype)
        elif level and level[2] in levels.get(level[1], ()):
            codes = jnp.asarray(covariates[level[1]])
            matches = (codes == levels[level[1]].index(level[2])).astype(dtype)
            columns[name] = jnp.where(codes < 0, jnp.nan, matches)
        else:
            raise DataError(
                f"no covariate {name!r} is given. For a fit's model, use fit.data or fit.encode(data), which have the "
                "formula's columns"
            )
    return columns
