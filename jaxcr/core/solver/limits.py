"""Profile limits: where a target's signed likelihood root reaches a given value. It runs in JAX or in NumPy."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxcr.core.errors import Status
from jaxcr.core.numerics.arrays import Flag, Lanes, Scalar, Vector, choose, dot, iterate, lanes_of, namespace, times
from jaxcr.core.numerics.expansion import Expansion
from jaxcr.core.solver.newton import LocalOptimum
from jaxcr.core.solver.solution import Solution

_MOST_TRIES = 100
HEIGHT_TOLERANCE = 1e-10
_ROOT_TOLERANCE = 1e-5  # the Newton step taken last squares this error
_MOST_ROUNDING = 0.01  # in the log-likelihood; more could move a limit by a hundredth of a standard error
_PARABOLIC = 1e-4  # for a root this small the profile is a parabola, so Wald's limit is used
_LEAST_STRIDE = 1e-9  # in standard errors
_OVERFLOW = 750.0  # on a log scale, further than this from the estimate is beyond any float
ABOVE_THE_TOP = 1e-4  # a likelihood ratio below minus this shows that the estimate is not the maximum


# The maximum with the target held at a value, found from a start.
Highest = Callable[[Scalar, Vector, Lanes], LocalOptimum]


class Limit(NamedTuple):
    """One end of a profile interval."""

    value: Scalar  # of the target, on its link scale
    x: Vector  # the constrained maximum there


def find_limit(highest: Highest, top: Expansion, fit: Solution, root: Scalar) -> Limit:
    """The target's value at which the signed root equals `root`; positive roots lie below the estimate.

    `top` is the target's expansion at the estimate. The limit is infinite if the likelihood never falls that
    far, and NaN if the profile cannot be followed, or if rounding hides it, as in float32 with very many failures.
    """
    xp = namespace(fit.x)
    direction = times(fit.covariance, top.gradient)
    error = xp.sqrt(dot(top.gradient, direction))
    unit, wanted = -xp.sign(root) * error, abs(root)
    rounding = float(np.finfo(fit.x.dtype).eps) * abs(fit.loglik)
    close_enough = xp.maximum(_ROOT_TOLERANCE, 4 * rounding / xp.maximum(wanted, 1.0))

    def advance(state: _Bracket, lanes: Lanes) -> _Bracket:
        own = ... if lanes is None else lanes
        start = state.x + (state.trial - state.inside)[..., None] * state.heading
        optimum = highest(top.value[own] + state.trial * unit[own], start, lanes)
        size = _root_size(fit.loglik[own], optimum)
        probe = _Probe(optimum.x, size, -unit[own] * optimum.extra / size)
        return _narrow(state, probe, wanted[own], error[own], close_enough[own])

    usable = (fit.status == Status.CONVERGED.value) & (rounding < _MOST_ROUNDING)
    first = _Bracket(
        trial=wanted,
        inside=xp.zeros_like(wanted),
        outside=xp.full_like(wanted, np.inf),
        stride=xp.full_like(wanted, 2.0),
        x=fit.x,
        latest=fit.x,
        heading=direction * (unit / error**2)[..., None],
        found=wanted,
        done=~(usable & (error > 0) & (wanted > _PARABOLIC) & xp.isfinite(top.value)),
        taken=xp.zeros_like(fit.status),
    )
    end = iterate(lambda state: ~state.done & (state.taken < _MOST_TRIES), advance, first, lanes_of(fit.x))
    return Limit(xp.where(usable, top.value + end.found * unit, np.nan), end.latest)


class _Bracket(NamedTuple):
    """The search for one limit. All distances are in standard errors from the estimate."""

    trial: Scalar
    inside: Scalar  # the furthest distance known to be short of the limit
    outside: Scalar  # the nearest known to be beyond it
    stride: Scalar  # the furthest beyond `inside` that the next trial may go
    x: Vector  # the constrained maximum at `inside`
    heading: Vector  # how that maximum moves with the distance
    latest: Vector  # the constrained maximum at the latest trial
    found: Scalar  # the limit, once it is known
    done: Flag
    taken: Scalar


class _Probe(NamedTuple):
    """What the constrained maximum at a trial distance showed."""

    x: Vector
    root: Scalar  # NaN if it was not found
    slope: Scalar  # of the root, by distance


def _root_size(top: Scalar, optimum: LocalOptimum) -> Scalar:
    """The square root of the likelihood ratio. NaN if the search failed, or ended above the estimate's likelihood."""
    xp = namespace(optimum.x)
    ratio = 2 * (top - optimum.value)
    sound = (optimum.status == Status.CONVERGED) & (ratio > -ABOVE_THE_TOP)
    return xp.where(sound, xp.sqrt(xp.maximum(ratio, 0.0)), np.nan)


def _narrow(state: _Bracket, probe: _Probe, wanted: Scalar, error: Scalar, close_enough: Scalar) -> _Bracket:
    """One step of Newton's method inside the bracket. The stride grows for as long as the profile can be followed."""
    xp = namespace(state.x)
    advanced = state.trial - state.inside
    within, lost = probe.root < wanted, xp.isnan(probe.root)
    inside = xp.where(within, state.trial, state.inside)
    outside = xp.where(probe.root >= wanted, state.trial, state.outside)
    stride = xp.where(lost, advanced / 4, xp.where(within, 2 * state.stride, state.stride))
    newton = state.trial + (wanted - probe.root) / probe.slope
    useful = (newton > inside) & (newton < outside)

    arrived = (abs(probe.root - wanted) < close_enough) & (probe.slope > 0)
    closed = outside - inside < _LEAST_STRIDE * (1 + inside)
    endless = within & (outside == np.inf) & _never_falls(state.trial, probe, wanted, error)
    found = xp.select([arrived, endless, closed], [newton, np.inf, inside], np.nan)
    kept_heading = choose(lost, state.heading / 2, state.heading)
    return _Bracket(
        trial=xp.minimum(xp.where(useful, newton, (inside + outside) / 2), inside + stride),
        inside=inside,
        outside=outside,
        stride=stride,
        x=choose(within, probe.x, state.x),
        heading=choose(within, (probe.x - state.x) / advanced[..., None], kept_heading),
        latest=choose(lost, state.latest, probe.x),
        found=found,
        done=~xp.isnan(found) | (stride < _LEAST_STRIDE),
        taken=state.taken + 1,
    )


def _never_falls(distance: Scalar, probe: _Probe, wanted: Scalar, error: Scalar) -> Flag:
    """Whether the profile has levelled off short of the wanted root, or stays short beyond the range of a float."""
    flat = (distance > 3) & (abs(probe.slope) * distance < 1e-4 * (wanted - probe.root))
    return flat | ((distance * error > _OVERFLOW) & (distance > 1e4))
