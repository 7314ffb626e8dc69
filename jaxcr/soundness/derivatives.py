"""Check the derivatives of a likelihood that integrates a user's formula, against the likelihood's own changes.

The derivative of an integral is taken as the integral of the derivative. That is wrong if the hazard has a jump or a
corner at a time that depends on a parameter, and a formula does not declare those.
"""

import numpy as np

from jaxcr.core.derivatives import objective
from jaxcr.core.errors import Status
from jaxcr.core.model.specification import Model
from jaxcr.core.numerics.arrays import Indices, Matrix, Scalar, Vector, diagonal
from jaxcr.core.numerics.matrices import invert
from jaxcr.core.solver.solution import Solution
from jaxcr.engine.batch import Batch

# Both are in standard errors, with the other parameters held.
_STEP = 0.01
_TOLERANCE = 0.02


def doubts_of_derivatives(batch: Batch, solution: Solution) -> dict[int, str]:
    """A warning for each lane whose score or information, at its maximum, disagrees with central differences."""
    model = batch.model
    suspects, lanes = _suspects(model), np.flatnonzero(solution.status == Status.CONVERGED)
    if not (suspects and len(lanes) and objective.integrates(model, batch.job.kinds)):
        return {}
    x, information = solution.x[lanes], invert(solution.covariance[lanes]).matrix
    names = list(suspects)
    misses = np.column_stack([_miss(batch, lanes, x, information, model.places[name]) for name in names])
    doubts = {}
    for place in np.flatnonzero(np.any(misses > _TOLERANCE, axis=1)):
        name = names[np.nanargmax(misses[place])]
        doubts[int(lanes[place])] = (
            f"do not trust these estimates or their limits: the derivatives of the likelihood in {name} do not match "
            f"finite differences. That happens if the hazard of {suspects[name]} has a jump or a corner whose time "
            "depends on that parameter. Hold it with fixed=, and compare the log-likelihoods at several values. For a "
            "threshold, use cr.generators.threshold."
        )
    return doubts


def _suspects(model: Model) -> dict[str, str]:
    """The free parameters that could move a kink in a user's family, each with that family's name.

    All of a cause's coefficients move it in the same way, so the first stands for the rest.
    """
    suspects: dict[str, str] = {}
    for part in model.parts:
        if part.family.declaration is not None:
            own = [slot for slot in part.slots.values() if slot not in model.fixed]
            coefficients = [slot for slot in part.coefficients.values() if slot not in model.fixed]
            suspects |= dict.fromkeys(own + coefficients[:1], part.family.name)
    return suspects


def _miss(batch: Batch, lanes: Indices, x: Vector, information: Matrix, place: int) -> Scalar:
    """The larger of the errors in the score and in the information, along the coordinate at this place."""
    errors = diagonal(information) ** -0.5
    step = _STEP * np.minimum(errors[:, place], 1.0)
    move = step[:, None] * np.eye(x.shape[1])[place]
    above, below = batch.expand(x + move, lanes), batch.expand(x - move, lanes)
    slope = (above.value - below.value) / (2 * step)  # which should be 0
    curvature = (below.gradient - above.gradient) / (2 * step[:, None])
    curvature_off = np.abs((curvature - information[:, place]) * errors).max(axis=1)
    return errors[:, place] * np.fmax(np.abs(slope), curvature_off)
