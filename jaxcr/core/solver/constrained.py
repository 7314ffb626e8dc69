"""The highest point on the surface where a target is held. It runs in JAX or on a NumPy batch."""

from typing import NamedTuple

import numpy as np

from jaxcr.core.numerics.arrays import (
    Flag,
    Lanes,
    Scalar,
    Vector,
    diagonal_matrix,
    dot,
    iterate,
    namespace,
    outer,
    times,
)  # fmt: skip
from jaxcr.core.numerics.expansion import Expansion, minus_infinity
from jaxcr.core.numerics.matrices import sandwich
from jaxcr.core.solver.newton import Expand, LocalOptimum, ascend

_MOST_PULLS, _MOST_STEPS = 30, 150
_SHORTEST_MOVE = 100  # in units of the machine's precision; rounding alone can ask for a shorter one


class _Pull(NamedTuple):
    """On the way to the surface."""

    gap: Expansion  # of the target less its held value
    move: Vector  # which should close that gap
    near: Scalar  # a move this short is not worth making
    taken: Scalar

    @property
    def length(self) -> Scalar:
        return abs(self.move).max(axis=-1)


def maximise_on_surface(loglik: Expand, gap: Expand, start: Vector, failures: Scalar, tolerance: float) -> LocalOptimum:
    """The supremum of `loglik`, to within `tolerance`, where `gap` is zero. Its `extra` is Lagrange's multiplier.

    Each trial point is first pulled onto the surface. Newton then steps within it, by the curvature of the
    Lagrangian.
    """
    xp = namespace(start)
    # The value is corrected for a last short move to first order, which leaves information * move^2 / 2.
    shortest = _SHORTEST_MOVE * float(np.finfo(start.dtype).eps)
    near = xp.maximum(xp.sqrt(tolerance / (failures + 1)) / 4, shortest)

    def expand(x: Vector, lanes: Lanes) -> Expansion:
        pulled = _pull_to_surface(gap, x, near if lanes is None else near[lanes], lanes)
        return _within_surface(loglik(pulled.gap.x, lanes), pulled.gap, pulled.length <= pulled.near)

    return ascend(expand, start, failures + 1, _MOST_STEPS, height_only=tolerance, extra=xp.zeros_like(near))


def _pull_to_surface(gap: Expand, x: Vector, near: Scalar, lanes: Lanes) -> _Pull:
    xp = namespace(x)

    def going(state: _Pull) -> Flag:
        return (state.taken == 0) | ((state.length > state.near) & (state.taken <= _MOST_PULLS))

    def pull(state: _Pull, lanes: Lanes) -> _Pull:
        allowed = xp.minimum(1.0, (1 + state.taken) / state.length)  # ever longer, for a surface that is far away
        new = gap(state.gap.x + state.move * allowed[..., None], lanes)
        return _Pull(new, _along_normal(new), state.near, state.taken + 1)

    return iterate(going, pull, _Pull(minus_infinity(x), xp.zeros_like(x), near, xp.zeros_like(near)), lanes)


def _along_normal(gap: Expansion) -> Vector:
    """Newton's move to where the gap is zero, with Halley's correction where the curvature is mild."""
    xp, square = namespace(gap.x), dot(gap.gradient, gap.gradient)
    distance = -gap.value / square
    bend = distance * dot(gap.gradient, times(gap.information, gap.gradient)) / square / 2
    return xp.where(xp.abs(bend) < 0.5, distance / (1 - bend), distance)[..., None] * gap.gradient


def _within_surface(height: Expansion, gap: Expansion, arrived: Flag) -> Expansion:
    """The Lagrangian's expansion along the surface. Across it there is no slope, and unit curvature."""
    xp, normal = namespace(gap.x), gap.gradient
    square = dot(normal, normal)
    multiplier = dot(height.gradient, normal) / square
    across = outer(normal, normal) / square[..., None, None]
    along = diagonal_matrix(xp.ones_like(normal)) - across
    return Expansion(
        x=gap.x,
        value=xp.where(arrived, height.value - multiplier * gap.value, np.nan),
        gradient=height.gradient - multiplier[..., None] * normal,
        information=sandwich(along, height.information - multiplier[..., None, None] * gap.information) + across,
        extra=multiplier,
    )
