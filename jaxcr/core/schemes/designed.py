"""Tests whose stress is raised in steps, and samples that hold only the units that failed in time."""

from collections.abc import Sequence
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np

from jaxcr.core.data.histories import Course, history
from jaxcr.core.data.record import Data
from jaxcr.core.errors import DataError
from jaxcr.core.model.lifetimes import Lifetimes
from jaxcr.core.numerics.arrays import Key
from jaxcr.core.schemes.base import Scheme, positive_number, set_fields, whole_number
from jaxcr.core.schemes.independent import watch_until
from jaxcr.core.schemes.masked import Masked


@dataclass(frozen=True)
class StepStress(Scheme):
    """Run `scheme` while the covariate `name` steps through `values`, each from the matching time in `starts`.

    >>> import jax, jaxcr as cr
    >>> steps = cr.schemes.StepStress(cr.schemes.TypeI(20, 150), "volts", [0, 60, 100], [0, 0.5, 1])
    >>> model = cr.Model("exponential", ["a"], formula="volts")
    >>> cr.simulate(jax.random.key(0), model, {"a.rate": 0.01, "a:volts": -1}, steps).history.starts[0].tolist()
    [0.0, 60.0, 100.0]
    """

    scheme: Scheme
    name: str
    starts: Sequence[float]
    values: Sequence[float]

    def __post_init__(self) -> None:
        if not isinstance(self.scheme, Scheme) or isinstance(self.scheme, Masked):
            raise ValueError("StepStress wraps a plain scheme; to hide causes, wrap the whole in Masked")
        course = history(self.starts, np.asarray(self.values, float).tolist())
        set_fields(self, starts=course.starts, values=course.values)

    @property
    def n(self) -> int:  # type: ignore[override]
        return self.scheme.n

    def run(self, key: Key, life: Lifetimes) -> Data:
        return self.scheme.run(key, life)

    def withdrawals(self, failures: np.ndarray) -> list[tuple[float, int]] | None:
        return self.scheme.withdrawals(failures)

    def inspections(self) -> tuple[float, ...]:
        return self.scheme.inspections()

    def settings(self) -> dict[str, np.ndarray | Course]:
        return {**self.scheme.settings(), self.name: history(self.starts, self.values)}


@dataclass(frozen=True)
class Truncated(Scheme):
    """`n` units that are seen only because they failed by the time `at`: one time, or a pattern that is repeated.

    >>> import jax, jaxcr as cr
    >>> model = cr.Model("exponential", ["a"])
    >>> data = cr.simulate(jax.random.key(0), model, {"a.rate": 0.1}, cr.schemes.Truncated(9, 2))
    >>> bool(data.upper.max() <= 2)
    True
    """

    n: int
    at: float | Sequence[float]

    def __post_init__(self) -> None:
        times = tuple(positive_number("each time", each) for each in np.atleast_1d(self.at).tolist())
        set_fields(self, n=whole_number("n", self.n, 1), at=times)
        if not times or self.n % len(times):
            raise ValueError(f"give one time, or a list of times to repeat, whose length divides the {self.n} units")

    def run(self, key: Key, life: Lifetimes) -> Data:
        limits = jnp.asarray(np.resize(self.at, self.n), life.dtype)
        return watch_until(key, life, jnp.full_like(limits, jnp.inf), truncated_at=limits)

    def withdrawals(self, failures: np.ndarray) -> None:
        raise DataError(
            "a Truncated scheme is only for simulating: read each unit's own time of truncation with truncated_at="
        )
