"""Integrals of the joint law over a stretch of time, for likelihood rows and for quantities.

Each evaluates the families in as few places as it can, on stacked times: every place is compiled apart.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcr.core.families.generators import has_threshold
from jaxcr.core.families.record import in_closed_form
from jaxcr.core.likelihood import thresholds
from jaxcr.core.likelihood.ends import UNSEEN, with_ends, with_slivers
from jaxcr.core.likelihood.rows import Window
from jaxcr.core.model.lifetimes import Lifetimes
from jaxcr.core.numerics import quadrature, sharding
from jaxcr.core.numerics.arrays import Array, namespace, pick
from jaxcr.core.numerics.elementary import LOG_ZERO, Time, for_each, log_sum, safe_log, total_among
from jaxcr.core.numerics.panels import ORDER, Panels, Survey
from jaxcr.core.numerics.quadrature import Span

PANELS = 32
NODES = PANELS * ORDER
_PANELS_FOR_JUMPS = 64
CERTAIN = 100.0  # an increase of -log S that leaves no survivor worth counting


def log_any_failure(life: Lifetimes, windows: Window, level: Array) -> Array:
    """log P(failure in each row's window | alive when it opens). `level` is -log S at its `lower`."""
    return log_failing(life, jnp.where(windows.started, level, 0.0), windows.upper, windows.lower)


def log_candidate_failure(life: Lifetimes, windows: Window, level: Array) -> Array:
    """`log_failing_of` on the rows that have a window and rule out some cause, and 0 on the others."""
    wanted = (windows.upper.log > windows.lower.log) | ~windows.started
    every = jnp.stack(windows.among).all(axis=0)
    wanted &= ~every if windows.log_weights is None else ~every | windows.upper.is_finite
    # The other rows get a short window that is sure to evaluate.
    lower = windows.lower.where(wanted | windows.lower.is_finite, Time.from_log(windows.lower.log.min()))
    upper = windows.upper.where(wanted, Time.from_log(lower.log + 1e-3))
    among = [member | ~wanted for member in windows.among]
    safe = windows._replace(among=among, lower=lower, started=windows.started | ~wanted, upper=upper)

    def integrals() -> Array:
        opening = jnp.where(wanted & windows.started, level, 0.0)
        return jnp.where(wanted, log_failing_of(life, safe, opening), 0.0)

    if life.proportional or sharding.varying_axes(wanted):  # JAX cannot `vmap` this `cond` under `shard_map`
        return integrals()
    return lax.cond(wanted.any(), integrals, lambda: jnp.zeros_like(lower.log))


def log_failing(life: Lifetimes, level: Array, upper: Time, safe: Time) -> Array:
    """log P(failure by `upper` | alive where -log S is `level`). `safe` is any time that evaluates."""
    if quadrature.is_forward_only():
        gain = life.cumulative(upper) - level
        near = gain < CERTAIN
    else:  # a far upper end may overflow, and in reverse mode `where` does not keep that out of the derivatives
        near = lax.stop_gradient(life).cumulative(lax.stop_gradient(upper)) - level < CERTAIN
        gain = life.cumulative(upper.where(near, safe)) - level
    gain = jnp.where(near, gain, CERTAIN)
    early = gain < 1
    return safe_log(jnp.where(early, -jnp.expm1(-gain), 1 - jnp.exp(-gain)))


def log_failing_of(life: Lifetimes, windows: Window, opening: Array) -> Array:
    """log P(failure in the window from one of its causes | alive when it opens). `opening` is -log S at that time."""
    if life.proportional:
        rates = life.log_rates()
        return windows.log_sum(rates) - log_sum(rates) + log_failing(life, opening, windows.upper, windows.lower)
    if windows.upper.log.ndim == 0:
        return log_by_quadrature(life, windows) + opening
    axes = jax.tree.map(lambda leaf: 0 if leaf.ndim else None, life)
    return jax.vmap(log_by_quadrature, (axes, 0))(life, windows) + opening


def log_by_quadrature(life: Lifetimes, window: Window, tapered: bool = False) -> Array:
    """log P(failure in one window from one of its causes). If `tapered`, one at time u counts for 1 - u / upper."""
    span = window.span
    span = span._replace(centre=lax.stop_gradient(span.centre))

    def log_taper(s: Array) -> Array:
        return safe_log(-jnp.expm1(s - span.high)) if tapered else jnp.zeros_like(s)

    def log_width(s: Array) -> Array:
        return s + log_taper(s) if tapered else s

    def log_density(life: Lifetimes, panels: Panels) -> Array:
        log_hazards = life.log_hazards(Time.from_log(panels.nodes))
        return log_width(panels.nodes) + window.log_sum(log_hazards) - level_on(life, panels)

    def survey(life: Lifetimes, panels: Panels) -> Survey:
        curves = PanelCurves.on(life, panels)
        gains = for_each(jnp.subtract, curves.after, curves.before)
        logs = log_width(panels.nodes) + window.log_sum(curves.log_hazards) - curves.all_causes.level
        return Survey(logs, curves.all_causes.log_unseen(panels, total_among(gains, window.among)))

    add_slivers = functools.partial(with_slivers, life, window, log_taper)
    return with_ends(life, window, log_integral(log_density, life, span, survey, add_slivers))


def log_integral(
    log_integrand: quadrature.LogIntegrand[Lifetimes],
    life: Lifetimes,
    span: Span,
    survey: Callable[[Lifetimes, Panels], Survey],
    add_slivers: thresholds.AddSlivers | None = None,
) -> Array:
    """Over a span of log time, in pieces if some hazard jumps: no rule converges across a jump.

    An integrand that can be unbounded at a threshold needs `add_slivers`.
    """
    # The jumps of a hazard that is given alone are not declared, so the panels must close in on them.
    budget = PANELS if in_closed_form(life.families) else _PANELS_FOR_JUMPS

    def over(span: Span) -> Array:
        return quadrature.log_integral(log_integrand, life, quadrature.rule_for(survey, life, span, budget))

    if (breaks := life.breaks()) is None:
        return over(span)
    # The pieces' ends move with a threshold. Derivatives at fixed nodes would miss the effect of that move.
    inner = jnp.sort(safe_log(breaks))
    inner = jnp.where(inner <= span.low, span.low, jnp.where(inner >= span.high, span.high, inner))
    edges = jnp.concatenate([span.low[None], inner, span.high[None]])
    if any(map(has_threshold, life.families)):
        return thresholds.log_integral(log_integrand, life, edges, span.centre, survey, budget, add_slivers)
    widest = jnp.argmax(jnp.diff(edges))

    def piece(low: Array, high: Array) -> Array:
        empty = high <= low
        low, high = jnp.where(empty, edges[widest], low), jnp.where(empty, edges[widest + 1], high)
        own = Span(low, lax.stop_gradient(jnp.clip(span.centre, low, high)), high)
        return jnp.where(empty, LOG_ZERO, over(own))

    return jax.nn.logsumexp(jax.vmap(piece)(edges[:-1], edges[1:]))


def level_on(life: Lifetimes, panels: Panels) -> Array:
    """-log S at the nodes."""
    time = Time.from_log(panels.nodes)
    if not _sums_hazards(life):
        return life.cumulative(time)
    return _level_from(life.cumulative(Time.from_log(panels.left)), life.log_hazards(time), panels)


def _sums_hazards(life: Lifetimes) -> bool:
    """Whether -log S at the nodes comes from the hazards there, to spare each node a quadrature of its own.

    That is Gauss collocation, whose integrals keep the order of the rule. Reverse mode moves some nodes, so cannot.
    """
    return not in_closed_form(life.families) and life.copula is None and quadrature.is_forward_only()


def _level_from(opening: Array, log_hazards: Sequence[Array], panels: Panels) -> Array:
    opening = jnp.where(opening < math.exp(-UNSEEN), 0.0, opening)  # far to the left, its derivatives may overflow
    return opening[:, None] + panels.running_integrals(panels.nodes + log_sum(log_hazards))


class AllCauses(NamedTuple):
    """The law of the first failure on some panels, in JAX or in NumPy.

    The integral of its density is known, so it shows what the nodes miss, such as a peak between two of them.
    """

    log_hazard: Array  # at the nodes
    level: Array  # -log S at the nodes
    opening: Array  # -log S at the left ends
    closing: Array  # and at the right ends

    def log_miss(self, panels: Panels) -> Array:
        """The log of each panel's relative error on that density."""
        xp = namespace(self.level)
        logs = panels.nodes + self.log_hazard - (self.level - self.opening[:, None])
        exact = -xp.expm1(-xp.fmin(self.closing - self.opening, CERTAIN))
        rounding = 64 * np.finfo(exact.dtype).eps * (self.opening + exact)
        miss = xp.abs(xp.exp(panels.log_integrals(logs)) - exact) - rounding
        return xp.where(miss > 0, xp.log(xp.minimum(miss / exact, 1.0)), LOG_ZERO)

    def log_unseen(self, panels: Panels, gain: Array) -> Array:
        """A bound on the log chance of the failures that each panel's nodes miss, from some of the causes.

        `gain` is the rise in those causes' cumulative hazard over the panel.
        """
        xp = namespace(self.level)
        most = xp.log(xp.fmin(gain, 1.0)) - self.opening  # that the panel can hold
        return self.log_miss(panels) + most


class PanelCurves(NamedTuple):
    """The causes' curves on some panels."""

    log_hazards: Sequence[Array]  # at the nodes
    before: Sequence[Array]  # cumulative hazards at the left ends
    after: Sequence[Array]  # and at the right ends
    all_causes: AllCauses

    @classmethod
    def on(cls, life: Lifetimes, panels: Panels) -> "PanelCurves":
        time = Time.from_log(jnp.column_stack([panels.nodes, panels.left, panels.right]))
        levels = life.cumulatives(pick(time, np.s_[:, -2:]) if _sums_hazards(life) else time)
        joint, log_hazards = life.joint(levels), pick(life.log_hazards(time), np.s_[..., :-2])
        level = _level_from(joint[:, -2], log_hazards, panels) if _sums_hazards(life) else joint[:, :-2]
        return cls(
            log_hazards=log_hazards,
            before=pick(levels, np.s_[..., -2]),
            after=pick(levels, np.s_[..., -1]),
            all_causes=AllCauses(log_sum(log_hazards), level, opening=joint[:, -2], closing=joint[:, -1]),
        )
