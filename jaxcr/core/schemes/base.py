"""The base class of censoring schemes, and helpers for writing one."""

import abc
import numbers
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxcr.core.data.histories import Course
from jaxcr.core.data.record import Data, Kinds, Known
from jaxcr.core.model.lifetimes import Lifetimes
from jaxcr.core.numerics import fast
from jaxcr.core.numerics.arrays import Array, Key

MAX_UNITS = 100_000_000


class Scheme(abc.ABC):
    """An experiment on `n` units. To write one, make a frozen dataclass with `n` and `run`.

    >>> import dataclasses, jax, jax.numpy as jnp, jaxcr as cr
    >>> @dataclasses.dataclass(frozen=True)
    ... class UntilOne(cr.schemes.Scheme):
    ...     n: int
    ...
    ...     def run(self, key, life):
    ...         lives_key, causes_key = jax.random.split(key)
    ...         lives = life.time_at(jax.random.exponential(lives_key, (self.n,)))
    ...         return cr.schemes.observe(causes_key, life, jnp.minimum(lives, 1.0), failed=lives <= 1)
    >>> float(cr.simulate(jax.random.key(0), cr.Model("exponential", ["a"]), {"a.rate": 0.1}, UntilOne(9)).lower.max())
    1.0
    """

    n: int
    # Fields that `run` can take as arrays, so that other values need no recompiling.
    traced: ClassVar[tuple[str, ...]] = ()

    @abc.abstractmethod
    def run(self, key: Key, life: Lifetimes) -> Data:
        """Run the experiment once, in pure JAX and fixed shapes; usually it ends in `observe`."""

    def withdrawals(self, failures: np.ndarray) -> list[tuple[float, int]] | None:
        """When survivors leave, and how many. `read` uses it to add the survivors that a file does not list.

        `failures` has one sorted time for each failed unit. Return (time, count) pairs, those left at the end
        included; a count may be 0. Return None if the failures do not determine them, and raise `DataError` if they
        cannot have happened.
        """
        return None

    def inspections(self) -> tuple[float, ...]:
        """The only times at which failures are seen, if the units are not watched all along."""
        return ()

    def settings(self) -> dict[str, np.ndarray | Course]:
        """The covariates that the design itself sets, with a value for each unit or one history for all."""
        return {}

    def _sharing_code(self) -> "Scheme":
        """The same experiment as a scheme with more `traced` fields, if there is one."""
        return self

    def _rules(self) -> "Rules | None":
        """The `Rules` of the experiment, if it has such a form. Its expected information is then exact."""
        return None

    def schedule(self) -> "Schedule | None":
        """The experiment as a progressive schedule, if it has such a form. Exact laws need this."""
        return None


class Rules(NamedTuple):
    """An ordered experiment. It ends at the last of its `failures`, or at `stop` once it has `at_least` of them."""

    n: int
    failures: int
    removals: Sequence[int] = ()  # at each failure; may be left out if there are none before the last
    quiet_from: float | None = None  # after this time nothing is withdrawn until the end
    stop: float | None = None
    at_least: int = 0


class Schedule(NamedTuple):
    """An experiment as a progressive one: the survivors withdrawn at each failure, and any time limit."""

    removals: Sequence[int]
    limit: float | None = None
    at_least: int = 0  # failures to wait for even after the limit


def observe(
    key: Key, life: Lifetimes, time: Array, failed: Array | bool = True, survivors: ArrayLike | None = None
) -> Data:
    """Record a row for each time, and draw the causes of the failures.

    Without `survivors`, each row is one unit, censored unless it `failed`. With them, each row holds one failure if it
    `failed`, plus that many survivors withdrawn at its time.

    key: a random key, used only to draw the causes.
    life: the laws that `Scheme.run` was given. The example of `Scheme` shows it in use.
    """
    proper = all(family.proper for family in life.families)
    failed = jnp.broadcast_to(failed if proper else failed & (time < jnp.inf), time.shape)
    causes, one = life.draw_causes(key, time), jnp.ones_like(time)
    known = Known(Kinds(edges=not proper))
    if survivors is None:
        upper = jnp.where(failed, time, jnp.inf)
        return Data(time, upper, causes | ~failed[:, None], one, 0 * one, life.causes, known=known)
    weight, removed = jnp.where(failed, one, 0.0), one * survivors
    return Data(time, time, causes, weight, 0 * one, life.causes, removed=removed, known=known)


def exponentials(key: Key, count: int, life: Lifetimes) -> Array:
    """Unit exponential draws, none of them zero."""
    return -fast.log(jax.random.uniform(key, (count,), life.dtype, minval=jnp.finfo(life.dtype).tiny))


def whole_number(name: str, value: Any, least: int, most: int = MAX_UNITS) -> int:
    number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (number and least <= value <= most and float(value).is_integer()):
        raise ValueError(f"{name} must be a whole number from {least} to {most:,}, not {value!r}")
    return int(value)


def positive_number(name: str, value: object) -> float:
    if not (isinstance(value, numbers.Real) and 0 < float(value) < np.inf):
        raise ValueError(f"{name} must be a positive, finite number, not {value!r}")
    return float(value)


def set_fields(scheme: Scheme, **fields: object) -> None:
    """Store checked values in a frozen scheme."""
    vars(scheme).update(fields)
