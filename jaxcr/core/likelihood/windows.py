"""Integrals of the joint law over a stretch of time, for likelihood rows and for quantities.

Each evaluates the families in as few places as it can, on stacked times: every place is compiled apart.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcr.core.likelihood.ends import UNSEEN, with_ends
from jaxcr.core.likelihood.rows import Window
from jaxcr.core.model.lifetimes import Lifetimes
from jaxcr.core.numerics import quadrature, sharding
from jaxcr.core.numerics.arrays import Array, pick
from jaxcr.core.numerics.elementary import LOG_ZERO, Time, log_sum, reach, safe_log, total
from jaxcr.core.numerics.panels import NEGLIGIBLE, ORDER, Panels, Survey, log_tolerance, mass_and_error
from jaxcr.core.numerics.quadrature import Span

PANELS = 32
NODES = PANELS * ORDER
_PANELS_FOR_JUMPS = 64
_CERTAIN = 100.0  # an increase of -log S that leaves no survivor worth counting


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
        near = gain < _CERTAIN
    else:  # a far upper end may overflow, and in reverse mode `where` does not keep that out of the derivatives
        near = lax.stop_gradient(life).cumulative(lax.stop_gradient(upper)) - level < _CERTAIN
        gain = life.cumulative(upper.where(near, safe)) - level
    gain = jnp.where(near, gain, _CERTAIN)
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
    far = reach(life.dtype)
    endless = window.upper.log > far
    span = Span(
        low=jnp.where(window.started, window.lower.log, -far),
        centre=lax.stop_gradient(jnp.where(window.started | endless, window.lower.log, window.upper.log)),
        high=jnp.where(endless, far, window.upper.log),
    )

    def log_width(s: Array) -> Array:
        return s + safe_log(-jnp.expm1(s - span.high)) if tapered else s

    def log_density(life: Lifetimes, panels: Panels) -> Array:
        log_hazards = life.log_hazards(Time.from_log(panels.nodes))
        return log_width(panels.nodes) + window.log_sum(log_hazards) - level_on(life, panels)

    def survey(life: Lifetimes, panels: Panels) -> Survey:
        seen = _survey(PanelCurves.on(life, panels), window, panels)
        return seen._replace(logs=log_width(panels.nodes) + seen.logs)

    if window.one_panel is not None and life.breaks() is None:
        return _log_by_one_panel(life, window, span, endless)
    inside = log_integral(log_density, life, span, survey)
    return with_ends(life, window, endless, inside)


def _survey(curves: "PanelCurves", window: Window, panels: Panels) -> Survey:
    """The log density in time of a failure from the window's causes, and a bound on what the nodes may miss."""
    gain = _of_candidates([b - a for a, b in zip(curves.before, curves.after, strict=True)], window.among)
    most = jnp.log(jnp.fmin(gain, 1.0)) - curves.opening  # that the panel can hold
    return Survey(window.log_sum(curves.log_hazards) - curves.level, curves.log_miss(panels) + most)


def _log_by_one_panel(life: Lifetimes, window: Window, span: Span, endless: Array) -> Array:
    """The same integral with no loops and no ends, for forward mode. It compiles much sooner.

    If it is to be checked, it must meet the bound on the error that the adaptive rule aims at.
    """
    panel = quadrature.one_long_panel(span)
    curves = PanelCurves.on(life, panel)
    logs = panel.nodes + window.log_sum(curves.log_hazards) - curves.level
    still_curves, still_panel = lax.stop_gradient((curves, panel))
    seen = _survey(still_curves, window, still_panel)._replace(logs=lax.stop_gradient(logs))
    [log_size], [log_error] = mass_and_error(still_panel, seen)
    relative = logs - log_size
    inside = log_size + jnp.log(jnp.where(relative > -NEGLIGIBLE, panel.weights * jnp.exp(relative), 0.0).sum())

    [earlier] = jnp.log(_of_candidates(still_curves.before, window.among))
    reaches_the_ends = ~endless & (window.started | (earlier < log_size - UNSEEN))
    resolved = reaches_the_ends & (log_error < log_size + log_tolerance(life.dtype))
    return jnp.where(window.one_panel & ~resolved, jnp.nan, inside)


def log_integral(
    log_integrand: quadrature.LogIntegrand[Lifetimes],
    life: Lifetimes,
    span: Span,
    survey: Callable[[Lifetimes, Panels], Survey],
) -> Array:
    """Over a span of log time, in pieces if some hazard jumps: no rule converges across a jump."""
    # The jumps of a hazard that is given alone are not declared, so the panels must close in on them.
    budget = _PANELS_FOR_JUMPS if any(family.integrated for family in life.families) else PANELS

    def over(span: Span) -> Array:
        return quadrature.log_integral(log_integrand, life, quadrature.rule_for(survey, life, span, budget))

    if (breaks := life.breaks()) is None:
        return over(span)
    inner = jnp.clip(jnp.sort(safe_log(lax.stop_gradient(breaks))), span.low, span.high)
    edges = jnp.concatenate([span.low[None], inner, span.high[None]])
    widest = jnp.argmax(jnp.diff(edges))

    def piece(low: Array, high: Array) -> Array:
        empty = high <= low
        low, high = jnp.where(empty, edges[widest], low), jnp.where(empty, edges[widest + 1], high)
        own = Span(low, lax.stop_gradient(jnp.clip(span.centre, low, high)), high)
        return jnp.where(empty, LOG_ZERO, over(own))

    return jax.nn.logsumexp(jax.vmap(piece)(edges[:-1], edges[1:]))


def _of_candidates(values: Sequence[Array], among: Sequence[Array]) -> Array:
    return total(jnp.where(member, value, 0.0) for member, value in zip(among, values, strict=True))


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
    return any(family.integrated for family in life.families) and life.copula is None and quadrature.is_forward_only()


def _level_from(opening: Array, log_hazards: Sequence[Array], panels: Panels) -> Array:
    opening = jnp.where(opening < math.exp(-UNSEEN), 0.0, opening)  # far to the left, its derivatives may overflow
    return opening[:, None] + panels.running_integrals(panels.nodes + log_sum(log_hazards))


class PanelCurves(NamedTuple):
    """The causes' curves on some panels."""

    log_hazards: list[Array]  # at the nodes
    level: Array  # -log S at the nodes
    before: list[Array]  # cumulative hazards at the left ends
    after: list[Array]  # and at the right ends
    opening: Array  # -log S at the left ends
    closing: Array

    @classmethod
    def on(cls, life: Lifetimes, panels: Panels) -> "PanelCurves":
        time = Time.from_log(jnp.column_stack([panels.nodes, panels.left, panels.right]))
        levels = life.cumulatives(pick(time, np.s_[:, -2:]) if _sums_hazards(life) else time)
        joint, log_hazards = life.joint(levels), [each[:, :-2] for each in life.log_hazards(time)]
        return cls(
            log_hazards=log_hazards,
            level=_level_from(joint[:, -2], log_hazards, panels) if _sums_hazards(life) else joint[:, :-2],
            before=[each[:, -2] for each in levels],
            after=[each[:, -1] for each in levels],
            opening=joint[:, -2],
            closing=joint[:, -1],
        )

    def log_miss(self, panels: Panels) -> Array:
        """The log relative error of each panel on the all-cause density, whose integral is known."""
        before, after = self.opening, self.closing
        logs = panels.nodes + log_sum(self.log_hazards) - (self.level - before[:, None])
        exact = -jnp.expm1(-jnp.fmin(after - before, _CERTAIN))
        rounding = 64 * jnp.finfo(before.dtype).eps * (before + exact)
        miss = jnp.abs(jnp.exp(panels.log_integrals(logs)) - exact) - rounding
        return safe_log(jnp.where(miss > 0, jnp.minimum(miss / exact, 1.0), 0.0))
