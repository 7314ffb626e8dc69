"""Starting values for a family that has none of its own, from a short random search on a life table of the data.

The search needs no derivatives, so a threshold parameter does not stop it. It never starts two parameters equal, which
could put a mixture on a ridge. Each start has its own random numbers, and they are the same for all data.
"""

import functools
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcr.core.families.record import Family, Params
from jaxcr.core.links import Link, real
from jaxcr.core.numerics import sharding
from jaxcr.core.numerics.arrays import Array, ByRow, Scalar
from jaxcr.core.numerics.elementary import Time, safe_log

_BINS = 10  # between the first failure and the last
_STREAMS = 64  # of random numbers, one for each start; any further starts reuse them
_REDRAWN = 0.25  # at most, the chance that a parameter of the best guess is drawn afresh, not just moved
_SHAPE_CHANCE = 0.4  # that a fresh draw is a value typical of a shape, not of a time or a rate
_SPARE_SURVIVORS = 0.25  # in every bin, so that no guess makes the last failure impossible
_LOG_LEVELS = np.linspace(-15, 3, 31)  # of H, at which a quantile function is tabulated
_PAST_THE_TABLE = 1e3  # H beyond the last of those quantiles


class LifeTable(NamedTuple):
    """The failures and survivors in each bin of time.

    The first bin ends at the first failure, and the last one holds the units that outlive the last failure.
    """

    ends: Array  # in log time
    failed: Array
    survived: Array  # a unit withdrawn within a bin counts in part


def life_table(log_times: ByRow, failures: ByRow, units: ByRow, slope: Scalar) -> LifeTable:
    """The life table of one cause. `failures` and `units` are weights by row, and `slope` is a rough Weibull shape."""
    seen = jnp.where((failures > 0).any(), failures > 0, units > 0)
    first = jnp.min(jnp.where(seen, log_times, jnp.inf))
    last = jnp.maximum(jnp.max(jnp.where(seen, log_times, -jnp.inf)), first + 0.5 / slope)
    latest = jnp.maximum(jnp.max(jnp.where(units > 0, log_times, -jnp.inf)), last + 0.1 / slope)
    share = np.linspace(0, 1, _BINS + 1)[1:-1].astype(first.dtype)
    evenly = last + jnp.log(share + (1 - share) * jnp.exp(first - last))
    # The inner ends lie halfway between even steps in time and even steps in log time.
    inner = (evenly + first + share * (last - first)) / 2
    ends = jnp.concatenate([first[None], inner, last[None], latest[None]])
    starts = jnp.concatenate([first[None] - 1 / slope, ends[:-1]])[:, None]
    times = log_times[None, :]
    passed = jnp.clip((times - starts) / (ends[:, None] - starts), 0, 1)
    failed_by = jnp.where(times <= ends[:, None], failures[None, :], 0.0).sum(axis=1)
    survived = (passed * (units - failures)[None, :]).sum(axis=1) + failures.sum() - failed_by
    return LifeTable(ends, jnp.diff(failed_by, prepend=0), survived + _SPARE_SURVIVORS)


class Rough(NamedTuple):
    """A rough Weibull curve: at log time `time`, log H is `level` and rises with this `slope`."""

    time: Scalar
    level: Scalar
    slope: Scalar


class Draws(NamedTuple):
    """The search's random numbers. The axes are stream, round, guess and parameter."""

    choice: Array  # uniform: which of the options is drawn
    redrawn: Array  # whether the parameter is drawn afresh
    move: Array  # the perturbation that is then applied


@functools.cache
def _draws(size: int) -> Draws:
    rounds, guesses = 2 + 3 * min(size, 6), 16 * min(size, 4)
    shape = (_STREAMS, rounds, guesses, size)
    random = np.random.default_rng(0)
    redrawn = random.random(shape) < min(_REDRAWN, 1 / size)
    redrawn[:, : rounds // 4] = True
    move = random.normal(size=shape) * np.exp(random.uniform(np.log(0.01), np.log(1.5), (*shape[:-1], 1)))
    return Draws(random.random(shape), redrawn, np.where(redrawn, random.normal(0, 0.15, shape), move))


def draws_for(family: Family, count: int, dtype: np.dtype) -> Draws:
    choice, redrawn, move = (each[np.arange(count) % _STREAMS] for each in _draws(len(family.links)))
    return Draws(choice.astype(dtype), redrawn, move.astype(dtype))


@functools.partial(jax.jit, static_argnums=0)  # so that it is traced once for all the causes
def search(family: Family, table: LifeTable, rough: Rough, draws: Draws, delayed: Array, held: Params) -> Params:
    """The best guess found, on the link scale. The parameters in `held` keep those natural values in every evaluation.

    A `delayed` search looks for a threshold: it expects no failures until just before the first.
    """
    links = family.links
    options = [_options(link, table, rough, delayed) for link in links.values()]

    def natural(guesses: Array) -> Params:
        return {name: held.get(name, link.natural(guesses[i])) for i, (name, link) in enumerate(links.items())}

    def height(guess: Array) -> Scalar:
        gains = jnp.diff(_levels(family, natural(guess), table.ends, rough.slope), prepend=0)
        terms = table.failed * safe_log(-jnp.expm1(-gains)) - table.survived * gains
        return jnp.where((gains > -1e-9).all(), terms.sum(), -jnp.inf)

    def improve(best: tuple[Array, Scalar], draws: Draws) -> tuple[tuple[Array, Scalar], None]:
        columns = []
        for i, (link, (shapes, sizes)) in enumerate(zip(links.values(), options, strict=True)):
            choice, redrawn, move = (each[:, i] for each in draws)
            is_shape = choice < _SHAPE_CHANCE
            a_shape = _one_of(shapes, choice / _SHAPE_CHANCE)
            a_size = _one_of(sizes, (1 - choice) / (1 - _SHAPE_CHANCE))
            start = jnp.where(redrawn, jnp.where(is_shape, a_shape, a_size), best[0][i])
            # A fresh time or rate is perturbed only a little, and less still if the lifetimes vary little.
            move = jnp.where(redrawn & (choice >= _SHAPE_CHANCE), move / (10 * jnp.maximum(rough.slope, 1)), move)
            # A real parameter may be in any power of the unit of time, so it moves in proportion to its size.
            columns.append(start * jnp.exp(move / 2) if link == real else start + move)
        guesses = jnp.stack(columns, axis=1)
        heights = jax.vmap(height)(guesses)
        top = jnp.argmax(jnp.where(jnp.isnan(heights), -jnp.inf, heights))
        better = heights[top] > best[1]
        return (jnp.where(better, guesses[top], best[0]), jnp.where(better, heights[top], best[1])), None

    nothing: tuple[Array, Scalar] = (jnp.zeros(len(links), table.ends.dtype), jnp.full_like(rough.time, -jnp.inf))
    (found, _), _ = sharding.scan(improve, nothing, draws, like=table)
    return dict(zip(links, found, strict=True))


def step_in(family: Family, name: str, guess: Params, table: LifeTable, slope: Scalar) -> Scalar:
    """The change in a real parameter that moves log H by about 1. It could be of any size, so many are tried."""
    changes = np.append(0, np.exp(np.arange(-60.0, 60.0))).astype(table.ends.dtype)
    levels = jax.vmap(lambda x: _levels(family, {**guess, name: guess[name] + x}, table.ends, slope))(changes)
    logs = jnp.log(levels[:, _BINS // 2 : -1])
    large = ~(jnp.abs(logs - logs[:1]).max(axis=1) < 1)
    return jnp.where(large.any() & ~large[1], jnp.asarray(changes)[jnp.argmax(large) - 1], 1.0)


def _one_of(options: Array, uniform: Array) -> Array:
    return options[jnp.clip((uniform * len(options)).astype(jnp.int32), 0, len(options) - 1)]


def _options(link: Link, table: LifeTable, rough: Rough, delayed: Array) -> tuple[Array, Array]:
    """Candidate values on the link scale: those typical of a shape, and those of a time, a rate or a power of one."""
    time, level, slope = rough
    first, last = table.ends[0], table.ends[-2]
    one = jnp.ones_like(time)
    if link.is_bounded:
        central = jnp.stack([0 * one, -one, one])
        extreme = jnp.stack([size * one for size in (-4, -2.5, -1.5, 1.5, 2.5, 4)])
        return central, extreme
    spread = last + jnp.log(-jnp.expm1(first - last) / 2)
    onset = first + jnp.log1p(-jnp.minimum(0.1 * jnp.exp(spread - first), 0.3))
    time, slope = jnp.where(delayed, spread, time), jnp.where(delayed, 1.6, slope)
    scale, rate = time - level / slope, level - slope * time
    if link == real:
        sizes = [scale, -scale, rate, level - time, level, jnp.exp(-time), -0.5 * jnp.exp(-time), jnp.exp(time)]
        return jnp.stack([0 * one, one, -one, slope]), jnp.stack([*sizes, jnp.exp(onset)])
    steep = jnp.log(slope)
    shapes = [0 * one, steep, steep, -steep, steep + 1, -one, 1.5 * one, -jnp.log1p(jnp.abs(time)), level, level - 3]
    early = jnp.where(delayed, onset, table.ends[1])
    late = jnp.where(delayed, onset, table.ends[-2])
    sizes = [scale, -scale, time, -time, rate, -rate, level - time, 2 * scale, -2 * scale, onset]
    return jnp.stack(shapes), jnp.stack([*sizes, early, -early, late + 0.02 / rough.slope, -late])


def _levels(family: Family, params: Mapping[str, Array], ends: Array, slope: Scalar) -> Array:
    """H at the ends of the bins. If it needs an integral, the midpoint rule is accurate enough for a start."""
    if family.inverted and family.inverse is not None and family.origin is None:
        return _interpolated(family.inverse(_LOG_LEVELS.astype(ends.dtype), params), ends)
    if not family.integrated or family.origin is not None:
        return family.cumulative(Time.from_log(ends), params)
    outside = np.geomspace(0.3, 12, 6).astype(ends.dtype) / slope
    edges = jnp.concatenate([ends[0] - outside[::-1], ends, ends[-1] + outside / 4])
    middles = (edges[1:] + edges[:-1]) / 2
    curve = family.log_density or family.log_hazard
    pieces = jnp.exp(middles + curve(Time.from_log(middles), params)) * jnp.diff(edges)
    before = np.arange(len(middles))[None, :] < len(outside) + np.arange(len(ends))[:, None]
    below, above = (jnp.where(side, pieces[None, :], 0.0).sum(axis=1) for side in (before, ~before))
    if family.log_density is None:
        return below
    return jnp.log1p(below / (above + jnp.maximum(1 - pieces.sum(), 0)))


def _interpolated(log_quantiles: Array, ends: Array) -> Array:
    """H at the ends of the bins, from a table of quantiles. For a start that spares a search for each root."""
    lows, highs, times = log_quantiles[None, :-1], log_quantiles[None, 1:], ends[:, None]
    passed = jnp.where(times >= highs, 1.0, jnp.where(times <= lows, 0.0, (times - lows) / (highs - lows)))
    first, second = _LOG_LEVELS[:2].tolist()
    levels = jnp.exp(first + (second - first) * passed.sum(axis=1))
    levels = jnp.where(ends < log_quantiles[0], 0.0, jnp.where(ends > log_quantiles[-1], _PAST_THE_TABLE, levels))
    return jnp.where((highs >= lows).all(), levels, jnp.nan)
