"""The findings at the top of a report, in plain sentences, each with its caveats."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxcr.checks.life_stress import LINE, LevelTest
from jaxcr.checks.stress import energy_column
from jaxcr.core.data.record import Setting, columns_of
from jaxcr.core.model.specification import Cause
from jaxcr.core.quantities.expressions import ANY, Quantity
from jaxcr.fitting.census import census
from jaxcr.fitting.result import lacking_causes
from jaxcr.formulas.groups import column_named
from jaxcr.intervals.interval import Interval
from jaxcr.report.page import analysis
from jaxcr.report.page.analysis import LIVES, MEDIAN_TIME, Figures, Topic
from jaxcr.report.page.checking import Check, Varied
from jaxcr.report.page.request import CLINICAL, FLEET
from jaxcr.report.page.rounding import amount, percent, rounded

_MOST_CAUSES, _MOST_ASKED = 5, 4
_FEW_FAILURES = 10


class Finding(NamedTuple):
    head: str
    text: str
    caveats: Sequence[str] = ()
    quoted: Sequence[Interval] = ()


@dataclass(frozen=True)
class Results:
    topic: Topic
    figures: Figures  # by name
    asked: list[Interval]  # for the user's own targets
    check: Check
    by_tau: Varied | None

    def time(self, value: float | Interval) -> str:
        """A time or an interval of times in words, with the unit if that is known."""
        if isinstance(value, Interval):
            return f"{rounded(value)} {self.topic.unit}".strip()
        return f"{amount(value)} {self.topic.unit}" if self.topic.unit else f"time {amount(value)}"

    def could_reject(self, test: LevelTest) -> bool:
        """Whether a test could have found a misfit. A line always fits if only two levels have failures."""
        if test.hypothesis != LINE or self.topic.levels is None:
            return not math.isnan(test.p_value)
        return test.failing_levels > len(self.topic.levels.settings) - test.df and not math.isnan(test.p_value)

    def outside(self, age: float) -> str:
        """Why an age is an extrapolation, if it is one."""
        span = self.topic.span
        if age > span.last:
            return f"the data end at {self.time(span.last)}"
        if age < span.given:
            return f"few {self.topic.words.units} were watched before {self.time(span.given)}"
        if age < span.first:
            return f"the first {self.topic.words.failure} seen was at {self.time(span.first)}"
        return ""


def with_caveats_once(findings: Sequence[Finding], doubted: set[str]) -> list[Finding]:
    """Flag the findings whose limits are doubted or missing, and drop any caveat that an earlier finding has."""
    seen, kept = set[str](), []
    for each in findings:
        unsure = any(row.target in doubted or math.isnan(row.lower) or math.isnan(row.upper) for row in each.quoted)
        caveats = list(each.caveats)
        if unsure:
            caveats.append("The limits here are unreliable: see the notes at the end.")
        new = [text for text in dict.fromkeys(caveats) if text and text not in seen]
        kept.append(each._replace(caveats=new))
        seen.update(each.caveats)
    return kept


def listing(words: Sequence[str]) -> str:
    return " and ".join([", ".join(words[:-1]), words[-1]]) if len(words) > 1 else "".join(words)


def _where(topic: Topic, at: dict[str, Setting]) -> str:
    if not at:
        return ""
    return f" at {topic.place(at)}" if topic.levels else f" with {topic.place(at)}"


def the_data(results: Results) -> Finding:
    topic, counts = results.topic, census(results.topic.fit.data)
    units, failures = f"{counts.units:,.10g} {topic.words.units}", f"{counts.failures:,.10g} {topic.words.failed}"
    text = f"Of {units}, {failures} by {results.time(topic.span.last)}."
    if topic.stresses:
        ends = f"from {topic.place(topic.stresses[0])} to {topic.place(topic.stresses[-1])}"
        text += f" They were tested at {len(topic.stresses)} levels, {ends}."
    uncertain = counts.unknown + counts.narrowed
    if uncertain:
        text += f" The cause of {uncertain:,.10g} is uncertain; the fit allows for that."
    return Finding("Data", text)


def the_life(results: Results) -> Finding:
    topic, figures = results.topic, results.figures
    if topic.subject == CLINICAL:
        rows, head = {"median": figures[MEDIAN_TIME]}, "Time to the first event"
        text = f"Half have an event by {results.time(figures[MEDIAN_TIME])}."
    else:
        rows, head = {life: figures[life] for life in LIVES}, "Life"
        early, median = map(results.time, rows.values())
        text = f"A tenth of the units fail by {early}, the B10 life. Half fail by {median}."
    head += _where(topic, topic.at)
    caveats = list(_outside_the_covariates(topic))
    if not (caveats and topic.levels):  # at an untested stress, the ages in the data are beside the point
        for name, row in rows.items():
            reason = results.outside(row.estimate)
            if reason and row.estimate < math.inf:
                caveats.append(f"The {name} is an extrapolation: {reason}.")
    if topic.span.given:
        caveats.append(f"Few were watched before {results.time(topic.span.given)}, so the model fills in those ages.")
    stresses = topic.levels.names if topic.levels else ()
    unstated = [name for name in stresses if name not in (topic.request.at or {})]
    if unstated:
        which = "This is" if len(unstated) == len(topic.stresses[0]) else f"Here {listing(unstated)} is at"
        caveats.append(f"{which} the mildest level tested. For the use condition, give --at {unstated[0]}=VALUE.")
    return Finding(head, text, caveats, list(rows.values()))


def _outside_the_covariates(topic: Topic) -> Iterator[str]:
    fit = topic.fit
    for name, value in topic.at.items():
        if isinstance(value, float | int) and name not in fit._encoding.levels:
            seen = columns_of(fit.data)[column_named(fit.data, name)][fit.data.weight > 0]
            if not seen.min() <= value <= seen.max():
                nearest = topic.place({name: float(np.clip(value, seen.min(), seen.max()))})
                yield f"This is an extrapolation: it takes the formula beyond the data, which stop at {nearest}."


def what_was_asked(results: Results) -> Iterator[Finding]:
    """Findings for the user's targets. Chances at the same time share one, and parameters are only in the table."""
    topic, others = results.topic, []
    chances: dict[tuple[float, tuple], list[tuple[Quantity, Interval]]] = {}
    for (label, target), row in zip(topic.asked, results.asked, strict=False):
        if label is None and isinstance(target, Quantity) and analysis.is_plain_chance(target):
            chances.setdefault((target.argument, target.at), []).append((target, row))
        elif not isinstance(target, str):
            others.append(row)
    for (time, at), pairs in list(chances.items())[:_MOST_ASKED]:
        whole = [analysis.complement(row) for target, row in pairs if target.cause is None]
        parts = [(target.cause, row) for target, row in pairs if target.cause]
        if ANY not in topic.fit.model.causes:
            whole = whole or [row for cause, row in parts if cause == ANY]
            parts = [(cause, row) for cause, row in parts if cause != ANY]
        parts = parts if topic.competing or not whole else []
        yield _chances_by_time(results, time, whole, parts, dict(at))
    if analysis.incidence(topic.fit.model.causes[0]) in results.figures:
        parts = [(cause, results.figures[analysis.incidence(cause)]) for cause in topic.competing]
        yield _chances_by_time(results, topic.follow_up, [], parts, topic.at)
    for row in others[:_MOST_ASKED]:
        yield Finding(row.target, f"{rounded(row)}.", quoted=[row])


def _chances_by_time(
    results: Results, time: float, whole: list[Interval], parts: list[tuple[str, Interval]], at: dict[str, Setting]
) -> Finding:
    """The chance of failing by a time. `whole` has that from any cause, if it is wanted, and `parts` that from each."""
    words = results.topic.words
    sentences = [f"{percent(row)} have {words.failed}." for row in whole]
    if parts and results.topic.subject == CLINICAL:
        chances = listing([f"{percent(row)} for {cause}" for cause, row in parts])
        sentences.append(f"The cumulative incidence is {chances}.")
    elif parts:
        chances = listing([f"{percent(row)} from cause {cause}" for cause, row in parts])
        sentences.append(f"That is {chances}." if whole else f"The chance of failing is {chances}.")
    outside = "" if results.topic.levels else results.outside(time)
    caveats = [f"This is an extrapolation: {outside}."] if outside else []
    quoted = [*whole, *(row for _, row in parts)]
    return Finding(f"By {results.time(time)}{_where(results.topic, at)}", " ".join(sentences), caveats, quoted)


def the_causes(results: Results) -> Iterator[Finding]:
    """Findings for the causes with the most failures, the commonest first."""
    topic, counts = results.topic, census(results.topic.fit.data)
    words = topic.words
    parts = sorted(topic.fit.model.parts, key=lambda part: -counts.known[part.label])
    if topic.subject == CLINICAL:
        yield from _trends_of_risk(results, parts)
        return
    for part in parts[:_MOST_CAUSES]:
        head = f"Cause {part.label}" if topic.competing else "Pattern"
        if part.label in lacking_causes(topic.fit):
            yield Finding(head, f"No {words.failure} was seen, so the data only bound how often it happens.")
            continue
        quoted = [*_share(results, part), *_acceleration(results, part), *_ageing(results, part)]
        caveats = list(_few_failures(results, part, counts.known[part.label]))
        if quoted:
            head = "Acceleration" if topic.levels and not topic.competing else head
            yield Finding(head, " ".join(text for text, _ in quoted), caveats, [row for _, row in quoted if row])


Sentences = Iterator[tuple[str, Interval | None]]  # each with the figure that it quotes


def _few_failures(results: Results, part: Cause, count: float) -> Iterator[str]:
    whose = f" of cause {part.label}" if results.topic.competing else ""
    if count < _FEW_FAILURES:
        yield f"This rests on only {count:g} known failure{'s' * (count != 1)}{whose}."
    for test in results.check.by_level if results.topic.levels else ():
        if test.cause == part.label and test.hypothesis == LINE and not results.could_reject(test):
            yield f"Failures{whose} came at only {test.failing_levels} of the levels, too few to check the line."


def _share(results: Results, part: Cause) -> Sentences:
    row = results.figures.get(analysis.share(part.label))
    if row is not None:
        # This is not its share of the failures seen, which differs if the units were watched to different ages.
        units = f"new units{_where(results.topic, results.topic.at)} run until {results.time(results.topic.span.last)}"
        yield f"If {units}, it causes {percent(row)} of their failures.", row


def _acceleration(results: Results, part: Cause) -> Sentences:
    topic = results.topic
    column = energy_column(topic.fit, part)
    energy = results.figures.get(part.coefficients[column]) if column else None
    if energy is not None:
        yield f"The activation energy is {rounded(energy)} eV.", energy
    factor = results.figures.get(topic.factor(part.label, topic.stresses[-1])) if topic.levels else None
    if factor is not None:
        harshest = topic.place(topic.stresses[-1])
        use = topic.place({name: topic.at[name] for name in topic.stresses[-1]})
        yield f"Failure takes {rounded(factor)} times as long at {use} as at {harshest}.", factor


def _trend(results: Results, part: Cause) -> tuple[int, Interval] | None:
    """1 if the hazard clearly rises, -1 if it clearly falls, or else 0; and the shape that says so."""
    found = analysis.ageing_parameter(part)
    row = results.figures.get(found[0]) if found else None
    if found is None or row is None:
        return None
    return int(row.lower > found[1]) - int(row.upper < found[1]), row


def _ageing(results: Results, part: Cause) -> Sentences:
    found = _trend(results, part)
    if found is not None:
        verdict = {
            1: "It is wear-out: the failure rate rises with age",
            -1: "It is early failure: the failure rate falls with age",
            0: "The data cannot tell early failure from wear-out",
        }
        yield f"{verdict[found[0]]}. The shape is {rounded(found[1])}.", found[1]


def _trends_of_risk(results: Results, parts: Sequence[Cause]) -> Iterator[Finding]:
    """Which causes' hazards rise, fall or show no clear trend, in the words of a clinical report."""
    by_cause = {part.label: _trend(results, part) for part in parts}
    trends = {cause: found for cause, found in by_cause.items() if found}
    sentences: list[str] = []
    for sign, verb in ((1, "rises with time"), (-1, "falls with time"), (0, "has no clear trend")):
        causes = [cause for cause, (trend, _) in trends.items() if trend == sign]
        if causes:
            subject = "It" if sentences else "The hazard"
            whose = f" for {listing(causes)}" if results.topic.competing else ""
            sentences.append(f"{subject} {verb}{whose}.")
    known = census(results.topic.fit.data).known
    few = [f"{cause} has only {count:g}" for cause, count in known.items() if count < _FEW_FAILURES]
    if sentences:
        caveats = [f"Some figures rest on few events: {listing(few)}."] if few else []
        yield Finding("Risk over time", " ".join(sentences), caveats, [row for _, row in trends.values()])


def the_gain(results: Results) -> Iterator[Finding]:
    """For a fleet, the cause whose removal would lengthen the B10 life most."""
    topic, life = results.topic, next(iter(LIVES))
    if topic.subject != FLEET or not topic.competing:
        return
    cause = max(topic.competing, key=lambda cause: results.figures[analysis.gain(life, cause)].estimate)
    ratio = results.figures[analysis.gain(life, cause)]
    longer = results.figures[analysis.without(life, cause)]
    assumed = "the causes act independently" if topic.fit.model.copula is None else "the copula is right"
    caveat = f"This assumes that {assumed}, which data of this kind cannot test."
    linked = results.by_tau.estimates[cause][-1] if results.by_tau else math.nan
    if math.isfinite(linked):
        caveat += f" With strongly linked causes, the factor is about {amount(linked, 3)}."
    if longer.estimate > topic.span.last:
        caveat += " The longer life is also beyond the end of the data."
    text = f"Removing cause {cause} would lengthen the {life} most, by a factor of {rounded(ratio)}."
    yield Finding("What to fix first", text, [caveat, *_close_rivals(results, life, cause)], [ratio])


def _close_rivals(results: Results, life: str, best: str) -> Iterator[str]:
    gains = {cause: results.figures[analysis.gain(life, cause)] for cause in results.topic.competing}
    lowest = gains.pop(best).lower
    rival = max(gains, key=lambda cause: gains[cause].estimate)
    if gains[rival].upper > lowest:
        yield f"Removing cause {rival} may do as much: its factor is {rounded(gains[rival])}."
