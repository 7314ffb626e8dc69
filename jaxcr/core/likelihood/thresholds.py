"""Integrals in a model with a threshold, just after which a hazard may be unbounded."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from jaxcr.core.model.lifetimes import Lifetimes
from jaxcr.core.numerics import quadrature
from jaxcr.core.numerics.arrays import Array
from jaxcr.core.numerics.elementary import LOG_ZERO
from jaxcr.core.numerics.panels import Panels, Survey
from jaxcr.core.numerics.quadrature import Span

# From the starts and widths of some slivers of log time, and the log of the integral outside them, that of the whole.
AddSlivers = Callable[[Array, Array, Array], Array]


def log_integral(
    log_integrand: quadrature.LogIntegrand[Lifetimes],
    life: Lifetimes,
    edges: Array,
    centre: Array,
    survey: Callable[[Lifetimes, Panels], Survey],
    budget: int,
    add_slivers: AddSlivers | None,
) -> Array:
    """Integrate each piece over the log of the time since its start, in which a power of that time is smooth.

    Very near the start that time is mostly rounding error, so the nodes leave out a sliver. Without `add_slivers` it
    is too thin to count.
    """
    eps = jnp.finfo(edges.dtype).eps
    # A piece must start before its threshold however the times are rounded, or it would miss the first failures.
    edges = edges - 8 * eps * (1 + jnp.abs(lax.stop_gradient(edges)))
    widths = jnp.diff(edges)
    widest = jnp.argmax(widths)
    # A thinner sliver leaves more rounding error at the nodes, and a thicker one has more error of its own.
    scale = jnp.minimum(lax.stop_gradient(widths[widest]), 1.0)
    sliver = eps * scale if add_slivers is None else jnp.minimum(eps**0.38 * jnp.sqrt(scale), scale / 4)
    has_nodes = widths > 2 * sliver

    def integrand_since(args: tuple[Lifetimes, Array], panels: Panels) -> Array:
        life, start = args
        moved = panels.after(jnp.exp(start))
        return log_integrand(life, moved) + (panels.nodes - moved.nodes)

    def piece(start: Array, end: Array) -> Array:
        def survey_since(args: tuple[Lifetimes, Array], panels: Panels) -> Survey:
            life, start = args
            moved = panels.after(jnp.exp(start))
            right = jnp.minimum(moved.right, lax.stop_gradient(end))  # rounding could take it past the next threshold
            seen = survey(life, moved._replace(right=right))
            return seen._replace(logs=seen.logs + (panels.nodes - moved.nodes))

        low, high = start + jnp.log(jnp.expm1(sliver)), end + jnp.log(-jnp.expm1(start - end))
        span = Span(low, lax.stop_gradient(jnp.clip(centre, jnp.minimum(start, high), high)), high)
        rule = quadrature.rule_for(survey_since, (life, start), span, budget)
        return quadrature.log_integral(integrand_since, (life, start), rule)

    starts, ends = jnp.where(has_nodes, edges[:-1], edges[widest]), jnp.where(has_nodes, edges[1:], edges[widest + 1])
    inside = jax.nn.logsumexp(jnp.where(has_nodes, jax.vmap(piece)(starts, ends), LOG_ZERO))
    return inside if add_slivers is None else add_slivers(edges[:-1], jnp.where(has_nodes, sliver, widths), inside)
