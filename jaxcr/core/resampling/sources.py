"""Sources of samples for a batch: each holds what the lanes share, and builds a lane's sample from its item."""

import dataclasses
import functools
from typing import Annotated, Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp

from jaxcr.core.data.record import Data
from jaxcr.core.derivatives import objective
from jaxcr.core.likelihood.rows import Rows, prepare
from jaxcr.core.model.coordinates import Coordinates
from jaxcr.core.model.factors import factors_of, groups_of_like, separable
from jaxcr.core.model.specification import Model
from jaxcr.core.numerics.arrays import Array, ByRow, Key, Matrix, Scalar, Vector
from jaxcr.core.resampling.samplers import Reweighting, Sampler
from jaxcr.core.solver import causes
from jaxcr.core.solver.causes import Sample
from jaxcr.core.solver.polynomial import Polynomial

Stream = Annotated[Array, "uint32 2"]  # the data of a random key


def key_of(words: Stream, index: int | Array) -> Key:
    """The random key of one item. It depends only on the stream and the index, however the work is divided."""
    return jax.random.fold_in(jax.random.wrap_key_data(jnp.asarray(words), impl="threefry2x32"), index)


class Source(Protocol):
    """A record of arrays. It may also have `ready(model, item)`, for a new source and item: see `lanes.run`."""

    def sample(self, model: Model, item: Any) -> Sample: ...


def ready(model: Model, source: Any, item: Any) -> tuple[Source, Any]:
    return source.ready(model, item) if hasattr(source, "ready") else (source, item)


class Stored(NamedTuple):
    """Each lane has a whole `Sample`."""

    def sample(self, model: Model, item: Sample) -> Sample:
        return item


class Unprepared(NamedTuple):
    """Each lane has its `Data` and its coordinates."""

    def sample(self, model: Model, item: tuple[Data, Coordinates]) -> Sample:
        return Sample(prepare(model, item[0], item[1].steps.dtype), item[1])


class Origin(NamedTuple):
    """The fitted sample from which some replicates are drawn."""

    stream: Stream
    coordinates: Coordinates
    x: Vector


class Simulated(NamedTuple):
    """Each lane has the index of a replicate, and its origin unless that is the same for all."""

    sampler: Sampler
    origin: Origin | None

    def sample(self, model: Model, item: tuple[Scalar, Origin | None]) -> Sample:
        index, origin = item[0], self.origin or item[1]
        assert origin is not None
        data = replicate(model, self.sampler, origin, index)
        return Sample(prepare(model, data, origin.x.dtype), origin.coordinates)


@jax.jit(static_argnums=0, inline=True)
def replicate(model: Model, sampler: Sampler, origin: Origin, index: Scalar) -> Data:
    """Draw one replicate. It is jitted so that it is traced once, however many programs use it."""
    return sampler.draw(key_of(origin.stream, index), model, origin.coordinates, origin.x)


class Resampled(NamedTuple):
    """Each lane has the index of a replicate that keeps the sample's rows, and only draws new weights for them."""

    sampler: Reweighting
    origin: Origin
    polynomials: tuple[Polynomial, ...] = ()  # by row

    def ready(self, model: Model, item: tuple[Scalar, None]) -> tuple["Reweighted", tuple[ByRow, list[Array]]]:
        weights = self.sampler.weights(key_of(self.origin.stream, item[0]))
        frames = tuple(each._replace(coefficients=None) for each in self.polynomials)
        units = Sample(self._units(model), self.origin.coordinates, frames)
        return Reweighted(units), (weights, [each.weighted(weights) for each in self.polynomials])

    def _units(self, model: Model) -> Rows:
        rows = self.sampler.rows
        unweighted = dataclasses.replace(rows, weight=1.0 * (rows.weight != 0))
        return prepare(model, unweighted, self.origin.x.dtype)


def polynomials_near(model: Model, source: Resampled, covariance: Matrix) -> tuple[Polynomial, ...]:
    """Fit polynomials to each row's term near the origin's estimate, one for each factor of the likelihood."""
    units, x = Sample(source._units(model), source.origin.coordinates), source.origin.x

    def of(model: Model, sample: Sample, x: Vector, covariance: Matrix) -> Polynomial:
        terms = functools.partial(objective.terms, model, sample.rows, sample.coordinates)
        return Polynomial.by_row(terms, x, covariance)

    if not separable(model, units.rows.kinds):
        return (of(model, units, x, covariance),)
    factors, found = factors_of(model), dict[int, Polynomial]()

    def of_cause(alone: Model, member: ByRow, places: Array) -> Polynomial:
        sample = causes.sample_of_cause(units, member, places)
        return of(alone, sample, x[places], covariance[places][:, places])

    for members in groups_of_like(factors):
        alone = factors[members[0]].model
        among = jnp.stack([units.rows.among[k] for k in members])
        own = among, jnp.array([factors[k].places for k in members])
        stacked = jax.lax.map(lambda each, alone=alone: of_cause(alone, *each), own)  # compiled once for all
        found |= {k: Polynomial(*(part[place] for part in stacked)) for place, k in enumerate(members)}
    return tuple(found[k] for k in sorted(found))


class Reweighted(NamedTuple):
    """Each lane has a weight for each row, and the coefficients of its polynomials."""

    units: Sample  # with weights of 1

    def sample(self, model: Model, item: tuple[ByRow, list[Array]]) -> Sample:
        rows, coordinates, frames = self.units
        weights, coefficients = item
        polynomials = tuple(frame._replace(coefficients=own) for frame, own in zip(frames, coefficients, strict=True))
        return Sample(rows.scaled(lambda weight: weight * weights), coordinates, polynomials)
