"""Maximise a batch of likelihoods from Python. `core/solver/fused.py` drives the same steps inside JAX."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from jaxcr.core.errors import Status
from jaxcr.core.model.specification import Model
from jaxcr.core.numerics.arrays import ByCause, Indices, Matrix, Vector, choose, overwrite, pick
from jaxcr.core.solver import causes, objective, solution, tuned
from jaxcr.core.solver.causes import Factor, Sample
from jaxcr.core.solver.fused import QUASI_NEWTON_STEPS, Plan, Start
from jaxcr.core.solver.newton import Optimum
from jaxcr.core.solver.solution import Leaders, Solution
from jaxcr.engine.likelihoods import Likelihoods, Rough
from jaxcr.runtime.programs import Chosen, Kernel
from jaxcr.runtime.xla import Effort

_SAME_HEIGHT = 1e-3  # escapes stop at different places on their way to one supremum

Starts = Annotated[np.ndarray, "samples starts parameters"]


def search(likelihoods: Likelihoods, starts: Starts, plan: Plan) -> Solution:
    """For each sample, the highest local maximum reached from any of its starts."""
    model, rows = likelihoods.model, likelihoods.samples.rows
    if likelihoods.splits and not _takes_tuned_path(likelihoods, plan):
        return _by_cause(likelihoods, starts, plan)
    samples, alive = np.arange(len(starts)), np.array(causes.living(model, rows))
    if not model.names:
        return solution.without_parameters(starts[:, 0], likelihoods.expand(starts[:, 0], samples).value, alive)
    optimum = _highest(likelihoods, samples, alive, starts, plan)
    if causes.may_lose_a_cause(model, rows.kinds):
        fewer = alive & causes.needed(model, rows)
        if len(again := np.flatnonzero(solution.worth_trying_fewer(optimum, alive, fewer))):
            second = _highest(likelihoods, again, fewer[again], starts[again], plan)
            kept = solution.as_high_with_fewer(second, pick(optimum, again))
            overwrite((optimum, alive), again[kept], pick((second, fewer[again]), kept))
    found = solution.solution_at(model, optimum, alive)
    return (
        solution.unless_decreasing(found, likelihoods.increasing(found.x)) if objective.may_decrease(model) else found
    )


def prepare_search(likelihoods: Likelihoods, plan: Plan) -> None:
    """Start compiling what `search` is sure to need."""
    if _takes_tuned_path(likelihoods, plan):
        model, first = likelihoods.model, np.zeros(1, int)
        blank = (np.ones((1, len(model.causes)), bool), np.zeros((1, len(model.names))))
        _tuned_kernel(likelihoods, plan).prepare(None, Chosen(likelihoods.samples, first), *blank)
    likelihoods.prepare()


def _by_cause(likelihoods: Likelihoods, starts: Starts, plan: Plan) -> Solution:
    """Fit each cause alone, with the others' failures as censored."""
    factors, parts = dict[int, Factor](), dict[int, Solution]()
    for group in likelihoods.groups:
        found = search(group.likelihoods, np.concatenate([starts[..., each.places] for each in group.factors]), plan)
        factors |= dict(zip(group.causes, group.factors, strict=True))
        parts |= dict(zip(group.causes, group.split(found), strict=True))
    return solution.product_of([factors[k] for k in sorted(factors)], [parts[k] for k in sorted(parts)])


@dataclass(frozen=True)
class _Climbs:
    """One search in each lane: of which sample, among which causes, and from where."""

    likelihoods: Likelihoods
    samples: Indices
    alive: ByCause
    origin: Vector

    def some(self, lanes: Indices) -> "_Climbs":
        return _Climbs(self.likelihoods, self.samples[lanes], self.alive[lanes], self.origin[lanes])

    def newton(self, start: Vector, steps: int, covariance: Matrix | None = None) -> Optimum:
        covariance = np.zeros(start.shape + start.shape[-1:]) if covariance is None else covariance
        return self.likelihoods.ascend(Start(start, self.alive, self.origin, covariance), self.samples, steps)

    def quasi_newton(self, lane: int, start: Vector) -> Vector:
        """Climb by L-BFGS. It only finds a better start: Newton alone says "converged"."""
        from scipy.optimize import minimize

        size, latest = max(self.likelihoods.failures[self.samples[lane]], 1.0), [np.inf]

        def loss(x: np.ndarray) -> tuple[float, np.ndarray]:
            local = pick(self.likelihoods.expand(x[None], self.samples[[lane]], self.alive[[lane]]), 0)
            if not np.isfinite(local.value + local.gradient.sum()):
                # From a finite rise the line search backs off; at an infinite one it gives up.
                return latest[0] + abs(latest[0]) + 1, np.zeros_like(x)
            latest[0] = -float(local.value) / size
            return latest[0], -local.gradient / size

        return minimize(loss, start, jac=True, method="L-BFGS-B", options={"maxfun": QUASI_NEWTON_STEPS}).x


def _highest(likelihoods: Likelihoods, samples: Indices, alive: ByCause, starts: Starts, plan: Plan) -> Optimum:
    """Climb from every start at once."""
    count = starts.shape[1]
    climbs = _Climbs(likelihoods, samples.repeat(count), alive.repeat(count, axis=0), np.concatenate(starts))
    ends = _climb(climbs, plan)
    if plan.rescue and len(lanes := np.flatnonzero(_worth_rescuing(ends, count) & climbs.alive.any(axis=1))):
        overwrite(ends, lanes, _rescue(climbs.some(lanes), pick(ends, lanes), plan))
    if count == 1:
        return ends
    leaders = Leaders.before_any(starts[:, 0])
    for start in range(count):
        leaders = leaders.after(pick(ends, slice(start, None, count)))
    return leaders.winner()


def _worth_rescuing(ends: Optimum, count: int) -> np.ndarray:
    """The climbs of samples in which none converged. Of several escapes to the same height, only the first."""
    status, height = ends.status.reshape(-1, count), ends.value.reshape(-1, count)
    escaped = status == Status.NO_MAXIMUM
    alike = escaped[:, :, None] & escaped[:, None, :] & (abs(height[:, :, None] - height[:, None, :]) < _SAME_HEIGHT)
    repeats = (alike & np.tri(count, k=-1, dtype=bool)).any(axis=2)
    return ((status != Status.CONVERGED).all(axis=1, keepdims=True) & ~repeats).ravel()


def _climb(climbs: _Climbs, plan: Plan) -> Optimum:
    if not _takes_tuned_path(climbs.likelihoods, plan):
        rough = climbs.likelihoods.rough_maxima(climbs.samples)
        return climbs.newton(climbs.origin, plan.steps) if rough is None else _refine(climbs, rough, plan)
    samples = Chosen(climbs.likelihoods.samples, climbs.samples)
    quick = _tuned_kernel(climbs.likelihoods, plan)(None, samples, climbs.alive, climbs.origin)
    return solution.confirmed(quick, climbs.newton(quick.x, plan.steps))


def _refine(climbs: _Climbs, rough: Rough, plan: Plan) -> Optimum:
    optimum = rough.optimum
    found = (optimum.status == Status.CONVERGED) & climbs.alive.all(axis=1)
    if len(lanes := np.flatnonzero(~(found & rough.exact))):
        begun = choose(found, (optimum.x, optimum.covariance), (climbs.origin, np.zeros_like(optimum.covariance)))
        start, covariance = pick(begun, lanes)
        overwrite(optimum, lanes, climbs.some(lanes).newton(start, plan.steps, covariance))
    return optimum


def _rescue(climbs: _Climbs, stalled: Optimum, plan: Plan) -> Optimum:
    """L-BFGS from where Newton stalled, or afresh if it escaped, and then Newton again."""
    starts = np.where((stalled.status == Status.NO_MAXIMUM)[:, None], climbs.origin, stalled.x)
    nearer = np.array([climbs.quasi_newton(lane, start) for lane, start in enumerate(starts)])
    return Leaders(climbs.newton(nearer, plan.steps), stalled).winner()


def _takes_tuned_path(likelihoods: Likelihoods, plan: Plan) -> bool:
    return plan.shortcuts and tuned.applies(likelihoods.model, likelihoods.samples.rows.kinds)


def _tuned_kernel(likelihoods: Likelihoods, plan: Plan) -> Kernel[Optimum]:
    effort = likelihoods.layout.effort if not likelihoods.splits else Effort.NONE
    return Kernel(_tuned, likelihoods.model, plan.steps, lanes=1, effort=effort, what="the likelihood")


def _tuned(model: Model, steps: int, _: None, sample: Sample, alive: ByCause, start: Vector) -> Optimum:
    return tuned.maximise(model, sample.rows, sample.coordinates, alive, start, steps)
