"""The profile likelihood of any target, and the limits that it gives."""

import math
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np

from jaxcr.core.derivatives.objective import Derivatives
from jaxcr.core.errors import Status
from jaxcr.core.model.specification import Model
from jaxcr.core.numerics.arrays import Array, Indices, Scalar, Vector, join, pick
from jaxcr.core.numerics.expansion import Expansion
from jaxcr.core.quantities.target import Target
from jaxcr.core.solver import samples
from jaxcr.core.solver.causes import Sample
from jaxcr.core.solver.constrained import maximise_on_surface
from jaxcr.core.solver.limits import HEIGHT_TOLERANCE, Limit, find_limit
from jaxcr.core.solver.newton import LocalOptimum
from jaxcr.core.solver.solution import Solution
from jaxcr.engine.batch import Batch
from jaxcr.engine.likelihoods import Likelihoods
from jaxcr.engine.targets import Measurer
from jaxcr.runtime.items import Chosen
from jaxcr.runtime.threads import in_threads, thread_count

_LIMITS_A_THREAD = 500


@dataclass(frozen=True)
class Profile:
    """One target's profile in each lane of a batch. Python drives the searches if the batch is a `Likelihoods`."""

    batch: Batch
    measurer: Measurer  # of order 2
    target: Target

    def surface(self, x: Vector, lanes: Indices) -> Expansion:
        """The target's value and derivatives at each lane's row of `x`, within whatever the batch holds fixed."""
        coordinates = Chosen(self.batch.coordinates, lanes)
        local = self.measurer.expand(self.target, coordinates, self.batch.confined(x, lanes))
        return self.batch.along(local)._replace(x=x)

    def heights(
        self, lanes: Indices, values: np.ndarray, starts: Vector, within: float, counting: str | None = None
    ) -> tuple[np.ndarray, Vector]:
        """Each lane's profile log-likelihood at its entry of `values`, or NaN if not found; and the point there."""
        if isinstance(self.batch, Likelihoods):
            found = self._highest(values, starts, lanes, within)
            return np.where(found.status == Status.CONVERGED, found.value, np.nan), found.x
        static, each = (self.batch.strategy.derivatives, within), (values, starts)
        return self.batch.map(
            _height, *static, common=self.target, each=each, lanes=lanes, what="a profile", counting=counting
        )

    def _highest(
        self, values: np.ndarray, starts: Vector, lanes: Indices, within: float = HEIGHT_TOLERANCE
    ) -> LocalOptimum:
        assert isinstance(self.batch, Likelihoods)

        def loglik(x: Vector, going: Indices) -> Expansion:
            return self.batch.expand(x, lanes[going])

        def gap(x: Vector, going: Indices) -> Expansion:
            local = self.surface(x, lanes[going])
            return local._replace(value=local.value - values[going])

        return maximise_on_surface(loglik, gap, starts, self.batch.failures[lanes], within)

    def along(self, values: np.ndarray, x: Vector) -> np.ndarray:
        """The first lane's profile log-likelihood along `values`, which lead away from its estimate `x`."""
        heights = np.full(len(values), np.nan)
        first = np.zeros(1, int)
        for index in range(len(values)):
            [height], [there] = self.heights(first, values[[index]], x[None], 10 * HEIGHT_TOLERANCE)
            heights[index] = height
            if not np.isnan(height):
                x = there  # the next search starts from here
        return heights

    def limits(self, fits: Solution, roots: np.ndarray) -> Limit:
        """Lanes by roots: the target's values at which each lane's signed root equals those in its row of `roots`."""
        if not isinstance(self.batch, Likelihoods):
            derivatives = self.batch.strategy.derivatives
            return self.batch.map(_limits, derivatives, common=self.target, each=(fits, roots), what="a profile")
        owners = np.arange(len(roots)).repeat(roots.shape[1])

        def search(places: Indices) -> Limit:
            lanes, own = owners[places], pick(fits, owners[places])

            def highest(values: np.ndarray, starts: Vector, going: Indices) -> LocalOptimum:
                return self._highest(values, starts, lanes[going])

            return find_limit(highest, self.surface(own.x, lanes), own, roots.ravel()[places])

        jobs = np.array_split(np.arange(roots.size), math.ceil(roots.size / _LIMITS_A_THREAD))
        parts = map(search, jobs) if len(jobs) == 1 else in_threads(search, jobs, thread_count())
        found = join(list(parts))
        return Limit(found.value.reshape(roots.shape), found.x.reshape(*roots.shape, -1))


def _height(
    model: Model, derivatives: Derivatives, within: float, sample: Sample, target: Target, value: Scalar, start: Vector
) -> tuple[Scalar, Vector]:
    found = samples.held_maximum(model, derivatives, sample, target, value, start, within)
    return jnp.where(found.status == Status.CONVERGED.value, found.value, jnp.nan), found.x


def _limits(
    model: Model, derivatives: Derivatives, sample: Sample, target: Target, fit: Solution, roots: Array
) -> Limit:
    return samples.profile_limits(model, derivatives, sample, target, fit, roots)
