"""How estimates move with the two assumptions that the data cannot test: independent causes, and equal masking."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxcr.core.data.record import Label, cause_label
from jaxcr.core.errors import DataError, Status
from jaxcr.core.likelihood.sandwich import robust_covariance
from jaxcr.core.model.copulas import Copula
from jaxcr.core.model.specification import Model
from jaxcr.core.numerics.arrays import pick
from jaxcr.engine import estimation, row_wise
from jaxcr.engine.batch import job_of_fitting
from jaxcr.engine.likelihoods import Likelihoods
from jaxcr.engine.restricted import Held, assumption_names, holding, holding_tau, unit_vector
from jaxcr.engine.row_wise import FittedLaws
from jaxcr.fitting.batches import Fits
from jaxcr.fitting.binding import bind, for_fitting, used_rows
from jaxcr.fitting.confidence import check_level
from jaxcr.fitting.estimands import Targets, bind_targets
from jaxcr.fitting.result import Fit, require_a_likelihood
from jaxcr.intervals.methods import METHODS, Inputs, measurer_for
from jaxcr.runtime.eager import eager, warn
from jaxcr.runtime.progress import doing

if TYPE_CHECKING:
    import pandas as pd

_TAUS = np.arange(9) / 10
_METHODS = ("wald", "wald-natural", "profile")
_FEW_ROWS, _FEW_STARTS = 1024, 3  # with more rows, a second maximum is rare and each start is slow


class Sweep(NamedTuple):
    """An assumption and its values."""

    name: str  # "tau" or "odds"
    values: np.ndarray
    model: Model  # the model in which the assumption is a free parameter
    cause: str | None = None  # whose odds they are


class Point(NamedTuple):
    value: float
    target: str
    estimate: float
    lower: float
    upper: float
    loglik: float


@eager
def sensitivity(
    fit: Fit,
    targets: Targets = None,
    *,
    tau: Sequence[float] | None = None,
    copula: str | Copula | None = None,
    odds: Sequence[float] | None = None,
    cause: Label | None = None,
    method: str = "wald",
    level: float = 0.95,
) -> "pd.DataFrame":
    """Refit at each value of `tau`, or of `odds`, to show how the estimates depend on it.

    The table has that value, `target`, `estimate`, `lower`, `upper` and `loglik`.

    targets: as in `interval`; by default the fit's parameters, except those of the assumption that is varied.
    tau: values of Kendall's tau between the causes' latent lifetimes; by default 0, 0.1, ..., 0.8. At 0 they are
        independent.
    copula: by default the fit's own, or else "clayton".
    odds: in place of `tau`, the odds that a failure from `cause` is masked, as multiples of the other causes' odds.
        At 1 masking does not depend on the cause.
    cause: the cause whose odds are varied, by default the first. Without `odds`, they are 1/8, 1/4, ..., 8.
    method, level: "wald", "wald-natural" or "profile" limits, which take each value as known.

    >>> import jaxcr as cr
    >>> fit = cr.fit(cr.datasets.appliance(), "exponential")
    >>> cr.sensitivity(fit, cr.mean_life("1"), tau=[0, 0.5])["estimate"].round(-2).tolist()
    [5400.0, 3200.0]
    """
    import pandas as pd

    if not isinstance(fit, Fit):
        raise DataError(f"sensitivity needs the result of cr.fit, not {type(fit).__name__}")
    if method not in _METHODS:
        raise DataError(
            f"the method must be one of {', '.join(_METHODS)}. For another, call cr.fit and cr.interval at each value"
        )
    if method == "profile":
        require_a_likelihood(fit.data, "method 'profile'")
    if (odds is not None or cause is not None) and (tau is not None or copula is not None):
        raise DataError("vary one assumption at a time: give tau= and copula=, or odds= and cause=")
    check_level(level)
    by_masking = odds is not None or cause is not None
    chosen = over_odds(fit, odds, cause) if by_masking else over_tau(fit, _TAUS if tau is None else tau, copula)
    points = sweep(fit, chosen, targets, method, level)
    table = pd.DataFrame(points, columns=[chosen.name, *Point._fields[1:]])
    table.attrs["assumption"] = in_words(chosen)
    return table


def _values(name: str, values: Sequence[float] | np.ndarray) -> np.ndarray:
    array = np.atleast_1d(np.asarray(values, float))
    if array.ndim > 1 or not len(array) or not np.isfinite(array).all() or (name == "odds" and array.min() <= 0):
        raise DataError(f"{name} must be one or more {'positive ' * (name == 'odds')}numbers, not {values!r}")
    return array


def _remade(fit: Fit, **changes: Any) -> Model:
    families = dict(zip(fit.model.causes, fit.model.families, strict=True))
    try:
        return Model(families, fit.model.causes, **fit.model.options | changes)
    except ValueError as error:
        raise DataError(str(error)) from None


def over_tau(fit: Fit, taus: Sequence[float] | np.ndarray, copula: str | Copula | None) -> Sweep:
    fixed = {name: value for name, value in fit.model.held if name != "theta" or fit.model.copula is None}
    model = _remade(fit, copula=copula or fit.model.copula or "clayton", tau=None, fixed=fixed)
    return Sweep("tau", _values("tau", taus), model)


def over_odds(fit: Fit, odds: Sequence[float] | None, cause: Label | None) -> Sweep:
    label = fit.model.causes[0] if cause is None else cause_label(cause)
    if label not in fit.model.causes:
        raise DataError(f"no cause {label!r}; the causes are {', '.join(fit.model.causes)}")
    chances = assumption_names(fit.model) - {"theta"}
    fixed = {name: value for name, value in fit.model.held if name not in chances}
    model = _remade(
        fit, masking="by-cause", fixed=fixed, shared=[name for name in fit.model.shared if name != "masked"]
    )
    return Sweep("odds", _values("odds", 2.0 ** np.arange(-3, 4) if odds is None else odds), model, label)


def in_words(chosen: Sweep) -> str:
    if chosen.model.copula is not None and chosen.name == "tau":
        return f"Kendall's tau, in the {chosen.model.copula.name.capitalize()} copula"
    return f"odds that cause {chosen.cause} is masked, as a multiple of the others'"


def _held(likelihoods: Likelihoods, chosen: Sweep) -> Held:
    model = likelihoods.model
    if chosen.name == "tau":
        try:
            return holding_tau(likelihoods, chosen.values)
        except ValueError as error:
            raise DataError(str(error)) from None
    if model.sets != (model.causes,):
        raise DataError(
            "odds= cannot be used with sets of candidates, because each set has its own chance of being reported: fit "
            "with masking='by-cause' and hold those chances with fixed="
        )
    own = unit_vector(model, f"{chosen.cause}.masked")
    contrasts = np.array(
        [own - unit_vector(model, f"{other}.masked") for other in model.causes if other != chosen.cause]
    )
    return holding(likelihoods, contrasts, np.log(chosen.values)[:, None] * np.ones(len(contrasts)))


def sweep(
    fit: Fit, chosen: Sweep, targets: Targets, method: str | None, level: float, brief: bool = False
) -> list[Point]:
    """Refit at each value of the assumption. With no method the limits are NaN. `brief` tries fewer starts."""
    model, data, encoding = bind(fit.data, chosen.model)
    used = used_rows(model, data)
    rows = pick(for_fitting(model, used), None)
    varied = ["theta"] if chosen.name == "tau" else ["masked", *(f"{cause}.masked" for cause in model.causes)]
    estimands = bind_targets(
        model, encoding, [x for x in fit.params if x not in varied] if targets is None else targets, data
    )
    wanted = [estimand.target for estimand in estimands]
    with doing(f"refitting at each {chosen.name}"):
        estimation.prepare_estimation(model, rows)
        likelihoods, starts = estimation.set_up(job_of_fitting(model, rows), rows)
        held = _held(likelihoods, chosen)
        measurer = measurer_for(model, held.coordinates, [method] if method else [], wanted, 1)
        found = held.maximise(starts[:, :_FEW_STARTS] if brief or len(used.lower) > _FEW_ROWS else starts)
    failed = found.status != Status.CONVERGED
    if failed.any():
        values = ", ".join(f"{value:g}" for value in chosen.values[failed])
        warn(f"at {chosen.name} = {values} the likelihood has no maximum, so those rows are NaN")
        found = found._replace(status=np.where(failed, Status.NO_MAXIMUM, found.status).astype(np.int32))
    for index in np.flatnonzero(~failed) if used.needs_sandwich else ():
        scores = row_wise.scores(model, FittedLaws.at(pick(held.coordinates, 0), pick(found, index)), used)
        found.covariance[index] = robust_covariance(used, scores, found.covariance[index])
    solved = estimation.summarise(model, held.coordinates, np.arange(len(held)), found)[0]
    fits, points = Fits(model, None, rows, held.coordinates, solved, given=held), []
    for estimand, (value, error) in zip(estimands, fits.estimates(measurer, wanted), strict=True):
        inputs = Inputs(fits, estimand, measurer, value, error, level)
        limits = METHODS[method].limits(inputs) if method else np.full((2, len(value)), np.nan)
        columns = (chosen.values, inputs.natural(value), *limits, np.where(failed, np.nan, found.loglik))
        points += [Point(at, estimand.label, *rest) for at, *rest in np.column_stack(columns).tolist()]
    return points
