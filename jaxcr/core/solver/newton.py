"""Damped Newton ascent, with a status for how it ended. It runs in JAX or on a NumPy batch."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxcr.core.errors import Status
from jaxcr.core.numerics.arrays import (
    Flag,
    Lanes,
    Matrix,
    Scalar,
    Vector,
    choose,
    diagonal,
    diagonal_matrix,
    dot,
    iterate,
    lanes_last,
    lanes_of,
    namespace,
    times,
)  # fmt: skip
from jaxcr.core.numerics.expansion import Expansion, minus_infinity
from jaxcr.core.numerics.matrices import Inverse, invert

Expand = Callable[[Vector, Lanes], Expansion]  # the result may be at another point, such as a projection

# Coordinates are logarithms or standardised coefficients, so these lengths mean the same for any data.
_FIRST_RADIUS, _MAX_RADIUS = 2.0, 10.0
_FAR = 7.0  # a coordinate that has moved this far without settling is taken to diverge
_LEAST_DAMPING = 1e-3  # as a share of the diagonal; less would hardly change a step
_FLAT_STEPS = 4  # this many steps in a row that predict no gain show a plateau or a ridge
_IDLE_STEPS = 6  # this many that predict a gain, but bring none, show that rounding has taken over
_NEARLY_FLAT = 1e3  # times the tolerance of a gain; far out on a plateau, rounding alone can predict so much
_LARGEST_VALUE = 1e25  # a larger magnitude means that some term is `LOG_ZERO`


class LocalOptimum(NamedTuple):
    """Where one run of Newton's method ended, and why. The best of a model's runs becomes its `Solution`."""

    x: Vector
    value: Scalar
    covariance: Matrix
    status: Scalar
    drift: Vector  # where it was heading, if it did not converge
    extra: Expansion | Scalar | None = None


class _Tolerances(NamedTuple):
    """The thresholds of convergence. Each follows from the machine's precision, so that float32 works too."""

    eps: float
    noise: float  # the rounding error of a value, relative to it and to the number of failures
    gain: float  # a smaller predicted gain counts as none; this is a few digits above the noise
    step: float  # a shorter step counts as converged, since taking it squares the error
    pivot: float  # a smaller pivot could be rounding error alone
    variance: float  # a larger variance is that of a flat direction
    borrowed: float  # how much of the curvature may be due to the remaining gradient; see `_off_any_ridge`
    radius: float  # a shorter step does not move the point


@functools.cache
def _tolerances(dtype: np.dtype) -> _Tolerances:
    eps = float(np.finfo(dtype).eps)
    return _Tolerances(
        eps=eps,
        noise=32 * eps,
        gain=eps**0.75,
        step=2 * eps ** (1 / 3),
        pivot=50 * eps**0.85,
        variance=eps**-0.5,
        borrowed=eps**0.2,
        radius=100 * eps,
    )


class _State(NamedTuple):
    """The state of the search between two steps."""

    best: Expansion
    covariance: Matrix
    step: Vector  # Newton's, from the best point
    trial: Vector  # the point to evaluate next
    radius: Scalar  # the most that a coordinate may move in one step
    damping: Scalar  # Marquardt's: the share of its diagonal that is added to the information
    flat_steps: Scalar
    idle_steps: Scalar
    seen_ridge: Flag
    tethered: Flag  # see `_step`
    done: Flag
    taken: Scalar
    failures: Scalar


def ascend(
    expand: Expand,
    start: Vector,
    failures: Scalar,
    steps: int | Scalar,
    origin: Vector | None = None,
    height_only: float | None = None,
    extra: Expansion | Scalar | None = None,
    covariance: Matrix | None = None,
    tether: bool = False,
) -> LocalOptimum:
    """Maximise the function whose value, gradient and information `expand` gives.

    failures: their number, which sets the rounding error of the value.
    steps: the most that may be taken.
    origin: where the search began, if `start` is already part of the way.
    height_only: stop once less than this can be gained, even if the supremum is not attained.
    extra: a placeholder with the shape of the `extra` that `expand` gives.
    covariance: that of an approximation whose maximum is `start`. With it, one step can confirm a true maximum.
    tether: the function may be flat in some direction, and the search must not wander along that.
    """
    xp = namespace(start)
    least_radius = _tolerances(start.dtype).radius
    origin = start if origin is None else origin

    def going(state: _State) -> Flag:
        stalled = (state.flat_steps >= _FLAT_STEPS) | (state.idle_steps >= _IDLE_STEPS)
        stuck = stalled | ~(state.radius > least_radius)
        return ~state.done & ~stuck & (state.taken < steps)

    def advance(state: _State, lanes: Lanes) -> _State:
        far = _is_far(state.best.x - (origin if lanes is None else origin[lanes]))
        return _step(state, lanes_last(expand(state.trial, lanes)), far, height_only, tether)

    blank = minus_infinity(start)._replace(extra=extra)
    zero, none, no = (xp.zeros(start.shape[:-1], dtype) for dtype in (start.dtype, np.int32, bool))
    first = _State(
        best=blank,
        covariance=blank.information if covariance is None else covariance,
        step=blank.gradient,
        trial=start,
        radius=zero + _FIRST_RADIUS,
        damping=zero,
        flat_steps=none,
        idle_steps=none,
        seen_ridge=no,
        tethered=no,
        done=no,
        taken=none,
        failures=failures,
    )
    end = iterate(going, advance, first, lanes_of(start))
    return _conclude(end, origin, take_last_step=height_only is None)


def _is_far(moved: Vector) -> Flag:
    return abs(moved).max(axis=-1) > _FAR


def _step(state: _State, new: Expansion, far: Flag, height_only: float | None, tether: bool) -> _State:
    """Accept or reject the trial point, whose expansion is `new`, and choose the next one.

    In a flat direction Newton's step is arbitrary, and so long that it swamps the other directions. So with `tether`,
    once the information has failed to be positive definite, the size of the gradient is added to its diagonal. The
    search then goes to the nearest point of the ridge. That term fades with the gradient, so it can still climb a
    plateau.
    """
    xp, tolerance = namespace(state.trial), _tolerances(state.trial.dtype)
    better = _improves(new, state)
    best = choose(better, new, state.best)
    radius, damping = _trust(better, state)
    added = damping[..., None] * xp.abs(diagonal(best.information))
    if tether:
        pull = xp.where(state.tethered, xp.abs(best.gradient).max(axis=-1), 0.0)
        added = added + pull[..., None]
    inverse = invert(best.information + diagonal_matrix(added))
    step = times(inverse.matrix, best.gradient)
    decrement = dot(step, best.gradient)  # Newton's: twice the gain that the step should bring
    few = xp.minimum(state.failures, 1.0)  # weights may add up to less than one failure
    rounding = 1e3 * tolerance.eps**2 * state.failures  # the decrement that rounding alone can give
    if height_only is None:
        flat = (damping == 0) & (decrement < tolerance.gain * few + rounding)
        done = flat & _is_a_peak(best, step, inverse, state)
    else:
        flat = (damping == 0) & (decrement < height_only + rounding)
        done = flat & better
    move = _halley(step, state.best, best) if step.shape[-1] == 1 else step
    tethered = state.tethered
    if tether:
        variance = diagonal(inverse.matrix)
        done = done & (pull * variance.sum(axis=-1) < tolerance.step)  # the curvature must be the function's own
        tethered = tethered | ~(inverse.least_pivot > tolerance.pivot)
        only_rounding = state.tethered & flat & ~_is_curved(best, variance, state).all(axis=-1)
        move = choose((tethered & ~state.tethered) | only_rounding, 0.0, move)
    # The decrement fades slowly on a plateau, but at once on a ridge.
    on_ridge = flat & (inverse.least_pivot < tolerance.step) & (decrement < 16 * tolerance.eps * few)
    drifting = far & (decrement < _NEARLY_FLAT * tolerance.gain * few)
    return _State(
        best=best,
        covariance=inverse.matrix,
        step=step,
        trial=best.x + move * xp.minimum(1.0, radius / xp.abs(move).max(axis=-1))[..., None],
        radius=radius,
        damping=damping,
        flat_steps=xp.where(flat, state.flat_steps + 1, xp.where(better & (damping == 0), 0, state.flat_steps)),
        idle_steps=state.idle_steps + (better & ~flat & _is_idle(new, state, drifting)),
        seen_ridge=state.seen_ridge | on_ridge,
        tethered=tethered,
        done=done,
        taken=state.taken + 1,
        failures=state.failures,
    )


def _improves(new: Expansion, state: _State) -> Flag:
    """Whether the new point is finite throughout and, but for rounding, no lower than the best."""
    xp = namespace(state.trial)
    finite = xp.isfinite(new.gradient.sum(axis=-1) + new.information.sum(axis=(-2, -1)))
    usable = finite & (xp.abs(new.value) < _LARGEST_VALUE)
    return usable & (new.value >= state.best.value - _noise(new, state))


def _noise(new: Expansion, state: _State) -> Scalar:
    return _tolerances(state.trial.dtype).noise * (abs(new.value) + state.failures)


def _is_idle(new: Expansion, state: _State, drifting: Flag) -> Flag:
    """Whether a step gained nothing, and either hardly moved or only drifted further along a plateau."""
    short = abs(new.x - state.best.x).max(axis=-1) < _tolerances(state.trial.dtype).step
    return (short | drifting) & (new.value - state.best.value < _noise(new, state))


def _trust(better: Flag, state: _State) -> tuple[Scalar, Scalar]:
    """The radius and the damping of the next step: bolder after a success, and warier after a failure."""
    xp = namespace(state.trial)
    length = xp.abs(state.trial - state.best.x).max(axis=-1)
    radius = xp.where(better, xp.minimum(xp.maximum(2 * length, state.radius), _MAX_RADIUS), length / 4)
    eased = xp.where(state.damping > 2 * _LEAST_DAMPING, state.damping / 20, 0.0)
    return radius, xp.where(better, eased, xp.maximum(4 * state.damping, _LEAST_DAMPING))


def _is_a_peak(best: Expansion, step: Vector, inverse: Inverse, state: _State) -> Flag:
    """Whether a point with no predicted gain is a maximum. On a plateau the gain vanishes, but the step does not."""
    xp, tolerance = namespace(step), _tolerances(step.dtype)
    variance = diagonal(inverse.matrix)
    short = xp.abs(step) < tolerance.step * (1 + xp.abs(best.x))
    peak = (short & _is_curved(best, variance, state)).all(axis=-1) & (inverse.least_pivot > tolerance.pivot)
    if step.shape[-1] == 1:  # a ridge needs two coordinates
        return peak
    return peak & _off_any_ridge(best, variance, diagonal(state.covariance))


def _is_curved(best: Expansion, variance: Vector, state: _State) -> Flag:
    """By coordinate, whether its variance is smaller than that of a flat direction."""
    few = namespace(variance).minimum(state.failures, 1.0)
    return variance * few[..., None] < _tolerances(variance.dtype).variance * (1 + best.x**2)


def _off_any_ridge(best: Expansion, variance: Vector, variance_before: Vector) -> Flag:
    """Whether the curvature belongs to a true maximum, and not to a curved ridge nearby.

    Beside such a ridge the information is positive definite too, but only because the gradient is not quite zero.
    A variance is then about the reciprocal of that gradient, and changes with every step.
    """
    xp = namespace(variance)
    borrowed = xp.abs(best.gradient) * variance / (1 + xp.abs(best.x))
    steady = xp.abs(variance - variance_before) < variance / 20
    return ((borrowed < _tolerances(variance.dtype).borrowed) & steady).all(axis=-1)


def _halley(step: Vector, before: Expansion, now: Expansion) -> Vector:
    """Halley's correction of a step in one coordinate, for the change of curvature. It saves a step or two.

    That change is estimated from the cubic that matches the gradient, and its slope, at the last two points.
    """
    xp = namespace(step)
    moved, curvature = now.x - before.x, now.information[..., 0]
    change = (4 * curvature + 2 * before.information[..., 0] + 6 * (now.gradient - before.gradient) / moved) / moved
    bend = step * change / curvature / 2
    return xp.where(xp.abs(bend) < 0.25, step * (1 - bend * (1 - 2 * bend)), step)


def _conclude(end: _State, origin: Vector, take_last_step: bool) -> LocalOptimum:
    """The result of a search. If it found no maximum, that gives the reason and the direction in which it was going."""
    xp = namespace(origin)
    moved = end.best.x - origin
    far = _is_far(moved)
    status = xp.where(far | (end.flat_steps > 0), Status.NO_MAXIMUM.value, Status.STEP_LIMIT.value)
    status = xp.where(end.seen_ridge & ~far, Status.SINGULAR.value, status)
    status = xp.where(end.best.value > -np.inf, status, Status.NON_FINITE.value)
    loosest = xp.sqrt(xp.abs(diagonal(end.covariance))) * xp.where(moved < 0, -1.0, 1.0)
    return LocalOptimum(
        x=choose(end.done, end.best.x + end.step, end.best.x) if take_last_step else end.best.x,
        value=end.best.value + xp.where(end.done, dot(end.step, end.best.gradient) / 2, 0.0),
        covariance=end.covariance,
        status=xp.where(end.done, Status.CONVERGED.value, status).astype(np.int32),
        drift=xp.where(end.done[..., None], 0.0, choose(far, moved, loosest)),
        extra=end.best.extra,
    )
