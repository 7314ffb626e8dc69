"""What a report opens with: its findings, in a few plain sentences."""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from jaxcr.checks.observed import Coverage
from jaxcr.core.data.record import Setting, columns_of
from jaxcr.fitting.census import census
from jaxcr.fitting.result import Fit
from jaxcr.fitting.summary import number
from jaxcr.formulas.groups import column_named
from jaxcr.intervals.interval import Interval
from jaxcr.report.analysis import LIVES, Analysis, Check, Varied
from jaxcr.report.rounding import rounded

_MOST_EFFECTS = 4
_CLEARLY_BETTER = 2  # in AIC, by the usual rule of thumb


def extrapolation(age: float, span: Coverage) -> str:
    """How an age lies outside the data, if it does."""
    if age > span.last:
        return "after the data end"
    if age < span.given:
        return "before enough units were watched"
    return "before the first failure seen" if age < span.first else ""


def findings(
    fit: Fit, analysis: Analysis, effects: list[Interval], check: Check, span: Coverage, by_tau: Varied | None
) -> Iterator[str]:
    counts = census(fit.data)
    yield f"Of {counts.units:,.10g} units, {counts.failures:,.10g} failed by time {number(span.last)}."
    for start, row in zip(("A tenth of the units fail", "Half fail"), analysis.lives, strict=True):
        outside = extrapolation(row.estimate, span)
        yield f"{start} by {rounded(row)}{outside and f', an extrapolation to {outside}'}."
    if span.given:
        yield f"Few units were watched before age {number(span.given)}: up to there, lives rest on the model alone."
    if analysis.shares:
        leader = max(analysis.shares, key=lambda share: share.so_far.estimate)
        share = rounded(leader.so_far, 100, "%")
        yield f"Cause {leader.cause} has the largest share of the failures by the end of the data: {share}."
        best = max(analysis.gains, key=lambda gain: gain.ratios[0].estimate)
        outside = extrapolation(best.lives[0].estimate, span)
        yield (
            f"Removing cause {best.cause} would lengthen the {next(iter(LIVES))} most, by a factor of "
            f"{rounded(best.ratios[0])}{outside and f', an extrapolation to {outside}'}. "
            f"{_dependence(fit, best.cause, by_tau)}"
        )
    yield from _effects(fit, effects)
    yield _fit(check)


def _dependence(fit: Fit, cause: str, by_tau: Varied | None) -> str:
    assumed = "the causes act independently" if fit.model.copula is None else "the copula is right"
    sentence = f"That holds only if {assumed}, which these data cannot test"
    if by_tau is None or not np.isfinite(factors := by_tau.estimates[cause]).all():
        return f"{sentence}."
    ends = f"{factors[0]:.3g} to {factors[-1]:.3g}"
    return f"{sentence}: as Kendall's tau goes from 0 to {by_tau.values[-1]:g}, the factor goes from {ends}."


def _effects(fit: Fit, effects: list[Interval]) -> Iterator[str]:
    """The covariates whose intervals leave out 0, the clearest first."""
    clear = [row for row in effects if row.lower > 0 or row.upper < 0]
    clear.sort(key=lambda row: (row.upper - row.lower) / abs(row.estimate))
    for row in clear[:_MOST_EFFECTS]:
        owners = {
            part.label: name for part in fit.model.parts for name, s in part.coefficients.items() if s == row.target
        }
        what = "the life under" if fit.model.effect == "time" else "the hazard of"
        column = next(iter(owners.values()))
        factor = rounded(Interval(row.target, *np.exp(row[1:])))
        change = column if "[T." in column else f"Each unit of {column}"
        yield f"{change} multiplies {what} cause {', '.join(owners)} by {factor}."
    if unknown := [row.target for row in effects if math.isnan(row.lower) or math.isnan(row.upper)]:
        yield f"This method gives no limits for {', '.join(unknown)}: see the notes under the estimates."
    elif effects and not clear:
        yield "No covariate has a clear effect."


def _fit(check: Check) -> str:
    if not check.rows:
        return "The fit could not be checked."
    if not check.poor:
        return "The check finds no clear misfit."
    causes = [cause for cause in check.poor if cause != "all causes"]
    whose = f" for cause {', '.join(causes)}" if causes else ""
    sentence = f"The model fits poorly{whose}, so treat these figures with care."
    name, change = check.rivals[0] if check.rivals else ("", math.inf)
    if change < -_CLEARLY_BETTER:
        return f"{sentence} Try {name}, whose AIC is lower by {-change:.1f}."
    return f"{sentence} None of the usual families is clearly better." if check.rivals else sentence


def outside_the_data(fit: Fit, at: Mapping[str, Setting]) -> Iterator[str]:
    for name, value in at.items():
        seen = columns_of(fit.data)[column_named(fit.data, name)][fit.data.weight > 0]
        if (
            isinstance(value, float | int)
            and name not in fit._encoding.levels
            and not seen.min() <= value <= seen.max()
        ):
            yield f"{name} = {value:g} is an extrapolation: the data have {seen.min():g} to {seen.max():g}."
