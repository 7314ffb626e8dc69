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
from jaxcr.engine.batch import Batch, blank_point, job_of_fitting
from jaxcr.engine.likelihoods import Likelihoods
from jaxcr.engine.programs import Kernel
from jaxcr.runtime.items import Chosen, Resident


class ReportedSolution(NamedTuple):
    """A `Solution` together with the parameters that users see, and their standard errors, on the link scale."""

    solution: Solution
    free: Vector  # the free parameters, in the order of `model.names`
    error: Vector


def estimate(
    model: Model, data: Data, given: Params | None = None, count: int = 1, retry_from: Status = Status.STEP_LIMIT
) -> tuple[Batch, Solution]:
    """Fit each sample of `data`. They may be only some of the job's `count` samples.

    `given` has the caller's starting values for some parameters. Many samples are first fitted without a rescue, so
    that it is compiled only if needed. Those whose status is `retry_from` or worse are then fitted again with one.
    """
    job = job_of_fitting(model, data, count)
    batch, found = _estimate(job, data, given)
    stalled = np.flatnonzero(found.status >= retry_from)
    if count > 1 and len(stalled):
        _, refitted = _estimate(job._replace(again=True), pick(data, stalled), given)
        overwrite(found, stalled, refitted)
    return batch, found


def _estimate(job: Job, data: Data, given: Params | None) -> tuple[Batch, Solution]:
    chosen = strategy.choose(job)
    if chosen.driver is Driver.WHOLE:
        kernel = Kernel(_fit, job.model, chosen, layout=chosen.layout, what="the search")
        resident = Resident(data)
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
    problem = problem_of(model, sample, chosen.derivatives, chosen.closed_form)
    found = search(problem, start[None], chosen.plan)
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
    """Start compiling the programs of a stepwise `estimate` and of `summarise`.

    If not `searching`, leave out those that `at_point` does not need.
    """
    job = job_of_fitting(model, data, count)
    if strategy.choose(job).driver is not Driver.STEPWISE:
        return
    blank = _set_up_kernel(job).prepare(given, data)
    if blank is None:
        return
    likelihoods = Likelihoods.of(job, blank[0])
    if searching:
        likelihoods.prepare_search()
    else:
        likelihoods.prepare()
    x, alive = blank_point(model)
    solution = Solution(x, outer(x, x), np.zeros(1), np.zeros(1, np.int32), alive, x)
    _summary_kernel(model, count).prepare(None, likelihoods.coordinates, solution)


def _set_up_kernel(job: Job) -> Kernel[tuple[Sample, Starts]]:
    guesses = 500 if any(family.start is None for family in job.model.families) else 0  # the random search's cost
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
    error = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
    return ReportedSolution(solution, free, error), covariance


def _summary_kernel(model: Model, count: int) -> Kernel[tuple[Vector, Matrix]]:
    # The layout is for at least 64 solutions, so that a fit's program serves a small bootstrap too.
    layout = strategy.layout_for(len(model.names) ** 3 // 4, max(count, 64), loops=True)
    return Kernel(_link_estimates, model, layout=layout, what="the estimates")


def _link_estimates(model: Model, _: None, coordinates: Coordinates, solution: Solution) -> tuple[Vector, Matrix]:
    return link_estimates(model, coordinates, solution)


def at_point(batch: Batch, solution: Solution) -> tuple[Solution, Vector]:
    """One sample's solution with its log-likelihood and covariance evaluated afresh, and Newton's step from there.

    At a maximum that step is negligible. It is NaN if the information is not positive definite.
    Both `fit` and `load` end with this, so they give the same numbers to the last bit.
    """
    local = batch.expand(solution.x, np.zeros(1, int), solution.alive)
    frozen = frozen_coordinates(causes.uses(batch.model), solution.alive)
    inverse = invert(local.information + diagonal_matrix(frozen.astype(float)))
    covariance = np.where(outer(~frozen, ~frozen), inverse.matrix, 0.0)
    step = np.where(inverse.least_pivot[:, None] > 0, times(covariance, local.gradient), np.nan)
    return solution._replace(loglik=local.value, covariance=covariance), step
