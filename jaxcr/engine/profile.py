"""The profile likelihood of any target: its height, and its limits."""

from dataclasses import dataclass

import numpy as np
from jax import lax

from jaxcr.core.data.record import Data
from jaxcr.core.errors import Status
from jaxcr.core.likelihood.rows import prepare
from jaxcr.core.model.coordinates import Coordinates
from jaxcr.core.model.specification import Model
from jaxcr.core.numerics.arrays import Array, Indices, Lanes, Scalar, Vector
from jaxcr.core.numerics.expansion import Expansion, Mode, expand
from jaxcr.core.quantities.target import Target
from jaxcr.core.solver.constrained import maximise_on_surface
from jaxcr.core.solver.fused import held_maximum
from jaxcr.core.solver.limits import HEIGHT_TOLERANCE, Limit, find_limit
from jaxcr.core.solver.newton import Optimum
from jaxcr.core.solver.solution import Solution
from jaxcr.engine.likelihoods import Likelihoods
from jaxcr.engine.targets import Measurer
from jaxcr.runtime.programs import Chosen


@dataclass(frozen=True)
class Profile:
    """One target's profile in each of a batch of samples."""

    likelihoods: Likelihoods
    measurer: Measurer  # of order 2
    target: Target

    def surface(self, x: Vector, samples: Indices) -> Expansion:
        coordinates, points = (
            Chosen(self.likelihoods.samples.coordinates, samples),
            self.likelihoods.confined(x, samples),
        )
        return self.likelihoods.along(self.measurer.expand(self.target, coordinates, points))._replace(x=x)

    def highest(self, samples: Indices, values: np.ndarray, starts: Vector, tolerance: float) -> Optimum:
        """For each of `samples`, the supremum of the log-likelihood where the target has its one of `values`."""

        def loglik(x: Vector, lanes: Indices) -> Expansion:
            return self.likelihoods.expand(x, samples[lanes])

        def gap(x: Vector, lanes: Indices) -> Expansion:
            local = self.surface(x, samples[lanes])
            return local._replace(value=local.value - values[lanes])

        return maximise_on_surface(loglik, gap, starts, self.likelihoods.failures[samples], tolerance)

    def along(self, values: np.ndarray, x: Vector) -> np.ndarray:
        """The first sample's profile log-likelihood along `values`, which lead away from its estimate `x`."""
        heights = np.full(len(values), np.nan)
        for index in range(len(values)):
            optimum = self.highest(np.zeros(1, int), values[[index]], x[None], 10 * HEIGHT_TOLERANCE)
            if optimum.status[0] == Status.CONVERGED:
                heights[index], x = optimum.value[0], optimum.x[0]
        return heights

    def limits(self, samples: Indices, fits: Solution, roots: np.ndarray) -> Limit:
        """The target's value at which each of `samples` has its one of the signed `roots`."""

        def highest(values: np.ndarray, starts: Vector, lanes: Indices) -> Optimum:
            return self.highest(samples[lanes], values, starts, HEIGHT_TOLERANCE)

        return find_limit(highest, self.surface(fits.x, samples), fits, roots)


def fused_limits(model: Model, target: Target, item: tuple[Data, Coordinates, Solution, Array]) -> Limit:
    """`Profile.limits` for one sample, as a single JAX program."""
    data, coordinates, fit, roots = item
    rows = prepare(model, data, float)

    def highest(value: Scalar, start: Vector, _: Lanes) -> Optimum:
        return held_maximum(model, rows, coordinates, target, value, start, HEIGHT_TOLERANCE)

    top = expand(lambda x: target.value(model, coordinates, x), fit.x, Mode.FORWARD)
    return lax.map(lambda root: find_limit(highest, top, fit, root), roots)
