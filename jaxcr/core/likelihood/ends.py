"""The failures that no node of a quadrature can reach: before e^-298, after e^298, or just after a threshold.

They count only for small shapes and very heavy tails, as when nearly all of a cause's failures are dead on arrival.
Their total is exact. It is shared among the causes by the rise in their cumulative hazards, or by their hazards at the
last time. Where that could be wrong, the result is NaN.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcr.core.likelihood.rows import Window
from jaxcr.core.model.lifetimes import Lifetimes
from jaxcr.core.numerics import quadrature
from jaxcr.core.numerics.arrays import Array
from jaxcr.core.numerics.elementary import LOG_ZERO, Time, for_each, log_sum, reach, safe_log, total

UNSEEN = 35.0  # in logs: a term this far below a sum does not change it in float64
_IS_FIRST = np.array([True, False, False])  # among the first time, the last one, and `Time.end`
# The edges of a sliver's cells, as shares of its width. They crowd towards its start, where a hazard may be unbounded.
_CELL_EDGES = np.append(0.0, np.exp(np.arange(-15.0, 1.0)))


class _Beyond(NamedTuple):
    """Each array has an entry for the first time, for the last one, and an unused one for `Time.end`."""

    log_chance: Array  # of a failure from the window's causes, before the first time or after the last
    log_error: Array  # about the most by which that chance can be wrong
    counts: Array  # whether it is part of the window, and large enough to matter


def with_ends(life: Lifetimes, window: Window, inside: Array) -> Array:
    """Add the ends to `inside`, the log of the integral over the rest of the window."""
    far = jnp.asarray(reach(life.dtype), life.dtype)
    times = Time.stack([Time.from_log(-far), Time.from_log(far), Time.end(far)])
    is_open = jnp.stack([~window.started, window.endless, jnp.zeros_like(window.endless)])
    if quadrature.is_forward_only():
        ends = _beyond(life, window, times, is_open, inside)
    else:  # an end may overflow, and in reverse mode `where` does not keep that out of the derivatives
        ends = _beyond(lax.stop_gradient(life), window, times, is_open, inside)
        safe = times.where(ends.counts, window.lower)
        ends = ends._replace(log_chance=_beyond(life, window, safe, is_open, inside).log_chance)
    whole = log_sum([inside, *jnp.where(ends.counts, ends.log_chance, LOG_ZERO)[:2]])
    return jnp.where(jnp.any(ends.counts & (ends.log_error > whole + _log_tolerance(life))), jnp.nan, whole)


def _log_tolerance(life: Lifetimes) -> float:
    return 0.4 * math.log(jnp.finfo(life.dtype).eps)  # 5e-7 in float64


def _beyond(life: Lifetimes, window: Window, times: Time, is_open: Array, inside: Array) -> _Beyond:
    levels, log_hazards = life.cumulatives(times), life.log_hazards(times)
    joint = life.joint(levels)
    before = window.log_sum(for_each(safe_log, levels)) + _log_mean_survival(joint)
    log_share = window.log_sum(log_hazards) - log_sum(log_hazards)
    still_rising = ~(joint[2] <= joint)
    large = jnp.where(_IS_FIRST, before > inside - UNSEEN, (-joint > inside - UNSEEN) & still_rising)

    # The early shares are exact unless two causes are both at work, and the late ones unless they are still changing.
    levels, joint_only, share = lax.stop_gradient((levels, joint, jnp.exp(log_share)))
    summed = total(levels)
    overlap = window.log_sum(for_each(lambda level: jnp.log(level * (summed - level) / 2), levels))
    drift = jnp.log(jnp.abs(share[2] - share)) - joint_only
    return _Beyond(
        log_chance=jnp.where(_IS_FIRST, before, log_share - joint),
        log_error=jnp.where(_IS_FIRST, overlap, drift),
        counts=is_open & large,
    )


def _log_mean_survival(level: Array) -> Array:
    """log((1 - exp(-H)) / H), which turns a cumulative hazard H into the chance of a failure."""
    small = level < 1e-6
    safe = jnp.where(small, 1.0, level)
    return jnp.where(small, -level / 2, jnp.log(-jnp.expm1(-safe) / safe))


def with_slivers(
    life: Lifetimes, window: Window, log_taper: Callable[[Array], Array], starts: Array, widths: Array, inside: Array
) -> Array:
    """Add the failures in some slivers of log time to `inside`. One at log time s counts for exp(log_taper(s)).

    With a shape of 0.1, a fortieth of a cause's failures come before the first float that follows its threshold.
    """
    edges = starts[:, None] + widths[:, None] * _CELL_EDGES.astype(starts.dtype)[None, :]
    time = Time.from_log(edges)
    still_life, still_edges = lax.stop_gradient((life, edges))

    def log_chances(life: Lifetimes, edges: Array, levels: Array) -> Array:
        return _log_in_cells(life, window, levels) + log_taper((edges[:, :-1] + edges[:, 1:]) / 2)

    if quadrature.is_forward_only():
        levels = _levels(life, time)
    else:  # far from the mass a level may overflow, and in reverse mode `where` does not keep that out of derivatives
        still = _levels(still_life, lax.stop_gradient(time))
        counts = log_chances(still_life, still_edges, still).max(axis=1) > inside - UNSEEN
        needed = counts[:, None] & (still_life.joint(list(still)) < UNSEEN - inside)
        levels = jnp.where(needed[None], _levels(life, time.where(needed, window.lower)), still)
    chances = log_chances(life, edges, levels)
    whole = jax.nn.logsumexp(jnp.append(jnp.where(chances > inside - UNSEEN, chances, LOG_ZERO), inside))

    # The shares are exact unless they change within a cell. Cells of twice the size show how much that matters.
    coarse = log_chances(still_life, still_edges[:, ::2], lax.stop_gradient(levels)[..., ::2])
    fine, log_size = lax.stop_gradient((chances, whole))
    error = jnp.abs(jnp.exp(fine - log_size).sum() - jnp.exp(coarse - log_size).sum())
    return jnp.where((whole > LOG_ZERO / 2) & (error > math.exp(_log_tolerance(life))), jnp.nan, whole)


def _levels(life: Lifetimes, time: Time) -> Array:
    """The causes' cumulative hazards, on a first axis. One that is infinite, as past the end of a law, is made huge."""
    levels = jnp.asarray(life.cumulatives(time))
    return jnp.where(levels < -LOG_ZERO, _zero_if_tiny(levels), -LOG_ZERO)


def _log_in_cells(life: Lifetimes, window: Window, levels: Array) -> Array:
    """The log chance of a failure from the window's causes between each time and the next, from `_levels` there."""
    before, after = levels[..., :-1], levels[..., 1:]
    log_gains = safe_log(_zero_if_tiny(after - before))
    if life.copula is not None:
        log_gains = log_gains + life.copula.log_slopes((before + after) / 2, life.theta)
    joint = life.joint(list(levels))
    log_failing = safe_log(_zero_if_tiny(-jnp.expm1(-jnp.diff(joint)))) - joint[..., :-1]
    return log_failing + (window.log_sum(list(log_gains)) - log_sum(list(log_gains)))


def _zero_if_tiny(value: Array) -> Array:
    """0 in place of a value so small that the second derivative of its log would overflow."""
    return jnp.where(value < jnp.finfo(value.dtype).tiny ** 0.45, 0.0, value)
