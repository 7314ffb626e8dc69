"""Schemes that stop, or withdraw units, at a given failure.

Alike units need no sort: on the scale of -log S, the gap before each failure is exponential with a
rate equal to the number still on test.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxcr.core.data import Data
from jaxcr.core.errors import DataError
from jaxcr.core.lifetimes import Lifetimes
from jaxcr.core.numerics.arrays import Array, Key
from jaxcr.core.numerics.fast import running_sum
from jaxcr.core.schemes.base import Schedule, Scheme, exponentials, observe, positive_number, set_fields, whole_number
from jaxcr.core.schemes.independent import check_limit


@dataclass(frozen=True)
class Progressive(Scheme):
    """Withdraw `removals[i]` random survivors at failure i + 1, and stop at the last of them.

    With a `limit`, stop then at the latest. If `adaptive`, the limit only ends the withdrawals: the
    test runs on to the last planned failure, where all the remaining units leave.

    >>> import jaxcr as cr
    >>> cr.schemes.Progressive([2, 0, 5]).n  # three failures and seven withdrawals
    10
    """

    removals: Sequence[int]
    limit: float | None = None
    adaptive: bool = False
    traced = ("removals", "limit")

    def __post_init__(self) -> None:
        removals = tuple(whole_number("each removal", count, 0) for count in np.atleast_1d(self.removals).tolist())
        whole_number("the number of failures, one for each removal,", len(removals), 1)
        if self.adaptive and self.limit is None:
            raise ValueError("an adaptive scheme needs a limit")
        limit = None if self.limit is None else positive_number("limit", self.limit)
        set_fields(self, removals=removals, limit=limit)

    @property
    def n(self) -> int:  # type: ignore[override]
        return len(self.removals) + sum(self.removals)

    def run(self, key: Key, life: Lifetimes) -> Data:
        removals = jnp.asarray(np.array(self.removals) if isinstance(self.removals, tuple) else self.removals)
        if not life.alike:
            return self._unit_by_unit(key, life, removals)
        gaps_key, causes_key = jax.random.split(key)
        removals = removals.astype(life.dtype)
        gaps, size = exponentials(gaps_key, len(removals), life), len(removals) + removals.sum()

        def course(removals: Array) -> tuple[Array, Array]:
            on_test = size - running_sum(removals + 1) + removals + 1
            return on_test, running_sum(gaps / on_test)

        on_test, levels = course(removals)
        if self.adaptive and self.limit is not None:
            removals = jnp.where(levels <= life.level_at(self.limit), removals, 0.0)
            on_test, levels = course(removals)
            removals = removals.at[-1].set(on_test[-1] - 1)
        time = life.time_at(levels)
        stop = jnp.inf if self.limit is None or self.adaptive else self.limit
        if stop is jnp.inf and all(family.proper for family in life.families):
            return observe(causes_key, life, time, True, removals)
        return _stopped(causes_key, life, time, stop, removals, on_test)

    def _unit_by_unit(self, key: Key, life: Lifetimes, removals: Array) -> Data:
        [count] = life.shape
        lives_key, order_key, causes_key = jax.random.split(key, 3)
        lives = life.time_at(exponentials(lives_key, count, life))
        limit = jnp.inf if self.limit is None else self.limit
        stop = jnp.inf if self.adaptive else limit
        # Withdrawing in one random order is the same as drawing afresh from the survivors each time.
        order = jax.random.permutation(order_key, count)
        queue = lives[order]

        def next_failure(left: jax.Array, plan: tuple[Array, Array]) -> tuple[jax.Array, None]:
            removal, last = plan
            waiting = jnp.where(left == jnp.inf, queue, jnp.inf)
            now = waiting.min()
            others = (left == jnp.inf) & (jnp.arange(count) != waiting.argmin())
            leaving = others & (last | ((jnp.cumsum(others) <= removal) & (now <= limit)))
            return jnp.where(leaving | ~others & (left == jnp.inf), now, left), None

        plan = (removals, jnp.arange(len(removals)) == len(removals) - 1)
        left = lax.scan(next_failure, jnp.full_like(queue, jnp.inf), plan)[0][jnp.argsort(order)]
        time = jnp.minimum(left, stop)
        return observe(causes_key, life, time, time == lives)

    def withdrawals(self, failures: np.ndarray) -> list[tuple[float, int]]:
        planned, limit = len(self.removals), np.inf if self.limit is None else self.limit
        early = self.limit is not None and not self.adaptive
        if len(failures) > planned or (len(failures) < planned and not early):
            raise DataError(f"the scheme stops at failure {planned}, but there are {len(failures)} failures")
        if early:
            check_limit(failures, limit)
        made = [(t, count if t <= limit else 0) for t, count in zip(failures, self.removals, strict=False)]
        end = failures[-1] if len(failures) == planned else limit
        return [*made, (end, self.n - len(failures) - sum(count for _, count in made))]

    def schedule(self) -> Schedule:
        # Adaptive withdrawals look only at the past, so the time on test is that of the plain scheme.
        return Schedule(self.removals, None if self.adaptive else self.limit)


def _stopped(key: Key, life: Lifetimes, time: Array, stop: ArrayLike, removals: Array, on_test: Array) -> Data:
    """Cut ordered failures off at `stop`. The first row past it holds the units still on test."""
    failed = (time <= stop) & (time < jnp.inf)
    first_missed = jnp.arange(len(time)) == failed.sum()
    survivors = jnp.where(failed, removals, jnp.where(first_missed, on_test, 0.0))
    return observe(key, life, jnp.where(failed, time, stop), failed, survivors)


@dataclass(frozen=True)
class TypeII(Scheme):
    """Test `n` units until `failures` of them have failed.

    >>> import jaxcr as cr
    >>> cr.schemes.TypeII(20, 8)
    TypeII(n=20, failures=8)
    """

    n: int
    failures: int

    def __post_init__(self) -> None:
        set_fields(
            self, n=whole_number("n", self.n, 1), failures=whole_number("failures", self.failures, 1, int(self.n))
        )

    def progressive(self, limit: float | None = None) -> Progressive:
        return Progressive((0,) * (self.failures - 1) + (self.n - self.failures,), limit)

    def _sharing_code(self) -> Scheme:
        return self.progressive()

    def run(self, key: Key, life: Lifetimes) -> Data:
        return self.progressive().run(key, life)

    def withdrawals(self, failures: np.ndarray) -> list[tuple[float, int]]:
        return self.progressive().withdrawals(failures)

    def schedule(self) -> Schedule:
        return self.progressive().schedule()


@dataclass(frozen=True)
class Hybrid(Scheme):
    """Test `n` units until `failures` have failed or `limit` is reached: the "first" or the "last".

    >>> import jaxcr as cr
    >>> cr.schemes.Hybrid(60, 50, 600)
    Hybrid(n=60, failures=50, limit=600.0, stop='first')
    """

    n: int
    failures: int
    limit: float
    stop: str = "first"

    def __post_init__(self) -> None:
        if self.stop not in ("first", "last"):
            raise ValueError(f"stop must be 'first' or 'last', not {self.stop!r}")
        set_fields(self, **vars(TypeII(self.n, self.failures)), limit=positive_number("limit", self.limit))

    def progressive(self) -> Progressive:
        """The same experiment, if it stops at the first of its conditions."""
        return TypeII(self.n, self.failures).progressive(self.limit)

    def _sharing_code(self) -> Scheme:
        return self.progressive() if self.stop == "first" else self

    def run(self, key: Key, life: Lifetimes) -> Data:
        if self.stop == "first":
            return self.progressive().run(key, life)
        gaps_key, causes_key = jax.random.split(key)
        gaps = exponentials(gaps_key, self.n, life)
        if life.alike:
            on_test = jnp.arange(self.n, 0, -1, dtype=life.dtype)
            time = life.time_at(running_sum(gaps / on_test))
            stop = jnp.maximum(time[self.failures - 1], self.limit)
            return _stopped(causes_key, life, time, stop, 0.0, on_test)
        lives = life.time_at(gaps)
        stop = jnp.maximum(jnp.sort(lives)[self.failures - 1], self.limit)
        return observe(causes_key, life, jnp.minimum(lives, stop), lives <= stop)

    def withdrawals(self, failures: np.ndarray) -> list[tuple[float, int]]:
        if self.stop == "first":
            return self.progressive().withdrawals(failures)
        if len(failures) < self.failures:
            raise DataError(f"the scheme runs to failure {self.failures}, but there are only {len(failures)}")
        stop = max(failures[self.failures - 1], self.limit)
        check_limit(failures, stop)
        return [(stop, self.n - len(failures))]

    def schedule(self) -> Schedule:
        return (
            self.progressive().schedule()
            if self.stop == "first"
            else Schedule((0,) * self.n, self.limit, self.failures)
        )
