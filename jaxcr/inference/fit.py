"""Fit a model to data."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcr.core import objective, tuned
from jaxcr.core.chart import Chart, laws_at, natural
from jaxcr.core.data import Data, Source, spell_out, take, with_kinds
from jaxcr.core.errors import DataError, FitError, Status
from jaxcr.core.family import Family
from jaxcr.core.mle import link_estimates, search
from jaxcr.core.model import Model
from jaxcr.core.rows import prepare
from jaxcr.core.solver import MANY_STARTS, Plan, Solution, start_count
from jaxcr.inference import diagnosis, summary
from jaxcr.inference.census import census, check_rows
from jaxcr.inference.engine import compiled, eager, to_host, warn
from jaxcr.inference.family_check import check_family
from jaxcr.inference.formula import Encoding, encode

ModelSpec = str | Family | Mapping[Any, str | Family] | Model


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
    chart: Chart
    solved: Solved
    encoding: Encoding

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
    rows = used_rows(model, data)
    counts = census(rows)
    diagnosis.check_failures(model, rows, counts)
    first = _checked_start(model, start)
    rows = padded(model, rows)
    small = len(rows.lower) * objective.row_cost(model, rows.kinds) <= 1024

    def attempt(count: int, plan: Plan) -> tuple[Chart, Solved, np.ndarray]:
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
    return assemble(model, data, encoding, *found)


def _check_own_families(model: Model, rows: Data, chart: Chart, solved: Solved) -> None:
    """A user's family that is not a distribution, or not what it declares, must not yield numbers."""
    if not any(family.declaration for family in model.families):
        return
    converged = solved.solution.status == Status.CONVERGED
    columns = {name: np.asarray(centre) for name, centre in chart.centres.items()}
    laws = to_host(compiled(laws_at, model, work="once")(chart, solved.solution.x, columns).laws)
    times = np.concatenate([rows.lower, rows.upper])
    times = np.quantile(times[(times > 0) & (times < np.inf)], np.linspace(0, 1, 41))
    for part, law in zip(model.parts, laws, strict=True):
        if part.family.declaration is not None:
            own = times * np.exp(0.0 if law.shift is None else -law.shift)
            problems = check_family(part.family, law.params, own) if converged else check_family(part.family)
            if problems:
                raise FitError(f"family {part.family.name} is not sound for cause {part.label}: {'; '.join(problems)}")


def bind(data: Data, model: ModelSpec, **options: Any) -> tuple[Model, Data, Encoding]:
    """The model for these data, with its formulas expanded."""
    if isinstance(model, Model) and (given := [name for name, value in options.items() if value]):
        raise DataError(f"a Model already says everything: set {given[0]} when you make it")
    try:
        model = model if isinstance(model, Model) else Model(model, data.causes, **options)
        if sorted(model.causes) != sorted(data.causes):
            raise DataError(f"the model's causes are {model.causes}, but the data's are {data.causes}")
        return encode(model, spell_out(_on_host(data), np))
    except DataError:
        raise
    except ValueError as error:
        raise DataError(str(error)) from None


def _on_host(data: Data) -> Data:
    arrays = {name: np.asarray(getattr(data, name), float) for name in ("lower", "upper", "weight", "entry")}
    return with_kinds(
        data,
        data.kinds._replace(edges=True),
        **arrays,
        candidates=np.asarray(data.candidates, bool),
        covariates={name: np.asarray(column) for name, column in data.covariates.items()},
    )


def used_rows(model: Model, data: Data) -> Data:
    """The rows that count, with the model's columns and order of causes and nothing else."""
    order = [data.causes.index(cause) for cause in model.causes]
    data = dataclasses.replace(
        data,
        candidates=data.candidates if order == sorted(order) else data.candidates[:, order],
        causes=model.causes,
        covariates={name: data.covariates[name] for name in model.covariates},
        levels={},
        scheme=None,
    )
    used = data.weight != 0
    return take(data, slice(None) if used.all() else used)


def padded(model: Model, rows: Data) -> Data:
    """Grow the rows to one of a few sizes, so that compiled code serves other data too."""
    count, block = len(rows.lower), objective.block_rows(model, rows.kinds)
    if objective.row_cost(model, rows.kinds) > 1 and rows.kinds.narrowed:
        rows = take(rows, np.argsort(rows.candidates.all(axis=1) | (rows.lower == rows.upper), kind="stable"))
    size = min(256, block)
    while size < count:
        size = size * (4 if size < 4096 else 2) if size < 2**16 else size + 2 ** (size.bit_length() - 3)
    grown = jax.tree.map(lambda array: np.concatenate([array, array[-1:].repeat(size - count, axis=0)]), rows)
    grown.weight[count:] = 0
    return dataclasses.replace(grown, source=Source())


def _checked_start(model: Model, start: Mapping[str, float] | None) -> dict[str, np.ndarray] | None:
    values: dict[str, np.ndarray] = {}
    for name, value in (start or {}).items():
        try:
            slots = model.slots_named(name)
        except ValueError as error:
            raise DataError(f"start: {error}") from None
        if not all(model.links[slot].holds(value) for slot in slots):
            raise DataError(f"cannot start {name} at {value}: it must be {model.links[slots[0]]}")
        values |= {slot: np.asarray(value, float) for slot in slots}
    return values or None


def solve_data(model: Model, count: int, plan: Plan, data: Data, start: Any) -> tuple[Chart, Solved, Any]:
    chart, solution = search(model, prepare(model, data, float), start, count, plan)
    return chart, *summarise(model, chart, solution)


def summarise(model: Model, chart: Chart, solution: Solution) -> tuple[Solved, Any]:
    """The solution as `Solved`, and the link-scale covariance."""
    free, covariance = link_estimates(model, chart, solution)
    return Solved(solution, free, jnp.sqrt(jnp.diagonal(covariance))), covariance


def natural_errors(model: Model, solved: Solved) -> dict[str, Any]:
    return {
        name: model.links[name].slope(solved.free[..., i], np) * solved.error[..., i]
        for i, name in enumerate(model.names)
    }


def assemble(model: Model, data: Data, encoding: Encoding, chart: Chart, solved: Solved, covariance: np.ndarray) -> Fit:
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
        chart=chart,
        solved=solved,
        encoding=encoding,
    )
