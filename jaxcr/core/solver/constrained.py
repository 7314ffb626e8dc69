"""Maximise the likelihood on the surface where a target has a given value. It runs in JAX or on a NumPy batch."""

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

_MOST_MOVES, _MOST_STEPS = 30, 150
_SHORTEST_MOVE = 100  # in units of the machine's precision; rounding alone can ask for a shorter one


class _Projection(NamedTuple):
    """The state of Newton's method while it moves a point onto the surface."""

    gap: Expansion  # of the target less its held value
    move: Vector  # which should close that gap
    near: Scalar  # a move this short is not worth making
    taken: Scalar  # the number of evaluations so far

    @property
    def length(self) -> Scalar:
        return abs(self.move).max(axis=-1)


def maximise_on_surface(loglik: Expand, gap: Expand, start: Vector, failures: Scalar, tolerance: float) -> LocalOptimum:
    """The supremum of `loglik`, to within `tolerance`, among the points where `gap` is zero.

    Each trial point is first projected onto the surface. Newton's method then steps along the surface, using the
    curvature of the Lagrangian. The result's `extra` is the Lagrange multiplier.
    """
    xp = namespace(start)
    # The projection stops a short move from the surface, and the value is corrected for that to first order.
    # The error left, information * move^2 / 2, must be well within the tolerance.
    shortest = _SHORTEST_MOVE * float(np.finfo(start.dtype).eps)
    near = xp.maximum(xp.sqrt(tolerance / (failures + 1)) / 4, shortest)

    def expand(x: Vector, lanes: Lanes) -> Expansion:
        projected = _project_onto_surface(gap, x, near if lanes is None else near[lanes], lanes)
        height = loglik(projected.gap.x, lanes)
        return _within_surface(height, projected.gap, projected.length <= projected.near)

    return ascend(expand, start, failures + 1, _MOST_STEPS, height_only=tolerance, extra=xp.zeros_like(near))


def _project_onto_surface(gap: Expand, x: Vector, near: Scalar, lanes: Lanes) -> _Projection:
    xp = namespace(x)

    def going(state: _Projection) -> Flag:
        return (state.taken == 0) | ((state.length > state.near) & (state.taken <= _MOST_MOVES))

    def advance(state: _Projection, lanes: Lanes) -> _Projection:
        # The longest move allowed grows, so that a distant surface is still reached.
        allowed = xp.minimum(1.0, (1 + state.taken) / state.length)
        new = gap(state.gap.x + state.move * allowed[..., None], lanes)
        return _Projection(new, _along_normal(new), state.near, state.taken + 1)

    first = _Projection(minus_infinity(x), xp.zeros_like(x), near, xp.zeros_like(near))
    return iterate(going, advance, first, lanes)


def _along_normal(gap: Expansion) -> Vector:
    """Newton's move to where the gap is zero, with Halley's correction where the curvature is mild."""
    xp = namespace(gap.x)
    square = dot(gap.gradient, gap.gradient)
    distance = -gap.value / square
    bend = distance * dot(gap.gradient, times(gap.information, gap.gradient)) / square / 2
    corrected = xp.where(xp.abs(bend) < 0.5, distance / (1 - bend), distance)
    return corrected[..., None] * gap.gradient


def _within_surface(height: Expansion, gap: Expansion, arrived: Flag) -> Expansion:
    """The Lagrangian's expansion along the surface.

    Across the surface it is given no slope and unit curvature, so that Newton's step has no part in that direction.
    """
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
