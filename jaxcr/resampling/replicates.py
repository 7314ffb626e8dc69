"""Bootstrap replicates of a batch of samples: their refits, and what the interval methods need of each."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxcr.core.errors import Status
from jaxcr.core.execution import strategy
from jaxcr.core.execution.strategy import Driver, Job, Task
from jaxcr.core.numerics.arrays import Indices, Tree, Vector, copies, dot, join, overwrite, pick, times
from jaxcr.core.quantities.target import Target
from jaxcr.core.resampling import outcomes, sources
from jaxcr.core.resampling.samplers import RandomWeights, Reweighting, Sampler
from jaxcr.core.resampling.sources import Origin, Resampled, Simulated
from jaxcr.core.solver.solution import has_supremum
from jaxcr.engine import estimation
from jaxcr.engine.batch import Batch
from jaxcr.engine.estimation import ReportedSolution
from jaxcr.engine.likelihoods import stored
from jaxcr.engine.profile import Profile
from jaxcr.engine.programs import computed, shapes_of
from jaxcr.engine.targets import Measurer, with_target
from jaxcr.fitting.batches import Fits
from jaxcr.runtime import xla
from jaxcr.runtime.items import Chosen, Resident
from jaxcr.runtime.progress import report
from jaxcr.runtime.threads import in_threads, thread_count

_KEPT_CELLS = 2**21  # replicates of a stepwise search are drawn once and kept, up to this size in all


@dataclass(frozen=True)
class Replicates:
    """`count` bootstrap replicates of each sample. Their data follow from their index, and can be drawn again.

    A replicate's *place* is its index, counted from 0 across the samples. `total` is the number in the whole job.
    """

    fits: Fits
    sampler: Resident[Sampler]
    streams: np.ndarray  # by sample
    count: int
    total: int
    _kept: dict[tuple[bool, bytes], Batch] = field(default_factory=dict, repr=False)

    @classmethod
    def of(cls, fits: Fits, sampler: Sampler, streams: np.ndarray, count: int) -> "Replicates":
        return cls(fits, Resident(sampler), streams, count, count * fits.total)

    @property
    def follow_the_model(self) -> bool:
        """Whether the replicates are simulated from the model, and so can be drawn at other parameters too."""
        return not isinstance(self.sampler.tree, Reweighting)

    @property
    def skewed_as_the_estimate(self) -> bool:
        """Whether the replicates are as skewed as the estimate itself. Random weights double the skewness."""
        return not isinstance(self.sampler.tree, RandomWeights)

    def some(self, samples: Indices) -> "Replicates":
        return Replicates(self.fits.some(samples), self.sampler, self.streams[samples], self.count, self.total)

    def drawn_at(self, x: Vector) -> "Replicates":
        """The replicates from the same random numbers, with a row of `x` in place of each sample's estimate."""
        solved = self.fits.solved._replace(solution=self.fits.solved.solution._replace(x=x))
        fits = dataclasses.replace(self.fits, solved=solved)
        return Replicates(fits, self.sampler, self.streams, self.count, self.total)

    @property
    def origins(self) -> Origin:
        return Origin(self.streams, self.fits.coordinates, self.fits.solved.solution.x)

    @functools.cached_property
    def owners(self) -> Indices:
        """The sample that each replicate belongs to."""
        return np.arange(len(self.fits)).repeat(self.count)

    @functools.cached_property
    def batch(self) -> Batch:
        """The replicates as a batch, with one lane each."""
        model, first = self.fits.model, pick(self.origins, 0)
        shape = shapes_of(sources.replicate, model, self.sampler, first, np.int64(0))
        job = Job(Task.REFIT, model, shape.kinds, shape.lower.size, self.total, not self.follow_the_model)
        job = job._replace(joins_sums=xla.joins_sums())
        indices = np.tile(np.arange(self.count), len(self.fits))
        sampler: Any = self.sampler  # a kernel gives its program the sampler itself
        if self.fits.total > 1:
            items = (indices, Chosen(self.origins, self.owners))
            return Batch(job, Simulated(sampler, None), items, pick(self.fits.coordinates, self.owners))
        source = (Resampled if job.reweighted else Simulated)(sampler, first)
        return Batch(job, source, (indices, None), copies(first.coordinates, self.count))

    @functools.cached_property
    def solved(self) -> ReportedSolution:
        """The refits, by place. Those that stall are tried again with a rescue."""
        batch, fits = self.batch, self.fits.solved.solution
        if batch.strategy.polynomial:
            near = computed(
                sources.polynomials_near,
                batch.model,
                batch.source,
                fits.covariance[0],
                cost=2**10 * batch.job.cost,
                what="the likelihood",
            )
            batch = dataclasses.replace(batch, source=batch.source._replace(polynomials=near))

        def refit(places: Indices, own: Batch, counting: str | None) -> ReportedSolution:
            return estimation.refit(own, Chosen(fits.x, self.owners[places]), counting)

        solved = self._search(refit, batch, "Refitting")
        stalled = np.flatnonzero(solved.solution.status >= Status.STEP_LIMIT)
        if len(stalled):
            again = self.batch.for_job(batch.job._replace(again=True))
            overwrite(solved, stalled, self._search(refit, again, "Refitting again", stalled))
        return solved

    def estimates(self, measurer: Measurer, target: Target) -> tuple[np.ndarray, np.ndarray]:
        """Each replicate's estimate and standard error on the link scale, as samples by replicates.

        A replicate with no maximum gets the target's limit as the likelihood rises, which may be infinite.
        """
        solved, status = self.solved, self.solved.solution.status
        value, error = map(np.array, measurer.estimates(target, Chosen(self.fits.coordinates, self.owners), solved))
        escaped = np.flatnonzero(has_supremum(status) & (status > Status.NO_FAILURES))
        if len(escaped):
            measurer = dataclasses.replace(measurer, order=max(measurer.order, 1))
            [(own_value, own_error)] = self.fits.estimates(measurer, [target])
            ends, own = pick(solved.solution, escaped), self.owners[escaped]
            local = measurer.expand(target, Chosen(self.fits.coordinates, own), ends.x, ends.alive)
            spread = np.sqrt(dot(local.gradient, times(ends.covariance, local.gradient)))
            value[escaped], error[escaped] = outcomes.in_the_limit(local.value, spread, own_value[own], own_error[own])
        return value.reshape(-1, self.count), error.reshape(-1, self.count)

    def roots(self, measurer: Measurer, target: Target, value: np.ndarray, estimates: np.ndarray) -> np.ndarray:
        """Each replicate's signed likelihood root at its sample's `value`, given its own estimate."""
        solution, held, starts = self.solved.solution, value[self.owners], self.fits.solved.solution.x
        usable = has_supremum(solution.status) & np.isfinite(held)

        def heights(places: Indices, own: Batch, counting: str | None) -> np.ndarray:
            found, lanes = np.full(len(places), np.nan), np.flatnonzero(usable[places])
            if len(lanes):
                wanted = (held[places[lanes]], starts[self.owners[places[lanes]]], outcomes.HEIGHT_TOLERANCE)
                found[lanes] = Profile(own, measurer, target).heights(lanes, *wanted, counting)[0]
            return found

        batch = self.batch.for_job(with_target(self.batch.job, Task.HOLD, target))
        fall = solution.loglik - self._search(heights, batch, "Calibrating")
        return outcomes.signed_root(fall, estimates.ravel() - held).reshape(-1, self.count)

    def scores(self, measurer: Measurer, target: Target) -> np.ndarray:
        """Each replicate's score at its sample's estimate, in the target's least favourable direction."""
        fits = self.fits.solved.solution
        gradient = measurer.expand(target, Chosen(self.fits.coordinates, np.arange(len(fits.x))), fits.x).gradient
        direction = times(fits.covariance, gradient)

        def score(places: Indices, own: Batch) -> np.ndarray:
            local = own.expand(fits.x[self.owners[places]], np.arange(len(places)))
            return np.asarray(dot(local.gradient, direction[self.owners[places]]))

        return self.map(score, "Scoring").reshape(-1, self.count)

    def map(self, function: Callable[[Indices, Batch], Tree], what: str) -> Tree:
        """Call function(places, their batch) on a few replicates at a time, and join the results."""
        return self._in_chunks(function, self.batch, what, np.arange(len(self.batch)))

    def _search(self, function: Callable[..., Tree], batch: Batch, what: str, places: Indices | None = None) -> Tree:
        """Like `map`, but a fully compiled search takes all the replicates in one call and reports its own progress."""
        wanted = np.arange(len(batch)) if places is None else places
        if batch.strategy.driver is Driver.WHOLE:
            return function(wanted, batch if places is None else batch.some(places), what)
        return self._in_chunks(lambda places, own: function(places, own, None), batch, what, wanted)

    def _in_chunks(self, function: Callable[[Indices, Batch], Tree], batch: Batch, what: str, places: Indices) -> Tree:
        size = strategy.samples_at_once(batch.job)
        chunks = [places[first : first + size] for first in range(0, len(places), size)]
        done, parts = 0, []
        report(what, 0, len(places))
        results = in_threads(lambda chunk: function(chunk, self._drawn(batch, chunk)), chunks, thread_count())
        for chunk, part in zip(chunks, results, strict=True):
            parts.append(part)
            done += len(chunk)
            report(what, done, len(places))
        return join(parts)

    def _drawn(self, batch: Batch, places: Indices) -> Batch:
        if batch.strategy.driver is Driver.WHOLE:
            return batch.some(places)
        key = (batch.job.again, places.tobytes())
        drawn = self._kept.get(key) or stored(batch.some(places), like=self.fits.batch.job)
        if len(batch) * batch.job.cells <= _KEPT_CELLS:
            self._kept[key] = drawn
        return drawn
