"""From a batch of samples to their estimates: set up, search, and report on the link scale."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxcr.core.data.record import Data
from jaxcr.core.errors import Status
from jaxcr.core.execution import strategy
from jaxcr.core.execution.strategy import Driver, Job, Strategy
from jaxcr.core.families.record import Params
from jaxcr.core.inference.mle import link_estimates
from jaxcr.core.likelihood.rows import prepare
from jaxcr.core.model.coordinates import Coordinates
from jaxcr.core.model.specification import Model
from jaxcr.core.numerics.arrays import Indices, Matrix, Vector, diagonal_matrix, outer, overwrite, pick, times
from jaxcr.core.numerics.matrices import invert
from jaxcr.core.solver import causes
from jaxcr.core.solver.causes import Sample
from jaxcr.core.solver.problem import Starts, frozen_coordinates
from jaxcr.core.solver.samples import problem_of
from jaxcr.core.solver.search import search
from jaxcr.core.solver.solution import Solution
from jaxcr.core.solver.start import start_count, starts_from
from jaxcr.engine import scouting
from jaxcr.engine.batch import Batch, job_of_fitting
from jaxcr.engine.likelihoods import Likelihoods
from jaxcr.engine.programs import Kernel
from jaxcr.runtime.items import Chosen, Resident


class ReportedSolution(NamedTuple):
    """A `Solution` together with the parameters that users see, and their standard errors, on the link scale."""

    solution: Solution
    free: Vector
    error: Vector


def estimate(
    model: Model, data: Data, given: Params | None = None, count: int = 1, retry_from: Status = Status.STEP_LIMIT
) -> tuple[Batch, Solution]:
    """Fit each sample of `data`, which may be only some of `count`.

    `given` has the caller's starting values for some parameters. Among many samples, those whose status is
    `retry_from` or worse are fitted again with a rescue, so that nothing is compiled for it before it is needed.
    """
    job = job_of_fitting(model, data, count)
    batch, found = _estimate(job, data, given)
    stalled = np.flatnonzero(found.status >= retry_from)
    if count > 1 and len(stalled):
        overwrite(found, stalled, _estimate(job._replace(again=True), pick(data, stalled), given)[1])
    return batch, found


def _estimate(job: Job, data: Data, given: Params | None) -> tuple[Batch, Solution]:
    chosen = strategy.choose(job)
    if chosen.driver is Driver.WHOLE:
        kernel, resident = Kernel(_fit, job.model, chosen, layout=chosen.layout, what="the search"), Resident(data)
        coordinates, found = kernel(given, Chosen(resident, np.arange(len(data.lower))))
        return Batch.of_data(job, resident, coordinates), found
    likelihoods, starts = set_up(job, data, given)
    scouted = scouting.scouted(likelihoods, starts) if chosen.scouting and not given else None
    return likelihoods, scouted or search(likelihoods.problem(), starts, chosen.plan)


def _fit(model: Model, chosen: Strategy, given: Params | None, data: Data) -> tuple[Coordinates, Solution]:
    sample, starts = _set_up(model, given, data)
    problem = problem_of(model, sample, chosen.derivatives, chosen.closed_form)
    return sample.coordinates, search(problem, starts, chosen.plan)


def refit(batch: Batch, starts: Chosen, counting: str | None = None) -> ReportedSolution:
    """Refit each lane from its one start."""
    if isinstance(batch, Likelihoods):
        found = search(batch.problem(), starts.table[starts.entries, None], batch.strategy.plan)
        return summarise(batch.model, batch.coordinates, np.arange(len(batch)), found, batch.job.count)[0]
    return batch.map(_refit, batch.strategy, each=(starts,), what="the search", counting=counting)


def _refit(model: Model, chosen: Strategy, sample: Sample, _: None, start: Vector) -> ReportedSolution:
    found = search(problem_of(model, sample, chosen.derivatives, chosen.closed_form), start[None], chosen.plan)
    free, covariance = link_estimates(model, sample.coordinates, found)
    return ReportedSolution(found, free, jnp.sqrt(jnp.diagonal(covariance)))


def set_up(job: Job, data: Data, given: Params | None = None) -> tuple[Likelihoods, Starts]:
    """Each sample's rows and coordinates, and its starts in them."""
    samples, starts = _set_up_kernel(job)(given, data)
    return Likelihoods.of(job, samples), starts


def unfitted(model: Model, data: Data) -> Batch:
    """One sample's batch as `estimate` would give it, without the search."""
    job = job_of_fitting(model, data)
    likelihoods = set_up(job, data)[0]
    if strategy.choose(job).driver is Driver.STEPWISE:
        return likelihoods
    return Batch.of_data(job, Resident(data), likelihoods.coordinates)


def prepare_estimation(
    model: Model, data: Data, given: Params | None = None, count: int = 1, searching: bool = True
) -> None:
    """Start compiling what a stepwise `estimate` and `summarise` need or, if not `searching`, what `at_point` does."""
    job = job_of_fitting(model, data, count)
    blank = _set_up_kernel(job).prepare(given, data) if strategy.choose(job).driver is Driver.STEPWISE else None
    if blank is not None:
        likelihoods = Likelihoods.of(job, blank[0])
        (likelihoods.prepare_search if searching else likelihoods.prepare)()
        vector, alive = np.zeros((1, len(model.names))), np.ones((1, len(model.causes)), bool)
        solution = Solution(vector, outer(vector, vector), np.zeros(1), np.zeros(1, np.int32), alive, vector)
        _summary_kernel(model, count).prepare(None, likelihoods.coordinates, solution)


def _set_up_kernel(job: Job) -> Kernel[tuple[Sample, Starts]]:
    guesses = 500 * any(family.start is None for family in job.model.families)
    cost = 5 * job.rows + guesses
    layout = strategy.layout_for_one(cost) if job.count == 1 else strategy.layout_for(cost, job.count)
    return Kernel(_set_up, job.model, layout=layout, what="the starting values")


def _set_up(model: Model, given: Params | None, data: Data) -> tuple[Sample, Starts]:
    rows = prepare(model, data, float)
    coordinates, starts = starts_from(model, rows, start_count(model, rows.kinds), given)
    return Sample(rows, coordinates), starts


def summarise(
    model: Model, coordinates: Coordinates, samples: Indices, solution: Solution, count: int = 1
) -> tuple[ReportedSolution, Matrix]:
    """The reported parameters of each solution. `samples` says whose coordinates each solution is in.

    Also gives their covariance on the link scale. `count` is the number of solutions in the whole job.
    """
    free, covariance = _summary_kernel(model, count)(None, Chosen(coordinates, samples), solution)
    return ReportedSolution(solution, free, np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))), covariance


def _summary_kernel(model: Model, count: int) -> Kernel[tuple[Vector, Matrix]]:
    # A fit's program then serves a small bootstrap too.
    layout = strategy.layout_for(len(model.names) ** 3 // 4, max(count, 64), loops=True)
    return Kernel(_link_estimates, model, layout=layout, what="the estimates")


def _link_estimates(model: Model, _: None, coordinates: Coordinates, solution: Solution) -> tuple[Vector, Matrix]:
    return link_estimates(model, coordinates, solution)


def at_point(batch: Batch, solution: Solution) -> tuple[Solution, Vector]:
    """Evaluate one sample's log-likelihood and covariance exactly at its solution, and Newton's step from there.

    At a maximum that step is next to nothing, and it is NaN if the point is not near one. A fit ends with this and
    so does `load`, which therefore gives the same numbers to the last bit.
    """
    local = batch.expand(solution.x, np.zeros(1, int), solution.alive)
    frozen = frozen_coordinates(causes.uses(batch.model), solution.alive)
    inverse = invert(local.information + diagonal_matrix(frozen.astype(float)))
    covariance = np.where(outer(~frozen, ~frozen), inverse.matrix, 0.0)
    step = np.where(inverse.least_pivot[:, None] > 0, times(covariance, local.gradient), np.nan)
    return solution._replace(loglik=local.value, covariance=covariance), step
