"""Covariates that change with time. A unit keeps one row, and its steps lie along a last axis of *segments*.

A segment runs from its start to the next one's. The first starts at 0 and the last has no end. A unit with fewer
segments than others repeats its last one.
"""

import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcr.core.numerics.arrays import Array
from jaxcr.core.numerics.elementary import Time

BySegment = Annotated[Array, "... segments"]

# If a model's columns change with time, each has a last axis of segments, and their starts are one more column.
# That way they follow the rows through every selection. Only the functions below know its key.
_STARTS = "(starts)"


def change_with_time(columns: Mapping[str, Array]) -> bool:
    """Whether a model's columns have a last axis of segments."""
    return _STARTS in columns


def starts_of(columns: Mapping[str, Array]) -> BySegment:
    """The starts of the segments, for columns that change with time."""
    return columns[_STARTS]


def segment_count(columns: Mapping[str, Array]) -> int:
    """The number of segments in the longest history, or 1 if nothing changes with time."""
    return starts_of(columns).shape[-1] if change_with_time(columns) else 1


def with_starts(columns: Mapping[str, Array], starts: BySegment) -> dict[str, Array]:
    """Columns that change with time, from their values by segment and the segments' starts."""
    return {**columns, _STARTS: starts}


def without_starts(columns: Mapping[str, Array]) -> dict[str, Array]:
    """The covariates alone."""
    return {name: column for name, column in columns.items() if name != _STARTS}


def only_columns(columns: Mapping[str, Array], names: Sequence[str]) -> dict[str, Array]:
    """The columns with these names, and the segments' starts if there are any."""
    return {name: column for name, column in columns.items() if name in (*names, _STARTS)}


class History(NamedTuple):
    """The covariates' steps for the rows of `Data`, whose own `covariates` hold the last values."""

    starts: BySegment
    covariates: Mapping[str, BySegment]  # those that change


@dataclass(frozen=True, repr=False)
class Course:
    """One covariate's course for one unit, as `history` makes it."""

    starts: tuple[float, ...]
    values: tuple[float | str, ...]

    def __repr__(self) -> str:
        words = (each if isinstance(each, str) else f"{each:.12g}" for each in self.values)
        return "/".join(f"{start:.12g}:{word}" for start, word in zip(self.starts, words, strict=True))


def history(starts: Sequence[float], values: Sequence[float | str]) -> Course:
    """A covariate that changes with time, for `at=` and for `simulate`.

    starts: the ages from which each value holds, the first of them 0.
    values: one for each start; the last holds from then on.

    >>> import jaxcr as cr
    >>> model, params = cr.Model("exponential", ["a"], formula="x", effect="hazard"), {"a.rate": 0.1, "a:x": 1.0}
    >>> round(float(cr.survival(3, at={"x": cr.history([0, 2], [0, 1])})(model, params)), 4)  # exp(-0.2 - 0.1 e)
    0.6239
    """
    ages = np.asarray(starts, float)
    paired = ages.ndim == 1 and 0 < len(ages) == len(values)
    if not (paired and ages[0] == 0 and np.all(np.diff(ages, append=np.inf) > 0)):
        raise ValueError("a history needs increasing starts, the first of them 0, and a value for each")
    plain = tuple(float(x) if isinstance(x, numbers.Real) else str(x) for x in values)
    return Course(tuple(ages.tolist()), plain)


def split_courses(settings: Mapping[str, Any]) -> tuple[dict[str, Any], History | None]:
    """The last values and, if some are courses, their steps on common segments."""
    courses = {name: each for name, each in settings.items() if isinstance(each, Course)}
    if not courses:
        return dict(settings), None
    starts = np.unique(np.concatenate([each.starts for each in courses.values()]))
    steps, last = {}, {}
    for name, course in courses.items():
        in_force = np.searchsorted(course.starts, starts, "right") - 1
        steps[name] = np.array(course.values)[in_force]
        last[name] = course.values[-1]
    return {**settings, **last}, History(starts, steps)


def courses_by_row(settings: Mapping[str, Sequence[Any]]) -> tuple[dict[str, Any], History]:
    """`split_courses` for several units, from a list of courses or numbers for each covariate."""
    units = []
    for row in zip(*settings.values(), strict=True):
        courses = (each if isinstance(each, Course) else history([0], [each]) for each in row)
        units.append(split_courses(dict(zip(settings, courses, strict=True)))[1])
    most = max(len(unit.starts) for unit in units if unit)

    def padded(*by_unit: np.ndarray) -> np.ndarray:
        return np.stack([np.pad(each, (0, most - len(each)), "edge") for each in by_unit])

    whole = jax.tree.map(padded, *units)
    return {name: steps[:, -1] for name, steps in whole.covariates.items()}, whole


class Segments(NamedTuple):
    """The effect x'b of a history on one cause: on the log of time, or on the log of the hazard."""

    starts: BySegment
    shifts: BySegment | None
    log_hazard_ratios: BySegment | None

    def _sum(self, term: Callable[[Array, Array, Array], Array]) -> Array:
        """The sum of term(start, end, effect) over the segments."""
        ends = jnp.concatenate([self.starts[..., 1:], jnp.full_like(self.starts[..., :1], jnp.inf)], axis=-1)
        effects = self.log_hazard_ratios if self.shifts is None else self.shifts
        return jax.vmap(term, in_axes=-1)(self.starts, ends, effects).sum(axis=0)

    def log_multiple(self, time: Time) -> Array:
        """The log of the factor on the hazard at that time. At a step, the segment that ends there still holds."""
        t = _positive(time)
        effect = self._sum(lambda start, end, effect: jnp.where((start < t) & (t <= end), effect, 0.0))
        return effect if self.shifts is None else -effect

    def clock(self, time: Time) -> Time:
        """The cumulative exposure: the integral of exp(-x(u)'b) up to that time."""
        if self.shifts is None:
            return time
        t = _positive(time)

        def term(start: Array, end: Array, shift: Array) -> Array:
            share = (jnp.minimum(end, t) - jnp.minimum(start, t)) / t
            return share * jnp.exp(-shift)

        pace = self._sum(term)  # the mean rate of ageing so far
        return Time(time.value * pace, time.log + jnp.log(pace))

    def cumulative(self, curve: Callable[[Time], Array], time: Time) -> Array:
        """The cumulative hazard, from that of the baseline."""
        if self.log_hazard_ratios is None:
            return curve(self.clock(time))

        def by(edge: Array) -> Array:
            passed = (edge > 0) & (edge < time.value)
            return jnp.where(edge > 0, curve(Time.of(jnp.where(passed, edge, 1.0)).where(passed, time)), 0.0)

        def term(start: Array, end: Array, log: Array) -> Array:
            return jnp.where(start < time.value, jnp.exp(log) * (by(end) - by(start)), 0.0)

        return self._sum(term)


def _positive(time: Time) -> Array:
    return jnp.maximum(time.value, jnp.finfo(time.value.dtype).tiny ** 0.45)
