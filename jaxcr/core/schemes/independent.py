"""Schemes in which each unit's fate does not depend on the others'."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np

from jaxcr.core.data.record import Data, with_kinds
from jaxcr.core.errors import DataError
from jaxcr.core.model.lifetimes import Lifetimes
from jaxcr.core.numerics.arrays import Array, Key
from jaxcr.core.schemes.base import (
    Rules,
    Schedule,
    Scheme,
    exponentials,
    observe,
    positive_number,
    set_fields,
    whole_number,
)


def watch_until(
    key: Key, life: Lifetimes, ends: Array, entry: Array | None = None, truncated_at: Array | None = None
) -> Data:
    """Follow each unit from its entry until it fails or reaches `ends`. A truncated unit fails by `truncated_at`."""
    lives_key, causes_key = jax.random.split(key)
    levels = exponentials(lives_key, len(ends), life)
    if truncated_at is not None:
        room = life.level_at(truncated_at) - (0.0 if entry is None else life.level_at(entry))
        levels = jnp.where(truncated_at < jnp.inf, -jnp.log1p(jnp.exp(-levels) * jnp.expm1(-room)), levels)
    lives = life.time_at(levels if entry is None else levels + life.level_at(entry))
    if truncated_at is None:
        return observe(causes_key, life, jnp.minimum(lives, ends), lives <= ends)
    lives = jnp.minimum(lives, truncated_at)  # which only rounding could pass
    observed = observe(causes_key, life, jnp.minimum(lives, ends), lives <= ends)
    return replace(observed, truncated_at=truncated_at)


def check_limit(failures: np.ndarray, limit: float) -> None:
    if len(failures) and failures[-1] > limit:
        raise DataError(f"the scheme stops at time {limit:g}, but a unit fails at {failures[-1]:g}")


@dataclass(frozen=True)
class Complete(Scheme):
    """Test `n` units until all have failed.

    >>> import jaxcr as cr
    >>> cr.schemes.Complete(20).n
    20
    """

    n: int

    def __post_init__(self) -> None:
        set_fields(self, n=whole_number("n", self.n, 1))

    def run(self, key: Key, life: Lifetimes) -> Data:
        lives_key, causes_key = jax.random.split(key)
        return observe(causes_key, life, life.time_at(exponentials(lives_key, self.n, life)))

    def withdrawals(self, failures: np.ndarray) -> list[tuple[float, int]]:
        return [(np.inf, 0)]

    def _rules(self) -> Rules:
        return Rules(self.n, self.n)

    def schedule(self) -> Schedule:
        return Schedule((0,) * self.n)


@dataclass(frozen=True)
class TypeI(Scheme):
    """Test `n` units until time `limit`.

    >>> import jaxcr as cr
    >>> cr.schemes.TypeI(20, 500)
    TypeI(n=20, limit=500.0)
    """

    n: int
    limit: float

    def __post_init__(self) -> None:
        set_fields(self, n=whole_number("n", self.n, 1), limit=positive_number("limit", self.limit))

    def run(self, key: Key, life: Lifetimes) -> Data:
        return watch_until(key, life, jnp.full(self.n, self.limit, life.dtype))

    def withdrawals(self, failures: np.ndarray) -> list[tuple[float, int]]:
        check_limit(failures, self.limit)
        return [(self.limit, self.n - len(failures))]

    def _rules(self) -> Rules:
        return Rules(self.n, self.n, stop=self.limit)

    def schedule(self) -> Schedule:
        return Schedule((0,) * self.n, self.limit)


@dataclass(frozen=True)
class RandomCensoring(Scheme):
    """Censor each of `n` units at its own time: exponential with this `rate`, or uniform `between` two.

    >>> import jaxcr as cr
    >>> cr.schemes.RandomCensoring(50, between=(1, 4))
    RandomCensoring(n=50, rate=None, between=(1.0, 4.0))
    """

    n: int
    rate: float | None = None
    between: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        set_fields(self, n=whole_number("n", self.n, 1))
        if (self.rate is None) == (self.between is None):
            raise ValueError("give either rate, for exponential censoring, or between=(low, high)")
        if self.between is None:
            set_fields(self, rate=positive_number("rate", self.rate))
        elif np.shape(self.between) == (2,) and 0 <= self.between[0] < self.between[1] < np.inf:
            set_fields(self, between=tuple(map(float, self.between)))
        else:
            raise ValueError(f"between must be two times with 0 <= low < high, not {self.between!r}")

    def run(self, key: Key, life: Lifetimes) -> Data:
        ends_key, key = jax.random.split(key)
        draws = exponentials(ends_key, self.n, life)
        if self.rate is not None:
            return watch_until(key, life, draws / self.rate)
        assert self.between is not None
        low, high = self.between
        return watch_until(key, life, low + (high - low) * jnp.exp(-draws))


@dataclass(frozen=True)
class Inspection(Scheme):
    """Look at `n` units at these `times` only: a failure is known to lie between two of them.

    removals: how many random survivors are withdrawn at each inspection but the last. If fewer remain, all are.

    >>> import jaxcr as cr
    >>> cr.schemes.Inspection(50, [1, 2, 4]).inspections()
    (1.0, 2.0, 4.0)
    """

    n: int
    times: Sequence[float]
    removals: Sequence[int] = ()

    def __post_init__(self) -> None:
        times = tuple(positive_number("each inspection time", t) for t in np.atleast_1d(self.times).tolist())
        if not times or np.any(np.diff(times) <= 0):
            raise ValueError("give one or more inspection times, in increasing order")
        set_fields(self, n=whole_number("n", self.n, 1), times=times)
        removals = tuple(whole_number("each removal", count, 0) for count in np.atleast_1d(self.removals).tolist())
        if len(removals) not in (0, len(times) - 1):
            raise ValueError(f"give a removal for each of the {len(times) - 1} inspections before the last")
        set_fields(self, removals=removals)

    def __repr__(self) -> str:
        """Name the removals only if there are some, because checkpoints identify a design by this text."""
        removals = f", removals={self.removals}" if self.removals else ""
        return f"Inspection(n={self.n}, times={self.times}{removals})"

    def run(self, key: Key, life: Lifetimes) -> Data:
        edges, last = jnp.asarray([0.0, *self.times, np.inf], life.dtype), len(self.times)
        units = watch_until(key, life, jnp.full(self.n, self.times[-1], life.dtype))
        window = jnp.sum(units.upper[:, None] > edges[None, 1:-1], axis=1)
        failed = window < last
        candidates, weight = units.candidates, units.weight
        causes = len(life.causes)
        if self.removals:
            leaving = self._leaving(jax.random.fold_in(key, last), window)
            failed, window = failed & (leaving == last), jnp.minimum(window, leaving)
            candidates |= ~failed[:, None]
        if life.alike:  # one row for each window and cause, and one for the survivors that leave at each inspection
            exits = np.arange(1 if self.removals else last, last + 1)
            cell = jnp.where(
                failed, window * causes + jnp.argmax(candidates, axis=1), last * causes + window - exits[0]
            )
            weight = jnp.zeros(last * causes + len(exits), life.dtype).at[cell].add(1.0)
            window = jnp.asarray(np.append(np.arange(last).repeat(causes), exits))
            failed = jnp.arange(len(weight)) < last * causes
            candidates = jnp.asarray(
                np.vstack([*[np.eye(causes, dtype=bool)] * last, np.ones((len(exits), causes), bool)])
            )
        return with_kinds(
            units,
            units.kinds._replace(bounded=causes == 1, narrowed=causes > 1, edges=True),
            lower=edges[window],
            upper=jnp.where(failed, edges[window + 1], jnp.inf),
            candidates=candidates,
            weight=weight,
            entry=0 * weight,
        )

    def _leaving(self, key: Key, window: Array) -> Array:
        """The inspection at which each unit would be withdrawn, counted from 1. The last, for one that is not."""
        order, last = jax.random.permutation(key, self.n), len(self.times)
        leaving: Array = jnp.full(self.n, last)
        for seen, count in enumerate(self.removals, 1):
            present = (window[order] >= seen) & (leaving == last)
            leaving = jnp.where(present & (jnp.cumsum(present) <= count), seen, leaving)
        return leaving[jnp.argsort(order)]

    def inspections(self) -> tuple[float, ...]:
        return tuple(self.times)

    def withdrawals(self, failures: np.ndarray) -> list[tuple[float, int]]:
        made: list[tuple[float, int]] = []
        for time, count in [*zip(self.times, self.removals, strict=False), (self.times[-1], self.n)]:
            present = self.n - int(np.sum(failures <= time * (1 + 1e-9))) - sum(gone for _, gone in made)
            if present < 0:
                raise DataError(f"by time {time:g}, more units have failed than the scheme's withdrawals leave on test")
            made.append((time, min(count, present)))
        return made
