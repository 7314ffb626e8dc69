"""Ways to draw a bootstrap replicate. Each is a pytree with `draw(key, model, coordinates, x)`."""

import copy
import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from jaxcr.core.data.record import Columns, Data, columns_of, take, with_columns, with_kinds
from jaxcr.core.errors import DataError
from jaxcr.core.model.coordinates import Coordinates, laws_at
from jaxcr.core.model.lifetimes import Lifetimes
from jaxcr.core.model.specification import Model
from jaxcr.core.numerics.arrays import Array, ByRow, Indices, Key, Scalar, Vector
from jaxcr.core.schemes.base import Scheme
from jaxcr.core.schemes.independent import watch_until
from jaxcr.core.schemes.masked import Masked
from jaxcr.fitting.binding import merged_if_dear, padded_size
from jaxcr.fitting.census import at_risk, census, masked_rows, tied_rows
from jaxcr.resampling.masking import Masking
from jaxcr.runtime.seeds import Stream, key_of

MAX_SIMULATED = 20_000_000
_BEYOND_ANY_DRAW = 1000.0  # of a unit exponential
_STATIC = {"static": True}


class Sampler(Protocol):
    def draw(self, key: Key, model: Model, coordinates: Coordinates, x: Vector) -> Data: ...


class Origin(NamedTuple):
    """All that a sample's replicates have in common."""

    sampler: Sampler
    stream: Stream
    coordinates: Coordinates
    x: Vector  # the sample's estimate

    def replicate(self, model: Model, index: Scalar) -> Data:
        return _replicate(model, self, index)


@jax.jit(static_argnums=0, inline=True)
def _replicate(model: Model, origin: Origin, index: Scalar) -> Data:
    """Traced once, for its shape and for every program that holds it."""
    return origin.sampler.draw(key_of(origin.stream, index), model, origin.coordinates, origin.x)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Rerun:
    """Run the whole experiment again. Numbers that the scheme lets vary are leaves."""

    numbers: Mapping[str, Array]
    columns: Columns
    masking: Masking | None
    outline: Scheme = field(metadata=_STATIC)
    units: int = field(metadata=_STATIC)
    sets: bool = field(metadata=_STATIC)

    def run(self, key: Key, life: Lifetimes) -> Data:
        scheme = copy.copy(self.outline)
        vars(scheme).update(self.numbers)
        if self.masking is None:
            data = scheme.run(key, life)
        else:
            key, masking_key = jax.random.split(key)
            data = self.masking.apply(masking_key, scheme.run(key, life), life, self.units)
        return with_columns(with_kinds(data, data.kinds._replace(sets=data.kinds.sets or self.sets)), self.columns)

    def draw(self, key: Key, model: Model, coordinates: Coordinates, x: Vector) -> Data:
        return self.run(key, laws_at(model, coordinates, x, self.columns))


def rerun(scheme: Scheme, rows: Data | None = None, masking: Masking | None = None) -> Rerun:
    """With `rows`, the units keep their covariates; and their masking, unless the scheme has its own."""
    scheme = scheme._sharing_code()
    numbers = {name: np.asarray(getattr(scheme, name)) for name in scheme.traced if getattr(scheme, name) is not None}
    outline = copy.copy(scheme) if numbers else scheme
    vars(outline).update(dict.fromkeys(numbers))
    masking = None if isinstance(scheme, Masked) or rows is None else _for_each_unit(masking, rows)
    columns = columns_of(_units(rows)) if rows is not None and rows.covariates else {}
    sets = masking is not None and rows is not None and rows.kinds.sets
    return Rerun(numbers, columns, masking, outline, scheme.n if masking else 0, sets)


def _units(rows: Data) -> Data:
    """A row of weight 1 for each unit."""
    units = take(rows, _row_of_each_unit(rows))
    return dataclasses.replace(units, weight=np.ones(len(units.weight)))


def _row_of_each_unit(rows: Data) -> Indices:
    return np.repeat(np.arange(len(rows.weight)), _whole_counts(rows, MAX_SIMULATED))


def _for_each_unit(masking: Masking | None, rows: Data) -> Masking | None:
    return masking and masking.of_units(_row_of_each_unit(rows) if rows.covariates else np.zeros(1, int))


def _whole_counts(rows: Data, most: float) -> np.ndarray:
    if np.any(rows.counts != np.round(rows.counts)):
        raise DataError("the bootstrap draws whole units, but some weights are fractions")
    if rows.counts.sum() > most:
        raise DataError(f"this bootstrap handles up to {most:,.0f} units: use kind='cases', or Wald limits")
    return rows.counts.astype(np.int64)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Field:
    """New lifetimes for the same units, with the same entry and covariates (Davison and Hinkley, 7.3).

    A censored unit keeps its censoring time. A failed one draws a later censoring time from the
    reverse Kaplan-Meier estimate of its group. The groups' estimates stand one after another in `levels`.
    """

    units: Data
    passed: ByRow  # each unit's cumulative censoring hazard when it left
    levels: Array  # the cumulative censoring hazard at each of `times`
    times: Array  # each group's censoring times, and then infinity
    masking: Masking | None

    def draw(self, key: Key, model: Model, coordinates: Coordinates, x: Vector) -> Data:
        units, (ends_key, lives_key, masking_key) = self.units, jax.random.split(key, 3)
        life = laws_at(model, coordinates, x, units.covariates)
        level = self.passed + jax.random.exponential(ends_key, units.lower.shape, life.dtype)
        ends = jnp.where(units.upper < jnp.inf, self.times[jnp.searchsorted(self.levels, level)], units.lower)
        data = watch_until(lives_key, life, ends, units.entry if units.kinds.entry else None, units.truncated_at)
        kinds = data.kinds._replace(entry=units.kinds.entry, sets=units.kinds.sets, edges=True)
        data = with_kinds(data, kinds, entry=units.entry, covariates=units.covariates)
        return data if self.masking is None else self.masking.apply(masking_key, data, life, len(ends))


def field_sampler(rows: Data, masking: Masking | None, groups: Indices) -> Field:
    if census(rows).windows:
        raise DataError(
            "a parametric bootstrap of interval-censored rows needs the inspection times: read the data with "
            "scheme=cr.schemes.Inspection(...), or use kind='cases'"
        )
    units, groups = _units(tied_rows(rows)[0]), groups.repeat(_whole_counts(rows, MAX_SIMULATED))
    if units.truncated_at is not None:  # such units are never censored, and say nothing of the others' censoring
        groups = 2 * groups + (units.truncated_at < np.inf)
    passed, levels, times, floor = np.zeros(len(groups)), [], [], 0.0
    for group in np.unique(groups):
        own = take(units, groups == group)
        own_times, own_levels = _censoring_law(own)
        passed[groups == group] = floor + np.append(0.0, own_levels)[np.searchsorted(own_times, own.lower, "left")]
        levels.append(floor + np.append(own_levels, own_levels.max(initial=0) + _BEYOND_ANY_DRAW))
        times.append(np.append(own_times, np.inf))
        floor = levels[-1][-1]
    table = np.array([np.concatenate(levels), np.concatenate(times)])
    spare = padded_size(table.shape[1]) - table.shape[1]  # so that other samples share the program
    levels_of_all, times_of_all = np.pad(table, ((0, 0), (0, spare)), "edge")
    return Field(units, passed, levels_of_all, times_of_all, _for_each_unit(masking, rows))


def _censoring_law(units: Data) -> tuple[np.ndarray, np.ndarray]:
    """The censoring times, and the cumulative censoring hazard at each."""
    censored = units.upper == np.inf
    times, leaving = np.unique(units.lower[censored], return_counts=True)
    # At a tie the failure comes first, so that unit is not at risk of being censored then.
    failed = np.sort(units.lower[~censored])
    ties = np.searchsorted(failed, times, "right") - np.searchsorted(failed, times, "left")
    watched = np.maximum(at_risk(units.lower, units.entry, units.weight, times) - ties, leaving)
    return times, np.cumsum(np.minimum(-np.log1p(-leaving / watched), 50.0))  # finite, so later entrants go on


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Cases:
    """Resample the units themselves, within strata. Only the weights change."""

    rows: Data
    owners: Array | None  # the row of each unit, stratum after stratum; None if there are too many to list
    firsts: Array  # for each unit, where its stratum starts
    sizes: Array  # and how long it is
    strata: Array  # strata by rows

    def draw(self, key: Key, model: Model, coordinates: Coordinates, x: Vector) -> Data:
        weight = self.rows.weight
        if self.owners is None:
            weights = self.strata * weight[None, :]
            totals = weights.sum(axis=1)
            chances = weights / jnp.maximum(totals, 1.0)[:, None]
            counts = jax.random.multinomial(key, totals, chances, dtype=weight.dtype).sum(axis=0)
        else:
            marks = jax.random.uniform(key, self.sizes.shape, weight.dtype)
            drawn = self.owners[self.firsts + (marks * self.sizes).astype(self.firsts.dtype)]
            counts = jnp.zeros_like(weight).at[drawn].add(1.0)
        sampling = self.rows.sampling
        return dataclasses.replace(self.rows, weight=counts if sampling is None else counts * sampling)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Clusters:
    """Resample whole clusters, which are numbered from 0."""

    rows: Data
    count: int = field(metadata=_STATIC)

    def draw(self, key: Key, model: Model, coordinates: Coordinates, x: Vector) -> Data:
        drawn = jax.random.randint(key, (self.count,), 0, self.count)
        times = jnp.zeros(self.count, self.rows.weight.dtype).at[drawn].add(1.0)
        return dataclasses.replace(self.rows, weight=self.rows.weight * times[self.rows.cluster])


def cases_sampler(rows: Data, stratify: bool, model: Model) -> Cases | Clusters:
    if rows.cluster is not None:
        if stratify:
            raise DataError("whole clusters are resampled, so their units cannot be stratified")
        names, index = np.unique(rows.cluster, return_inverse=True)
        return Clusters(merged_if_dear(model, dataclasses.replace(rows, cluster=index)), len(names))
    counts = _whole_counts(rows, 2.0**53)  # before merging, which could hide fractions
    rows = merged_if_dear(model, dataclasses.replace(rows, weight=1.0 * counts))
    counts = rows.weight.astype(np.int64)
    hidden = stratify & masked_rows(rows)
    plain = bool(np.all((rows.lower > 0) & (rows.lower < np.inf)))
    rows = with_kinds(rows, rows.kinds._replace(edges=not plain))
    if counts.sum() > 50 * len(counts):
        return Cases(rows, None, None, None, np.stack([~hidden, hidden]).astype(float))
    order = np.argsort(hidden, kind="stable")
    owners, known = np.repeat(order, counts[order]).astype(np.int32), counts[~hidden].sum()
    firsts = np.where(hidden[owners], known, 0).astype(np.int32)
    return Cases(rows, owners, firsts, np.where(hidden[owners], len(owners) - known, known).astype(float), None)
