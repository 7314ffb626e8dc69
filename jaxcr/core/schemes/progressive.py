"""Schemes that withdraw survivors at failures. They differ only in when that ceases, and in when the test ends.

Identically distributed units need no sort: on the scale of -log S, the gap before each failure is exponential with a
rate equal to the number still on test.
"""

import abc
from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxcr.core.data.record import Data
from jaxcr.core.errors import DataError
from jaxcr.core.model.lifetimes import Lifetimes
from jaxcr.core.numerics import sharding
from jaxcr.core.numerics.arrays import Array, Key
from jaxcr.core.numerics.fast import running_sum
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
from jaxcr.core.schemes.independent import check_limit


class _Withdrawing(Scheme):
    """What the progressive schemes have in common: survivors are withdrawn at each failure."""

    removals: Sequence[int]

    @abc.abstractmethod
    def _times(self) -> tuple[float | None, float | None, int]:
        """The `quiet_from`, `stop` and `at_least` of its `Rules`."""

    def _check_removals(self) -> None:
        removals = tuple(whole_number("each removal", count, 0) for count in np.atleast_1d(self.removals).tolist())
        whole_number("the number of failures, one for each removal,", len(removals), 1)
        set_fields(self, removals=removals)

    @property
    def n(self) -> int:  # type: ignore[override]
        return len(self.removals) + sum(self.removals)

    def _rules(self) -> Rules:
        return Rules(self.n, len(self.removals), self.removals, *self._times())

    def run(self, key: Key, life: Lifetimes) -> Data:
        removals = jnp.asarray(np.array(self.removals) if isinstance(self.removals, tuple) else self.removals)
        if not life.alike:
            return self._unit_by_unit(key, life, removals)
        quiet_from, stop, _ = self._times()
        gaps_key, causes_key = jax.random.split(key)
        removals = removals.astype(life.dtype)
        gaps, size = exponentials(gaps_key, len(removals), life), len(removals) + removals.sum()

        def course(removals: Array) -> tuple[Array, Array]:
            on_test = size - running_sum(removals + 1) + removals + 1
            return on_test, running_sum(gaps / on_test)

        on_test, levels = course(removals)
        if quiet_from is not None:
            removals = jnp.where(levels <= life.level_at(quiet_from), removals, 0.0)
            on_test, levels = course(removals)
            removals = removals.at[-1].set(on_test[-1] - 1)
        time = life.time_at(levels)
        if stop is None and all(family.proper for family in life.families):
            return observe(causes_key, life, time, True, removals)
        return stopped(causes_key, life, time, self._end(time), removals, on_test)

    def _end(self, failures: Array) -> Array | float:
        """The time limit, put off until there are enough failures."""
        _, stop, at_least = self._times()
        if stop is None:
            return jnp.inf
        return jnp.maximum(stop, failures[at_least - 1]) if at_least else stop

    def _unit_by_unit(self, key: Key, life: Lifetimes, removals: Array) -> Data:
        [count], quiet_from = life.shape, self._times()[0]
        lives_key, order_key, causes_key = jax.random.split(key, 3)
        lives = life.time_at(exponentials(lives_key, count, life))
        # Withdrawing in one random order is the same as drawing afresh from the survivors each time.
        order = jax.random.permutation(order_key, count)
        queue = lives[order]

        def next_failure(left: jax.Array, plan: tuple[Array, Array]) -> tuple[jax.Array, jax.Array]:
            removal, last = plan
            waiting = jnp.where(left == jnp.inf, queue, jnp.inf)
            now = waiting.min()
            others = (left == jnp.inf) & (jnp.arange(count) != waiting.argmin())
            planned = (jnp.cumsum(others) <= removal) & (quiet_from is None or now <= quiet_from)
            return jnp.where(others & (last | planned) | ~others & (left == jnp.inf), now, left), now

        plan = (removals, jnp.arange(len(removals)) == len(removals) - 1)
        left, failures = sharding.scan(next_failure, jnp.full_like(queue, jnp.inf), plan)
        time = jnp.minimum(left[jnp.argsort(order)], self._end(failures))
        return observe(causes_key, life, time, time == lives)

    def withdrawals(self, failures: np.ndarray) -> list[tuple[float, int]]:
        planned, (quiet_from, stop, at_least) = len(self.removals), self._times()
        if len(failures) > planned or (len(failures) < planned and stop is None):
            raise DataError(f"the scheme stops at failure {planned}, but there are {len(failures)} failures")
        if len(failures) < at_least:
            raise DataError(f"the scheme runs to failure {at_least}, but there are only {len(failures)}")
        limit = max([stop or np.inf, *failures[:at_least]])
        check_limit(failures, limit)
        made = [
            (t, count if t <= (quiet_from or np.inf) else 0) for t, count in zip(failures, self.removals, strict=False)
        ]
        end = failures[-1] if len(failures) == planned else limit
        return [*made, (end, self.n - len(failures) - sum(count for _, count in made))]


def stopped(key: Key, life: Lifetimes, time: Array, stop: ArrayLike, removals: Array, on_test: Array) -> Data:
    """Cut ordered failures off at `stop`. The first row past it holds the units still on test."""
    failed = (time <= stop) & (time < jnp.inf)
    first_missed = jnp.arange(len(time)) == failed.sum()
    survivors = jnp.where(failed, removals, jnp.where(first_missed, on_test, 0.0))
    return observe(key, life, jnp.where(failed, time, stop), failed, survivors)


@dataclass(frozen=True)
class Progressive(_Withdrawing):
    """Withdraw `removals[i]` random survivors at failure i + 1, and stop after the last removal.

    With a `limit`, stop at that time at the latest. If `adaptive`, the limit only ends the withdrawals: the test runs
    on to the last planned failure, where all the remaining units leave.

    >>> import jaxcr as cr
    >>> cr.schemes.Progressive([2, 0, 5]).n  # three failures and seven withdrawals
    10
    """

    removals: Sequence[int]
    limit: float | None = None
    adaptive: bool = False
    traced = ("removals", "limit")

    def __post_init__(self) -> None:
        self._check_removals()
        if self.adaptive and self.limit is None:
            raise ValueError("an adaptive scheme needs a limit")
        set_fields(self, limit=None if self.limit is None else positive_number("limit", self.limit))

    def _times(self) -> tuple[float | None, float | None, int]:
        return (self.limit, None, 0) if self.adaptive else (None, self.limit, 0)

    def schedule(self) -> Schedule:
        # Adaptive withdrawals look only at the past, so the time on test is that of the plain scheme.
        return Schedule(self.removals, None if self.adaptive else self.limit)


@dataclass(frozen=True)
class GeneralisedHybrid(_Withdrawing):
    """`Progressive(removals, limit)`, but run past the limit until `at_least` units have failed.

    This is the generalised progressive hybrid scheme of Cho, Sun and Lee (2015).

    >>> import jaxcr as cr
    >>> cr.schemes.GeneralisedHybrid([2, 0, 0, 5], limit=100, at_least=2).n
    11
    """

    removals: Sequence[int]
    limit: float
    at_least: int
    traced = ("removals", "limit")

    def __post_init__(self) -> None:
        self._check_removals()
        at_least = whole_number("at_least", self.at_least, 1, len(self.removals))
        set_fields(self, limit=positive_number("limit", self.limit), at_least=at_least)

    def _times(self) -> tuple[float | None, float | None, int]:
        return None, self.limit, self.at_least


@dataclass(frozen=True)
class ImprovedAdaptive(_Withdrawing):
    """`Progressive(removals, limit, adaptive=True)`, but stopped at the later time `end` if it has not finished.

    This is the improved adaptive progressive scheme of Yan, Li and Yu (2021).

    >>> import jaxcr as cr
    >>> cr.schemes.ImprovedAdaptive([2, 0, 0, 5], limit=100, end=150).n
    11
    """

    removals: Sequence[int]
    limit: float
    end: float
    traced = ("removals", "limit", "end")

    def __post_init__(self) -> None:
        self._check_removals()
        set_fields(self, limit=positive_number("limit", self.limit), end=positive_number("end", self.end))
        if self.end < self.limit:
            raise ValueError("the end must not come before the limit, at which withdrawals cease")

    def _times(self) -> tuple[float | None, float | None, int]:
        return self.limit, self.end, 0
