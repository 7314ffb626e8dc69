"""The one place that chooses how a job runs. Every strategy finds the same answer, to rounding.

Strategies trade the time to compile against the time to run. The choice follows from the model, the shapes and the
device alone. So the same call always gives the same bits, and other data of that shape reuse the programs.
A *cost* is a number of array elements. `docs/speed.md` says what each shortcut gains.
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
from jaxcr.core.families.record import in_closed_form, is_smooth
from jaxcr.core.model import lifetimes
from jaxcr.core.model.factors import factors_of, separable, separable_given_causes
from jaxcr.core.model.specification import Model
from jaxcr.core.numerics import stacked
from jaxcr.core.numerics.expansion import Mode
from jaxcr.core.solver import tuned
from jaxcr.core.solver.search import Plan
from jaxcr.core.solver.start import start_count


class Driver(enum.Enum):
    """What runs the loop of a search."""

    STEPWISE = enum.auto()  # Python takes each step, through one small program that every task shares
    WHOLE = enum.auto()  # the whole search is one program: quick to run, but slow to compile


class Task(enum.Enum):
    """What a job's searches are for."""

    FIT = enum.auto()  # maximise, from starts that the data give
    REFIT = enum.auto()  # maximise a replicate, from its sample's estimate
    HOLD = enum.auto()  # the same, with a target held at some value
    LIMITS = enum.auto()  # follow a target's profile to its limits


class Job(NamedTuple):
    """The work to be done, as far as the choice of a strategy depends on it."""

    task: Task
    model: Model
    kinds: Kinds
    rows: int  # of one sample
    count: int = 1  # type: ignore[assignment]  # the samples in the whole job
    reweighted: bool = False  # the samples all have the same rows, and differ only in their weights
    target_cost: int = 0
    target_integrates: bool = False
    again: bool = False  # this is a second try, for the few samples whose first search failed
    segments: int = 1  # of the longest history
    joins_sums: bool = False  # the compiler can take several sums in one loop

    @property
    def row_cost(self) -> int:
        return objective.row_cost(self.model, self.kinds)

    @property
    def cost(self) -> int:
        """The cost of one sample's likelihood, for each cause."""
        return self.rows * self.row_cost

    @property
    def cells(self) -> int:
        """The size of one sample in memory: a cell for each row, and one more for each of its covariates."""
        return self.rows * (1 + len(self.model.covariates))

    @property
    def coordinates(self) -> int:
        """The largest number of coordinates in any one search."""
        models = [self.model]
        if separable(self.model, self.kinds):
            models = [factor.model for factor in factors_of(self.model)]
        return max(len(model.names) for model in models)


class Strategy(NamedTuple):
    """How a job runs, and which shortcuts it takes."""

    driver: Driver
    plan: Plan
    derivatives: Derivatives
    layout: Layout
    closed_form: bool = False  # for the rates; see `solver/tuned.py`
    polynomial: bool = False  # to propose a replicate's start; see `solver/polynomial.py`
    scouting: bool = False  # try the starts on a subset of the rows first; see `engine/scouting.py`
    panels_in_python: bool = False  # the quadrature of the windows is not compiled; see `engine/windows`


# On a CPU, a whole search is worth compiling for at least this many searches, or this many rows in all.
WHOLE_FROM = {Task.FIT: 10_000, Task.REFIT: 10_000, Task.HOLD: 50_000, Task.LIMITS: 5000}
WHOLE_FROM_ROWS = 1_000_000
REWEIGHTED_FROM = 1000  # this many reweighted replicates, or more, run as whole searches in turn
MANY_COEFFICIENTS = stacked.MANY  # in one formula, for derivatives by linear predictor
MANY_CAUSES = lifetimes.MANY_CAUSES  # for derivatives by shares of the failures
LONG_HISTORY = 64  # segments; with a history this long, blocks of short ones skip their padding
_FEW_SEGMENTS = 8  # the most in a short history
_HISTORIES_AT_ONCE = 16  # in one such block
SCOUTING_FROM = 30_000  # rows
POLYNOMIAL_FROM = 150  # the cost of all the causes in one search
POLYNOMIAL_MOST_COORDINATES = 6
ROWS_SHARED_FROM = 2**16  # from this cost on, several accelerators divide one sample's rows among them
PANELS_LAYOUT = Layout(1, 64, Effort.LIGHT)  # of the program in `engine/windows/groups.py`

_FEW_ROWS = 1024  # up to this many, a fit takes less time than optimising its code would
_BRIEF = 100_000  # the same for any other job, as a cost
_VERY_FEW_ROWS = 100  # with fewer, the closed form side by side is faster than reweighted searches in turn
_CACHE_ROWS, _CACHE = 4096, 2**16  # the most rows, and the largest cost, whose derivatives fit in a CPU's cache
# On an accelerator: the largest cost of a block of rows, that of a batch, and the most lanes.
_DEVICE_BLOCK, _DEVICE_BATCH, _DEVICE_LANES = 2**22, 2**24, 2**14
_STEPS, _REFIT_STEPS = 300, 60  # a refit starts near its answer; one that needs more is tried again


def choose(job: Job) -> Strategy:
    """The strategy for an eager verb."""
    if on_accelerator():
        return _on_an_accelerator(job)
    has_closed_form = tuned.applies(job.model, job.kinds)
    if _worth_running_in_turn(job):
        tiny = has_closed_form and job.rows < _VERY_FEW_ROWS
        return side_by_side(job) if tiny and _worth_running_side_by_side(job) else in_turn(job)
    if job.row_cost > 1:  # the rows then take all the time, whatever drives the search
        return stepwise(job)
    small_program = job.task is Task.FIT and job.count > 1 and has_closed_form and not job.again
    return side_by_side(job) if small_program or _worth_running_side_by_side(job) else stepwise(job)


def inside_jax(job: Job) -> Strategy:
    """The strategy for a pure function. That is one program with no second try, so it includes the rescue."""
    if on_accelerator():
        strategy = _on_an_accelerator(job)
        # Nothing here can measure the device's memory, so the batches are modest.
        lanes = max(strategy.layout.lanes // 8, 1)
        strategy = strategy._replace(layout=strategy.layout._replace(lanes=lanes))
    elif job.count == 1:
        in_reverse = _derivatives(job, Mode.REVERSE, _cache_block(job))
        strategy = side_by_side(job)._replace(derivatives=in_reverse)
    else:
        strategy = choose(job)
        if strategy.driver is Driver.STEPWISE or strategy.layout.lanes == 1:
            strategy = in_turn(job._replace(joins_sums=job.coordinates > 2))
        else:  # keep the lanes few enough for the loop to be one kernel
            lanes = _most_that_fit(LIBRARY_FROM - 1, job.cost, strategy.layout.lanes)
            strategy = strategy._replace(layout=strategy.layout._replace(lanes=lanes))
    rescue = _plan(job._replace(again=True)).rescue
    derivatives = strategy.derivatives._replace(parts=1)  # sharding is the caller's to arrange
    return strategy._replace(plan=strategy.plan._replace(rescue=rescue), derivatives=derivatives)


def _worth_running_in_turn(job: Job) -> bool:
    large = job.task is Task.REFIT and job.count >= REWEIGHTED_FROM and not job.again
    plain = not _integrates(job) and not _multiplies_matrices(job)
    return large and job.reweighted and job.rows <= _cache_block(job) and plain


def _worth_running_side_by_side(job: Job) -> bool:
    if job.again or job.target_integrates or job.row_cost > 1 or _multiplies_matrices(job):
        return False
    long = job.task is Task.REFIT and job.count * job.rows >= WHOLE_FROM_ROWS
    return long or _search_count(job) >= WHOLE_FROM[job.task]


def _search_count(job: Job) -> int:
    """One for each sample and start."""
    return job.count * (start_count(job.model, job.kinds) if job.task is Task.FIT else 1)


def _multiplies_matrices(job: Job) -> bool:
    """Whether the derivatives take long products of matrices.

    Those are several times slower inside a whole search, and beside them a call from Python costs nothing.
    """
    usual = _derivatives(job, _mode(job), _cache_block(job))
    return (usual.by_cause or usual.by_predictor) and job.rows > _FEW_ROWS


def _integrates(job: Job) -> bool:
    return objective.integrates(job.model, job.kinds)


def _plan(job: Job) -> Plan:
    """How hard to search. Some replicates are expected to have no maximum, so only one that stalls is rescued."""
    if job.task is Task.FIT and (job.count == 1 or job.again):
        return Plan(_STEPS, rescue=Status.NO_MAXIMUM)
    tether = job.reweighted and bool(job.model.covariates)  # a resample may lack a rare level
    if job.again:
        return Plan(_STEPS, rescue=Status.STEP_LIMIT, tether=tether)
    return Plan(_REFIT_STEPS if job.task is Task.REFIT else _STEPS, rescue=None, confirm=False, tether=tether)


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
    by_predictor = max(map(len, terms)) >= MANY_COEFFICIENTS
    return Derivatives(mode, block, parts, by_predictor, by_cause)


def _cache_block(job: Job) -> int:
    """The number of rows whose derivatives fit in a CPU's cache."""
    return _most_that_fit(_CACHE, job.row_cost, _CACHE_ROWS)


def _on_an_accelerator(job: Job) -> Strategy:
    device_count, parts = len(devices()), 1
    if job.count != 1:
        layout = layout_for(job.cost + job.target_cost, job.count)
    elif device_count > 1 and job.cost >= ROWS_SHARED_FROM and job.rows % device_count == 0:
        layout, parts = Layout(shares_out=Shared.ROWS), device_count
    else:
        layout = Layout()
    block = _most_that_fit(_DEVICE_BLOCK, job.row_cost, _DEVICE_BLOCK)
    derivatives = _derivatives(job, _mode(job), block, parts)
    return Strategy(Driver.WHOLE, _plan(job), derivatives, layout, closed_form=_closed_form(job))


def side_by_side(job: Job) -> Strategy:
    """Whole searches in lanes, for a CPU."""
    cost = job.cost + job.target_cost
    if job.task is Task.LIMITS:  # these searches vary in length, so fewer should go together
        cost *= 16
    mode = Mode.REVERSE if job.task is Task.FIT or job.row_cost > 1 else Mode.UNROLLED
    derivatives = _derivatives(job, mode, _cache_block(job))
    layout = layout_for_very_many(cost, _search_count(job))
    return Strategy(Driver.WHOLE, _plan(job), derivatives, layout, closed_form=_closed_form(job))


def in_turn(job: Job) -> Strategy:
    """Whole searches one after another, for a CPU. That takes little longer to compile than one step does."""
    one_pass = job.coordinates <= 4 and job.row_cost == 1 and job.joins_sums
    derivatives = _derivatives(job, Mode.ONE_PASS if one_pass else _mode(job), _cache_block(job))
    layout = Layout(1, _most_that_fit(2**18, job.cost, 256), Effort.LIGHT, Shared.ITEMS)
    causes_at_once = 1 if separable(job.model, job.kinds) else len(job.model.causes)
    costly = job.cost * causes_at_once >= POLYNOMIAL_FROM * (1 if job.coordinates <= 2 else 3)
    polynomial = _worth_running_in_turn(job) and costly and job.coordinates <= POLYNOMIAL_MOST_COORDINATES
    return Strategy(Driver.WHOLE, _plan(job), derivatives, layout, polynomial=polynomial)


def stepwise(job: Job) -> Strategy:
    """Python takes each step. The layout is that of the one program, which gives the likelihood's derivatives."""
    single = job.count == 1 and job.task is Task.FIT
    derivatives, layout = _one_step(job)
    scouting = single and job.rows >= SCOUTING_FROM and start_count(job.model, job.kinds) > 1
    plan = _plan(job)._replace(confirm=True)
    closed_form = single and _closed_form(job)
    chosen = Strategy(Driver.STEPWISE, plan, derivatives, layout, closed_form, scouting=scouting)
    return chosen._replace(panels_in_python=_panels_in_python(job, derivatives))


def _panels_in_python(job: Job, derivatives: Derivatives) -> bool:
    """Whether the windows' hazards are smooth, and the sample so small that compiling is most of the wait."""
    families = job.model.families
    smooth = in_closed_form(families) and all(map(is_smooth, families)) and job.segments == 1
    small = job.rows <= _FEW_ROWS and derivatives.mode is Mode.FORWARD and not derivatives.by_predictor
    return objective.integrates_windows(job.model, job.kinds) and smooth and small and not on_accelerator()


def _one_step(job: Job) -> tuple[Derivatives, Layout]:
    """How to compile the program for one step of a stepwise search. The first case that applies wins."""
    usual = _derivatives(job, _mode(job), _cache_block(job))
    many = job.count > 1
    long = job.rows > _FEW_ROWS
    if on_accelerator():
        return _on_an_accelerator(job).derivatives._replace(parts=1), layout_for(job.cost, job.count)
    if job.segments >= LONG_HISTORY and job.rows > _HISTORIES_AT_ONCE:
        by_block = usual._replace(block=_HISTORIES_AT_ONCE, few_segments=_FEW_SEGMENTS)
        return by_block, Layout(1, 1, Effort.LIGHT, Shared.ITEMS)
    if (many or not long) and _integrates(job) and not objective.integrates_windows(job.model, job.kinds):
        return usual._replace(block=32), Layout(1, 16, Effort.LIGHT)  # a block shares the integrals of a hazard
    if _integrates(job):  # a small block skips the rows that need no integral
        block = min(64 if long else 8, usual.block)
        return usual._replace(block=block), Layout(1, 1, Effort.LIGHT, Shared.ITEMS)
    if many and job.cost <= _CACHE_ROWS:
        return usual, Layout(1, _most_that_fit(4 * _CACHE_ROWS, job.cost, 256), Effort.LIGHT)
    if _multiplies_matrices(job):
        return usual._replace(block=min(1024, usual.block)), Layout(1, 1, Effort.LIGHT, Shared.ITEMS)
    if long and not many and len(job.model.causes) > 1 and job.row_cost == 1:
        # Unrolling over several causes would take seconds more to compile, and save only a fifth of a few passes.
        mode = Mode.FORWARD if job.coordinates <= 6 else Mode.REVERSE
        return usual._replace(mode=mode, block=256), Layout(effort=Effort.LIGHT)
    if long:
        mode = Mode.UNROLLED if job.row_cost == 1 else Mode.REVERSE
        return usual._replace(mode=mode), Layout(effort=Effort.LONG)
    if many:
        return usual, Layout(effort=Effort.LIGHT)
    brief = job.row_cost == 1 and job.coordinates <= 12
    return usual._replace(block=64), Layout(effort=Effort.NONE if brief else Effort.LIGHT)


def samples_at_once(job: Job) -> int:
    """How many samples one thread draws and holds at a time."""
    if on_accelerator():
        return _most_that_fit(_DEVICE_BATCH, job.rows, _DEVICE_LANES)
    wanted = max(_most_that_fit(2**17, job.cost, 1024), 32)
    return min(wanted, _most_that_fit(2**21, job.cells, 1024))


def layout_for_one(cost: int) -> Layout:
    """The layout of a program other than a search, for one item at a time. `cost` is that of all its calls."""
    return Layout(effort=Effort.NONE if cost <= _BRIEF else Effort.LIGHT)


def layout_for(cost: int, count: int, loops: bool = False) -> Layout:
    """The layout of a program other than a search, for about `count` items that each have this `cost`.

    A program with `loops` is slow to trace in lanes, so a CPU takes its items in turn.
    """
    if on_accelerator():
        return Layout(_most_that_fit(_DEVICE_BATCH, cost, _DEVICE_LANES), shares_out=Shared.ITEMS)
    effort = layout_for_one(cost * count).effort
    shares_out = Shared.NOTHING if effort is Effort.NONE else Shared.ITEMS
    if loops and count < 50_000:
        return Layout(1, _most_that_fit(_CACHE, cost, 256 if count > 50 else 32), effort, shares_out)
    lanes = _most_that_fit(_CACHE // 2, cost, 256 if count < 20_000 else 4096)
    return Layout(lanes, 1, effort, shares_out)


def layout_for_very_many(cost: int, count: int) -> Layout:
    """The layout of a job that may be worth optimising fully. Its lanes divide the usual numbers of replicates."""
    if on_accelerator():
        return layout_for(cost, count)
    lanes = next((lanes for lanes in (200, 40, 8) if lanes * cost <= 80_000), 1)
    effort = Effort.BATCH if lanes > 1 else Effort.LONG
    if cost * count <= 2 * _BRIEF:
        effort = Effort.NONE
    return Layout(lanes, 20 if lanes > 1 else 1, effort, Shared.ITEMS)


def points_at_once(cost: int) -> int:
    """How many evaluations a program should take side by side, inside one item."""
    return layout_for(cost, 1).lanes


def _most_that_fit(budget: int, cost: int, most: int) -> int:
    """How many items of this cost fit in the budget, up to `most`. It is rounded down to a power of two, or is 1."""
    count = min(budget // max(cost, 1), most)
    return 1 << max(count.bit_length() - 1, 0)
