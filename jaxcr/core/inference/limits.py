"""Confidence limits as a pure function."""

import functools
import numbers
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtri

from jaxcr.core.data.record import Columns, Data
from jaxcr.core.errors import Status
from jaxcr.core.execution import strategy
from jaxcr.core.execution.strategy import Job, Task
from jaxcr.core.inference.mle import maximum
from jaxcr.core.inference.refits import Draws
from jaxcr.core.likelihood.rows import columns_at
from jaxcr.core.links import Link, real
from jaxcr.core.model.coordinates import Coordinates
from jaxcr.core.model.specification import Model
from jaxcr.core.numerics import sharding
from jaxcr.core.numerics.arrays import Array, Flag, Key, Scalar, Vector, dot, pick, times
from jaxcr.core.quantities.expressions import Expression, Quantity
from jaxcr.core.quantities.target import Target
from jaxcr.core.resampling import outcomes
from jaxcr.core.resampling.sources import Simulated
from jaxcr.core.resampling.traced import Request, why_not_simulated
from jaxcr.core.solver import samples
from jaxcr.core.solver.causes import Sample
from jaxcr.core.solver.limits import Limit
from jaxcr.core.solver.solution import Solution, has_supremum

One = str | Expression | Callable[[dict[str, Scalar]], Scalar]
_METHODS = ("wald", "profile", "percentile", "calibrated")


class Limits(NamedTuple):
    """What `limits` found. `status` is the fit's, or `STEP_LIMIT` if a limit could not be found and is NaN."""

    estimate: Array
    lower: Array
    upper: Array
    status: Array


def limits(
    model: Model,
    data: Data,
    target: One | Sequence[One],
    *,
    method: str = "profile",
    level: float = 0.95,
    key: Key | None = None,
    count: int = 999,
) -> Limits:
    """Fit, and give a target's `estimate`, `lower`, `upper` and `status`, as one program under `jit` and `vmap`.

    A side with no limit gets the end of the range. Use the limits only where `status` is 0. A limit that cannot be
    found is NaN, as when the share of failed replicates exceeds the chance in one tail.

    model, data: as in `loglik`.
    target: a parameter's name, a quantity, or a JAX function of the parameter dict. A list gives arrays.
    method: "wald", "profile", "percentile" or "calibrated", as in `interval`.
    level: the confidence level.
    key, count: a JAX random key and the number of replicates, for the last two methods. "percentile" uses a
        parametric bootstrap if the data have a scheme, and otherwise resamples cases.

    >>> import jaxcr as cr
    >>> data = cr.read({"time": [1.0, 3.0], "cause": ["a", 0]})
    >>> round(float(cr.limits(cr.Model("exponential", ["a"]), data, "a.rate").upper), 2)
    1.1
    """
    if method not in _METHODS:
        raise ValueError(f"method must be one of {', '.join(_METHODS)}, not {method!r}; cr.interval has the others")
    if isinstance(level, numbers.Real) and not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.95, not {level!r}")
    if data.needs_sandwich and method in ("profile", "calibrated"):
        raise ValueError(f"{method} limits are not valid with sampling weights or clusters: use wald or percentile")
    if not model.names:
        raise ValueError("limits needs a model with at least one free parameter")
    several = isinstance(target, Sequence) and not isinstance(target, str)
    wanted: Any = target if several else [target]
    links, targets = zip(*(_bound(model, each) for each in wanted), strict=True)
    request = None
    if method in ("percentile", "calibrated"):
        request = _request(model, data, method, level, key, count)
    found = _limits(model, method, request, links, data, targets, level, key)
    return found if several else pick(found, 0)


def _request(model: Model, data: Data, method: str, level: float, key: Key | None, count: int) -> Request:
    if key is None:
        raise ValueError(f"{method} limits draw replicates: give key=jax.random.key(0)")
    simulated = why_not_simulated(model, data) is None and (method == "calibrated" or data.scheme is not None)
    request = Request.of(model, data, "parametric" if simulated else "cases", count)
    if isinstance(level, numbers.Real) and (count + 1) * (1 - level) / 2 < 1 - 1e-9:
        raise ValueError(f"{count} replicates are too few for the level {level:g}: raise count=")
    return request


def _bound(model: Model, target: Any) -> tuple[Link, Target]:
    def units(quantity: Quantity) -> tuple[Columns, None]:
        if quantity.average:
            raise ValueError(f"{quantity.label} is a mean over a fit's units: give it to cr.interval")
        columns = columns_at(model, dict(quantity.at), float)
        values: list[Any] = [quantity.argument, quantity.given, *dict(quantity.at).values()]
        if any(np.ndim(value) for value in values):
            raise ValueError(f"{quantity.label} is several numbers: give a list of single ones, or use jax.vmap")
        return columns, None

    if isinstance(target, Expression):
        return target.link, Target(quantity=target.bind(model, units))
    if callable(target):
        return real, Target(function=target)
    if target not in model.names:
        raise ValueError(f"target {target!r} is not a quantity, a function or one of {', '.join(model.names)}")
    return model.links[target], Target(model.names.index(target))


class _Inputs(NamedTuple):
    """What every method of `limits` needs: the fitted sample and the level."""

    model: Model
    sample: Sample
    top: Solution
    tail: Scalar  # the chance in each tail


@sharding.program(0, 1, 2, 3)
def _limits(
    model: Model,
    method: str,
    request: Request | None,
    links: tuple[Link, ...],
    data: Data,
    targets: tuple[Target, ...],
    level: Scalar,
    key: Key,
) -> Limits:
    sample, top = maximum(model, data)
    dtype = top.x.dtype
    inputs = _Inputs(model, sample, top, ((1 - level) / 2).astype(dtype))
    ends: Callable[..., Array] = _wald if method == "wald" else _profile
    if request is not None:
        drawn = Draws.of(model, request, key, data, sample.coordinates, top)
        if method == "percentile":
            ends = functools.partial(_percentile, drawn.map(drawn.refit))
        else:
            ends = functools.partial(_calibrated, drawn)

    def of_target(link: Link, target: Target) -> Limits:
        target = jax.tree.map(lambda x: x.astype(dtype) if jnp.issubdtype(x.dtype, jnp.floating) else x, target)
        value, error = _measured(model, sample.coordinates, target, top)
        usable = top.status <= Status.NO_FAILURES.value
        value = jnp.where(usable, value, jnp.nan)
        lower, upper = jnp.where(usable, ends(inputs, link, target, value, error), jnp.nan)
        unfound = (top.status == Status.CONVERGED.value) & (jnp.isnan(lower) | jnp.isnan(upper))
        return Limits(link.natural(value), lower, upper, jnp.where(unfound, Status.STEP_LIMIT.value, top.status))

    if len(targets) > 1 and _of_one_kind(links, targets):
        return lax.map(functools.partial(of_target, links[0]), _stacked(targets))  # compiled once for all
    return _stacked(list(map(of_target, links, targets)))


def _of_one_kind(links: Sequence[Link], targets: Sequence[Target]) -> bool:
    return len({(link, target.kind) for link, target in zip(links, targets, strict=True)}) == 1


def _stacked(records: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *records)


def _measured(model: Model, coordinates: Coordinates, target: Target, at: Solution) -> tuple[Scalar, Scalar]:
    """The target on its link scale, and its standard error."""

    def twice(x: Vector) -> tuple[Scalar, Scalar]:
        value = target.value(model, coordinates, x, at.alive)
        return value, value  # one to differentiate, and one to keep

    slope, value = jax.jacfwd(twice, has_aux=True)(at.x)
    return value, jnp.where(jnp.isfinite(value), jnp.sqrt(dot(slope, times(at.covariance, slope))), jnp.nan)


def _of_a_replicate(model: Model, coordinates: Coordinates, target: Target, refit: Solution, own: Any) -> Scalar:
    """A replicate's estimate on the link scale. `own` is its sample's estimate and error."""
    value, error = _measured(model, coordinates, target, refit)
    escaped = jnp.where(has_supremum(refit.status), outcomes.in_the_limit(value, error, *own)[0], jnp.nan)
    return jnp.where(refit.status <= Status.NO_FAILURES.value, value, escaped)


def _normal_roots(inputs: _Inputs) -> Array:
    """The signed likelihood roots at the lower and the upper limit."""
    return ndtri(inputs.tail) * np.array([-1, 1], inputs.tail.dtype)


def _wald(inputs: _Inputs, link: Link, target: Target, value: Scalar, error: Scalar) -> Array:
    return link.natural(value - error * _normal_roots(inputs))


def _profile(inputs: _Inputs, link: Link, target: Target, value: Scalar, error: Scalar) -> Array:
    return link.natural(_at_roots(inputs, target, _normal_roots(inputs)).value)


def _at_roots(inputs: _Inputs, target: Target, roots: Array) -> Limit:
    model, rows = inputs.model, inputs.sample.rows
    derivatives = strategy.inside_jax(Job(Task.LIMITS, model, rows.kinds, len(rows.exact))).derivatives
    return samples.profile_limits(model, derivatives, inputs.sample, target, inputs.top, roots)


def _percentile(refits: Solution, inputs: _Inputs, link: Link, target: Target, value: Scalar, error: Scalar) -> Array:
    def one(refit: Solution) -> Scalar:
        return _of_a_replicate(inputs.model, inputs.sample.coordinates, target, refit, (value, error))

    draws = link.natural(jax.vmap(one)(refits))
    failed = jnp.isnan(draws) & (refits.status != Status.NO_FAILURES.value)
    lost = jnp.sum(failed) > len(draws) * inputs.tail
    unusable = lost | (inputs.top.status != Status.CONVERGED.value)
    return jnp.where(unusable, jnp.nan, _quantiles(inputs, draws))


def _quantiles(inputs: _Inputs, draws: Array) -> Array:
    return jnp.concatenate(outcomes.order_statistics(draws[None], jnp.stack([inputs.tail, 1 - inputs.tail])))


class _Round(NamedTuple):
    """The state of the search for one calibrated limit."""

    root: Scalar
    limit: Scalar
    number: Scalar
    settled: Flag  # the root needs no more correction
    done: Flag


def _calibrated(drawn: Draws, inputs: _Inputs, link: Link, target: Target, value: Scalar, error: Scalar) -> Array:
    """Calibrate each limit with replicates drawn at that limit, as `interval` does with few failures.

    Resampled cases can only be calibrated at the estimate.
    """

    def roots_of(drawn: Draws, held: Scalar) -> Array:
        return drawn.map(functools.partial(_root_of_a_replicate, drawn), target, held, (value, error))

    def too_many_lost(roots: Array) -> Flag:
        return jnp.isnan(roots).sum() > len(roots) * inputs.tail

    if not isinstance(drawn.source, Simulated):
        roots = roots_of(drawn, value)
        found = _at_roots(inputs, target, _quantiles(inputs, roots)[::-1]).value
        return jnp.where(too_many_lost(roots), jnp.nan, link.natural(found))

    def one_side(wanted: Scalar) -> Scalar:
        def correction(root: Scalar, held: Scalar, x: Vector) -> Scalar:
            roots = roots_of(drawn.drawn_at(x), held)
            lost = too_many_lost(roots)
            change = wanted - ndtri(outcomes.mid_p(roots - root))
            return jnp.where(lost, jnp.nan, change).astype(x.dtype)

        def advance(before: _Round) -> _Round:
            held, x = pick(_at_roots(inputs, target, before.root[None]), 0)
            done = before.settled | ~jnp.isfinite(held + x.sum())
            change = lax.cond(done, lambda root, *_: 0 * root, correction, before.root, held, x)
            settled = (jnp.abs(change) <= outcomes.SETTLED) | (before.number + 1 >= outcomes.MOST_ROUNDS)
            lost = jnp.isnan(change)
            return _Round(before.root + change, jnp.where(lost, jnp.nan, held), before.number + 1, settled, done | lost)

        first = _Round(wanted, wanted, jnp.int32(0), jnp.bool_(False), jnp.bool_(False))
        return sharding.while_loop(lambda state: ~state.done, advance, first, like=value).limit

    return link.natural(lax.map(one_side, _normal_roots(inputs)))


def _root_of_a_replicate(drawn: Draws, sample: Sample, start: Vector, target: Target, held: Scalar, own: Any) -> Scalar:
    model, refit = drawn.model, drawn.refit(sample, start)
    estimate = _of_a_replicate(model, sample.coordinates, target, refit, own)
    within = outcomes.HEIGHT_TOLERANCE
    lower = samples.held_maximum(model, drawn.strategy.derivatives, sample, target, held, start, within)
    usable = has_supremum(refit.status) & (lower.status == Status.CONVERGED.value)
    return outcomes.signed_root(jnp.where(usable, refit.loglik - lower.value, jnp.nan), estimate - held)
