"""Two likelihood-ratio tests for an accelerated test, as in Nelson (1990) and Meeker and Escobar (1998).

The life-stress line is tested against a separate scale at each level. The common shape is tested against separate
ones, with separate scales on both sides. Each hypothesis is one wide model with some coefficients held, so one
compiled likelihood serves them all.
"""

import dataclasses
import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from jaxcr.checks.stress import Levels, stress_columns, stress_levels
from jaxcr.core.data.record import Data, candidate_counts
from jaxcr.core.errors import Status
from jaxcr.core.model.specification import Cause, Model
from jaxcr.core.numerics.arrays import pick
from jaxcr.core.solver.solution import has_supremum
from jaxcr.engine import estimation
from jaxcr.engine.batch import job_of_fitting
from jaxcr.engine.restricted import Held
from jaxcr.fitting.binding import for_fitting, used_rows
from jaxcr.fitting.result import Fit, lacking_causes
from jaxcr.runtime.eager import warn
from jaxcr.runtime.progress import doing

LINE, SHAPE = "life-stress line", "common shape"
_MOST_SHAPES = 2  # parameters; a spline has more, and none of them is a shape
_ROUNDING = 1e-6  # a ratio further below 0 shows that the wider model missed its maximum


class LevelTest(NamedTuple):
    cause: str  # "all causes" for a shape that they share
    hypothesis: str  # LINE or SHAPE
    statistic: float
    df: int
    p_value: float
    failing_levels: int  # those at which the cause is known to have failed

    @property
    def label(self) -> str:
        return f"{self.cause}: {self.hypothesis}"


class _Question(NamedTuple):
    """`null` and `alternative` name the parameters that each leaves free."""

    owners: list[Cause]
    hypothesis: str
    null: frozenset[str]
    alternative: frozenset[str]


def level_tests(fit: Fit) -> list[LevelTest]:
    """Empty unless the model has stresses, and a likelihood with which to test them."""
    from scipy.special import chdtrc

    levels = stress_levels(fit)
    if levels is None or fit.data.needs_sandwich or lacking_causes(fit):
        return []
    rows = used_rows(fit.model, fit.data)
    stressed = [part for part in fit.model.parts if stress_columns(part, levels.names)]
    fitted = frozenset(fit.params)
    questions = [_Question([part], LINE, fitted, _with_own_scales(fit, [part], rows, levels)) for part in stressed]
    for slots in dict.fromkeys(_shape_slots(fit.model, part) for part in stressed):
        owners = [part for part in stressed if _shape_slots(fit.model, part) == slots]
        null = _with_own_scales(fit, owners, rows, levels)
        shapes = {f"{slot}:{_column(level)}" for slot in slots for level in _with_own_shape(owners, rows, levels)}
        questions.append(_Question(owners, SHAPE, null, null | shapes))
    questions = [each for each in questions if len(each.alternative) > len(each.null)]
    if not questions:
        return []
    with doing("testing the life-stress model"):
        heights = _maxima(fit, rows, levels, stressed, questions)
    tests = []
    for owners, hypothesis, null, alternative in questions:
        ratio, df = 2 * (heights[alternative] - heights[null]), len(alternative) - len(null)
        ratio = max(ratio, 0.0) if ratio > -_ROUNDING else math.nan
        failing = max(_failing_levels(part, rows, levels) for part in owners)
        cause = owners[0].label if len(owners) == 1 else "all causes"
        tests.append(LevelTest(cause, hypothesis, ratio, df, float(chdtrc(df, ratio)), failing))
        if math.isnan(ratio):
            warn(f"the test of '{tests[-1].label}' is NaN, because the model could not be fitted level by level")
    return tests


def _column(level: int) -> str:
    return f"[level {level}]"  # a name that no formula can make, so it cannot clash


def _failed_of(part: Cause, rows: Data) -> np.ndarray:
    known = (rows.upper < np.inf) & (candidate_counts(rows.candidates) == 1)
    return known & rows.candidates[:, rows.causes.index(part.label)]


def _failing_levels(part: Cause, rows: Data, levels: Levels) -> int:
    return len(np.unique(levels.of_row[_failed_of(part, rows)]))


def _with_own_scales(fit: Fit, owners: Sequence[Cause], rows: Data, levels: Levels) -> frozenset[str]:
    """The free parameters if these causes have a scale at each level: indicators of the levels replace their slopes."""
    free, first_rows = set(fit.params), np.unique(levels.of_row, return_index=True)[1]
    for part in owners:
        columns = [np.ones(len(rows.lower))]
        for name, slot in part.coefficients.items():
            values = rows.covariates[name]
            if fit.model.owns(slot) and np.array_equal(values, values[first_rows][levels.of_row]):
                free.remove(slot)
            elif fit.model.owns(slot):
                columns.append((values - values.mean()) / values.std())
        for level in range(len(levels.settings)):
            wider = [*columns, 1.0 * (levels.of_row == level)]
            if np.linalg.matrix_rank(np.column_stack(wider), tol=1e-7) == len(wider):
                columns = wider
                free.add(f"{part.label}:{_column(level)}")
    return frozenset(free)


def _shape_slots(model: Model, part: Cause) -> tuple[str, ...]:
    """The free parameters that the stress leaves alone; none if the family does not say which is its scale."""
    family = part.family
    moved = {*family.units, *([family.proportional] if model.effect == "hazard" else [])}
    slots = [slot for name, slot in part.slots.items() if name not in moved and slot not in model.fixed]
    known = family.units and len(slots) <= _MOST_SHAPES and not part.ancillary
    return tuple(slots) if known else ()


def _with_own_shape(owners: Sequence[Cause], rows: Data, levels: Levels) -> list[int]:
    """The levels that get a shape of their own.

    One with too few distinct failure times cannot, as its likelihood would be unbounded. It keeps the shape of the
    level that has the most.
    """
    spare = np.full(len(levels.settings), -1)
    for part in owners:
        failed = _failed_of(part, rows)
        distinct = np.unique(np.column_stack([levels.of_row, rows.lower, rows.upper])[failed], axis=0)
        needed = 2 + len(part.coefficients) - len(stress_columns(part, levels.names))
        spare = np.maximum(spare, np.bincount(distinct[:, 0].astype(int), minlength=len(spare)) - needed)
    return [level for level in np.flatnonzero(spare >= 0).tolist() if level != spare.argmax()]


def _widened(model: Model, stressed: Sequence[Cause], columns: tuple[str, ...], shapes: Collection[str]) -> Model:
    """Every stressed cause gets the same columns, needed or not, so that similar causes still share a program."""
    assert model.ancillary_columns is not None
    return model.replace(
        columns=tuple((*part.coefficients, *(columns if part in stressed else ())) for part in model.parts),
        ancillary=(*model.ancillary, *((slot, "") for slot in shapes)),
        ancillary_columns=(*model.ancillary_columns, *[columns] * len(shapes)),
    )


def _maxima(
    fit: Fit, rows: Data, levels: Levels, stressed: Sequence[Cause], questions: Sequence[_Question]
) -> dict[frozenset[str], float]:
    """The highest log-likelihood under each hypothesis, or NaN if it was not found."""
    indicators = {_column(level): 1.0 * (levels.of_row == level) for level in range(len(levels.settings))}
    tests_shapes = any(each.hypothesis == SHAPE for each in questions)
    shapes = dict.fromkeys(slot for part in stressed for slot in _shape_slots(fit.model, part) if tests_shapes)
    model = _widened(fit.model, stressed, tuple(indicators), shapes)
    data = pick(for_fitting(model, dataclasses.replace(rows, covariates={**rows.covariates, **indicators})), None)
    start = {name: np.asarray(fit.params.get(name, 0.0)) for name in model.names}
    likelihoods, starts = estimation.set_up(job_of_fitting(model, data), data, start)
    heights = {frozenset(fit.params): fit.loglik}
    for question in questions:
        # A level with no failures of a cause has an infinite scale, so the search rightly ends on a plateau.
        unbounded = any(_failing_levels(part, rows, levels) < len(levels.settings) for part in question.owners)
        for names in {question.null, question.alternative} - set(heights):
            free = np.diag([float(name in names) for name in model.names])
            held = Held.of(likelihoods.job, likelihoods.samples, anchors=starts[:, 0], free=free)
            found = pick(held.maximise(starts), 0)
            reached = has_supremum(found.status) if unbounded else found.status == Status.CONVERGED
            heights[names] = float(found.loglik) if reached else math.nan
    return heights
