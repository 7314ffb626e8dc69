"""Bootstrap replicates of a batch of samples: their refits, and what the interval methods need of each."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcr.core.coordinates import Coordinates
from jaxcr.core.data import Data
from jaxcr.core.errors import Status
from jaxcr.core.model import Model
from jaxcr.core.rows import Rows, prepare
from jaxcr.core.solver import objective, profile
from jaxcr.core.solver.search import Plan, solve
from jaxcr.core.target import Target
from jaxcr.fitting.batches import Fits, data_cost, evaluate, target_cost
from jaxcr.fitting.fit import Solved, summarise
from jaxcr.resampling.samplers import Sampler
from jaxcr.runtime.eager import key_of, overwrite, pick, repeat
from jaxcr.runtime.mapping import map_groups

_QUICK, _THOROUGH = Plan(steps=60, pairwise=True, confirm=False), Plan(rescue=True)

Extra = Callable[[int], tuple[Any, ...]]  # from a sample's index to more that its replicates share


def _no_extra(sample: int) -> tuple[Any, ...]:
    return ()


@dataclass(frozen=True)
class Replicates:
    """`count` bootstrap replicates of each sample. Their data are drawn afresh, by index, when needed."""

    fits: Fits
    samplers: Sequence[Sampler]
    streams: Sequence[np.ndarray]
    count: int

    @functools.cached_property
    def solved(self) -> Solved:
        """The refits, sample after sample. Those that stall are tried again, more thoroughly."""
        solved = self.map(_refit, (_QUICK,), what="Refitting")
        return self._mend(solved, solved.solution.status >= Status.STEP_LIMIT, _refit, (_THOROUGH,))

    def _mend(
        self,
        results: Any,
        wanted: np.ndarray,
        function: Callable[..., Any],
        static: tuple[Any, ...],
        extra: Extra = _no_extra,
    ) -> Any:
        """Replace the few `wanted` results by what `function` gives for those replicates."""
        if wanted.any():
            rows = enumerate(wanted.reshape(-1, self.count))
            groups = [(self.shared(s, *extra(s)), np.flatnonzero(row)) for s, row in rows if row.any()]
            overwrite(results, wanted, map_groups(function, (self.fits.model, *static), groups, None))
        return results

    def shared(self, sample: int, *extra: Any) -> tuple[Any, ...]:
        origin = (pick(self.fits.coordinates, sample), self.fits.solved.solution.x[sample])
        return (self.samplers[sample], self.streams[sample], *origin, *extra)

    @functools.cached_property
    def _cost(self) -> int:
        leaves, structure = jax.tree.flatten(self.shared(0))
        shapes = tuple(jax.ShapeDtypeStruct(np.shape(leaf), leaf.dtype) for leaf in leaves)
        return _replicate_cost(self.fits.model, structure, shapes)

    def map(
        self,
        function: Callable[..., Any],
        static: tuple[Any, ...] = (),
        extra: Extra = _no_extra,
        cost: int = 0,
        what: str | None = None,
    ) -> Any:
        """function(model, *static, shared, index) on every replicate; `redraw` gives it the rows."""
        indices = np.arange(self.count)
        groups = [(self.shared(s, *extra(s)), indices) for s in range(len(self.samplers))]
        return map_groups(function, (self.fits.model, *static), groups, self._cost + cost, what)

    def estimates(self, target: Target) -> tuple[np.ndarray, np.ndarray]:
        coordinates = repeat(self.fits.coordinates, self.count)
        value, error = evaluate(self.fits.model, target, coordinates, self.solved)
        return value.reshape(-1, self.count), error.reshape(-1, self.count)

    def roots(self, target: Target, value: np.ndarray, estimates: np.ndarray) -> np.ndarray:
        """Each replicate's signed likelihood root at its sample's `value`, given its own estimate."""
        model = self.fits.model
        sketch, solution = target.sketch(model), self.solved.solution
        cost = target_cost(model, target)
        heights = self.map(_constrained, (), lambda s: (target, sketch, value[s]), cost, "Calibrating")
        if sketch is not None:
            wanted = (
                np.isnan(heights) & (solution.status <= Status.NO_FAILURES) & np.repeat(np.isfinite(value), self.count)
            )
            heights = self._mend(heights, wanted, _constrained, (), lambda s: (target, None, value[s]))
        ratio = np.where(solution.status <= Status.NO_FAILURES, 2 * (solution.loglik - heights), np.nan)
        ratio = ratio.reshape(-1, self.count)
        # A replicate that says nothing of the target, such as a missing cause's shape, has no direction.
        side = np.sign(estimates - value[:, None])
        side = np.where(np.isnan(side) & (ratio < 1e-3), 0.0, side)
        return np.where(ratio > -1e-4, side * np.sqrt(np.maximum(ratio, 0)), np.nan)

    def scores(self, target: Target) -> np.ndarray:
        """Each replicate's score at its sample's estimate, in the target's least favourable direction."""
        covariance = self.fits.solved.solution.covariance
        return self.map(_score, (), lambda s: (target, covariance[s])).reshape(-1, self.count)


@functools.lru_cache(maxsize=256)
def _replicate_cost(model: Model, structure: Any, leaves: tuple[jax.ShapeDtypeStruct, ...]) -> int:
    return data_cost(model, jax.eval_shape(lambda shared: replicate(model, shared, 0), structure.unflatten(leaves)))


def replicate(model: Model, shared: tuple[Any, ...], index: Any) -> Data:
    sampler, words, coordinates, x = shared[:4]
    return sampler.draw(key_of(words, index), model, coordinates, x)


def redraw(model: Model, shared: tuple[Any, ...], index: Array) -> tuple[Rows, Coordinates, Array]:
    """A replicate's rows, with the coordinates and the estimate of the sample that it belongs to."""
    return prepare(model, replicate(model, shared, index), float), shared[2], shared[3]


def refit(model: Model, rows: Rows, coordinates: Coordinates, x: Array, plan: Plan = _QUICK) -> Solved:
    return summarise(model, coordinates, solve(model, rows, coordinates, x[None], plan))[0]


def _refit(model: Model, plan: Plan, shared: tuple[Any, ...], index: Array) -> Solved:
    return refit(model, *redraw(model, shared, index), plan)


def _constrained(model: Model, shared: tuple[Any, ...], index: Array) -> Array:
    rows, coordinates, x = redraw(model, shared, index)
    target, sketch, value = shared[4:]
    optimum = profile.constrained(model, rows, coordinates, sketch or target, value, x, tolerance=1e-5, pairwise=True)
    found = optimum.status == Status.CONVERGED
    if sketch is not None:
        found &= (
            jnp.abs(sketch.value(model, coordinates, optimum.x) - target.value(model, coordinates, optimum.x)) < 1e-5
        )
    return jnp.where(found, optimum.value, jnp.nan)


def _score(model: Model, shared: tuple[Any, ...], index: Array) -> Array:
    rows, coordinates, x = redraw(model, shared, index)
    target, covariance = shared[4:]
    direction = covariance @ jax.grad(lambda x: target.value(model, coordinates, x))(x)
    return jax.jvp(lambda x: objective.terms(model, rows, coordinates, x).sum(), (x,), (direction,))[1]
