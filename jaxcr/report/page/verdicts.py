"""The findings that rest on a test or a forecast: the covariates' effects, further failures, and the fit."""

import math
import re
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxcr.checks.life_stress import LINE, SHAPE, LevelTest
from jaxcr.checks.stress import energy_column, reads, stress_columns
from jaxcr.fitting.result import Fit
from jaxcr.intervals.interval import Interval
from jaxcr.report.page.analysis import Topic
from jaxcr.report.page.findings import Finding, Results, listing
from jaxcr.report.page.request import CLINICAL
from jaxcr.report.page.rounding import amount, p_value, rounded

if TYPE_CHECKING:
    import pandas as pd

_MOST_EFFECTS = 3
_CLEARLY_BETTER = 2  # in AIC, by the usual rule of thumb


class Effect(NamedTuple):
    causes: str
    change: str
    ratio: Interval  # its `target` is the coefficient's name
    entangled: list[str]  # covariates that also act through other columns, so this ratio is not their whole effect


def owners_of_effects(topic: Topic) -> dict[tuple[str, str], list[str]]:
    """The causes that use each free coefficient and column. Stresses and temperatures are reported elsewhere."""
    owners: dict[tuple[str, str], list[str]] = {}
    for part in topic.fit.model.parts:
        reported_elsewhere = [
            *stress_columns(part, topic.levels.names if topic.levels else []),
            energy_column(topic.fit, part),
        ]
        for column, slot in part.coefficients.items():
            if slot in topic.fit.params and column not in reported_elsewhere:
                owners.setdefault((slot, column), []).append(part.label)
    return owners


def effects_of(results: Results) -> list[Effect]:
    effects = []
    for (slot, column), causes in owners_of_effects(results.topic).items():
        ratio = Interval(slot, *np.exp(results.figures[slot][1:]))
        entangled = _entangled(results.topic.fit, column, causes)
        effects.append(Effect(listing(causes), _change(results, column), ratio, entangled))
    return effects


def _entangled(fit: Fit, column: str, causes: list[str]) -> list[str]:
    """The column's covariates that are also in an interaction, a curve or an ancillary formula of these causes."""
    term_of, others = fit._encoding.term_of, []
    term = term_of(column)
    is_level = "[T." in column and ":" not in term  # a unit has only one of a factor's levels
    for part in fit.model.parts:
        if part.label not in causes:
            continue
        others += [each for each in part.coefficients if each != column and not (is_level and term_of(each) == term)]
        others += [each for terms in part.ancillary.values() for each in terms]
    own = [name for name in fit._encoding.variables if reads(term, name)]
    return [name for name in own if any(reads(term_of(each), name) for each in others)]


def _change(results: Results, column: str) -> str:
    """The change in a covariate that this column's ratio describes, such as "sex = M against F"."""
    level = re.fullmatch(r"(?:C\()?([^\[():]+)\)?\[T\.([^\]]*)\]", column)
    fit = results.topic.fit
    if level is None:
        values = np.unique(fit.data.covariates[column][fit.data.weight > 0]).tolist()
        return f"{column} = 1 against 0" if values == [0, 1] else f"{column} higher by 1"
    # The reference is the level that has no column.
    stem = column.partition("[")[0]
    rest = [x for x in fit._encoding.levels.get(level[1], ()) if f"{stem}[T.{x}]" not in fit.model.covariates]
    return f"{level[1]} = {level[2]}" + (f" against {rest[0]}" if len(rest) == 1 else "")


def the_effects(results: Results) -> Iterator[Finding]:
    """The ratios whose intervals exclude 1, the most significant first. Partial effects are only in the table."""
    topic, effects = results.topic, effects_of(results)
    if not effects:
        return
    whole = [each for each in effects if not each.entangled]
    clear = [each for each in whole if each.ratio.lower > 1 or each.ratio.upper < 1]
    clear.sort(key=lambda each: np.log(each.ratio.upper / each.ratio.lower) / abs(np.log(each.ratio.estimate)))
    what = "the hazard of" if topic.fit.model.effect == "hazard" else "the time to"
    sentences = []
    for each in clear[:_MOST_EFFECTS]:
        event = f"{topic.words.cause}{each.causes}" if topic.competing else topic.words.failure
        if topic.competing and topic.subject != CLINICAL:
            event = f"failure from {event}"
        sentences.append(f"With {each.change}, {what} {event} is multiplied by {rounded(each.ratio)}.")
    more = len(clear) - _MOST_EFFECTS
    if more > 0:
        sentences.append(f"The table below has {more} more.")
    entangled = dict.fromkeys(name for each in effects for name in each.entangled)
    if entangled:
        sentences.append(f"No single ratio gives the effect of {' or of '.join(entangled)}: see the table below.")
    unknown = any(math.isnan(each.ratio.lower) or math.isnan(each.ratio.upper) for each in effects)
    nothing = "See the table below." if unknown else "No covariate has a clear effect."
    yield Finding("Effects", " ".join(sentences) or nothing, quoted=[each.ratio for each in effects])


def the_forecast(results: Results, table: "pd.DataFrame") -> Finding:
    """The forecast for all causes together, at the last horizon."""
    topic, row = results.topic, table.iloc[-1]
    warranty, data = topic.request.warranty, topic.fit.data
    span = f"{amount(row['horizon'])} {topic.unit or 'units of time'}"
    count = f"{amount(row['expected'], 3)} ({amount(row['lower'], 9)} to {amount(row['upper'], 9)})"
    text = f"In the next {span}, expect {count} more {topic.words.failure}s"
    if warranty is not None:
        text += f" within the warranty, which ends at {results.time(warranty)}"
    text += "."
    if "cost" in table:
        text += f" Their cost is {rounded(Interval('cost', row['cost'], row['cost_lower'], row['cost_upper']))}."
    text += " These brackets hold prediction limits."
    oldest = data.lower[(data.upper == np.inf) & (data.lower < np.inf) & (data.weight > 0)].max(initial=0)
    reached = min(oldest + row["horizon"], math.inf if warranty is None else warranty)
    caveat = f"This extrapolates the curves to {results.time(reached)}, but {results.outside(reached)}."
    return Finding("Forecast", text, [caveat] if reached > topic.span.last else [])


def the_fit(results: Results) -> Finding:
    """What the checks of the fit found. A misfit is given as a caveat, since it affects every other finding."""
    check, caveats = results.check, []
    if check.rejected(LINE):
        evidence = _causes_and_p_values(results, check.rejected(LINE))
        caveats.append(
            f"The data reject the life-stress line{evidence}. So do not rely on the lives or the effect of the stress "
            "below. Look for a level at which the failures are of another kind."
        )
    if check.rejected(SHAPE):
        evidence = _causes_and_p_values(results, check.rejected(SHAPE))
        caveats.append(
            f"The spread of lives differs between the levels{evidence}, though the model takes it to be the same. So "
            "no single acceleration factor converts a life at one level to a life at another."
        )
    if check.poor and not check.rejected(LINE):
        caveats.append(_poor_family(results))
    if caveats:
        return Finding("Fit", "", caveats)
    if not check.rows:
        return Finding("Fit", "", ["The fit could not be checked."])
    tested = dict.fromkeys(f"the {test.hypothesis}" for test in check.by_level if results.could_reject(test))
    return Finding("Fit", f"The checks of {listing(['the family', *tested])} find no clear misfit.")


def _causes_and_p_values(results: Results, tests: list[LevelTest]) -> str:
    def one(test: LevelTest) -> str:
        shown = p_value(test.p_value)
        text = f"(p {shown})" if shown.startswith("<") else f"(p = {shown})"
        return f"for cause {test.cause} {text}" if test.cause in results.topic.competing else text

    return " " + listing([one(test) for test in tests])


def _poor_family(results: Results) -> str:
    check = results.check
    causes = [cause for cause in check.poor if cause != "all causes"]
    whose = f" for {results.topic.words.cause}{listing(causes)}" if causes else ""
    sentence = f"The model fits poorly{whose}, so treat these figures with care."
    name, change = check.rivals[0] if check.rivals else ("", math.inf)
    if change < -_CLEARLY_BETTER:
        return f"{sentence} Try {name}, whose AIC is lower by {-change:.1f}."
    return f"{sentence} None of the usual families is clearly better." if check.rivals else sentence
