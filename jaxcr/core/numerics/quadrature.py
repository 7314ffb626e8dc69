"""Adaptive quadrature over log time, in fixed shapes and differentiable in either mode.

The panels are chosen first, outside what is differentiated. Derivatives then hold them still.
"""

import contextlib
import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcr.core.numerics.arrays import Array
from jaxcr.core.numerics.elementary import LOG_ZERO, gauss_legendre, total

Args = TypeVar("Args")  # whatever the integrand depends on

ORDER = 14  # nodes in a panel; with its two ends they fill whole vector registers
_GROUP = 2  # panels that are summed at a time; every budget is a multiple
_NEGLIGIBLE = 60.0  # in logs, below the largest term
_REFUSED_ERROR = 1e-3  # a bound above this gives NaN; the bound is usually far above the error itself

_forward_only = jax.make_user_context(False)


def forward_mode(promised: bool = True) -> contextlib.AbstractContextManager[None]:
    """Promise that what is traced here is differentiated forwards only.

    An integral then loops over just the panels that it needs, usually a quarter of its budget or less.
    Reverse mode cannot pass through such a loop, so without the promise every panel is evaluated.
    """
    return _forward_only(True) if promised else contextlib.nullcontext()


class Span(NamedTuple):
    """A range of log time. The panels start finest near its centre."""

    low: Array
    centre: Array
    high: Array


class Panels(NamedTuple):
    """Gauss-Legendre panels in log time: ends (panels,), nodes and weights (panels, ORDER)."""

    left: Array
    right: Array
    nodes: Array
    weights: Array

    def log_integrals(self, logs: Array) -> Array:
        values, peak = self.scaled(logs)
        return peak + jnp.log(values.sum(axis=1))

    def scaled(self, logs: Array) -> tuple[Array, Array]:
        """The terms of each panel's sum, as multiples of exp(peak), and that peak."""
        logs = jnp.where(logs > LOG_ZERO, logs, LOG_ZERO)
        peak = logs.max(axis=1)
        return self.weights * jnp.exp(logs - peak[:, None]), peak


class Survey(NamedTuple):
    """What the choice of panels is told about some of them."""

    logs: Array  # of the integrand at their nodes
    log_error_bound: Array | None = None  # by panel, for what the nodes cannot show, such as a peak between them


class _Stretch(NamedTuple):
    """The change of variable s = centre + sinh(start + width * u), which takes u in (0, 1) onto a span."""

    centre: Array
    start: Array
    width: Array

    @classmethod
    def onto(cls, span: Span) -> "_Stretch":
        start = jnp.arcsinh(span.low - span.centre)
        return cls(span.centre, start, jnp.arcsinh(span.high - span.centre) - start)

    def panels(self, left: Array, right: Array) -> Panels:
        """The panels between these values of u."""
        nodes, weights = gauss_legendre(ORDER)
        places = np.append(nodes, [0, 1]).astype(left.dtype)[None, :]  # the two ends come last
        size = (right - left)[:, None] * self.width
        grown = jnp.exp(self.start + left[:, None] * self.width + size * places)
        s, slope = self.centre + (grown - 1 / grown) / 2, (grown + 1 / grown) / 2
        return Panels(s[:, -2], s[:, -1], s[:, :-2], size * weights.astype(left.dtype)[None, :] * slope[:, :-2])


class _Partition(NamedTuple):
    """Panels as ranges of u. Those not yet `used` are empty."""

    left: Array
    right: Array
    log_mass: Array
    log_error_bound: Array
    used: Array


def log_integral(
    log_integrand: Callable[[Args, Array], Array],
    args: Args,
    span: Span,
    budget: int,
    survey: Callable[[Args, Panels], Survey] | None = None,
) -> Array:
    """The log of the integral of exp(log_integrand(args, s)) ds, or NaN if `budget` panels cannot resolve it."""
    stretch = _Stretch.onto(span)
    still_args, still_stretch = lax.stop_gradient((args, stretch))

    def look(panels: Panels) -> Survey:
        return Survey(log_integrand(still_args, panels.nodes)) if survey is None else survey(still_args, panels)

    # Without a bound of the caller's, only the nodes can find a peak, so more of them look.
    least = 4 if survey is None else 2
    fingerprint = total(map(jnp.sum, jax.tree.leaves((still_args, still_stretch))))
    partition = _refine(look, still_stretch, least, budget, fingerprint)
    log_size = partition.log_mass.max()
    if _forward_only.value:
        summed = _sum_used_panels(lambda s: log_integrand(args, s) - log_size, stretch, partition, _zero_like_any(args))
    else:
        panels = stretch.panels(partition.left, partition.right)
        panels = _without_overflow(panels, log_integrand(still_args, lax.stop_gradient(panels.nodes)))
        summed = jnp.sum(panels.weights * jnp.exp(log_integrand(args, panels.nodes) - log_size))
    resolved = partition.log_error_bound.max() <= log_size + math.log(_REFUSED_ERROR)
    value = jnp.where(log_size < LOG_ZERO / 2, LOG_ZERO, jnp.where(resolved, log_size + jnp.log(summed), jnp.nan))
    return jnp.where(jnp.isnan(fingerprint), jnp.nan, value)


def _zero_like_any(tree: object) -> Array:
    """A zero that is batched and differentiated wherever any leaf is.

    JAX traces a loop again for each transformation that reaches its state late. One that starts from this is
    traced about half as often.
    """
    summed = total(map(jnp.sum, jax.tree.leaves(tree)))
    return lax.select(jnp.full_like(summed, False, bool), summed, jnp.zeros_like(summed))


def _sum_used_panels(
    log_term: Callable[[Array], Array], stretch: _Stretch, partition: _Partition, zero: Array
) -> Array:
    def add_group(index: Array, so_far: Array) -> Array:
        left, right = (
            lax.dynamic_slice_in_dim(end, index * _GROUP, _GROUP) for end in (partition.left, partition.right)
        )
        panels = stretch.panels(left, right)
        logs = log_term(panels.nodes)
        counts = (logs > -_NEGLIGIBLE) & (panels.weights > 0)
        return so_far + jnp.sum(jnp.where(counts, panels.weights * jnp.exp(logs), 0.0))

    groups = (partition.used + _GROUP - 1) // _GROUP
    return lax.fori_loop(0 * groups, groups, add_group, zero + _zero_like_any(partition.left))


def _without_overflow(panels: Panels, logs: Array) -> Panels:
    """Far tails overflow, and in reverse mode a NaN derivative survives a zero weight: move such nodes to the peak."""
    logs = jnp.where((logs > LOG_ZERO) & (panels.weights > 0), lax.stop_gradient(logs), LOG_ZERO)
    counts = (logs >= logs.max() - _NEGLIGIBLE) & (panels.weights > 0)
    peak = lax.stop_gradient(panels.nodes).ravel()[logs.argmax()]
    return panels._replace(nodes=jnp.where(counts, panels.nodes, peak), weights=jnp.where(counts, panels.weights, 0.0))


def _refine(look: Callable[[Panels], Survey], stretch: _Stretch, least: int, budget: int, like: Array) -> _Partition:
    """Halve the panel with the largest error bound until all are small, or the budget is spent."""
    dtype = stretch.width.dtype
    log_tolerance = 0.7 * math.log(jnp.finfo(dtype).eps)  # 1e-11 in float64: sums of rows need spare digits
    slot = np.arange(budget, dtype=np.int32)

    def unfinished(partition: _Partition) -> Array:
        rough = partition.log_error_bound.max() > partition.log_mass.max() + log_tolerance
        return (partition.used < budget) & ((partition.used < least) | rough)

    def halve(partition: _Partition) -> _Partition:
        worst = jnp.argmax(partition.log_error_bound)
        low, high = partition.left[worst], partition.right[worst]
        left, right = jnp.stack([low, (low + high) / 2]), jnp.stack([(low + high) / 2, high])
        panels = stretch.panels(left, right)
        halves = lax.stop_gradient((left, right, *_mass_and_error(panels, look(panels))))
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
    return lax.while_loop(unfinished, halve, jax.tree.map(lambda leaf: leaf + zero.astype(leaf.dtype), whole))


def _mass_and_error(panels: Panels, seen: Survey) -> tuple[Array, Array]:
    """The logs of each panel's integral and of a bound on its error."""
    values, peak = panels.scaled(seen.logs)
    size = values.sum(axis=1)
    # The last Legendre coefficients measure interpolation; the rule itself is of twice the order.
    last_two = np.polynomial.legendre.legvander(2 * gauss_legendre(ORDER)[0] - 1, ORDER - 1).T[-2:].astype(size.dtype)
    roughness = ORDER * sum(jnp.abs((values * each[None, :]).sum(axis=1)) for each in last_two) / size
    log_mass = peak + jnp.log(size)
    log_error = log_mass + 1.5 * jnp.log(jnp.minimum(roughness, 1.0)) - 3.0
    if seen.log_error_bound is not None:
        log_error = jnp.fmax(log_error, seen.log_error_bound)
    return log_mass, jnp.fmax(log_error, LOG_ZERO)
