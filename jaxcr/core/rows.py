"""Data made ready for the likelihood: logarithms taken once, and every time safe to evaluate."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcr.core.data import Data, Kinds
from jaxcr.core.errors import DataError
from jaxcr.core.model import Model
from jaxcr.core.numerics.elementary import Time, total


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Rows:
    """Each term of the likelihood has a weight of its own, which is zero on rows without that term."""

    lower: Time
    at_lower: Array  # of log S(lower)
    exact: Array  # of log h_C(lower)
    among: tuple[Array, ...]  # by cause: is it a candidate?
    columns: Mapping[str, Array]
    upper: Time | None
    started: Array | None  # lower > 0
    bounded: Array | None  # of a finite window open to every cause
    narrowed: Array | None  # of a window open to some of them
    entry: Time | None
    at_entry: Array | None  # of -log S(entry)
    kinds: Kinds = field(metadata={"static": True})

    @property
    def failures(self) -> Array:
        """The weight of units known to fail, sooner or later."""
        return total(part for part in (self.exact, self.bounded, self.narrowed) if part is not None)

    def only(self, kept: Array) -> "Rows":
        """The same rows, with no weight on those not kept."""
        weights = {name: getattr(self, name) for name in ("at_lower", "exact", "bounded", "narrowed", "at_entry")}
        return replace(self, **jax.tree.map(lambda weight: jnp.where(kept, weight, 0.0), weights))


def prepare(model: Model, data: Data, dtype: Any) -> Rows:
    if sorted(model.causes) != sorted(data.causes):
        raise DataError(f"the model's causes are {model.causes}, but the data's are {data.causes}")
    kinds = data.kinds
    lower, upper, weight, entry = (
        jnp.asarray(array, dtype) for array in (data.lower, data.upper, data.weight, data.entry)
    )
    candidates = jnp.asarray(data.candidates, bool)
    among = tuple(candidates[:, data.causes.index(cause)] for cause in model.causes)
    columns = covariate_columns(model, data.covariates, data.levels, dtype)
    at_risk = weight if data.removed is None else weight + jnp.asarray(data.removed, dtype)
    exact = weight  # when every row is a failure, replicates can share their weights
    if kinds.edges or data.lower is not data.upper:
        exact = jnp.where((lower == upper) & (upper < jnp.inf), weight, 0.0)
    safe, started = lower, jnp.ones(lower.shape, bool)
    if kinds.edges:
        safe, junk = _safe_time(lower, upper, at_risk)
        lower, upper, entry = (jnp.where(junk, safe, time) for time in (lower, upper, entry))
        columns = {name: jnp.where((at_risk == 0) & ~jnp.isfinite(x), 0.0, x) for name, x in columns.items()}
        started = lower > 0
        # Rows that cannot be, which only hand-made data can hold, must not yield a number.
        impossible = ~((lower >= 0) & (upper >= lower) & (entry <= lower) & candidates.any(axis=1))
        if not all(family.finite_at_zero for family in model.families):
            impossible |= (upper == 0) & (exact != 0)
        exact = jnp.where(impossible & (at_risk != 0), jnp.nan, exact)
    windows = kinds.bounded or kinds.narrowed
    window, every = jnp.where(lower < upper, weight, 0.0), candidates.all(axis=1)
    lower_time = _time(lower, safe) if kinds.edges else Time.of(lower)
    if kinds.edges and all(family.finite_at_zero for family in model.families):
        lower_time = Time(jnp.where(upper == 0, 0.0, lower_time.value), lower_time.log)
    return Rows(
        lower=lower_time,
        at_lower=jnp.where(started, at_risk, 0.0),
        exact=exact,
        among=among,
        columns=columns,
        upper=_time(upper, safe) if windows else None,
        started=started if windows else None,
        bounded=jnp.where(every & (upper < jnp.inf), window, 0.0) if kinds.bounded else None,
        narrowed=jnp.where(every, 0.0, window) if kinds.narrowed else None,
        entry=_time(entry, safe) if kinds.entry else None,
        at_entry=jnp.where(entry > 0, at_risk, 0.0) if kinds.entry else None,
        kinds=kinds,
    )


def _safe_time(lower: Array, upper: Array, weight: Array) -> tuple[Array, Array]:
    """A time inside the data to stand in for 0, and the unused rows that are far outside the data."""
    time = lax.stop_gradient(jnp.where(lower > 0, lower, upper))
    used = (weight != 0) & (time > 0) & (time < jnp.inf)
    safe = jnp.where(used.any(), jnp.max(jnp.where(used, time, 0.0)), 1.0)
    return safe, (weight == 0) & ~((time > 0) & (time < 1e3 * safe) & (upper >= lower))


def _time(value: Array, safe: Array) -> Time:
    return Time.of(jnp.where((value > 0) & (value < jnp.inf), value, safe)).where(value != jnp.inf, Time.end(value))


def covariate_columns(
    model: Model, covariates: Mapping[str, Any], levels: Mapping[str, tuple[str, ...]], dtype: Any
) -> dict[str, Array]:
    """The columns that the model's coefficients multiply."""
    columns = {}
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
            raise DataError(f"no covariate {name!r} is given; a fit's own data hold its expanded formula")
    return columns
