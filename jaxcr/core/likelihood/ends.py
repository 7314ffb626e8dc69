"""The failures that come too early or too late for any node of a quadrature: before e^-298, or after e^298.

They count only for tiny shapes and very heavy tails, as when nearly all of a cause's failures are dead on arrival.
Their total is exact. It is shared among the causes by their cumulative hazards at the first time, or their hazards at
the last. Where that could be wrong, the result is NaN.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcr.core.likelihood.rows import Window
from jaxcr.core.model.lifetimes import Lifetimes
from jaxcr.core.numerics import quadrature
from jaxcr.core.numerics.arrays import Array
from jaxcr.core.numerics.elementary import LOG_ZERO, Time, log_sum, reach, safe_log, total

UNSEEN = 35.0  # in logs: a term this far below a sum does not change it in float64
_IS_FIRST = np.array([True, False, False])  # among the first time, the last one, and `Time.end`


class _Beyond(NamedTuple):
    """Each array has an entry for the first time, for the last one, and an unused one for `Time.end`."""

    log_chance: Array  # of a failure from the window's causes, before the first time or after the last
    log_error: Array  # about the most by which that chance can be wrong
    counts: Array  # whether it is part of the window, and large enough to matter


def with_ends(life: Lifetimes, window: Window, endless: Array, inside: Array) -> Array:
    """Add the ends to `inside`, the log of the integral over the rest of the window."""
    far = jnp.asarray(reach(life.dtype), life.dtype)
    times = Time.stack([Time.from_log(-far), Time.from_log(far), Time.end(far)])
    is_open = jnp.stack([~window.started, endless, jnp.zeros_like(endless)])
    if quadrature.is_forward_only():
        ends = _beyond(life, window, times, is_open, inside)
    else:  # an end may overflow, and in reverse mode `where` does not keep that out of the derivatives
        ends = _beyond(lax.stop_gradient(life), window, times, is_open, inside)
        safe = times.where(ends.counts, window.lower)
        ends = ends._replace(log_chance=_beyond(life, window, safe, is_open, inside).log_chance)
    whole = log_sum([inside, *jnp.where(ends.counts, ends.log_chance, LOG_ZERO)[:2]])
    tolerance = 0.4 * math.log(jnp.finfo(life.dtype).eps)  # 5e-7 in float64
    return jnp.where(jnp.any(ends.counts & (ends.log_error > whole + tolerance)), jnp.nan, whole)


def _beyond(life: Lifetimes, window: Window, times: Time, is_open: Array, inside: Array) -> _Beyond:
    levels, log_hazards = life.cumulatives(times), life.log_hazards(times)
    joint = life.joint(levels)
    before = window.log_sum([safe_log(level) for level in levels]) + _log_mean_survival(joint)
    log_share = window.log_sum(log_hazards) - log_sum(log_hazards)
    still_rising = ~(joint[2] <= joint)
    large = jnp.where(_IS_FIRST, before > inside - UNSEEN, (-joint > inside - UNSEEN) & still_rising)

    # The early shares are exact unless two causes are both at work, and the late ones unless they are still changing.
    levels, joint_only, share = lax.stop_gradient((levels, joint, jnp.exp(log_share)))
    overlap = window.log_sum([jnp.log(level * (total(levels) - level) / 2) for level in levels])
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
