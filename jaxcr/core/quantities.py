"""Things to estimate beyond the parameters. Each is computed directly on its link scale."""

import math
import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcr.core.data import cause_label
from jaxcr.core.families.record import Params
from jaxcr.core.lifetimes import Lifetimes, complete, lifetimes
from jaxcr.core.links import Link, loglog, positive, unit
from jaxcr.core.model import Model
from jaxcr.core.numerics.elementary import Time, float_type, log_sum, safe_log
from jaxcr.core.rows import covariate_columns
from jaxcr.core.windows import log_failing_of, log_mean_life

Measure = Callable[[Lifetimes, int | None, Array], Array]
At = Mapping[str, Any] | None


@dataclass(frozen=True)
class Quantity:
    """A target for `interval` and `study`. In pure JAX, call it with a model and its parameters."""

    label: str
    measure: Measure
    link: Link
    cause: str | None
    argument: float
    at: tuple[tuple[str, Any], ...] | None

    def cause_index(self, model: Model) -> int | None:
        if self.cause is not None and self.cause not in model.causes:
            raise ValueError(f"{self.label}: no cause {self.cause!r}; the causes are {', '.join(model.causes)}")
        return None if self.cause is None else model.causes.index(self.cause)

    def __call__(self, model: Model, params: Params) -> Array:
        dtype = float_type(params)
        columns = covariate_columns(model, dict(self.at or ()), {}, dtype)
        life = lifetimes(model, complete(model, params, dtype), [columns] * len(model.causes))
        measure = jax.jit(self.measure, static_argnums=1)
        return self.link.natural(measure(life, self.cause_index(model), jnp.asarray(self.argument, dtype)))

    def __repr__(self) -> str:
        return self.label


def _alone(life: Lifetimes, cause: int | None) -> Lifetimes:
    return life if cause is None else life.only([cause])


def _incidence(life: Lifetimes, cause: int | None, t: Array) -> Array:
    if len(life.causes) == 1:
        level = life.level_at(t)
        return level + safe_log(-jnp.expm1(-level))
    inside = Time.of(jnp.where((t > 0) & (t < jnp.inf), t, 1.0)[None])
    shift = life.laws[0].shift  # any time that evaluates will do for the unused lower end
    lower = inside.where(t[None] < jnp.inf, Time.from_log(0 * inside.log if shift is None else shift[None]))
    among = [jnp.array([k == cause]) for k in range(len(life.causes))]
    upper = inside.where(t[None] < jnp.inf, Time.end(inside.value))
    log = log_failing_of(life, among, lower, jnp.array([False]), upper)[0]
    return jnp.where(t > 0, log - safe_log(-jnp.expm1(log)), -jnp.inf)


def _sketched_incidence(life: Lifetimes, cause: int | None, t: Array) -> Array:
    """By one short, fixed rule in log(t / u): ten times quicker, and nearly always good to 1e-8."""
    steps = np.arange(-3.0, 4.9, 0.2)
    depths = np.exp(steps - np.exp(-steps))
    weights, depths = (jnp.asarray(x, t.dtype) for x in (0.2 * depths * (1 + np.exp(-steps)), depths))
    time = Time.from_log(jnp.log(t) - depths)
    chance = jnp.sum(weights * jnp.exp(time.log + life.log_hazards(time)[cause or 0] - life.cumulative(time)))
    return unit.free(chance)


# Stand-ins for searches that evaluate a measure many times. Their answers must be checked against it.
SKETCHES: dict[Measure | None, Measure] = {_incidence: _sketched_incidence}


def _survival(life: Lifetimes, cause: int | None, t: Array) -> Array:
    return -safe_log(_alone(life, cause).level_at(t))


def _hazard(life: Lifetimes, cause: int | None, t: Array) -> Array:
    return log_sum(_alone(life, cause).log_hazards(Time.of(t)))


def _quantile(life: Lifetimes, cause: int | None, p: Array) -> Array:
    return _alone(life, cause).log_time_at(jnp.log(-jnp.log1p(-p)))


def _quantile_without(life: Lifetimes, cause: int | None, p: Array) -> Array:
    return _quantile(life.only([k for k in range(len(life.causes)) if k != cause]), None, p)


def _mean_life(life: Lifetimes, cause: int | None, _: Array) -> Array:
    return log_mean_life(_alone(life, cause))


def _make(name: str, measure: Measure, link: Link, shown: list[Any], cause: Any, value: float, at: At) -> Any:
    words = [f"{each:.12g}" if isinstance(each, float) else each for each in shown if each is not None]
    given = " | " + ", ".join(f"{key}={each}" for key, each in at.items()) if at else ""
    return Quantity(
        f"{name}({', '.join(words)}{given})", measure, link, cause, value, tuple(at.items()) if at else None
    )


def _each(name: str, values: Any, valid: Callable[[float], bool], make: Callable[[float], Quantity]) -> Any:
    """One quantity for a number, and a list of them for a sequence."""
    if np.ndim(values):
        return [_each(name, value, valid, make) for value in np.asarray(values).tolist()]
    value = np.asarray(values).item()
    if not (isinstance(value, numbers.Real) and valid(float(value))):
        raise ValueError(f"{name}, not {values!r}")
    return make(float(value))


def _label(cause: Any) -> str | None:
    return None if cause is None else cause_label(cause)


def incidence(cause: Any, t: Any, *, at: At = None) -> Any:
    """The chance of failing from `cause` by time `t`, with every cause at work: the integral of h_k S."""
    label = cause_label(cause)
    return _each(
        "t must be a time of 0 or more",
        t,
        lambda t: t >= 0,
        lambda t: _make("incidence", _incidence, unit, [label, t], label, t, at),
    )


def survival(t: Any, cause: Any = None, *, at: At = None) -> Any:
    """The chance of outliving `t`. With a cause, as if it acted alone, which assumes independence."""
    label = _label(cause)
    return _each(
        "t must be a time of 0 or more",
        t,
        lambda t: t >= 0,
        lambda t: _make("survival", _survival, loglog, [t, label], label, t, at),
    )


def hazard(t: Any, cause: Any = None, *, at: At = None) -> Any:
    """The failure rate at `t` among survivors, from one cause or from all."""
    label = _label(cause)
    return _each(
        "t must be a positive, finite time",
        t,
        lambda t: 0 < t < math.inf,
        lambda t: _make("hazard", _hazard, positive, [t, label], label, t, at),
    )


def quantile(p: Any, cause: Any = None, *, at: At = None) -> Any:
    """The time by which a share `p` has failed. With a cause, as if it acted alone."""
    label = _label(cause)
    return _each(
        "p must lie strictly between 0 and 1",
        p,
        lambda p: 0 < p < 1,
        lambda p: _make("quantile", _quantile, positive, [p, label], label, p, at),
    )


def mean_life(cause: Any = None, *, at: At = None) -> Quantity:
    """The mean failure time, which may be infinite. With a cause, as if it acted alone."""
    return _make("mean_life", _mean_life, positive, [_label(cause)], _label(cause), 0.0, at)


def cause_probability(cause: Any, *, at: At = None) -> Quantity:
    """The chance that a unit eventually fails from `cause`."""
    return _make("cause_probability", _incidence, unit, [cause_label(cause)], cause_label(cause), math.inf, at)


def quantile_without(p: float, cause: str, *, at: At = None) -> Quantity:
    """The quantile if `cause` were removed and the others stayed as they are."""
    return _make("quantile", _quantile_without, positive, [p, f"without {cause}"], cause, p, at)
