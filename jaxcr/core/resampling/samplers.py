"""Ways to draw a bootstrap replicate. Each is a record of arrays with `draw(key, model, coordinates, x)`."""

import abc
import copy
import dataclasses
from dataclasses import dataclass, field
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcr.core.data.record import Columns, Data, with_columns, with_kinds
from jaxcr.core.model.coordinates import Coordinates, laws_at
from jaxcr.core.model.lifetimes import Lifetimes
from jaxcr.core.model.specification import Model
from jaxcr.core.numerics import fast
from jaxcr.core.numerics.arrays import Array, ByRow, Key, Scalar, Vector
from jaxcr.core.resampling.masking import Masking
from jaxcr.core.schemes.base import Scheme
from jaxcr.core.schemes.independent import watch_until

LISTED_UNITS = 50  # above this many units a row, on average, a multinomial draw is quicker than drawing each unit
_STATIC = {"static": True}


class Sampler(Protocol):
    """A way to draw one bootstrap replicate, given the fitted point `x`."""

    def draw(self, key: Key, model: Model, coordinates: Coordinates, x: Vector) -> Data: ...


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Rerun:
    """Run the whole experiment again. The scheme's `traced` fields are leaves, so they need no recompiling."""

    numbers: tuple[Array | None, ...]  # the values of its `traced` fields
    columns: Columns
    masking: Masking | None
    outline: Scheme = field(metadata=_STATIC)
    units: int = field(metadata=_STATIC)
    sets: bool = field(metadata=_STATIC)

    @classmethod
    def of(cls, scheme: Scheme, columns: Columns, masking: Masking | None = None, sets: bool = False) -> "Rerun":
        scheme = scheme._sharing_code()
        values = [getattr(scheme, name) for name in scheme.traced]
        outline = copy.copy(scheme)
        vars(outline).update(dict.fromkeys(scheme.traced))
        numbers = tuple(None if value is None else np.asarray(value) for value in values)
        return cls(numbers, columns, masking, outline if numbers else scheme, scheme.n if masking else 0, sets)

    @property
    def reads_names(self) -> bool:
        """Whether the scheme may look at the causes' labels, as a user's own may."""
        return not _is_built_in(self.outline)

    def run(self, key: Key, life: Lifetimes) -> Data:
        scheme = copy.copy(self.outline)
        vars(scheme).update(zip(scheme.traced, self.numbers, strict=True))
        if self.masking is None:
            data = scheme.run(key, life)
        else:
            key, masking_key = jax.random.split(key)
            data = self.masking.apply(masking_key, scheme.run(key, life), life, self.units)
        kinds = data.kinds._replace(sets=data.kinds.sets or self.sets)
        return with_columns(with_kinds(data, kinds), self.columns)

    def draw(self, key: Key, model: Model, coordinates: Coordinates, x: Vector) -> Data:
        return self.run(key, laws_at(model, coordinates, x, self.columns))


def _is_built_in(scheme: Scheme) -> bool:
    inner = [getattr(scheme, "scheme", None), *(own for _, own in getattr(scheme, "parts", ()))]
    return type(scheme).__module__.startswith("jaxcr.") and all(_is_built_in(each) for each in inner if each)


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
    times: Array  # of each group's events, and then infinity
    masking: Masking | None

    def draw(self, key: Key, model: Model, coordinates: Coordinates, x: Vector) -> Data:
        units, (ends_key, lives_key, masking_key) = self.units, jax.random.split(key, 3)
        life = laws_at(model, coordinates, x, units.covariates)
        level = self.passed + jax.random.exponential(ends_key, units.lower.shape, life.dtype)
        ends = jnp.where(units.upper < jnp.inf, self.times[jnp.searchsorted(self.levels, level)], units.lower)
        data = watch_until(lives_key, life, ends, units.entry if units.kinds.entry else None, units.truncated_at)
        kinds = data.kinds._replace(entry=units.kinds.entry, sets=units.kinds.sets, edges=True)
        data = with_kinds(data, kinds, entry=units.entry, covariates=units.covariates, weight=units.weight)
        return data if self.masking is None else self.masking.apply(masking_key, data, life, len(ends))


class Reweighting(abc.ABC):
    """A sampler that keeps the rows, and only draws new weights for them."""

    rows: Data

    @abc.abstractmethod
    def weights(self, key: Key) -> ByRow: ...

    def draw(self, key: Key, model: Model, coordinates: Coordinates, x: Vector) -> Data:
        return dataclasses.replace(self.rows, weight=self.weights(key))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Cases(Reweighting):
    """Resample the units themselves, within strata. Only the weights change."""

    rows: Data
    owners: Array | None  # the row of each unit, stratum after stratum; None if there are too many to list
    firsts: Array  # for each unit, where its stratum starts
    sizes: Array  # and how long it is
    strata: Array | None  # strata by rows, in case there are too many to list

    def weights(self, key: Key) -> ByRow:
        if self.owners is None or self.strata is None:
            counts = self._all_at_once(key) if self.owners is None else self._one_by_one(key)
        else:
            counts = lax.cond(self.rows.weight.sum() <= len(self.owners), self._one_by_one, self._all_at_once, key)
        return counts if self.rows.sampling is None else counts * self.rows.sampling

    def _one_by_one(self, key: Key) -> ByRow:
        weight = self.rows.weight
        marks = jax.random.uniform(key, self.sizes.shape, weight.dtype)
        drawn = self.owners[self.firsts + (marks * self.sizes).astype(self.firsts.dtype)]  # type: ignore[index]
        return jnp.asarray(0 * weight).at[drawn].add((self.sizes > 0).astype(weight.dtype))

    def _all_at_once(self, key: Key) -> ByRow:
        weights = self.strata * self.rows.weight[None, :]
        totals = weights.sum(axis=1)
        chances = weights / jnp.maximum(totals, 1.0)[:, None]
        return jax.random.multinomial(key, totals, chances, dtype=weights.dtype).sum(axis=0) + 0 * totals.sum()


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Clusters(Reweighting):
    """Resample whole clusters, which are numbered from 0."""

    rows: Data
    number: Scalar
    room: int = field(metadata=_STATIC)  # a fixed array size, at least `number`

    def weights(self, key: Key) -> ByRow:
        drawn, dtype = jax.random.randint(key, (self.room,), 0, self.number), self.rows.weight.dtype
        times = jnp.zeros(self.room, dtype).at[drawn].add((jnp.arange(self.room) < self.number).astype(dtype))
        return self.rows.weight * times[self.rows.cluster]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class RandomWeights(Reweighting):
    """Give each unit, or each cluster, a Dirichlet weight whose mean is 1. None is ever left out.

    This is the fractional-random-weight bootstrap. A row with a count gets the sum of its units' weights.
    """

    rows: Data
    sizes: Array  # the units in each row, or 1 for each cluster
    clusters: ByRow | None  # of the rows
    scales: ByRow  # a row's weight if it draws a 1
    single: bool | None = field(metadata=_STATIC)  # whether every size is 0 or 1; None if that is not yet known

    def weights(self, key: Key) -> ByRow:
        if self.single is None:
            draws = lax.cond(jnp.all((self.sizes == 0) | (self.sizes == 1)), self._exponentials, self._gammas, key)
        else:
            draws = self._exponentials(key) if self.single else self._gammas(key)
        draws = jnp.where(self.sizes == 0, 0.0, draws)
        draws = draws * (self.sizes.sum() / draws.sum())
        return self.scales * (draws if self.clusters is None else draws[self.clusters])

    def _exponentials(self, key: Key) -> Array:
        dtype = self.sizes.dtype
        return -fast.log(jax.random.uniform(key, self.sizes.shape, dtype, minval=jnp.finfo(dtype).tiny))

    def _gammas(self, key: Key) -> Array:
        return jax.random.gamma(key, jnp.where(self.sizes == 0, 1.0, self.sizes), dtype=self.sizes.dtype)
