"""The one place that chooses how a job runs. Every strategy finds the same answer, to rounding.

They trade the time to compile against the time to run. The choice follows from shapes and the device alone, so the
same call always gives the same bits, and other data of that shape reuse the programs. A *cost* is a number of array
elements. `docs/speed.md` has what each shortcut buys.
"""

import enum
from typing import NamedTuple

from jaxcr.core.data.record import Kinds
from jaxcr.core.derivatives import objective
from jaxcr.core.derivatives.objective import Derivatives
from jaxcr.core.errors import Status
from jaxcr.core.execution.devices import devices, on_accelerator
from jaxcr.core.execution.lanes import Effort, Layout, Shared
from jaxcr.core.execution.one_kernel import LIBRARY_FROM
from jaxcr.core.model.factors import factors_of, separable, separable_given_causes
from jaxcr.core.model.specification import Model
from jaxcr.core.numerics import stacked
from jaxcr.core.numerics.expansion import Mode
from jaxcr.core.solver import tuned
from jaxcr.core.solver.search import Plan
from jaxcr.core.solver.start import start_count


class Driver(enum.Enum):
    STEPWISE = enum.auto()  # Python takes each step, through one small program that every task shares
    WHOLE = enum.auto()  # the whole search is one program: quick to run, but slow to compile


class Task(enum.Enum):
    FIT = enum.auto()  # maximise, from starts that the data give
    REFIT = enum.auto()  # maximise a replicate, from its sample's estimate
    HOLD = enum.auto()  # the same, with a target held at some value
    LIMITS = enum.auto()  # follow a target's profile to its limits


class Job(NamedTuple):
    """All that the choice depends on."""

    task: Task
    model: Model
    kinds: Kinds
    rows: int  # of one sample
    count: int = 1  # type: ignore[assignment]  # the samples in the whole job
    reweighted: bool = False  # they all have the same rows, with other weights
    target_cost: int = 0
    target_integrates: bool = False
    again: bool = False  # these are the few whose first search stalled
    segments: int = 1  # of the longest history
    joins_sums: bool = False  # the compiler takes several sums in one loop

    @property
    def row_cost(self) -> int:
        return objective.row_cost(self.model, self.kinds)

    @property
    def cost(self) -> int:
        """Of one sample's likelihood, for each cause."""
        return self.rows * self.row_cost

    @property
    def coordinates(self) -> int:
        """The most in any one search."""
        models = [self.model]
        if separable(self.model, self.kinds):
            models = [factor.model for factor in factors_of(self.model)]
        return max(len(model.names) for model in models)


class Strategy(NamedTuple):
    driver: Driver
    plan: Plan
    derivatives: Derivatives
    layout: Layout
    closed_form: bool = False  # for the rates; see `solver/tuned.py`
    polynomial: bool = False  # to propose a replicate's start; see `solver/polynomial.py`
    scouting: bool = False  # the starts climb on a few rows first; see `engine/scouting.py`


# On a CPU, a whole search repays its compiling from so many searches on, or from so many rows in all.
WHOLE_FROM = {Task.FIT: 10_000, Task.REFIT: 10_000, Task.HOLD: 50_000, Task.LIMITS: 5000}
WHOLE_FROM_ROWS = 1_000_000
REWEIGHTED_FROM = 1000  # replicates, whose searches then run whole, in turn
MANY_COEFFICIENTS, MANY_CAUSES = stacked.MANY, 6  # in one formula; in one model
LONG_HISTORY, _FEW_SEGMENTS, _HISTORIES_AT_ONCE = 64, 8, 16
SCOUTING_FROM = 30_000  # rows
POLYNOMIAL_FROM, POLYNOMIAL_MOST_COORDINATES = 150, 6  # the cost of all the causes in one search
ROWS_SHARED_FROM = 2**16  # the cost of one sample, whose rows the accelerators then divide among them

_FEW_ROWS = 1024  # up to here, a whole fit takes less time than optimising its code would
_BRIEF = 100_000  # likewise, the cost of any other job
_VERY_FEW_ROWS = 100  # with no more, a closed form side by side outruns reweighted rows in turn
_CACHE_ROWS, _CACHE = 4096, 2**16  # whose derivatives fit in a CPU's cache together
_DEVICE_BLOCK, _DEVICE_BATCH, _DEVICE_LANES = 2**22, 2**24, 2**14
_STEPS, _REFIT_STEPS = 300, 60  # a refit starts near its answer; one that needs more is tried again


def choose(job: Job) -> Strategy:
    if on_accelerator():
        return _on_an_accelerator(job)
    if job.row_cost > 1 and not _repays_in_turn(job):  # the rows then take all the time, whatever drives them
        return stepwise(job)
    has_closed_form = tuned.applies(job.model, job.kinds)
    if _repays_in_turn(job) and not (has_closed_form and job.rows < _VERY_FEW_ROWS and _repays_side_by_side(job)):
        return in_turn(job)
    small_program = job.task is Task.FIT and job.count > 1 and has_closed_form and not job.again
    return side_by_side(job) if small_program or _repays_side_by_side(job) else stepwise(job)


def inside_jax(job: Job) -> Strategy:
    """For a pure function, which is one program. So the rescue is part of it."""
    if on_accelerator():
        strategy = _on_an_accelerator(job)
        # Nothing here can measure the device's memory, so the batches are modest.
        strategy = strategy._replace(layout=strategy.layout._replace(lanes=max(strategy.layout.lanes // 8, 1)))
    elif job.count == 1:
        strategy = side_by_side(job)._replace(derivatives=_derivatives(job, Mode.REVERSE, _cache_block(job)))
    else:
        strategy = choose(job)
        if strategy.driver is Driver.STEPWISE or strategy.layout.lanes == 1:
            strategy = in_turn(job._replace(joins_sums=job.coordinates > 2))
        else:  # so few side by side that the loop can still be one kernel
            lanes = _within(LIBRARY_FROM - 1, job.cost, strategy.layout.lanes)
            strategy = strategy._replace(layout=strategy.layout._replace(lanes=lanes))
    rescue = _plan(job._replace(again=True)).rescue
    derivatives = strategy.derivatives._replace(parts=1)  # sharding is the caller's to arrange
    return strategy._replace(plan=strategy.plan._replace(rescue=rescue), derivatives=derivatives)


def _repays_in_turn(job: Job) -> bool:
    large = job.task is Task.REFIT and job.count >= REWEIGHTED_FROM and not job.again
    plain = not _integrates(job) and not _multiplies_matrices(job)
    return large and job.reweighted and job.rows <= _cache_block(job) and plain


def _repays_side_by_side(job: Job) -> bool:
    if job.again or job.target_integrates or job.row_cost > 1 or _multiplies_matrices(job):
        return False
    searches = job.count * (start_count(job.model, job.kinds) if job.task is Task.FIT else 1)
    long = job.task is Task.REFIT and job.count * job.rows >= WHOLE_FROM_ROWS
    return long or searches >= WHOLE_FROM[job.task]


def _multiplies_matrices(job: Job) -> bool:
    """Long products of matrices are several times slower inside a whole search, and dwarf the cost of a call."""
    usual = _derivatives(job, _mode(job), _cache_block(job))
    return (usual.by_cause or usual.by_predictor) and job.rows > _FEW_ROWS


def _integrates(job: Job) -> bool:
    return objective.integrates(job.model, job.kinds)


def _plan(job: Job) -> Plan:
    """Some replicates are expected to have no maximum, so only one that stalls is rescued."""
    if job.task is Task.FIT and (job.count == 1 or job.again):
        return Plan(_STEPS, rescue=Status.NO_MAXIMUM)
    if job.again:
        return Plan(_STEPS, rescue=Status.STEP_LIMIT)
    return Plan(_REFIT_STEPS if job.task is Task.REFIT else _STEPS, rescue=None, confirm=False)


def _closed_form(job: Job) -> bool:
    return tuned.applies(job.model, job.kinds) and not job.again


def _mode(job: Job) -> Mode:
    """Forward mode has the smaller program, and skips the panels that an integral does not need."""
    return Mode.FORWARD if job.coordinates <= (24 if _integrates(job) else 5) else Mode.REVERSE


def _derivatives(job: Job, mode: Mode, block: int, parts: int = 1) -> Derivatives:
    model = job.model
    terms = [*(part.coefficients for part in model.parts), *model.driven.values()]
    joined = len(model.causes) >= MANY_CAUSES and not separable(model, job.kinds)
    by_cause = joined and separable_given_causes(model, job.kinds)
    return Derivatives(mode, block, parts, max(map(len, terms)) >= MANY_COEFFICIENTS, by_cause)


def _cache_block(job: Job) -> int:
    return _within(_CACHE, job.row_cost, _CACHE_ROWS)


def _on_an_accelerator(job: Job) -> Strategy:
    layout, parts = layout_for(job.cost + job.target_cost, job.count), 1
    if job.count == 1:
        shared = job.cost >= ROWS_SHARED_FROM and job.rows % len(devices()) == 0 and len(devices()) > 1
        layout, parts = (Layout(shares_out=Shared.ROWS), len(devices())) if shared else (Layout(), 1)
    derivatives = _derivatives(job, _mode(job), _within(_DEVICE_BLOCK, job.row_cost, _DEVICE_BLOCK), parts)
    return Strategy(Driver.WHOLE, _plan(job), derivatives, layout, closed_form=_closed_form(job))


def side_by_side(job: Job) -> Strategy:
    """Whole searches in lanes, for a CPU. Those for limits vary in length, so fewer go together."""
    cost = (job.cost + job.target_cost) * (16 if job.task is Task.LIMITS else 1)
    searches = job.count * (start_count(job.model, job.kinds) if job.task is Task.FIT else 1)
    mode = Mode.REVERSE if job.task is Task.FIT or job.row_cost > 1 else Mode.UNROLLED
    derivatives, layout = _derivatives(job, mode, _cache_block(job)), layout_for_very_many(cost, searches)
    return Strategy(Driver.WHOLE, _plan(job), derivatives, layout, closed_form=_closed_form(job))


def in_turn(job: Job) -> Strategy:
    """Whole searches one after another, for a CPU. That takes little longer to compile than one step does."""
    one_pass = job.coordinates <= 4 and job.row_cost == 1 and job.joins_sums
    derivatives = _derivatives(job, Mode.ONE_PASS if one_pass else _mode(job), _cache_block(job))
    layout = Layout(1, _within(2**18, job.cost, 256), Effort.LIGHT, Shared.ITEMS)
    causes_at_once = 1 if separable(job.model, job.kinds) else len(job.model.causes)
    costly = job.cost * causes_at_once >= POLYNOMIAL_FROM * (1 if job.coordinates <= 2 else 3)
    polynomial = _repays_in_turn(job) and costly and job.coordinates <= POLYNOMIAL_MOST_COORDINATES
    return Strategy(Driver.WHOLE, _plan(job), derivatives, layout, polynomial=polynomial)


def stepwise(job: Job) -> Strategy:
    """Here the layout is that of the one program, which gives the likelihood and its derivatives."""
    single = job.count == 1 and job.task is Task.FIT
    derivatives, layout = _one_step(job)
    scouting = single and job.rows >= SCOUTING_FROM and start_count(job.model, job.kinds) > 1
    plan = _plan(job)._replace(confirm=True)
    return Strategy(Driver.STEPWISE, plan, derivatives, layout, single and _closed_form(job), scouting=scouting)


def _one_step(job: Job) -> tuple[Derivatives, Layout]:
    usual, many, long = _derivatives(job, _mode(job), _cache_block(job)), job.count > 1, job.rows > _FEW_ROWS
    if on_accelerator():
        return _on_an_accelerator(job).derivatives._replace(parts=1), layout_for(job.cost, job.count)
    if job.segments >= LONG_HISTORY and job.rows > _HISTORIES_AT_ONCE:
        by_block = usual._replace(block=_HISTORIES_AT_ONCE, few_segments=_FEW_SEGMENTS)
        return by_block, Layout(1, 1, Effort.LIGHT, Shared.ITEMS)
    if many and _integrates(job) and not objective.integrates_windows(job.model, job.kinds):
        return usual._replace(block=64), Layout(1, 16, Effort.LIGHT)  # a block shares the integrals of a hazard
    if _integrates(job):  # a small block skips the rows that need no integral
        return usual._replace(block=min(64 if long else 8, usual.block)), Layout(1, 1, Effort.LIGHT, Shared.ITEMS)
    if many and job.cost <= _CACHE_ROWS:
        return usual, Layout(1, _within(4 * _CACHE_ROWS, job.cost, 256), Effort.LIGHT)
    if _multiplies_matrices(job):
        return usual._replace(block=min(1024, usual.block)), Layout(1, 1, Effort.LIGHT, Shared.ITEMS)
    if long and not many and len(job.model.causes) > 1 and job.row_cost == 1:
        # Unrolled over several causes, it would take seconds more to compile and save a fifth of a few passes.
        mode = Mode.FORWARD if job.coordinates <= 6 else Mode.REVERSE
        return usual._replace(mode=mode, block=256), Layout(effort=Effort.LIGHT)
    if long:
        return usual._replace(mode=Mode.UNROLLED if job.row_cost == 1 else Mode.REVERSE), Layout(effort=Effort.LONG)
    if many:
        return usual, Layout(effort=Effort.LIGHT)
    brief = job.row_cost == 1 and job.coordinates <= 12
    return usual._replace(block=64), Layout(effort=Effort.NONE if brief else Effort.LIGHT)


def samples_at_once(job: Job) -> int:
    """How many one thread draws and holds."""
    if on_accelerator():
        return _within(_DEVICE_BATCH, job.rows, _DEVICE_LANES)
    return min(max(_within(2**17, job.cost, 1024), 32), _within(2**21, job.rows, 1024))


def layout_for_one(cost: int) -> Layout:
    """For a program that is no search, and takes one item at a time. `cost` is that of all its calls."""
    return Layout(effort=Effort.NONE if cost <= _BRIEF else Effort.LIGHT)


def layout_for(cost: int, count: int, loops: bool = False) -> Layout:
    """The same for about `count` items. One with `loops` is slow to trace in lanes, so a CPU takes those in turn."""
    if on_accelerator():
        return Layout(_within(_DEVICE_BATCH, cost, _DEVICE_LANES), shares_out=Shared.ITEMS)
    effort = layout_for_one(cost * count).effort
    shares_out = Shared.NOTHING if effort is Effort.NONE else Shared.ITEMS
    if loops and count < 50_000:
        return Layout(1, _within(_CACHE, cost, 256 if count > 50 else 32), effort, shares_out)
    return Layout(_within(_CACHE // 2, cost, 256 if count < 20_000 else 4096), 1, effort, shares_out)


def layout_for_very_many(cost: int, count: int) -> Layout:
    """For a job that repays full optimisation. The numbers of lanes divide the usual numbers of replicates."""
    if on_accelerator():
        return layout_for(cost, count)
    lanes = next((lanes for lanes in (200, 40, 8) if lanes * cost <= 80_000), 1)
    effort = Effort.NONE if cost * count <= 2 * _BRIEF else Effort.BATCH if lanes > 1 else Effort.LONG
    return Layout(lanes, 20 if lanes > 1 else 1, effort, Shared.ITEMS)


def points_at_once(cost: int) -> int:
    """How many evaluations a program should take side by side, inside one item."""
    return layout_for(cost, 1).lanes


def _within(budget: int, cost: int, most: int) -> int:
    """The largest power of two of items that fit in the budget."""
    return 1 << max(min(budget // max(cost, 1), most).bit_length() - 1, 0)
