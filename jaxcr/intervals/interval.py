"""Confidence and credible intervals for any target."""

import functools
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxcr.bayes import credible
from jaxcr.bayes.posterior import Posterior
from jaxcr.core.errors import DataError
from jaxcr.core.numerics.arrays import pick
from jaxcr.engine.targets import Measurer
from jaxcr.fitting.batches import Fits
from jaxcr.fitting.confidence import Limits, check_level, two_sided_level
from jaxcr.fitting.each import EachFit
from jaxcr.fitting.estimands import Targets, targets_of
from jaxcr.fitting.result import Fit, lacking_causes, require_a_likelihood
from jaxcr.intervals.each import intervals_of_each
from jaxcr.intervals.methods import (
    IGNORES_LACKING_CAUSE,
    LIMIT_NOT_FOUND,
    Inputs,
    default_method,
    exact_bound,
    find_method,
    measurer_for,
)
from jaxcr.resampling.bootstrap import Bootstrap
from jaxcr.runtime.eager import eager, warn
from jaxcr.runtime.progress import doing

if TYPE_CHECKING:
    import pandas as pd

Source = Fit | Bootstrap | Posterior
VERBS = {Fit: "fit", Bootstrap: "bootstrap", Posterior: "posterior"}


class Interval(NamedTuple):
    target: str
    estimate: float
    lower: float
    upper: float


def interval(
    source: Source | EachFit,
    targets: Targets = None,
    *,
    method: str | None = None,
    level: float = 0.95,
    lacking: str = "keep",
    side: str = "both",
) -> "pd.DataFrame":
    """A table of `estimate`, `lower` and `upper` by target. A side with no limit gets the end of the range.

    A target is a parameter's name, a quantity such as `incidence("1", 3000)`, or a JAX function of the
    parameter dict. Give one, a list, or a dict by label. The first method of each source is its default:

        Fit        wald, wald-natural, profile, exact
        Bootstrap  percentile, studentized, studentized-natural, basic, bca, calibrated
        Posterior  credible, hpd; the estimate is then the posterior mean

    A fit's default is "exact" for a target that rests on a cause with no failures, as in a demonstration test.
    The result of `fit_each` has the methods of a fit, and gives a table by group and target.

    targets: by default every parameter.
    level: the confidence level, or the posterior probability.
    side: "lower" or "upper" gives just that limit, one-sided at `level`. The other is the end of the range.
    lacking: "drop" leaves out the replicates that lack a cause, as the papers do. The calibrated
        interval always keeps them. Any replicates that a method cannot use are counted in a warning.

    >>> import jaxcr as cr
    >>> fit = cr.fit(cr.datasets.appliance(), "exponential")
    >>> cr.interval(fit, cr.mean_life("1"), method="exact").round(1).values
    array([[5351.4, 3475.7, 8934.9]])
    """
    import pandas as pd

    of_one = functools.partial(intervals, targets=targets, method=method, level=level, lacking=lacking, side=side)
    if isinstance(source, EachFit):
        return intervals_of_each(source, targets, method, level, side, of_one)
    rows = of_one(source)
    return pd.DataFrame(rows, columns=list(Interval._fields)).set_index("target")


def fit_of(source: Source, user: str) -> Fit:
    if type(source) not in VERBS:
        raise DataError(f"{user} needs a Fit, a Bootstrap or a Posterior, not {type(source).__name__}")
    return source if isinstance(source, Fit) else source.fit


def check_lacking(lacking: str) -> bool:
    """Whether replicates that lack a cause are to be dropped."""
    if lacking not in ("keep", "drop"):
        raise DataError(f"lacking must be 'keep' or 'drop', not {lacking!r}")
    return lacking == "drop"


@eager
def intervals(
    source: Source,
    targets: Targets,
    *,
    method: str | None = None,
    level: float = 0.95,
    lacking: str = "keep",
    side: str = "both",
    median: bool = False,
    bounding: bool = False,
) -> list[Interval]:
    """`interval`, without loading pandas.

    median: report a posterior's median, since a mean may not exist.
    bounding: give the exact bound to a target that rests on a cause with no failures, as the default does.
    """
    fit, verb = fit_of(source, "interval"), VERBS[type(source)]
    name = method or default_method(verb)
    bounding = (bounding or method is None) and verb == "fit" and not fit.data.needs_sandwich
    chosen = find_method(name)
    if chosen.source not in (verb, "fit"):
        raise DataError(f"method {name!r} needs the result of cr.{chosen.source}(fit), not of cr.{verb}")
    if not chosen.robust:
        require_a_likelihood(fit.data, f"method {name!r}")
    replicates, posteriors = None, None
    if isinstance(source, Bootstrap) and chosen.source == verb:
        replicates = source._parametric if chosen.parametric else source._replicates
    if isinstance(source, Posterior) and chosen.source == verb:
        posteriors = source._posteriors
    check_level(level, None if replicates is None else replicates.count, side)
    level, drop_lacking = two_sided_level(level, side), check_lacking(lacking)
    fits, estimands, rows = Fits.of(fit), targets_of(fit, targets), []
    wanted = [estimand.target for estimand in estimands]
    measurer = measurer_for(fit.model, fits.coordinates, [name], wanted, _points(source, name))
    for estimand, (value, error) in zip(estimands, fits.estimates(measurer, wanted), strict=True):
        inputs = Inputs(fits, estimand, measurer, value, error, level, replicates, posteriors, drop_lacking, side)
        estimate = inputs.natural(inputs.value)
        if posteriors is not None:
            estimate = (
                credible.equal_tails(posteriors, estimand, 0)[0] if median else credible.mean(posteriors, estimand)
            )
        if inputs.is_certain:
            rows.append(_row(inputs, estimate, (estimate, estimate)))
            continue
        with doing(f"{name} limits for {estimand.label}"):
            bound = exact_bound(inputs) if bounding else None
            rows.append(_row(inputs, estimate, bound or chosen.limits(inputs)))
        _report("exact" if bound else name, inputs, rows[-1])
    return rows


def _row(inputs: Inputs, estimate: np.ndarray, limits: Limits) -> Interval:
    return Interval(inputs.estimand.label, *(float(each[0]) for each in (estimate, *inputs.as_asked(limits))))


@eager
def exact_bounds(fit: Fit, targets: Targets, level: float, side: str = "both") -> list[Interval]:
    """The exact bounds of those targets that rest on a cause with no failures."""
    if not lacking_causes(fit) or fit.data.needs_sandwich:
        return []
    fits, estimands, measurer, rows = Fits.of(fit), targets_of(fit, targets), measurer_of(fit, "profile", targets), []
    for estimand, found in zip(estimands, fits.estimates(measurer, [each.target for each in estimands]), strict=True):
        inputs = Inputs(fits, estimand, measurer, *found, two_sided_level(level, side), side=side)
        bound = exact_bound(inputs)
        if bound:
            rows.append(_row(inputs, inputs.natural(inputs.value), bound))
    return rows


def _points(source: Source, method: str, replicates: int = 0) -> int:
    """About how many parameter values a target will be evaluated at, which decides how it is compiled."""
    replicates = len(source.status) if isinstance(source, Bootstrap) else replicates
    return max(replicates, 2000) if replicates and find_method(method).source == "bootstrap" else 1


@eager
def measurer_of(source: Source, method: str, targets: Targets, replicates: int = 0) -> Measurer:
    """The measurer that `intervals` uses. It starts compiling the programs for these targets.

    replicates: the size of a bootstrap of this fit that is still to be made.
    """
    fit = fit_of(source, "interval")
    wanted = [estimand.target for estimand in targets_of(fit, targets)]
    return measurer_for(fit.model, pick(fit._coordinates, None), [method], wanted, _points(source, method, replicates))


def _left_out(method: str, inputs: Inputs) -> str:
    fact = (
        f"{inputs.unused[0]:,} of {inputs.boot.count:,} replicates were left out, because they lack a cause or have "
        "no maximum"
    )
    if np.any(inputs.lost) and method == "calibrated":
        return (
            f"{fact}. That is enough to move a limit by any amount, so profile limits are given instead, and their "
            "coverage cannot be trusted"
        )
    if np.any(inputs.lost):
        return f"{fact}. The rest cannot be trusted, so the limits are NaN: use method='calibrated' or 'profile'"
    if inputs.unused[0] > inputs.tail_size:
        return (
            f"{fact}. That is enough to move a limit by any amount, so the limits cannot be trusted: use "
            "method='calibrated'"
        )
    return fact


def _report(method: str, inputs: Inputs, row: Interval) -> None:
    at_the_end, problems = np.isinf(inputs.value[0]), []
    if np.any(inputs.unused):
        problems.append(_left_out(method, inputs))
    if np.any(inputs.short):
        problems.append("a limit is the most extreme replicate; use more replicates")
    lacks_a_cause = not inputs.fits.solved.solution.alive.all()
    if np.isnan([row.lower, row.upper]).any() and at_the_end:
        problems.append("a limit is NaN, because the estimate is at the end of its range; use method='profile'")
    elif np.isnan([row.lower, row.upper]).any() and not np.any(inputs.lost):
        problems.append(LIMIT_NOT_FOUND)
    elif at_the_end and row.lower == row.upper:
        problems.append("the estimate is at the end of its range, and so are both limits")
    elif at_the_end and method == "calibrated":
        problems.append("the estimate is at the end of its range, so these are profile limits")
    elif method.startswith("wald") and lacks_a_cause and not inputs.estimand.target.is_parameter:
        problems.append(IGNORES_LACKING_CAUSE)
    for problem in problems:
        warn(f"{method} interval for {row.target}: {problem}")
