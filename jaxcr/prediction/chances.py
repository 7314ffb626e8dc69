"""The chances of many units at many times: one pass over adjacent cells of time serves every time and cause."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcr.core.data.histories import change_with_time, starts_of
from jaxcr.core.data.record import Columns
from jaxcr.core.execution import strategy
from jaxcr.core.model.coordinates import Coordinates, laws_at
from jaxcr.core.model.specification import Model
from jaxcr.core.numerics.arrays import Array, Indices, Matrix, Scalar, Vector, join, overwrite, pick
from jaxcr.core.quantities.cells import CERTAIN, LEAD_IN, NODES, cells
from jaxcr.core.solver.solution import has_supremum
from jaxcr.engine.programs import Kernel
from jaxcr.fitting.confidence import tails
from jaxcr.fitting.result import Fit
from jaxcr.intervals.interval import Source
from jaxcr.resampling.bootstrap import Bootstrap
from jaxcr.runtime.eager import warn
from jaxcr.runtime.items import Chosen
from jaxcr.runtime.progress import report
from jaxcr.runtime.threads import in_threads, thread_count

_WIDEST_CELL = 0.7  # in log time; eight nodes then integrate a Weibull density of shape 10 to 1e-8
_TOLERANCE = 1e-7  # of the rule's error, as a share of the chance of failing
_MOST_REFINEMENTS = 3
_AT_ONCE = 16_384
MOST_DRAWS = 2000


class Points(NamedTuple):
    """Values of the parameters, in the fit's coordinates."""

    x: Vector
    alive: np.ndarray

    @classmethod
    def estimate(cls, fit: Fit) -> "Points":
        return cls(fit._solved.solution.x[None], fit._solved.solution.alive[None])

    def acting(self, causes: np.ndarray) -> "Points":
        """The same points, with no hazard from the causes that are marked false."""
        return self._replace(alive=self.alive & causes)

    @classmethod
    def drawn(cls, source: Source) -> "Points":
        """The draws of a posterior, or the replicates of a bootstrap. One whose search failed is NaN.

        Replicates with no maximum all lie in one tail, so dropping them would bias a limit. Each is kept, at the far
        point where its search ended.
        """
        if isinstance(source, Bootstrap):
            refits = pick(source._replicates.solved.solution, slice(MOST_DRAWS))
            usable = has_supremum(refits.status)
            return cls(np.where(usable[:, None], refits.x, np.nan), refits.alive)
        assert not isinstance(source, Fit)
        [x] = source._posteriors.points
        count = min(len(x), MOST_DRAWS)
        x = x[np.arange(count) * len(x) // count]
        return cls(x, np.ones((len(x), len(source.fit.model.causes)), bool))


class Chances(NamedTuple):
    """Each cause's incidence, followed by the increase in -log S. The last axis is the times."""

    value: Array
    variance: Array | None  # by the delta method
    rough: Array  # whether the cells were too wide


@dataclass(frozen=True)
class Asked:
    """What is to be predicted: units, their present ages, and for each an increasing row of later ages."""

    columns: Columns
    given: np.ndarray
    times: np.ndarray

    def some(self, rows: Indices | slice) -> "Asked":
        return Asked(*pick((self.columns, self.given, self.times), rows))


def at_the_estimate(fit: Fit, asked: Asked, errors: bool = False, acting: np.ndarray | None = None) -> Chances:
    point = Points.estimate(fit)
    found = chances(fit, point if acting is None else point.acting(acting), asked, errors)
    if found.rough.any():
        warn(f"{found.rough.sum():,} curves are too steep to integrate, and are NaN")
    return found


def chances(fit: Fit, points: Points, asked: Asked, errors: bool = False) -> Chances:
    """The chances as points by units by causes by times. What cannot be computed is NaN, and the caller must warn."""
    point, unit = np.divmod(np.arange(len(points.x) * len(asked.given)), len(asked.given))
    found = _in_cells(fit, points, asked, point, unit, errors, 0)
    failed = np.isnan(points.x.sum(axis=1))[point]
    for refinement in range(1, _MOST_REFINEMENTS + 1):
        again = np.flatnonzero(found.rough & ~failed)
        if len(again):
            overwrite(found, again, _in_cells(fit, points, asked, point[again], unit[again], errors, refinement))
    found.value[found.rough | failed] = np.nan
    return jax.tree.map(lambda leaf: leaf.reshape(len(points.x), -1, *leaf.shape[1:]), found)


def warn_of_lost(lost: int, drawn: int, level: float) -> None:
    """Warn of lost draws. They may all lie in one tail, so if they outnumber that tail, its limit is unknown."""
    what = f"{lost:,} of {drawn:,} draws were left out, because their refit failed or their curves cannot be integrated"
    if lost > drawn * tails(level)[0]:
        warn(
            f"these limits cannot be trusted: {what}. That is enough to move a limit by any amount. Try a simpler model"
        )
    elif lost:
        warn(f"{what}, so the limits may be a little too narrow")


def _in_cells(
    fit: Fit, points: Points, asked: Asked, point: Indices, unit: Indices, errors: bool, refinement: int
) -> Chances:
    model, grid = fit.model, _Grid.serving(asked, refinement)
    cost = grid.edges(model, asked.some(slice(1))).size * NODES * max(family.nodes for family in model.families)
    cost *= max(len(model.names), 1) if errors else 1
    kernel = Kernel(_chances, model, layout=strategy.layout_for(cost // 2, len(point)), what="the predictions")
    shared = (fit._coordinates, fit._solved.solution.covariance if errors else None)

    def part(pairs: slice) -> Chances:
        distinct, index = np.unique(unit[pairs], return_inverse=True)
        own = asked.some(distinct)
        by_unit = (own.columns, own.given, grid.edges(model, own), grid.places(model, own))
        return kernel(shared, Chosen(points, point[pairs]), *(Chosen(each, index) for each in by_unit))

    parts = []
    for each in in_threads(
        part, [slice(first, first + _AT_ONCE) for first in range(0, len(point), _AT_ONCE)], thread_count()
    ):
        parts.append(each)
        report("Predicting", min(len(parts) * _AT_ONCE, len(point)), len(point))
    return join(parts)


class _Grid(NamedTuple):
    """Cell edges, equally many for every unit: a lead-in to its first time, and cuts between successive times."""

    lead_in: np.ndarray  # as multiples of the first time
    cuts: list[int]  # cells between each two times
    floor: float  # stands in for a time of 0

    @classmethod
    def serving(cls, asked: Asked, refinement: int) -> "_Grid":
        blank = cls(np.zeros(0), [], 1e-12 * float(np.min(asked.times[asked.times > 0], initial=1.0)))
        ends, finer = blank.ends(asked), 4**refinement
        logs = np.log([*LEAD_IN[0] ** 2.0 ** np.arange(refinement, 0, -1), *LEAD_IN, 1.0])
        logs = np.interp(np.arange((len(logs) - 1) * finer) / finer, np.arange(len(logs)), logs)
        first = max(int(np.searchsorted(np.exp(logs), np.min(asked.given / ends[:, 0]), "right")) - 1, 0)
        cuts = np.ceil(np.diff(np.log(ends)).max(axis=0, initial=0) / _WIDEST_CELL + 1e-9) * finer
        return blank._replace(lead_in=np.exp(logs[first:]), cuts=cuts.astype(int).tolist())

    def ends(self, asked: Asked) -> np.ndarray:
        return np.maximum(asked.times, self.floor)

    def edges(self, model: Model, asked: Asked) -> np.ndarray:
        ends = self.ends(asked)
        parts = [ends[:, :1] * self.lead_in, ends[:, :1]]
        for j, count in enumerate(self.cuts):
            parts += [
                ends[:, [j]] * (ends[:, [j + 1]] / ends[:, [j]]) ** (np.arange(1, count) / count),
                ends[:, [j + 1]],
            ]
        jumps = _jumps(model, asked)
        edges = np.hstack([*parts, *(np.clip(each, parts[0][:, :1], ends[:, -1:]) for each in jumps)])
        return np.maximum(np.sort(edges, axis=1) if jumps else edges, asked.given[:, None])

    def places(self, model: Model, asked: Asked) -> np.ndarray:
        """Units by times: the last cell before each time, or -1 if there is none."""
        ends = self.ends(asked)
        places = np.tile(len(self.lead_in) + np.cumsum([0, *self.cuts]), (len(ends), 1))
        for jump in (column for each in _jumps(model, asked) for column in each.T):
            places += jump[:, None] <= ends
        return np.where(asked.times > asked.given[:, None], places, -1)


def _jumps(model: Model, asked: Asked) -> list[np.ndarray]:
    """Tables of the times at which a hazard jumps, with a row for each unit."""
    jumps = [np.tile(family.breaks, (len(asked.given), 1)) for family in dict.fromkeys(model.families) if family.breaks]
    if change_with_time(asked.columns):
        jumps.append(starts_of(asked.columns)[:, 1:])
    return jumps


def _chances(
    model: Model,
    shared: tuple[Coordinates, Matrix | None],
    point: Points,
    columns: Columns,
    given: Scalar,
    edges: Array,
    places: Array,
) -> Chances:
    coordinates, covariance = shared

    def at(x: Vector) -> tuple[Array, tuple[Array, Array]]:
        life = laws_at(model, coordinates, x, columns, point.alive)
        found, start = cells(life, edges), life.level_at(given)
        gained = jnp.where(edges > given, found.level - start, 0.0)
        opening = jnp.concatenate([jnp.zeros(1), gained[:-1]])
        counted = (edges > given) & (opening < CERTAIN)
        # The first cell starts at 0, and so is cut down to what follows the given age.
        scale = jnp.exp(-opening).at[0].set(jnp.where(found.level[0] > 0, gained[0] / found.level[0], 0.0))
        by_cell = jnp.where(counted[None], scale[None] * jnp.vstack([found.error, found.chances]), 0.0)
        running = jnp.vstack([jnp.cumsum(by_cell, axis=1), gained])
        by_time = jnp.where(places[None] < 0, 0.0, running[:, places])
        error, value = by_time[0], by_time[1:]
        return value, (value, ~jnp.all(error <= _TOLERANCE * -jnp.expm1(-value[-1]) + 1e-15))

    if covariance is None:
        value, rough = at(point.x)[1]
        return Chances(value, None, rough)
    slopes, (value, rough) = jax.jacfwd(at, has_aux=True)(point.x)
    return Chances(value, jnp.sum((slopes @ covariance) * slopes, axis=-1), rough)
