"""Schemes that stop at a given failure."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from jaxcr.core.data.record import Data
from jaxcr.core.errors import DataError
from jaxcr.core.model.lifetimes import Lifetimes
from jaxcr.core.numerics.arrays import Key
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
from jaxcr.core.schemes.progressive import Progressive, stopped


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

    def _rules(self) -> Rules:
        return Rules(self.n, self.failures)

    def schedule(self) -> Schedule:
        return self.progressive().schedule()


@dataclass(frozen=True)
class Hybrid(Scheme):
    """Test `n` units until `failures` have failed, until time `limit`, or until both.

    stop: "first" stops at whichever comes first, and "last" waits for both.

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
        """The equivalent progressive scheme, for stop="first"."""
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
            return stopped(causes_key, life, time, stop, 0.0, on_test)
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

    def _rules(self) -> Rules:
        if self.stop == "first":
            return Rules(self.n, self.failures, stop=self.limit)
        return Rules(self.n, self.n, stop=self.limit, at_least=self.failures)

    def schedule(self) -> Schedule:
        return (
            self.progressive().schedule()
            if self.stop == "first"
            else Schedule((0,) * self.n, self.limit, self.failures)
        )
