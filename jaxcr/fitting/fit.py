"""Fit a model to data."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxcr.core.coordinates import Coordinates, laws_at, natural
from jaxcr.core.data import Data
from jaxcr.core.errors import DataError, Status
from jaxcr.core.mle import link_estimates, search
from jaxcr.core.model import Model
from jaxcr.core.rows import prepare
from jaxcr.core.solver import objective, tuned
from jaxcr.core.solver.search import MANY_STARTS, Plan, Solution, start_count
from jaxcr.fitting import diagnosis, summary
from jaxcr.fitting.binding import ModelSpec, bind, padded, used_rows
from jaxcr.fitting.census import census, check_rows
from jaxcr.fitting.family_check import require_sound
from jaxcr.fitting.formula import Encoding
from jaxcr.runtime.eager import compiled, eager, to_host, warn


class Solved(NamedTuple):
    """A solution with its reported parameters and their standard errors, both on the link scale."""

    solution: Solution
    free: Any
    error: Any


@dataclass(frozen=True, eq=False, repr=False)
class Fit(summary.Described):
    """A maximum-likelihood fit. `covariance` is in the order of `model.names`; fixed values are in `model`."""

    model: Model
    data: Data
    params: dict[str, float]
    se: dict[str, float]
    covariance: np.ndarray
    loglik: float
    aic: float
    bic: float
    path: str  # "tuned" or "general"
    _coordinates: Coordinates
    _solved: Solved
    _encoding: Encoding

    def _describe(self) -> list[summary.Summary]:
        return [summary.describe(self)]


@eager
def fit(
    data: Data,
    model: ModelSpec = "weibull",
    *,
    shared: str | Sequence[str] | None = None,
    fixed: Mapping[str, float] | None = None,
    formula: str | Mapping[Any, str | None] | None = None,
    effect: str | None = None,
    start: Mapping[str, float] | None = None,
) -> Fit:
    """Fit by maximum likelihood, or raise `FitError` with the reason that there is no maximum.

    `model` is a family's name, a family, a dict of them by cause, or a `Model`, where the next four
    options are described. Starting values come from the data; `start` replaces some or all of them.

    >>> import jaxcr as cr
    >>> round(cr.fit(cr.datasets.appliance(), "weibull", shared=["shape"]).params["shape"], 4)
    1.0314
    """
    check_rows(data)
    model, data, encoding = bind(data, model, shared=shared, fixed=fixed, formula=formula, effect=effect)
    used = used_rows(model, data)
    counts = census(used)
    diagnosis.check_failures(model, used, counts)
    first = _checked_start(model, start)
    rows = padded(model, used)
    small = len(rows.lower) * objective.row_cost(model, rows.kinds) <= 1024

    def attempt(count: int, plan: Plan) -> tuple[Coordinates, Solved, np.ndarray]:
        return to_host(compiled(solve_data, model, count, plan, work="once" if small else "long")(rows, first))

    found = attempt(start_count(model, rows.kinds), Plan(pairwise=not small))
    if found[1].solution.status > Status.NO_FAILURES:
        second = attempt(MANY_STARTS, Plan(rescue=True))
        found = second if second[1].solution.status == Status.CONVERGED else found
    _check_own_families(model, rows, *found[:2])
    if found[1].solution.status != Status.CONVERGED:
        raise diagnosis.explain(model, counts, found[1].solution)
    if found[1].solution.drift.any():
        warn(diagnosis.only_local(model, found[1].solution))
    for message in diagnosis.interchangeable(model, used):
        warn(message)
    return assemble(model, data, encoding, *found)


def _check_own_families(model: Model, rows: Data, coordinates: Coordinates, solved: Solved) -> None:
    """At the estimate and over the data's times or, if there is no estimate, at ordinary values."""
    if not any(family.declaration for family in model.families):
        return
    converged = solved.solution.status == Status.CONVERGED
    columns = {name: np.asarray(centre) for name, centre in coordinates.centres.items()}
    laws = to_host(compiled(laws_at, model, work="once")(coordinates, solved.solution.x, columns).laws)
    times = np.concatenate([rows.lower, rows.upper])
    times = np.quantile(times[(times > 0) & (times < np.inf)], np.linspace(0, 1, 41))
    for part, law in zip(model.parts, laws, strict=True):
        if part.family.declaration is not None:
            own = times * np.exp(0.0 if law.shift is None else -law.shift)
            require_sound(part, *((law.params, own) if converged else (None, None)))


def _checked_start(model: Model, start: Mapping[str, float] | None) -> dict[str, np.ndarray] | None:
    values: dict[str, np.ndarray] = {}
    for name, value in (start or {}).items():
        try:
            slots = model.slots_named(name)
        except ValueError as error:
            raise DataError(f"start: {error}") from None
        if not all(model.links[slot].holds(value) for slot in slots):
            raise DataError(f"cannot start {name} at {value}: it must be {model.links[slots[0]]}")
        values |= {slot: np.asarray(value, float) for slot in slots if slot not in model.fixed}
    return values or None


def solve_data(model: Model, count: int, plan: Plan, data: Data, start: Any) -> tuple[Coordinates, Solved, Any]:
    coordinates, solution = search(model, prepare(model, data, float), start, count, plan)
    return coordinates, *summarise(model, coordinates, solution)


def summarise(model: Model, coordinates: Coordinates, solution: Solution) -> tuple[Solved, Any]:
    """The solution as `Solved`, and the link-scale covariance."""
    free, covariance = link_estimates(model, coordinates, solution)
    return Solved(solution, free, jnp.sqrt(jnp.diagonal(covariance))), covariance


def natural_errors(model: Model, solved: Solved) -> dict[str, Any]:
    return {
        name: model.links[name].slope(solved.free[..., i], np) * solved.error[..., i]
        for i, name in enumerate(model.names)
    }


def assemble(
    model: Model, data: Data, encoding: Encoding, coordinates: Coordinates, solved: Solved, covariance: np.ndarray
) -> Fit:
    params = {name: float(value) for name, value in natural(model, solved.free, np).items()}
    if lost := [name for name, value in params.items() if not model.links[name].holds(value)]:
        warn(
            f"{', '.join(lost)} cannot be held in a float, because time 1 or covariates of zero are so far from "
            "the data. The other estimates and all predictions are right; centre the covariates or change "
            "the unit of time to see it."
        )
    slopes = np.array([model.links[name].slope(solved.free[i], np) for i, name in enumerate(model.names)])
    loglik, size = float(solved.solution.loglik), len(params)
    return Fit(
        model=model,
        data=data,
        params=params,
        se={name: float(value) for name, value in natural_errors(model, solved).items()},
        covariance=(covariance + covariance.T) / 2 * np.outer(slopes, slopes),
        loglik=loglik,
        aic=2 * size - 2 * loglik,
        bic=size * math.log(data.weight.sum()) - 2 * loglik,
        path="tuned" if tuned.applies(model, data.kinds) else "general",
        _coordinates=coordinates,
        _solved=solved,
        _encoding=encoding,
    )
