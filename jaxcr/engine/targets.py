"""A target and its derivatives at many points, by one small compiled program for each kind of target."""

from dataclasses import dataclass

import jax
import numpy as np

from jaxcr.core.errors import Status
from jaxcr.core.execution import strategy
from jaxcr.core.execution.strategy import Job, Task
from jaxcr.core.families.record import in_closed_form
from jaxcr.core.model.coordinates import Coordinates
from jaxcr.core.model.specification import Model
from jaxcr.core.numerics import fast, quadrature
from jaxcr.core.numerics.arrays import Array, ByCause, Vector, dot, times
from jaxcr.core.numerics.expansion import Expansion, Mode, Point, expand, mode_of_a_target
from jaxcr.core.quantities.target import Measured, Target
from jaxcr.engine.batch import all_alive, blank_point
from jaxcr.engine.estimation import ReportedSolution
from jaxcr.engine.programs import Kernel
from jaxcr.runtime.items import Chosen

_TYPICAL_NODES = 80  # how many of its nodes a quadrature usually needs


@dataclass(frozen=True)
class Measurer:
    """Evaluates targets on the link scale.

    order: the highest derivative. A caller that will want a Hessian later asks for it at once, to compile once.
    points: about how many points a target will be evaluated at, which decides how it is compiled.
    """

    model: Model
    order: int = 1
    points: int = 1

    def expand(
        self, target: Target | Chosen, coordinates: Chosen, x: Vector, alive: ByCause | None = None
    ) -> Expansion:
        """Expand the target at each row of `x`. Parts beyond `order` are None. A `Chosen` target may vary by row."""
        if not isinstance(target, Chosen):
            target = Chosen(stacked([target]), np.zeros(len(x), int))
        alive = all_alive(self.model, len(x)) if alive is None else alive
        return self._kernel(target.table)(None, target, coordinates, x, alive)._replace(x=x)

    def prepare(self, target: Target, coordinates: Coordinates) -> None:
        """Start compiling the program for this target."""
        first = np.zeros(1, int)
        items = (Chosen(stacked([target]), first), Chosen(coordinates, first), *blank_point(self.model))
        self._kernel(target).prepare(None, *items)

    def estimates(
        self, target: Target | Chosen, coordinates: Chosen, solved: ReportedSolution
    ) -> tuple[np.ndarray, np.ndarray]:
        """A target's estimate and its delta-method standard error, for each of several solutions.

        Both are NaN where there is no maximum. An estimate at the edge of its range, such as the rate 0 of a cause
        without failures, has a value but no standard error.
        """
        if isinstance(target, Target) and target.is_parameter:
            value, error = solved.free[:, target.index], solved.error[:, target.index]
        else:
            solution = solved.solution
            local = self.expand(target, coordinates, solution.x, solution.alive)
            value = np.where(solution.status <= Status.NO_FAILURES, local.value, np.nan)
            slope = np.full_like(solution.x, np.nan) if self.order == 0 else local.gradient
            error = np.sqrt(dot(slope, times(solution.covariance, slope)))
        return np.asarray(value), np.where(np.isfinite(value), error, np.nan)

    def _kernel(self, target: Target) -> Kernel[Expansion]:
        cost = target_cost(self.model, target) * (1 + len(self.model.names) // 8)
        layout = strategy.layout_for(cost, max(self.points, 50), loops=True)
        return Kernel(_measure, self.model, self.order, layout=layout, what="a target")


def with_target(job: Job, task: Task, target: Target) -> Job:
    cost, integrates = target_cost(job.model, target), target.integrates(job.model)
    return job._replace(task=task, target_cost=cost, target_integrates=integrates)


def target_cost(model: Model, target: Target) -> int:
    """The number of array elements that one evaluation takes, for each cause."""
    nodes = max(_TYPICAL_NODES if family.integrated else family.nodes for family in model.families)
    cost = 0
    for term in target.terms:
        points = _TYPICAL_NODES if term.measure.integrates(model) else 4
        cost += nodes * points * _units(term)
    return cost or 1


def _units(term: Measured) -> int:
    return 1 if term.weights is None else term.weights.shape[-1]


def stacked(targets: list[Target]) -> Target:
    """Targets of one kind as one record of arrays."""
    return jax.tree.map(lambda *leaves: np.array(leaves), *targets)


def values_at(
    model: Model, target: Target, coordinates: Coordinates, x: np.ndarray, alive: np.ndarray | None = None
) -> np.ndarray:
    """A target on the link scale at points (samples, points, parameters), each in its sample's coordinates."""
    samples, points = x.shape[:2]
    owners = Chosen(coordinates, np.arange(samples).repeat(points))
    alive = None if alive is None else alive.reshape(samples * points, -1)
    # Searches ask for a few points, many times over; the same program should serve them all.
    measurer = Measurer(model, 0, 64 if samples * points <= 1000 else 10**6)
    local = measurer.expand(target, owners, x.reshape(samples * points, -1), alive)
    return np.asarray(local.value).reshape(samples, points)


def _measure(
    model: Model, order: int, _: None, target: Target, coordinates: Coordinates, x: Vector, alive: ByCause
) -> Expansion:
    def value(x: Point) -> Array:
        return target.value(model, coordinates, x, alive)

    mode = mode_of_a_target(x) if order == 2 else Mode.FORWARD
    integrates = target.integrates(model)
    short_vectors = integrates and in_closed_form(model.families)
    with quadrature.forward_mode(mode is Mode.FORWARD and integrates), fast.plain_logs(short_vectors):
        if order == 0:
            return Expansion(None, value(x), None, None)
        if order == 1:
            gradient, here = jax.jacfwd(lambda x: (value(x),) * 2, has_aux=True)(x)
            return Expansion(None, here, gradient, None)
        return expand(value, x, mode)._replace(x=None)
