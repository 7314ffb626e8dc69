"""One block of a study: simulate samples, fit them, and build every interval."""

import dataclasses
import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcr.bayes import credible, particles
from jaxcr.bayes.credible import Posteriors
from jaxcr.bayes.posterior import Joint, Marginal, conjugate, log_prior_of
from jaxcr.core.data.record import Columns, Data
from jaxcr.core.errors import FitError, Status
from jaxcr.core.execution import strategy
from jaxcr.core.families.record import Params
from jaxcr.core.likelihood.rows import prepare
from jaxcr.core.model.specification import Model
from jaxcr.core.numerics.arrays import Array, Scalar
from jaxcr.core.resampling.samplers import Rerun
from jaxcr.core.resampling.sources import Stream, key_of
from jaxcr.core.schemes.base import Scheme
from jaxcr.core.schemes.simulate import as_modelled
from jaxcr.core.solver.causes import named_failures
from jaxcr.engine.programs import Kernel
from jaxcr.fitting.batches import Fits
from jaxcr.fitting.estimands import Estimand
from jaxcr.fitting.truth import true_laws
from jaxcr.intervals.methods import METHODS, Inputs, measurer_for
from jaxcr.resampling.replicates import Replicates
from jaxcr.runtime.eager import eager
from jaxcr.runtime.seeds import stream

_MOST_REDRAWS = 1000
_POSTERIOR_DRAWS = 4000
# These set the size of a block, on which stored checkpoints depend.
_MOST_REPLICATES, _MOST_UNITS = 200_000, 2_000_000
_POSTERIOR_AS_REPLICATES = 200


class Block(NamedTuple):
    """Natural-scale results, with the samples first. Limits are samples by targets by methods."""

    redrawn: np.ndarray
    estimate: np.ndarray  # samples by targets
    error: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    unused: np.ndarray  # bootstrap replicates left out
    bayes: np.ndarray | None = None  # samples by targets by losses, if some method needs a posterior
    doubtful: np.ndarray | None = None  # samples by targets: that posterior failed a diagnostic


@dataclass(frozen=True)
class Job:
    """All that a worker needs. A sample's random numbers follow from the seed, its design and its index."""

    model: Model
    params: dict[str, np.ndarray]
    schemes: tuple[Scheme, ...]
    estimands: tuple[Estimand, ...]
    methods: tuple[str, ...]
    replicates: int
    bootstrap: int
    level: float
    seed: int
    drop_lacking: bool
    columns: tuple[Columns, ...]  # of each design's units
    priors: Mapping[str, Marginal] | Joint
    linex: tuple[float, ...]

    def needs(self, source: str) -> bool:
        return any(METHODS[name].source == source for name in self.methods)

    @property
    def block_size(self) -> int:
        """Samples that are held, with all their replicates, at one time."""
        inner = max(self.bootstrap * self.needs("bootstrap"), _POSTERIOR_AS_REPLICATES * self.needs("posterior"), 1)
        size = next((size for size in (1000, 200, 40, 8) if size * inner <= _MOST_REPLICATES), 1)
        return max(min(size, _MOST_UNITS // max(scheme.n for scheme in self.schemes)), 1)

    @property
    def blocks(self) -> list[tuple[int, int]]:
        """Every block, as its design and its first sample."""
        return [(d, first) for d in range(len(self.schemes)) for first in range(0, self.replicates, self.block_size)]

    def _sampler(self, design: int) -> Rerun:
        return Rerun.of(as_modelled(self.schemes[design], self.model), self.columns[design])

    def draw(self, design: int, indices: np.ndarray) -> tuple[Data, np.ndarray]:
        """The samples, each redrawn until it has a failure known to be from every cause."""
        shared = (self._sampler(design), self.params, stream(self.seed, design))
        layout = strategy.layout_for_very_many(self.schemes[design].n, self.replicates)
        data, redrawn = Kernel(_draw, self.model, layout=layout, what="the simulation")(shared, indices)
        if redrawn.max() >= _MOST_REDRAWS:
            raise FitError(
                f"under {self.schemes[design]}, {_MOST_REDRAWS} samples in a row lacked a failure from some cause: "
                "check the parameters against the time limit"
            )
        return data, redrawn

    @eager
    def run(self, design: int, first: int) -> Block:
        indices = np.arange(first, min(first + self.block_size, self.replicates))
        data, redrawn = self.draw(design, indices)
        fits = self._fit(self.schemes[design], data)
        streams = [stream(self.seed, design, int(index)) for index in indices]
        samples = self.replicates * len(self.schemes)
        replicates = None
        if self.needs("bootstrap"):
            replicates = Replicates.of(fits, self._sampler(design), np.array(streams), self.bootstrap)
        posteriors, unsettled = self._posteriors(fits, streams) if self.needs("posterior") else (None, None)
        estimate, error = np.empty((2, len(indices), len(self.estimands)))
        lower, upper, unused = np.empty((3, len(indices), len(self.estimands), len(self.methods)))
        targets = [estimand.target for estimand in self.estimands]
        measurer = measurer_for(self.model, fits.coordinates, self.methods, targets, samples * max(self.bootstrap, 1))
        for t, (estimand, found) in enumerate(zip(self.estimands, fits.estimates(measurer, targets), strict=True)):
            inputs = Inputs(fits, estimand, measurer, *found, self.level, replicates, posteriors, self.drop_lacking)
            estimate[:, t] = inputs.natural(inputs.value)
            error[:, t] = inputs.natural_error(inputs.value, inputs.error)
            for m, name in enumerate(self.methods):
                inputs.unused = 0
                lower[:, t, m], upper[:, t, m] = METHODS[name].limits(inputs)
                unused[:, t, m] = inputs.unused
        failed = fits.solved.solution.status != Status.CONVERGED
        for array in (estimate, error, lower, upper):
            array[failed] = np.nan
        block = Block(redrawn, estimate, error, lower, upper, unused)
        return block if posteriors is None else self._with_bayes(block, posteriors, unsettled)

    @eager
    def completed(self, design: int, first: int, block: Block) -> Block:
        """Add the Bayes estimates to a stored block that has none, leaving the rest as it is."""
        indices = first + np.arange(len(block.redrawn))
        fits = self._fit(self.schemes[design], self.draw(design, indices)[0])
        return self._with_bayes(block, *self._posteriors(fits, [stream(self.seed, design, int(i)) for i in indices]))

    @functools.cached_property
    def log_prior(self) -> particles.LogPrior | None:
        """One function for all the blocks, so that they share a program."""
        return log_prior_of(self.model, self.priors) if self.priors else None

    def _posteriors(self, fits: Fits, streams: list[np.ndarray]) -> tuple[Posteriors, Any]:
        """The samples' posteriors, and whether each failed a diagnostic."""
        laws = None if callable(self.priors) else conjugate(fits, self.priors)
        if laws is not None:
            return Posteriors(fits, laws, _POSTERIOR_DRAWS, streams), np.zeros(len(fits), bool)
        found = particles.sample(fits, self.log_prior, streams)
        return Posteriors(fits, None, particles.COUNT, streams, found.x), found.doubtful

    def _with_bayes(self, block: Block, posteriors: Posteriors, unsettled: Any) -> Block:
        found = [credible.estimates(posteriors, estimand, self.linex) for estimand in self.estimands]
        values, doubtful = (np.stack(each, axis=1) for each in zip(*found, strict=True))
        fitted = ~np.isnan(block.estimate)
        return block._replace(
            bayes=np.where(fitted[..., None], values, np.nan), doubtful=fitted & (doubtful | unsettled[:, None])
        )

    def _fit(self, scheme: Scheme, data: Data) -> Fits:
        """Fit the samples as `fit` would: from starts that ignore the truth, and again if the search stalls."""
        count = max(self.replicates, 2)  # even a single sample is one of many, whose search may end with no maximum
        fits, total = Fits.fitted(self.model, data, count), count * len(self.schemes)
        batch = dataclasses.replace(fits.batch, job=fits.batch.job._replace(count=total))
        return dataclasses.replace(fits, scheme=scheme, total=total, given=batch)


class _Attempt(NamedTuple):
    redrawn: Scalar
    data: Data
    lacks_a_cause: Scalar


def _draw(model: Model, shared: tuple[Rerun, Params, Stream], index: Array) -> tuple[Data, Scalar]:
    sampler, params, words = shared
    life = true_laws(model, params, sampler.columns)
    attempt = jax.jit(lambda count: sampler.run(jax.random.fold_in(key_of(words, index), count), life))

    def unusable(state: _Attempt) -> Scalar:
        return state.lacks_a_cause & (state.redrawn < _MOST_REDRAWS)

    def retry(state: _Attempt) -> _Attempt:
        data = attempt(state.redrawn + 1)
        return _Attempt(state.redrawn + 1, data, jnp.any(named_failures(prepare(model, data, float)) == 0))

    none = jnp.int32(-1)
    empty = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, none))
    last = lax.while_loop(unusable, retry, _Attempt(none, empty, jnp.bool_(True)))
    return last.data, last.redrawn
