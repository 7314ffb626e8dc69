"""Adaptive quadrature over log time, in fixed shapes and differentiable in either mode."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcr.core.numerics.elementary import LOG_ZERO, gauss_legendre

ORDER = 10
_LEAST_PANELS = 4
_NEGLIGIBLE = 60.0  # in logs, below the largest node
_REFUSED_ERROR = 1e-3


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
        logs = jnp.where(logs > LOG_ZERO, logs, LOG_ZERO)
        peak = logs.max(axis=1)
        return self.weights * jnp.exp(logs - peak[:, None]), peak


def log_integral(
    log_integrand: Callable[[Any, Array], Array],
    args: Any,
    span: tuple[Array, Array, Array],
    panels: int,
    doubt: Callable[[Any, Panels], Array] | None = None,
) -> Array:
    """The log of the integral of exp(log_integrand(args, s)) ds, or NaN if it cannot be resolved.

    `span` is (low, centre, high), and the panels start finest near the centre. The panel with the
    largest error is halved until the budget is spent; `doubt` may add log errors that the nodes
    alone cannot show, such as a peak between them. Derivatives hold the chosen panels still.
    """
    still_args, still_span = lax.stop_gradient((args, span))
    left, right, resolved = _refine(log_integrand, still_args, still_span, panels, doubt)
    rule = _place(left, right, span)
    # Far tails overflow, and a NaN derivative survives a zero weight: move those nodes to the peak.
    nodes = lax.stop_gradient(rule.nodes)
    seen = lax.stop_gradient(log_integrand(still_args, nodes))
    broken = jnp.isnan(nodes).any() | jnp.isnan(sum(map(jnp.sum, jax.tree.leaves(still_args))))
    seen = jnp.where((seen > LOG_ZERO) & (rule.weights > 0), seen, LOG_ZERO)
    peak = seen.max()
    counts = (seen >= peak - _NEGLIGIBLE) & (rule.weights > 0)
    logs = log_integrand(args, jnp.where(counts, rule.nodes, nodes.ravel()[seen.argmax()]))
    value = peak + jnp.log(jnp.sum(jnp.where(counts, rule.weights, 0.0) * jnp.exp(logs - peak)))
    value = jnp.where(peak < LOG_ZERO / 2, LOG_ZERO, jnp.where(resolved, value, jnp.nan))
    return jnp.where(broken, jnp.nan, value)


def _place(left: Array, right: Array, span: tuple[Array, Array, Array]) -> Panels:
    """Panels from fractions of the span, through s = centre + sinh(x)."""
    low, centre, high = span
    start = jnp.arcsinh(low - centre)
    width = jnp.arcsinh(high - centre) - start
    nodes, weights = (jnp.asarray(part, left.dtype)[None, :] for part in gauss_legendre(ORDER))
    size = (right - left)[:, None] * width
    grown = jnp.exp(start + left[:, None] * width + size * nodes)
    return Panels(
        centre + jnp.sinh(start + left * width),
        centre + jnp.sinh(start + right * width),
        centre + (grown - 1 / grown) / 2,
        size * weights * (grown + 1 / grown) / 2,
    )


def _refine(
    log_integrand: Callable[[Any, Array], Array],
    args: Any,
    span: tuple[Array, Array, Array],
    panels: int,
    doubt: Callable[[Any, Panels], Array] | None,
) -> tuple[Array, Array, Array]:
    dtype = span[0].dtype
    last_two = np.polynomial.legendre.legvander(2 * gauss_legendre(ORDER)[0] - 1, ORDER - 1)[:, -2:]
    log_tolerance = 0.7 * math.log(jnp.finfo(dtype).eps)
    slot = jnp.arange(panels)

    def unfinished(state: tuple[Array, Array]) -> Array:
        used, (_, _, mass, error) = state
        return (used < panels) & ((used < _LEAST_PANELS) | (error.max() > mass.max() + log_tolerance))

    def halve(state: tuple[Array, Array]) -> tuple[Array, Array]:
        used, table = state
        worst = jnp.argmax(table[3])
        low, high = table[0, worst], table[1, worst]
        left, right = jnp.stack([low, (low + high) / 2]), jnp.stack([(low + high) / 2, high])
        rule = _place(left, right, span)
        values, peak = rule.scaled(log_integrand(args, rule.nodes))
        size = values.sum(axis=1)
        # The last Legendre coefficients measure interpolation; the rule itself is of twice the order.
        roughness = ORDER * jnp.abs(values @ jnp.asarray(last_two, dtype)).sum(axis=1) / size
        mass = peak + jnp.log(size)
        error = mass + 1.5 * jnp.log(jnp.minimum(roughness, 1.0)) - 3.0
        if doubt is not None:
            error = jnp.fmax(error, doubt(args, rule))
        halves = lax.stop_gradient(jnp.stack([left, right, mass, jnp.fmax(error, LOG_ZERO)]))
        table = jnp.where((slot == worst)[None, :], halves[:, :1], table)
        return used + 1, jnp.where((slot == used)[None, :], halves[:, 1:], table)

    table = np.zeros((4, panels))
    table[2:] = -np.inf
    table[1, 0], table[3, 0] = 1.0, np.inf
    _, (left, right, mass, error) = lax.while_loop(unfinished, halve, (jnp.int32(1), jnp.asarray(table, dtype)))
    return left, right, error.max() <= mass.max() + math.log(_REFUSED_ERROR)
