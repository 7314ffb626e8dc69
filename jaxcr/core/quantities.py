"""Things to estimate beyond the parameters. Each is computed directly on its link scale."""

import math
import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxcr.core.data import Label, Setting, cause_label
from jaxcr.core.families.record import Params
from jaxcr.core.lifetimes import Lifetimes, complete, lifetimes
from jaxcr.core.links import Link, loglog, positive, unit
from jaxcr.core.model import Model
from jaxcr.core.numerics.arrays import Array, ByCause, Scalar
from jaxcr.core.numerics.elementary import Time, float_type, log_sum, safe_log
from jaxcr.core.rows import Window, covariate_columns
from jaxcr.core.windows import log_failing_of, log_mean_life

At = Mapping[str, Setting] | None


Maker = TypeVar("Maker", bound=Callable[..., object])

QUANTITIES: dict[str, Callable[..., "Quantity"]] = {}  # by the names that the command line and study files use


class Measure(NamedTuple):
    """A kind of quantity. All of one kind share their compiled code."""

    value: Callable[[Lifetimes, ByCause, Scalar], Scalar]  # of the laws, the marked causes, and a time or a share
    link: Link  # the scale of that value, on which Wald limits are made
    integrates: Callable[[Model], bool] = lambda model: False  # whether it takes a quadrature, and so is dear


@dataclass(frozen=True)
class Quantity:
    """A target for `interval` and `study`. In pure JAX, call it with a model and its parameters."""

    label: str
    measure: Measure
    cause: str | None
    argument: float
    at: tuple[tuple[str, Setting], ...] | None
    without: bool = False  # whether it is about every cause but `cause`

    @property
    def link(self) -> Link:
        return self.measure.link

    def marked_causes(self, model: Model) -> np.ndarray:
        """True for each cause of the model that this is about."""
        if self.cause is not None and self.cause not in model.causes:
            raise ValueError(f"{self.label}: no cause {self.cause!r}; the causes are {', '.join(model.causes)}")
        return np.array([self.cause is None or (cause == self.cause) != self.without for cause in model.causes])

    def __call__(self, model: Model, params: Params) -> Array:
        dtype = float_type(params)
        columns = covariate_columns(model, dict(self.at or ()), {}, dtype)
        life = lifetimes(model, complete(model, params, dtype), [columns] * len(model.causes))
        free = jax.jit(self.measure.value)(life, self.marked_causes(model), jnp.asarray(self.argument, dtype))
        return self.link.natural(free)

    def __repr__(self) -> str:
        return self.label


# One quantity for one number, and a list for a sequence. Callers know which they asked for, but mypy does not.
Quantities = Any


def _incidence(life: Lifetimes, causes: Array, t: Array) -> Array:
    if len(life.causes) == 1:
        level = life.level_at(t)
        return level + safe_log(-jnp.expm1(-level))
    inside = Time.of(jnp.where((t > 0) & (t < jnp.inf), t, 1.0))
    shift = life.laws[0].shift  # any time that evaluates will do for the unused lower end
    window = Window(
        among=list(causes),
        lower=inside.where(t < jnp.inf, Time.from_log(0 * inside.log if shift is None else shift)),
        started=jnp.bool_(False),
        upper=inside.where(t < jnp.inf, Time.end(inside.value)),
    )
    log = log_failing_of(life, window)
    return jnp.where(t > 0, log - safe_log(-jnp.expm1(log)), -jnp.inf)


def _survival(life: Lifetimes, causes: Array, t: Array) -> Array:
    return -safe_log(life.acting(causes).level_at(t))


def _hazard(life: Lifetimes, causes: Array, t: Array) -> Array:
    return log_sum(life.acting(causes).log_hazards(Time.of(t)))


def _quantile(life: Lifetimes, causes: Array, p: Array) -> Array:
    return life.acting(causes).log_time_at(jnp.log(-jnp.log1p(-p)))


def _mean_life(life: Lifetimes, causes: Array, _: Array) -> Array:
    return log_mean_life(life.acting(causes))


_INCIDENCE = Measure(_incidence, unit, integrates=lambda model: len(model.causes) > 1 and not model.proportional)
_SURVIVAL = Measure(_survival, loglog)
_HAZARD = Measure(_hazard, positive)
_QUANTILE = Measure(_quantile, positive)
_MEAN_LIFE = Measure(_mean_life, positive, integrates=lambda model: True)


class _Range(NamedTuple):
    rule: str
    holds: Callable[[float], bool]


_TIME = _Range("t must be a time of 0 or more", lambda t: t >= 0)
_POSITIVE_TIME = _Range("t must be a positive, finite time", lambda t: 0 < t < math.inf)
_SHARE = _Range("p must lie strictly between 0 and 1", lambda p: 0 < p < 1)


def _on_the_command_line(maker: Maker) -> Maker:
    """Make a quantity known to the command line, which reads its arguments `t` and `p` as numbers."""
    QUANTITIES[maker.__name__] = maker  # type: ignore[assignment]
    return maker


def _make(
    name: str, measure: Measure, shown: list[str | float | None], cause: str | None, value: float, at: At
) -> Quantity:
    words = [f"{each:.12g}" if isinstance(each, float) else each for each in shown if each is not None]
    given = " | " + ", ".join(f"{key}={each}" for key, each in at.items()) if at else ""
    return Quantity(f"{name}({', '.join(words)}{given})", measure, cause, value, tuple(at.items()) if at else None)


def _each(values: ArrayLike, allowed: _Range, make: Callable[[float], Quantity]) -> Quantities:
    """One quantity for a number, and a list of them for a sequence."""
    if np.ndim(values):
        return [_each(value, allowed, make) for value in np.asarray(values).tolist()]
    value = np.asarray(values).item()
    if not (isinstance(value, numbers.Real) and allowed.holds(float(value))):
        raise ValueError(f"{allowed.rule}, not {values!r}")
    return make(float(value))


def _label(cause: Label | None) -> str | None:
    return None if cause is None else cause_label(cause)


@_on_the_command_line
def incidence(cause: Label, t: ArrayLike, *, at: At = None) -> Quantities:
    """The chance of failing from `cause` by time `t`, with every cause at work: the integral of h_k S over (0, t].

    t: a time, or a sequence of them for a list of quantities.
    at: the covariates' values, if the model has any.

    >>> import jaxcr as cr
    >>> model, rates = cr.Model("exponential", ["a", "b"]), {"a.rate": 1.0, "b.rate": 3.0}
    >>> round(float(cr.incidence("a", 0.5)(model, rates)), 4)  # (1 - exp(-2)) / 4
    0.2162
    """
    label = cause_label(cause)
    return _each(t, _TIME, lambda t: _make("incidence", _INCIDENCE, [label, t], label, t, at))


@_on_the_command_line
def survival(t: ArrayLike, cause: Label | None = None, *, at: At = None) -> Quantities:
    """The chance of outliving `t`: exp(-sum of H_k(t)).

    t: a time, or a sequence of them for a list of quantities.
    cause: as if it acted alone, which assumes that the causes are independent.
    at: the covariates' values, if the model has any.

    >>> import jaxcr as cr
    >>> round(float(cr.survival(2)(cr.Model("exponential", ["a"]), {"a.rate": 0.5})), 4)
    0.3679
    """
    label = _label(cause)
    return _each(t, _TIME, lambda t: _make("survival", _SURVIVAL, [t, label], label, t, at))


@_on_the_command_line
def hazard(t: ArrayLike, cause: Label | None = None, *, at: At = None) -> Quantities:
    """The failure rate at `t` among survivors: h_k(t), or the sum over the causes.

    t: a time, or a sequence of them for a list of quantities.
    cause: just this one; by default all.
    at: the covariates' values, if the model has any.

    >>> import jaxcr as cr
    >>> round(float(cr.hazard(3)(cr.Model("weibull", ["a"]), {"a.shape": 2.0, "a.scale": 1.0})), 4)
    6.0
    """
    label = _label(cause)
    return _each(t, _POSITIVE_TIME, lambda t: _make("hazard", _HAZARD, [t, label], label, t, at))


@_on_the_command_line
def quantile(p: ArrayLike, cause: Label | None = None, *, at: At = None) -> Quantities:
    """The time by which a share `p` has failed, where S(t) = 1 - p. The B10 life is `quantile(0.1)`.

    p: a share, or a sequence of them for a list of quantities.
    cause: as if it acted alone, which assumes that the causes are independent.
    at: the covariates' values, if the model has any.

    >>> import jaxcr as cr
    >>> round(float(cr.quantile(0.5)(cr.Model("exponential", ["a"]), {"a.rate": 1.0})), 4)  # log 2
    0.6931
    """
    label = _label(cause)
    return _each(p, _SHARE, lambda p: _make("quantile", _QUANTILE, [p, label], label, p, at))


@_on_the_command_line
def mean_life(cause: Label | None = None, *, at: At = None) -> Quantity:
    """The mean failure time, the integral of S, which may be infinite.

    cause: as if it acted alone, which assumes that the causes are independent.
    at: the covariates' values, if the model has any.

    >>> import jaxcr as cr
    >>> round(float(cr.mean_life()(cr.Model("exponential", ["a", "b"]), {"a.rate": 1.0, "b.rate": 3.0})), 4)
    0.25
    """
    return _make("mean_life", _MEAN_LIFE, [_label(cause)], _label(cause), 0.0, at)


@_on_the_command_line
def cause_probability(cause: Label, *, at: At = None) -> Quantity:
    """The chance that a unit eventually fails from `cause`: its incidence at an infinite time.

    at: the covariates' values, if the model has any.

    >>> import jaxcr as cr
    >>> model, rates = cr.Model("exponential", ["a", "b"]), {"a.rate": 1.0, "b.rate": 3.0}
    >>> round(float(cr.cause_probability("b")(model, rates)), 4)
    0.75
    """
    return _make("cause_probability", _INCIDENCE, [cause_label(cause)], cause_label(cause), math.inf, at)


def quantile_without(p: float, cause: str, *, at: At = None) -> Quantity:
    """The quantile if `cause` were removed and the others stayed as they are."""
    return replace(_make("quantile", _QUANTILE, [p, f"without {cause}"], cause, p, at), without=True)
