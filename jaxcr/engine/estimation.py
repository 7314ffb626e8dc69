"""From a batch of samples to their estimates: set up, search, and report on the link scale."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxcr.core.data.record import Data
from jaxcr.core.errors import Status
from jaxcr.core.families.record import Params
from jaxcr.core.likelihood.rows import prepare
from jaxcr.core.mle import link_estimates
from jaxcr.core.model.coordinates import Coordinates
from jaxcr.core.model.specification import Model
from jaxcr.core.numerics.arrays import Indices, Matrix, Vector, diagonal_matrix, outer, overwrite, pick, times
from jaxcr.core.numerics.matrices import invert
from jaxcr.core.solver.causes import Sample, frozen_coordinates
from jaxcr.core.solver.fused import Plan
from jaxcr.core.solver.solution import Solution
from jaxcr.core.solver.start import MANY_STARTS, start_count, starts_from
from jaxcr.engine import scouting
from jaxcr.engine.likelihoods import Likelihoods
from jaxcr.engine.search import Starts, prepare_search, search
from jaxcr.runtime.programs import Chosen, Kernel, lanes_within
from jaxcr.runtime.xla import Effort

_FEW_ELEMENTS = 20_000  # up to here, setting up takes less time than optimising its code would


class Solved(NamedTuple):
    """A solution with its reported parameters and their standard errors, both on the link scale."""

    solution: Solution
    free: Vector
    error: Vector


class Report(NamedTuple):
    solved: Solved
    covariance: Matrix  # of `free`


class SetUp(NamedTuple):
    samples: Sample
    starts: Starts


def estimate(model: Model, data: Data, given: Params | None = None, many: bool = False) -> tuple[Likelihoods, Solution]:
    """Fit each sample of a batch. `given` has the caller's starting values for some parameters.

    A search that fails is made again from several starts, with a rescue. Among `many` samples some are
    expected to have no maximum, so there that is only for the ones that stall.
    """
    count = start_count(model, data.kinds)
    plan = Plan(shortcuts=not many, rescue=not many and (count == MANY_STARTS or bool(given)))
    setting = set_up(model, data, count, given, many)
    likelihoods = Likelihoods(model, setting.samples, many)
    found = _scouted(likelihoods, setting.starts, plan) or search(likelihoods, setting.starts, plan)
    failed = found.status >= (Status.STEP_LIMIT if many else Status.NO_MAXIMUM)
    if not plan.rescue and len(again := np.flatnonzero(failed)):
        second = estimate_thoroughly(model, pick(data, again), many)
        better = (second.status == Status.CONVERGED) | many
        overwrite(found, again[better], pick(second, better))
    return likelihoods, found


def _scouted(likelihoods: Likelihoods, starts: Starts, plan: Plan) -> Solution | None:
    """None where scouting is not worth while, or finds no maximum."""
    if likelihoods.many or starts.shape[1] == 1 or likelihoods.samples.rows.exact.shape[1] < scouting.LONG:
        return None
    if (few := scouting.promising(scouting.scouts(likelihoods, starts.shape[1]), starts)) is None:
        return None
    found = search(likelihoods, few, plan._replace(rescue=False))
    return found if found.status[0] == Status.CONVERGED else None


def estimate_thoroughly(model: Model, data: Data, many: bool) -> Solution:
    setting = set_up(model, data, MANY_STARTS, None, many)
    return search(Likelihoods(model, setting.samples, many), setting.starts, Plan(shortcuts=not many, rescue=True))


def prepare_estimation(
    model: Model, data: Data, given: Params | None = None, many: bool = False, searching: bool = True
) -> None:
    """Start compiling all that `estimate` and `summarise` are sure to need, or only what `at_point` does."""
    blank = _set_up_kernel(model, data, start_count(model, data.kinds), many).prepare(given, data)
    if blank is not None:
        prepare_search(Likelihoods(model, blank.samples, many), Plan(shortcuts=searching and not many))
        prepare_summary(model, blank.samples.coordinates)


def set_up(model: Model, data: Data, count: int, given: Params | None = None, many: bool = False) -> SetUp:
    """Each sample's rows, its coordinates and `count` starts in them."""
    return _set_up_kernel(model, data, count, many)(given, data)


def _set_up_kernel(model: Model, data: Data, count: int, many: bool) -> Kernel[SetUp]:
    rows = data.lower.shape[-1]
    guessed = any(family.start is None for family in model.families)
    dear = rows > _FEW_ELEMENTS or (guessed and many)
    lanes = lanes_within(4096, rows, 32) if many else 1
    effort = Effort.LIGHT if dear else Effort.NONE
    return Kernel(_set_up, model, count, lanes=lanes, effort=effort, what="the starting values")


def _set_up(model: Model, count: int, given: Params | None, data: Data) -> SetUp:
    rows = prepare(model, data, float)
    coordinates, starts = starts_from(model, rows, count, given)
    return SetUp(Sample(rows, coordinates), starts)


def summarise(
    model: Model, coordinates: Coordinates, samples: Indices, solution: Solution, many: bool = False
) -> Report:
    """The reported parameters of each solution, which is in the coordinates of its one of `samples`."""
    free, covariance = _summary_kernel(model, many)(None, Chosen(coordinates, samples), solution)
    return Report(Solved(solution, free, np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))), covariance)


def prepare_summary(model: Model, coordinates: Coordinates) -> None:
    vector, alive = np.zeros((1, len(model.names))), np.ones((1, len(model.causes)), bool)
    blank = Solution(vector, vector[:, :, None] * vector, np.zeros(1), np.zeros(1, np.int32), alive, vector)
    _summary_kernel(model).prepare(None, Chosen(coordinates, np.zeros(1, int)), blank)


def _summary_kernel(model: Model, many: bool = False) -> Kernel[tuple[Vector, Matrix]]:
    size = len(model.names) ** 3
    repays = many and size > 125  # a program of its own
    lanes = lanes_within(2**17, size, 128) if repays else lanes_within(4096, size, 64)
    return Kernel(
        _link_estimates, model, lanes=lanes, effort=Effort.LIGHT if repays else Effort.NONE, what="the estimates"
    )


def _link_estimates(model: Model, _: None, coordinates: Coordinates, solution: Solution) -> tuple[Vector, Matrix]:
    return link_estimates(model, coordinates, solution)


def solved_in_jax(model: Model, coordinates: Coordinates, solution: Solution) -> Solved:
    """`summarise`, inside a fused program."""
    free, covariance = link_estimates(model, coordinates, solution)
    return Solved(solution, free, jnp.sqrt(jnp.diagonal(covariance)))


class Evaluation(NamedTuple):
    solution: Solution
    step: Vector  # Newton's, which at a maximum is next to nothing; NaN if the point is not near one


def at_point(likelihoods: Likelihoods, solution: Solution) -> Evaluation:
    """One sample's solution, with the value and the covariance taken at its very point.

    A fit ends with this and so does `load`, which therefore gives the same numbers to the last bit.
    """
    local = likelihoods.expand(solution.x, np.zeros(1, int), solution.alive)
    frozen = frozen_coordinates(likelihoods.model, solution.alive)
    inverse = invert(local.information + diagonal_matrix(frozen.astype(float)))
    covariance = np.where(outer(~frozen, ~frozen), inverse.matrix, 0.0)
    step = np.where(inverse.least_pivot[:, None] > 0, times(covariance, local.gradient), np.nan)
    return Evaluation(solution._replace(loglik=local.value, covariance=covariance), step)
