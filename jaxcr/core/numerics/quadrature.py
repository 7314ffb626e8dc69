"""Adaptive quadrature over log time, in fixed shapes and differentiable in either mode.

The panels are chosen first, outside what is differentiated, so derivatives treat them as fixed.
"""

import contextlib
import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcr.core.numerics import sharding
from jaxcr.core.numerics.arrays import Array, namespace
from jaxcr.core.numerics.elementary import LOG_ZERO, gauss_legendre, total
from jaxcr.core.numerics.panels import NEGLIGIBLE, ORDER, Panels, Survey, log_tolerance, mass_and_error

Args = TypeVar("Args")  # whatever the integrand depends on
LogIntegrand = Callable[[Args, Panels], Array]  # at the nodes

_GROUP = 2  # panels that are summed at a time; every budget is a multiple
_REFUSED_ERROR = 1e-3  # a bound above this gives NaN; the bound is usually far above the error itself

_forward_only = jax.make_user_context(False)


def forward_mode(promised: bool = True) -> contextlib.AbstractContextManager[None]:
    """Promise that what is traced here is differentiated forwards only.

    An integral then loops over just the panels that it needs, usually a quarter of its budget or less.
    Reverse mode cannot pass through such a loop, so without the promise every panel is evaluated.
    """
    return _forward_only(True) if promised else contextlib.nullcontext()


def is_forward_only() -> bool:
    return bool(_forward_only.value)


class Span(NamedTuple):
    """A range of log time. The panels start finest near its centre."""

    low: Array
    centre: Array
    high: Array


class Stretch(NamedTuple):
    """The change of variable s = centre + sinh(start + width * u), which takes u in (0, 1) onto a span.

    Its fields are scalars, or columns with an entry for each panel. They may be JAX's arrays or NumPy's.
    """

    centre: Array
    start: Array
    width: Array

    @classmethod
    def onto(cls, span: Span) -> "Stretch":
        xp = namespace(span.centre)
        start = xp.arcsinh(span.low - span.centre)
        return cls(span.centre, start, xp.arcsinh(span.high - span.centre) - start)

    def panels(self, left: Array, right: Array) -> Panels:
        """The panels between these values of u."""
        nodes, weights = gauss_legendre(ORDER)
        places = np.append(nodes, [0, 1]).astype(left.dtype)[None, :]  # the two ends come last
        size = (right - left)[:, None] * self.width
        grown = namespace(size).exp(self.start + left[:, None] * self.width + size * places)
        s, slope = self.centre + (grown - 1 / grown) / 2, (grown + 1 / grown) / 2
        return Panels(s[:, -2], s[:, -1], s[:, :-2], size * weights.astype(left.dtype)[None, :] * slope[:, :-2])


class _Partition(NamedTuple):
    """Panels as ranges of u. Those not yet `used` are empty."""

    left: Array
    right: Array
    log_mass: Array
    log_error_bound: Array
    used: Array


class Rule(NamedTuple):
    """The panels chosen for one integrand."""

    stretch: Stretch
    partition: _Partition
    undefined: Array  # whether anything that the integrand depends on is NaN

    @property
    def log_size(self) -> Array:
        """The log of the largest panel's integral."""
        return self.partition.log_mass.max()

    @property
    def failed(self) -> Array:
        resolved = self.partition.log_error_bound.max() <= self.log_size + math.log(_REFUSED_ERROR)
        return self.undefined | ~(resolved | (self.log_size < LOG_ZERO / 2))

    def sum_over_used(self, function: Callable[[Panels], Array], zero: Array) -> Array:
        """The total of a function of a few panels, in a loop that reverse mode cannot pass through."""

        def add_group(index: Array, so_far: Array) -> Array:
            ends = (self.partition.left, self.partition.right)
            left, right = (lax.dynamic_slice_in_dim(end, index * _GROUP, _GROUP) for end in ends)
            return so_far + function(self.stretch.panels(left, right))

        groups = (self.partition.used + _GROUP - 1) // _GROUP
        return sharding.fori_loop(0 * groups, groups, add_group, zero + _zero_like_any(self.partition.left))

    def integrals(self, functions: Callable[[Array], Array]) -> Array:
        """Integrate functions of log time that are stacked on a first axis. The first is the integrand itself."""
        least = jnp.exp(self.log_size - NEGLIGIBLE)

        def summed(panels: Panels) -> Array:
            values = functions(panels.nodes)
            counts = (values[0] > least) & (panels.weights > 0)
            return jnp.where(counts[None], panels.weights[None] * values, 0.0).sum(axis=(1, 2))

        count = len(jax.eval_shape(functions, jax.ShapeDtypeStruct((_GROUP, ORDER), least.dtype)))
        found = jnp.where(least < jnp.inf, self.sum_over_used(summed, jnp.zeros(count, least.dtype)), jnp.inf)
        return jnp.where(self.failed, jnp.nan, found)


def rule_for(
    survey: Callable[[Args, Panels], Survey],
    args: Args,
    span: Span,
    budget: int,
    least: int = 2,
) -> Rule:
    """Choose from `least` to `budget` panels for the integrand that `survey` looks at."""
    stretch = Stretch.onto(span)
    still_args, still_stretch = lax.stop_gradient((args, stretch))
    fingerprint = total(map(jnp.sum, jax.tree.leaves((still_args, still_stretch))))
    partition = _refine(lambda panels: survey(still_args, panels), still_stretch, least, budget, fingerprint)
    return Rule(stretch, partition, jnp.isnan(fingerprint))


def log_integral(log_integrand: LogIntegrand[Args], args: Args, rule: Rule) -> Array:
    """The log of the integral of exp(log_integrand) over log time, or NaN if the rule could not resolve it."""
    log_size = rule.log_size

    def where_it_counts(panels: Panels) -> Array:
        logs = log_integrand(args, panels) - log_size
        return jnp.sum(jnp.where((logs > -NEGLIGIBLE) & (panels.weights > 0), panels.weights * jnp.exp(logs), 0.0))

    if is_forward_only():
        summed = rule.sum_over_used(where_it_counts, _zero_like_any(args))
    else:
        panels = rule.stretch.panels(rule.partition.left, rule.partition.right)
        panels = _without_overflow(panels, log_integrand(*lax.stop_gradient((args, panels))))
        summed = jnp.sum(panels.weights * jnp.exp(log_integrand(args, panels) - log_size))
    return jnp.where(rule.failed, jnp.nan, jnp.where(log_size < LOG_ZERO / 2, LOG_ZERO, log_size + jnp.log(summed)))


def _zero_like_any(tree: object) -> Array:
    """A zero that is batched and differentiated wherever any leaf is.

    JAX traces a loop again for each transformation that reaches its state late. One that starts from this is
    traced about half as often.
    """
    summed = total(map(jnp.sum, jax.tree.leaves(tree)))
    return lax.select(jnp.full_like(summed, False, bool), summed, jnp.zeros_like(summed))


def _without_overflow(panels: Panels, logs: Array) -> Panels:
    """Move negligible nodes to the peak. Far tails overflow, and in reverse mode a NaN survives a zero weight."""
    logs = jnp.where((logs > LOG_ZERO) & (panels.weights > 0), lax.stop_gradient(logs), LOG_ZERO)
    counts = (logs >= logs.max() - NEGLIGIBLE) & (panels.weights > 0)
    peak = lax.stop_gradient(panels.nodes).ravel()[logs.argmax()]
    return panels._replace(nodes=jnp.where(counts, panels.nodes, peak), weights=jnp.where(counts, panels.weights, 0.0))


def _refine(look: Callable[[Panels], Survey], stretch: Stretch, least: int, budget: int, like: Array) -> _Partition:
    """Halve the panel with the largest error bound until all are small, or the budget is spent."""
    dtype = stretch.width.dtype
    slot = np.arange(budget, dtype=np.int32)

    def unfinished(partition: _Partition) -> Array:
        rough = partition.log_error_bound.max() > partition.log_mass.max() + log_tolerance(dtype)
        return (partition.used < budget) & ((partition.used < least) | rough)

    def halve(partition: _Partition) -> _Partition:
        worst = jnp.argmax(partition.log_error_bound)
        low, high = partition.left[worst], partition.right[worst]
        left, right = jnp.stack([low, (low + high) / 2]), jnp.stack([(low + high) / 2, high])
        panels = stretch.panels(left, right)
        halves = lax.stop_gradient((left, right, *mass_and_error(panels, look(panels))))
        columns = (
            jnp.where(slot == partition.used, new[1], jnp.where(slot == worst, new[0], old))
            for old, new in zip(partition, halves, strict=False)
        )
        return _Partition._make([*columns, partition.used + 1])

    empty, first = np.zeros(budget, dtype), slot == 0
    whole = _Partition(
        empty, empty + first, empty - np.inf, np.where(first, np.inf, -np.inf).astype(dtype), np.ones((), np.int32)
    )
    zero = _zero_like_any(like)
    return sharding.while_loop(unfinished, halve, jax.tree.map(lambda leaf: leaf + zero.astype(leaf.dtype), whole))
