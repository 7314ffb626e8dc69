"""Rebuild a fit from its saved estimate. That is checked by evaluating the likelihood, not by searching again."""

import contextlib
import math
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxcr.core.data.record import Data
from jaxcr.core.errors import DataError, FitError, Status
from jaxcr.core.families.record import Params
from jaxcr.core.model.coordinates import natural
from jaxcr.core.model.specification import Model
from jaxcr.core.numerics.arrays import diagonal, pick
from jaxcr.core.solver.solution import Solution
from jaxcr.engine import estimation
from jaxcr.engine.batch import Batch, job_of_fitting
from jaxcr.fitting.binding import bind, for_fitting, used_rows
from jaxcr.fitting.census import check_rows
from jaxcr.fitting.fit import fit
from jaxcr.fitting.result import Fit, assemble, natural_errors
from jaxcr.formulas.groups import with_a_plan_for_each_group
from jaxcr.formulas.syntax import OldFormula, parse

_SAME_ESTIMATE = 1e-4  # in standard errors


class Saved(NamedTuple):
    loglik: float
    params: dict[str, float]
    x: np.ndarray | None  # the solver's own record, which not every file has
    drift: np.ndarray | None
    alive: np.ndarray | None


def restore(data: Data, model: Model, saved: Saved) -> Fit | None:
    """The fit, or None if the saved answer is not a maximum of this likelihood.

    The file does not say how its formulas' arithmetic was read, but only the right reading reproduces its answer.
    """
    check_rows(data)
    old = _with_old_formulas(model, data)
    if old is None:
        return _restore(data, model, saved)
    with contextlib.suppress(DataError):  # today's columns may be collinear, say, where the old ones were not
        found = _restore(data, model, saved)
        if found is not None:
            return found
    return _restore(data, old, saved)


def _with_old_formulas(model: Model, data: Data) -> Model | None:
    """The model as it was read before comparisons counted as numbers, or None if that makes no difference."""

    def marked(formula: str) -> str:
        if not re.search(r"[<>=^&|~]", formula):
            return formula
        with contextlib.suppress(DataError):  # binding the model will report it
            new, old = (parse(each, data.covariates).terms for each in (formula, OldFormula(formula)))
            return formula if new == old else OldFormula(formula)
        return formula

    formulas = tuple(formula and marked(formula) for formula in model.formulas)
    ancillary = tuple((name, marked(formula)) for name, formula in model.ancillary)
    if not any(isinstance(each, OldFormula) for each in (*formulas, *dict(ancillary).values())):
        return None
    return model.replace(formulas=formulas, ancillary=ancillary)


def _restore(data: Data, model: Model, saved: Saved) -> Fit | None:
    model, data, encoding = bind(data, model)
    data = with_a_plan_for_each_group(data, encoding.variables)
    used = used_rows(model, data)
    if saved.params.keys() != set(model.names) or not len(used.lower):
        return None
    rows = pick(for_fitting(model, used), None)
    estimation.prepare_estimation(model, rows, searching=False)
    batch = estimation.unfitted(model, rows)
    for x in _points(model, rows, saved):
        solution = _maximum_at(batch, x, saved)
        if solution is not None:
            return assemble(data, encoding, used, batch, solution)
    if saved.x is None and not _representable(model, saved):  # such a file does not say where its maximum is
        with contextlib.suppress(FitError):
            found = fit(data, model)
            return found if _agrees(saved, found.loglik, found.params, found.se) else None
    return None


def _points(model: Model, rows: Data, saved: Saved) -> Iterator[np.ndarray]:
    """The saved estimate in the solver's coordinates: as it was recorded, or else from the parameters."""
    if saved.x is not None and saved.x.shape == (len(model.names),):
        yield saved.x[None]
    if _representable(model, saved):
        given = {name: np.float64(value) for name, value in saved.params.items()}
        yield estimation.set_up(job_of_fitting(model, rows), rows, given)[1][:, 0]


def _representable(model: Model, saved: Saved) -> bool:
    """Whether every parameter fits in a float with all its digits."""
    return all(
        model.links[name].holds(value) and not 0 < abs(value) < np.finfo(float).tiny
        for name, value in saved.params.items()
    )


def _maximum_at(batch: Batch, x: np.ndarray, saved: Saved) -> Solution | None:
    model = batch.model
    drift = saved.drift[None] if saved.drift is not None and saved.drift.shape == x.shape[1:] else np.zeros_like(x)
    alive = np.ones((1, len(model.causes)), bool)
    if saved.alive is not None and saved.alive.shape == alive.shape[1:]:
        alive = saved.alive[None] > 0
    status = np.full(1, Status.CONVERGED if alive.all() else Status.NO_FAILURES, np.int32)
    solution, step = estimation.at_point(batch, Solution(x, x, x, status, alive, drift))
    if not np.all(np.abs(step) <= _SAME_ESTIMATE * np.sqrt(diagonal(solution.covariance))):
        return None
    solved = pick(estimation.summarise(model, batch.coordinates, np.zeros(1, int), solution)[0], 0)
    params, errors = natural(model, solved.free, np), natural_errors(model, solved)
    return solution if _agrees(saved, float(solved.solution.loglik), params, errors) else None


def _agrees(saved: Saved, loglik: float, params: Params, errors: Params) -> bool:
    return math.isclose(loglik, saved.loglik, rel_tol=1e-9, abs_tol=1e-6) and all(
        np.array_equal(params[name], value, equal_nan=True)
        or abs(params[name] - value) <= _SAME_ESTIMATE * errors[name]
        for name, value in saved.params.items()
    )
