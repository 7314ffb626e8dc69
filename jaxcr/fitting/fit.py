"""Fit a model to data."""

from collections.abc import Mapping, Sequence

import numpy as np

from jaxcr.core.data.record import Data, Label
from jaxcr.core.errors import DataError, Status, with_status
from jaxcr.core.families.record import Params
from jaxcr.core.model.coordinates import Coordinates
from jaxcr.core.model.copulas import Copula
from jaxcr.core.model.specification import Model
from jaxcr.core.numerics.arrays import pick
from jaxcr.core.solver.solution import Solution
from jaxcr.engine import estimation
from jaxcr.engine.restricted import doubts_of_theta
from jaxcr.fitting import diagnosis
from jaxcr.fitting.binding import ModelSpec, bind, for_fitting, used_rows
from jaxcr.fitting.census import census, check_rows
from jaxcr.fitting.result import Fit, assemble
from jaxcr.formulas.groups import with_a_plan_for_each_group
from jaxcr.formulas.histories import check_histories, unjoined_histories
from jaxcr.runtime.eager import eager, warn
from jaxcr.runtime.progress import doing
from jaxcr.soundness.copulas import require_a_copula
from jaxcr.soundness.derivatives import doubts_of_derivatives
from jaxcr.soundness.families import prepare_check
from jaxcr.soundness.fitted import check_families


@eager
def fit(
    data: Data,
    model: ModelSpec = "weibull",
    *,
    shared: str | Sequence[str] | None = None,
    fixed: Mapping[str, float] | None = None,
    formula: str | Mapping[Label, str | None] | None = None,
    effect: str | None = None,
    start: Mapping[str, float] | None = None,
    lacking: str = "raise",
    ancillary: Mapping[str, str] | None = None,
    copula: str | Copula | None = None,
    tau: float | None = None,
    masking: str | None = None,
) -> Fit:
    """Fit by maximum likelihood, or raise `FitError` with the reason that there is no maximum.

    `model` is a family's name, a family, a dict of them by cause, or a `Model`. See `Model` for the details of the
    options. Starting values come from the data; `start` replaces some or all of them.

    data: the result of `read` or `simulate`.
    shared: the parameters that the causes have in common.
    fixed: values at which to hold parameters, by name.
    formula, effect: the covariates, and whether they act on "time" or the "hazard".
    ancillary: a formula for each other parameter that depends on covariates.
    copula, tau: the dependence between the causes, and a Kendall's tau at which to hold it.
    masking: "by-cause" gives each cause its own chance of being masked.
    lacking: by default a cause with no failures raises `FitError`. "keep" gives it a rate of 0 or an infinite scale
        instead. For a bound on it, use a "profile" or "exact" interval, or a posterior under a proper prior.

    >>> import jaxcr as cr
    >>> round(cr.fit(cr.datasets.appliance(), "weibull", shared=["shape"]).params["shape"], 4)
    1.0314
    """
    keep = keeps_lacking(lacking)
    check_rows(data)
    model, data, encoding = bind(
        data,
        model,
        shared=shared,
        fixed=fixed,
        formula=formula,
        effect=effect,
        ancillary=ancillary,
        copula=copula,
        tau=tau,
        masking=masking,
    )
    data = with_a_plan_for_each_group(data, encoding.variables)
    used = used_rows(model, data)
    counts = census(used)
    for message in check_histories(model, used) + unjoined_histories(model, data):
        warn(message)
    diagnosis.check_failures(model, used, counts, none_will_do=keep)
    diagnosis.check_masking(model, used)
    first = checked_start(model, start)
    with doing("fitting the model"):
        rows = for_fitting(model, used)
        prepare_fit(model, rows, first)
        batch, found = estimation.estimate(model, pick(rows, None), first)
        coordinates, solution = pick((batch.coordinates, found), 0)
        check_own_code(model, rows, coordinates, solution)
    if solution.status > (Status.NO_FAILURES if keep else Status.CONVERGED):
        raise with_status(diagnosis.explain(model, counts, solution, batch), Status(int(solution.status)))
    for message in [*doubts_of_theta(batch, solution), *doubts_of_derivatives(batch, found).values()]:
        warn(message)
    return assemble(data, encoding, used, batch, estimation.at_point(batch, found)[0])


def prepare_fit(model: Model, rows: Data, start: Params | None = None) -> None:
    """Start compiling what a fit of these rows needs."""
    estimation.prepare_estimation(model, pick(rows, None), start)
    for family in dict.fromkeys(model.families):
        if family.declaration is not None:
            prepare_check(family)


def keeps_lacking(lacking: str) -> bool:
    if lacking not in ("raise", "keep"):
        raise DataError(f"lacking must be 'raise' or 'keep', not {lacking!r}")
    return lacking == "keep"


def check_own_code(model: Model, rows: Data, coordinates: Coordinates, solution: Solution) -> None:
    """Refuse a user's family or copula that is unsound."""
    check_families(model, rows, coordinates, solution)
    _check_own_copula(model, solution)


def _check_own_copula(model: Model, solution: Solution) -> None:
    if model.copula is not None and model.copula.own_tau is None:
        free = solution.x[-1] if solution.status == Status.CONVERGED and "theta" in model.names else 0.5
        theta = model.fixed.get("theta", model.links["theta"].natural(np.float64(free), np))
        require_a_copula(model.copula, len(model.causes), float(theta))


def checked_start(model: Model, start: Mapping[str, float] | None) -> dict[str, np.ndarray] | None:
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
