"""The posteriors of a whole batch of samples at once, by sequential Monte Carlo.

Each sample's particles start from a Student law around its estimate. That is tempered into the posterior, in steps
that keep a share of the effective size, and after each the particles are resampled and take some Metropolis steps.
Only values of the likelihood are needed.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxcr.bayes.density import LogPrior, log_posterior
from jaxcr.bayes.proposals import DEGREES, Trial, along_differences, blended, log_student
from jaxcr.core.data.record import Data
from jaxcr.core.execution import strategy
from jaxcr.core.likelihood.rows import prepare
from jaxcr.core.model.coordinates import Coordinates
from jaxcr.core.model.specification import Model
from jaxcr.core.numerics import quadrature
from jaxcr.core.numerics.arrays import Array, Indices, Matrix, Vector, join, pick
from jaxcr.engine.programs import Kernel
from jaxcr.fitting.batches import Fits, data_cost
from jaxcr.runtime.items import Chosen, Resident
from jaxcr.runtime.threads import in_threads, thread_count

COUNT = 2000
MANY_PARAMETERS = 10  # from this many on, the particles move by blends, until they have left their old places
_KEPT = 0.6  # the share of the effective sample size that each tempering step keeps
_MOST_STAGES = 30
_SAMPLES_AT_ONCE = 25
# Signs that the last moves had not settled: few were accepted, or the particles were still spreading or shifting.
_LEAST_ACCEPTED, _MOST_SPREAD, _MOST_SHIFT = 0.05, 1.25, 0.25
# The correlation of the particles with their old places. Blends go on until its mean over the parameters is below the
# first figure at each stage, and the second at the end. If any parameter's is then above the third, that is doubtful.
_STAGE_MEMORY, _LAST_MEMORY, _DOUBTFUL_MEMORY = 0.3, 0.03, 0.25
_MOST_BLENDS = 8  # for each of the `Moves`
_BLENDS_ACCEPTED = 0.35  # the share that their freshness is tuned to
_SDS_IN_WIDTH = 3.3  # between a normal law's 5% and 95% points
_IMPOSSIBLE = -1e300  # stands for log(0), but can be subtracted from itself

LogDensity = Callable[[np.ndarray, Indices], np.ndarray]  # of the particles of some samples, given which those are


class Moves(NamedTuple):
    """How many Metropolis steps every particle takes, if there are few parameters."""

    each_stage: int = 3
    at_the_end: int = 8


class Particles(NamedTuple):
    x: np.ndarray  # samples by particles by coordinates
    doubtful: np.ndarray  # by sample


def log_densities(fits: Fits, log_prior: LogPrior | None) -> LogDensity:
    cost, table = data_cost(fits.model, fits.data), Resident((fits.data, fits.coordinates))
    at_once, layout = math.gcd(strategy.points_at_once(cost), COUNT), strategy.layout_for_one(20 * COUNT * cost)
    kernel = Kernel(_log_densities, fits.model, log_prior, at_once, layout=layout, what="the posterior")
    return lambda x, samples: kernel(None, Chosen(table, samples), x)


def sample_one(
    log_density: LogDensity, centre: Vector, covariance: Matrix, stream: np.ndarray, moves: Moves
) -> Particles:
    """Draw particles from a single density. The result has no axis of samples."""
    return pick(_Swarm(log_density, centre[None], covariance[None], [stream]).run(np.ones(1, bool), moves), 0)


def sample(fits: Fits, log_prior: LogPrior | None, streams: Sequence[np.ndarray]) -> Particles:
    """Draw particles for every sample. A sample's draws depend only on its own random stream."""
    density = log_densities(fits, log_prior)

    def some(samples: Indices) -> Particles:
        def log_density(x: np.ndarray, lanes: Indices) -> np.ndarray:
            return density(x, samples[lanes])

        top = fits.solved.solution
        fitted = top.status[samples] == 0
        covariance = np.where(fitted[:, None, None], top.covariance[samples], np.eye(top.x.shape[1]))
        return _Swarm(log_density, top.x[samples], covariance, [streams[s] for s in samples]).run(fitted, Moves())

    parts = np.array_split(np.arange(len(fits)), -(-len(fits) // _SAMPLES_AT_ONCE))
    return join(list(in_threads(some, parts, thread_count())))


def _log_densities(
    model: Model, log_prior: LogPrior | None, at_once: int, _: None, item: tuple[Data, Coordinates], x: Array
) -> Array:
    data, coordinates = item
    rows = prepare(model, data, float)
    with quadrature.forward_mode():
        return jax.lax.map(lambda x: log_posterior(model, log_prior, rows, coordinates, x), x, batch_size=at_once * 5)


class _Swarm:
    """Particles are held standardised, so that the starting law is the same for every sample."""

    def __init__(
        self,
        log_density: LogDensity,
        centre: np.ndarray,
        covariance: np.ndarray,
        streams: Sequence[np.ndarray],
    ) -> None:
        variances, axes = np.linalg.eigh(covariance)
        self.centre, self.root, self._log_density = centre, axes * np.sqrt(np.abs(variances))[:, None, :], log_density
        self.randoms = [np.random.default_rng(words) for words in streams]
        shape = (COUNT, centre.shape[1])
        self.z = np.stack(
            [r.normal(size=shape) / np.sqrt(r.chisquare(DEGREES, (COUNT, 1)) / DEGREES) for r in self.randoms]
        )
        self.gap = self._gap(self.z, np.arange(len(centre)))
        self.heat = np.zeros(len(centre))  # the tempering exponent: 0 at the starting law, 1 at the posterior
        self.freshness = np.ones(len(centre))  # of the blends

    def _x(self, z: np.ndarray, lanes: Indices | slice) -> np.ndarray:
        return self.centre[lanes, None] + z @ self.root[lanes].swapaxes(1, 2)

    def _gap(self, z: np.ndarray, lanes: Indices) -> np.ndarray:
        """The log of the posterior over the starting law."""
        found = self._log_density(self._x(z, lanes), lanes)
        return np.nan_to_num(found, nan=_IMPOSSIBLE, neginf=_IMPOSSIBLE) - log_student(z)

    def run(self, fitted: np.ndarray, moves: Moves) -> Particles:
        for _ in range(_MOST_STAGES):
            lanes = np.flatnonzero(fitted & (self.heat < 1))
            if not len(lanes):
                break
            self._temper(lanes)
            self._move(lanes, moves.each_stage, _STAGE_MEMORY)
        before = np.quantile(self.z, [0.05, 0.5, 0.95], axis=1)
        stuck = self._move(np.arange(len(fitted)), moves.at_the_end, _LAST_MEMORY)
        after = np.quantile(self.z, [0.05, 0.5, 0.95], axis=1)
        width = before[2] - before[0]
        unsettled = (after[2] - after[0] > _MOST_SPREAD * width) | (
            np.abs(after[1] - before[1]) > _MOST_SHIFT * width / _SDS_IN_WIDTH
        )
        doubtful = (self.heat < 1) | stuck | unsettled.any(axis=1)
        return Particles(self._x(self.z, slice(None)), fitted & doubtful)

    def _temper(self, lanes: Indices) -> None:
        """Raise the tempering exponent as far as the effective sample size allows, then resample systematically."""
        gap = self.gap[lanes] - self.gap[lanes].max(axis=1, keepdims=True)
        step = 1 - self.heat[lanes]
        for _ in range(40):
            weights = np.exp(step[:, None] * gap)
            possible = np.sum(gap > _IMPOSSIBLE / 2, axis=1)
            uneven = weights.sum(axis=1) ** 2 < _KEPT * possible * np.sum(weights**2, axis=1)
            if not uneven.any():
                break
            step = np.where(uneven, 0.6 * step, step)
        self.heat[lanes] = np.where(step == 1 - self.heat[lanes], 1.0, self.heat[lanes] + step)
        for lane, passed in zip(lanes, np.cumsum(weights, axis=1), strict=True):
            chosen = np.searchsorted(passed, (np.arange(COUNT) + self.randoms[lane].random()) / COUNT * passed[-1])
            self.z[lane], self.gap[lane] = self.z[lane, chosen], self.gap[lane, chosen]

    def _move(self, lanes: Indices, steps: int, memory: float) -> np.ndarray:
        """Move the particles of these samples, and say which samples' particles are stuck."""
        if self.z.shape[2] >= MANY_PARAMETERS:
            return self._blend(lanes, steps, memory)
        return self._walk(lanes, steps)

    def _walk(self, lanes: Indices, steps: int) -> np.ndarray:
        """Take this many steps along the particles' differences."""
        accepted = [
            self._step(lanes, [along_differences(self.z[lane], self.randoms[lane]) for lane in lanes])
            for _ in range(steps)
        ]
        return np.mean(accepted, axis=0) < _LEAST_ACCEPTED

    def _blend(self, lanes: Indices, steps: int, memory: float) -> np.ndarray:
        """Blend until the particles' correlation with their old places is below `memory`."""
        old = self._x(self.z[lanes], lanes)
        correlation = np.ones((len(lanes), old.shape[2]))
        for _ in range(steps * _MOST_BLENDS):
            unmixed = correlation.mean(axis=1) > memory
            going = lanes[unmixed]
            if not len(going):
                break
            trials = [blended(self.z[lane], self.randoms[lane], self.freshness[lane]) for lane in going]
            change = np.exp(1.5 * (self._step(going, trials) - _BLENDS_ACCEPTED))
            self.freshness[going] = np.minimum(self.freshness[going] * change, 2.0)
            correlation[unmixed] = _correlation(old[unmixed], self._x(self.z[going], going))
        return ~(correlation.max(axis=1) <= _DOUBTFUL_MEMORY)

    def _step(self, lanes: Indices, trials: list[Trial]) -> np.ndarray:
        """Accept or reject each particle's trial. Return the share that were accepted."""
        z, gap = self.z[lanes], self.gap[lanes]
        trial, log_odds, marks = map(np.stack, zip(*trials, strict=True))
        new = self._gap(trial, lanes)
        log_ratio = self.heat[lanes, None] * (new - gap) + log_student(trial) - log_student(z) + log_odds
        accepted = np.log(marks) < log_ratio
        self.z[lanes], self.gap[lanes] = np.where(accepted[..., None], trial, z), np.where(accepted, new, gap)
        return accepted.mean(axis=1)


def _correlation(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """By sample and parameter, between two sets of particles."""
    first, second = (each - each.mean(axis=1, keepdims=True) for each in (first, second))
    return np.mean(first * second, axis=1) / (first.std(axis=1) * second.std(axis=1))
