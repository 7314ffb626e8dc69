"""The information that a planned experiment can be expected to give, and how long it will take."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcr.core.data.record import Columns
from jaxcr.core.derivatives import objective
from jaxcr.core.execution import strategy
from jaxcr.core.families.record import Params
from jaxcr.core.likelihood.loglik import information
from jaxcr.core.model.specification import Model
from jaxcr.core.model.structure import Structure
from jaxcr.core.numerics.arrays import Array, Matrix, Scalar, pick
from jaxcr.core.numerics.elementary import Time, gauss_legendre, log_sum
from jaxcr.core.resampling.samplers import Rerun
from jaxcr.core.resampling.sources import Stream, key_of
from jaxcr.core.schemes.base import Rules, Scheme
from jaxcr.core.schemes.grouped import ByGroup
from jaxcr.core.schemes.masked import Masked
from jaxcr.core.schemes.simulate import as_modelled
from jaxcr.engine.programs import Kernel, computed
from jaxcr.fitting.truth import Planned, planned, true_laws
from jaxcr.runtime.eager import check_count, eager
from jaxcr.runtime.items import Resident
from jaxcr.runtime.seeds import stream
from jaxcr.studies import occupancy

REPLICATES = _BLOCK = 20_000
_ORDER = 12
_LAST_LEVEL = 600.0  # only the duration of a test with a very heavy tail looks as far as this
_MOST_STATES = 20_000_000  # units times failures, of a progressive plan that is worked out exactly


class Expected(NamedTuple):
    information: Matrix  # of the natural parameters
    duration: float
    failures: np.ndarray  # at each level of the covariates, or just in all


@eager
def expected_information(
    model: Model, params: Params, scheme: Scheme, replicates: int = REPLICATES, *, seed: int = 0, covariates: Any = None
) -> np.ndarray:
    """Fisher's information in the order of `model.names`. Its inverse is the covariance to expect in large samples.

    It is exact for complete, Type-I, Type-II, hybrid and progressive schemes: alone, in a `ByGroup`, or with
    a share of the causes hidden. Otherwise it is the observed information, averaged over simulations: for any other
    scheme, for covariates that vary within a group, with masking by cause, or if some units never fail.

    model, scheme: a `Model`, and the experiment.
    params: the true values, by name.
    replicates, seed: the size and seed of any simulation. Its relative error falls as 1 / sqrt(replicates).
    covariates: as in `study`.

    >>> import jaxcr as cr
    >>> model = cr.Model("exponential", ["a"])
    >>> cr.expected_information(model, {"a.rate": 2.0}, cr.schemes.TypeII(20, 8)).round(6)  # 8 / rate^2
    array([[2.]])
    """
    truth = planned(model, params, [scheme], covariates)
    return expected(
        truth, scheme, truth.columns[0], check_count("replicates", replicates), seed, timed=False
    ).information


def expected(
    truth: Planned,
    scheme: Scheme,
    columns: Columns,
    replicates: int,
    seed: int,
    timed: bool = True,
    members: np.ndarray | None = None,
) -> Expected:
    """`members` is units by levels, with a 1 at each unit's level. Failures are then counted at each."""
    parts = exactly(truth, scheme, columns, members)
    if parts is None:
        return _simulated(truth, scheme, columns, members, replicates, seed, informed=True)
    whole = Expected(*(np.sum(each, axis=0) for each in zip(*parts, strict=True)))
    if len(parts) == 1 or not timed:
        return whole._replace(duration=parts[0].duration)
    return whole._replace(duration=_simulated(truth, scheme, columns, None, replicates, seed, informed=False).duration)


def exactly(
    truth: Planned, scheme: Scheme, columns: Columns, members: np.ndarray | None = None
) -> list[Expected] | None:
    """The exact information and duration of each group of the experiment, or None if they must be simulated."""
    hidden = 0.0
    if isinstance(scheme, Masked) and scheme.share is not None and not scheme.reveal:
        hidden, scheme = scheme.share, scheme.scheme
    groups, first, found = [own for _, own in scheme.parts] if isinstance(scheme, ByGroup) else [scheme], 0, []
    for group in groups:
        units = slice(first, first + group.n)
        own, rules, first = pick(columns, units), group._rules(), units.stop
        if rules is None or any(np.ptp(each, axis=0).any() or each.ndim > 1 for each in own.values()):
            return None
        if any(rules.removals[:-1]) and rules.n * rules.failures > _MOST_STATES:
            return None
        nodes = nodes_for(truth, pick(own, 0), rules, hidden)
        if nodes is None:
            return None
        course = occupancy.at_levels(rules, nodes.levels, nodes.quiet, nodes.stop)
        matrix = np.tensordot(course.on_test, nodes.information, 1)
        failures = course.on_test @ nodes.widths * (np.ones(1) if members is None else members[units].mean(axis=0))
        found.append(Expected(matrix, float(nodes.duration(course.running)), failures))
    return found


class Nodes(NamedTuple):
    """A quadrature in the cumulative hazard, with its weights multiplied in."""

    levels: np.ndarray
    widths: np.ndarray  # the cumulative hazard that each node stands for
    information: np.ndarray  # the information that each unit on test adds at each node
    time: np.ndarray  # the time that passes at each node
    quiet: float  # the level from which no unit is withdrawn
    stop: float  # the level of the time limit

    def duration(self, running: np.ndarray) -> np.ndarray:
        """The mean duration, with the nodes on the last axis. Infinite if the test may outlast the last node."""
        total = running @ self.time
        return np.where(running[..., -_ORDER:] @ self.time[-_ORDER:] > 1e-6 * total, np.inf, total)


def nodes_for(truth: Planned, columns: Columns, rules: Rules, hidden: float) -> Nodes | None:
    """The quadrature. None if some units never fail, or the model has more than hazards, as with masking by cause."""
    model = truth.model
    breaks = [time for family in model.families for time in family.breaks]
    times = np.array([np.inf, rules.quiet_from or np.inf, rules.stop or np.inf, *breaks])
    last, quiet, stop, *jumps = computed(_levels, model, truth.params, columns, times, what="the design")
    if not model.preserves(Structure.HAZARDS) or not (
        last > _LAST_LEVEL or all(family.proper for family in model.families)
    ):
        return None
    quiet, stop = (level if time else np.inf for level, time in ((quiet, rules.quiet_from), (stop, rules.stop)))
    # The number on test falls off over a range of log levels that shrinks with the root of the number of failures.
    first, width = math.log(0.01 / rules.n), min(0.25, 1.5 / math.sqrt(rules.failures))
    first = min(first, math.log(stop) - 2)
    grids = [
        np.arange(first - 36, first, 1.5),
        np.arange(first, math.log(60), width),
        np.linspace(4.1, math.log(_LAST_LEVEL), 20),
    ]
    edges = np.unique(np.concatenate([*grids, np.log([x for x in (quiet, stop, *jumps) if 0 < x < _LAST_LEVEL])]))
    places, weights = gauss_legendre(_ORDER)
    levels = np.exp(edges[:-1, None] + np.diff(edges)[:, None] * places).ravel()
    weights = levels * (np.diff(edges)[:, None] * weights).ravel()
    layout = strategy.layout_for(max(family.nodes for family in model.families), len(levels))
    found = Kernel(_at_level, model, layout=layout, what="the design")((truth.params, columns), levels)
    rates = (1 - hidden) * found.named + hidden * found.unnamed
    kept = np.isfinite(rates.sum(axis=(1, 2)) + found.pace) & (found.time > 0)
    time = (weights * found.pace)[kept]
    time[0] += found.time[kept][0]
    return Nodes(levels[kept], weights[kept], (weights[:, None, None] * rates)[kept], time, quiet, stop)


def _levels(model: Model, params: Params, columns: Columns, times: Array) -> Array:
    return true_laws(model, params, columns).level_at(times)


class _AtLevel(NamedTuple):
    time: Scalar
    pace: Scalar  # the derivative of time in the cumulative hazard
    named: Matrix  # the information in a failure there whose cause is known
    unnamed: Matrix


def _at_level(model: Model, shared: tuple[Params, Columns], level: Scalar) -> _AtLevel:
    params, columns = shared
    time = Time.from_log(true_laws(model, params, columns).log_time_at(jnp.log(level)))

    def log_hazards(vector: Array) -> tuple[Array, Array]:
        logs = true_laws(model, dict(zip(model.names, vector, strict=True)), columns).log_hazards(time)
        return jnp.stack(logs), jnp.stack(logs)

    scores, logs = jax.jacfwd(log_hazards, has_aux=True)(jnp.stack([params[name] for name in model.names]))
    whole = log_sum(list(logs))
    shares = jnp.exp(logs - whole)[:, None]
    scores = jnp.where(shares > 0, scores, 0.0)
    mean = (shares * scores).sum(axis=0)
    return _AtLevel(time.value, jnp.exp(-whole), scores.T @ (shares * scores), jnp.outer(mean, mean))


def _simulated(
    truth: Planned, scheme: Scheme, columns: Columns, members: np.ndarray | None, count: int, seed: int, informed: bool
) -> Expected:
    """Means over simulated experiments. Unless `informed`, the information is not computed."""
    model = truth.model
    sampler = Rerun.of(as_modelled(scheme, model), columns)
    shape = jax.eval_shape(lambda: sampler.run(jax.random.key(0), true_laws(model, truth.params, columns)))
    cost = shape.lower.size * (objective.row_cost(model, shape.kinds) if informed else 1)
    blocks = (np.arange(first, min(first + _BLOCK, count)) for first in range(0, count, _BLOCK))
    kernel = Kernel(_observed, model, informed, layout=strategy.layout_for_very_many(cost, count), what="the design")
    shared = Resident((sampler, truth.params, stream(seed), members))
    sums = [[each.sum(axis=0) for each in kernel(shared, block)] for block in blocks]
    matrix, duration, failures = (np.sum(each, axis=0) / count for each in zip(*sums, strict=True))
    return Expected(matrix, float(duration), failures)


def _observed(
    model: Model, informed: bool, shared: tuple[Rerun, Params, Stream, Matrix | None], index: Array
) -> tuple[Matrix, Scalar, Array]:
    sampler, params, words, members = shared
    data = sampler.run(key_of(words, index), true_laws(model, params, sampler.columns))
    present = data.weight + (0 if data.removed is None else data.removed) > 0
    duration = jnp.max(jnp.where(present, jnp.where(data.upper < jnp.inf, data.upper, data.lower), 0.0))
    failed = jnp.where(data.upper < jnp.inf, data.weight, 0.0)
    # Units with covariates keep their order, in the first rows.
    failures = failed.sum(keepdims=True) if members is None else failed[: len(members)] @ members
    return information(model, params, data) if informed else duration, duration, failures
