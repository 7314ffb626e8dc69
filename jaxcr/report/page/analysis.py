"""The quantities that a report estimates, called its figures. Each is keyed by its name in plain words."""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxcr.checks.observed import Coverage, coverage
from jaxcr.checks.stress import Levels, setting_in_words, stress_columns
from jaxcr.core.data.record import Setting, take
from jaxcr.core.model.specification import Cause
from jaxcr.core.quantities import catalogue, measures
from jaxcr.core.quantities.expressions import Expression, Quantity
from jaxcr.fitting.census import census
from jaxcr.fitting.estimands import One, Targets, typical
from jaxcr.fitting.result import Fit, lacking_causes
from jaxcr.intervals.interval import Interval, intervals
from jaxcr.report.page.request import ACCELERATED, CLINICAL, FLEET, WORDINGS, Request, Wording, subject_of, unit_of_time

LIVES = {"B10 life": 0.1, "median life": 0.5}
MEDIAN_TIME = "median time to the first event"
Figures = dict[str, Interval]


def without(life: str, cause: str) -> str:
    return f"{life} without cause {cause}"


def gain(life: str, cause: str) -> str:
    return f"gain in {life} without cause {cause}"


def share(cause: str, eventual: bool = False) -> str:
    return f"eventual share of cause {cause}" if eventual else f"share of cause {cause}"


def incidence(cause: str) -> str:
    return f"cumulative incidence of {cause}"


@dataclass(frozen=True)
class Topic:
    """The fit and the options of a report, with the settings that follow from them."""

    fit: Fit
    request: Request
    subject: str
    levels: Levels | None  # of an accelerated test
    at: dict[str, Setting]  # the covariates for which the figures are given
    span: Coverage
    unit: str  # of time; empty if it is not known

    @classmethod
    def of(cls, fit: Fit, request: Request) -> "Topic":
        subject, levels = subject_of(fit, request)
        at = typical(fit, request.at)
        fit._encoding.columns(at)  # refuses a wrong name or value
        if levels is not None and not set(levels.names) <= set(request.at or {}):
            mildest = _from_mildest(fit, levels, at)[0]
            at = at | mildest | dict(request.at or {})
        return cls(fit, request, subject, levels, at, coverage(fit.data), request.unit or unit_of_time(fit.data))

    @property
    def words(self) -> Wording:
        return WORDINGS[self.subject]

    @property
    def competing(self) -> tuple[str, ...]:
        return self.fit.model.causes if len(self.fit.model.causes) > 1 else ()

    @functools.cached_property
    def stresses(self) -> list[dict[str, Setting]]:
        """The levels of an accelerated test, from the mildest to the harshest."""
        return [] if self.levels is None else _from_mildest(self.fit, self.levels, self.at)

    @functools.cached_property
    def asked(self) -> list[tuple[str | None, One]]:
        """The user's own targets, each with any label that was given to it."""
        targets = self.request.targets
        if isinstance(targets, Mapping):
            return list(targets.items())
        return [(None, each) for each in _listed(targets)]

    @property
    def latest_asked(self) -> float:
        """The latest finite time in the user's own targets, or 0."""
        expressions = [target for _, target in self.asked if isinstance(target, Expression)]
        quantities = [each for expression in expressions for each in expression.quantities]
        times = [each.argument for each in quantities if each.has_argument and each.measure.allowed.is_time]
        return max((time for time in times if time < math.inf), default=0.0)

    @property
    def follow_up(self) -> float:
        """A round time near the 90th percentile of the subjects' follow-up."""
        data = self.fit.data
        exits = np.where(data.upper < np.inf, data.upper, data.lower)
        counted = (data.weight > 0) & (exits < np.inf)
        late = float(np.quantile(exits[counted], 0.9, weights=data.weight[counted], method="inverted_cdf"))
        step = 10.0 ** math.floor(math.log10(late or self.span.last or 1)) / 2
        return max(math.floor(late / step), 1) * step

    def counts_at(self, stress: dict[str, Setting]) -> tuple[float, float]:
        """The numbers of units and of failures at a level of the stress."""
        assert self.levels is not None
        rows = take(self.fit.data, self.fit.data.weight != 0)
        counts = census(take(rows, self.levels.of_row == self.levels.settings.index(stress)))
        return counts.units, counts.failures

    def place(self, at: Mapping[str, Setting]) -> str:
        """Covariate values in words."""
        return setting_in_words(self.fit, at)

    def factor(self, cause: str, stress: Mapping[str, Setting]) -> str:
        """The name of a cause's acceleration factor at a level."""
        return f"acceleration factor of cause {cause} at {self.place(stress)}"


def _listed(targets: Any) -> list[One]:
    if targets is None:
        return []
    single = isinstance(targets, str) or not hasattr(targets, "__iter__")
    return [targets] if single else [one for each in targets for one in _listed(each)]


def _from_mildest(fit: Fit, levels: Levels, at: dict[str, Setting]) -> list[dict[str, Setting]]:
    """The levels, in decreasing order of their fitted median life."""
    targets = [catalogue.quantile(0.5, at=at | each) for each in levels.settings]
    medians = np.array([row.estimate for row in intervals(fit, targets, method="wald")])
    return [levels.settings[index] for index in np.argsort(-medians, kind="stable")]


def is_plain_chance(target: One) -> bool:
    """Whether a target is just the survival, or a cause's incidence, of a new unit at some time."""
    if not isinstance(target, Quantity) or target.given or target.without or target.average or not target.has_argument:
        return False
    return target.measure == measures.INCIDENCE or (target.measure == measures.SURVIVAL and target.cause is None)


def questions(topic: Topic) -> dict[str, Expression]:
    """The figures that every report on this subject gives, apart from the user's own targets."""
    at, causes = topic.at, topic.competing
    if topic.subject == CLINICAL:
        asked = {MEDIAN_TIME: catalogue.quantile(0.5, at=at)}
        if not any(is_plain_chance(target) for _, target in topic.asked):
            asked |= {incidence(cause): catalogue.incidence(cause, topic.follow_up, at=at) for cause in causes}
        return asked
    asked = {life: catalogue.quantile(p, at=at) for life, p in LIVES.items()}
    for cause in causes:
        asked |= {without(life, cause): catalogue.quantile(p, at=at, without=cause) for life, p in LIVES.items()}
    if topic.subject == ACCELERATED:
        return asked | {name: each.ratio for name, each in _factors(topic).items() if each.slope is None}
    for cause in causes:
        asked |= {gain(life, cause): asked[without(life, cause)] / asked[life] for life in LIVES}
    for cause in causes[:1] if len(causes) == 2 else causes:  # with two, the second's share is the complement
        asked[share(cause)] = catalogue.share(cause, topic.span.last, at=at)
        asked[share(cause, eventual=True)] = catalogue.share(cause, np.inf, at=at)
    return asked


def ageing_parameter(part: Cause) -> tuple[str, float] | None:
    """The shape parameter, and its value for a constant hazard. Above that the hazard rises, and below it falls."""
    family = part.family
    constant = family.contains.get("exponential", {})
    if family.declaration is not None or family.recipe is not None or len(constant) != 1:
        return None
    [(name, value)] = constant.items()
    return None if name in part.ancillary else (part.slots[name], value)


def needed_parameters(fit: Fit) -> list[str]:
    """The parameters that the findings quote: the shapes and the covariates' coefficients."""
    shapes = [found[0] for found in map(ageing_parameter, fit.model.parts) if found]
    slopes = [slot for part in fit.model.parts for slot in part.coefficients.values()]
    return [name for name in fit.model.names if name in shapes or name in slopes]


def all_targets(topic: Topic, asked: Mapping[str, Expression]) -> Targets:
    return [topic.fit.model.names, list(asked.values()), [target for _, target in topic.asked]]


class _Factor(NamedTuple):
    """An acceleration factor: a cause's median life at the use condition, divided by that at a tested level."""

    ratio: Expression
    slope: str | None  # a coefficient, if the ratio is just exp(that coefficient times `step`)
    step: float


def _factors(topic: Topic) -> dict[str, _Factor]:
    if topic.levels is None:
        return {}
    fit, found = topic.fit, {}
    use = fit._encoding.columns(topic.at)
    for stress in topic.stresses:
        there = fit._encoding.columns(topic.at | stress)
        for part in fit.model.parts:
            if part.label in lacking_causes(fit) or topic.at | stress == topic.at:
                continue
            if not stress_columns(part, topic.levels.names):
                continue
            longer, shorter = (catalogue.quantile(0.5, part.label, at=at) for at in (topic.at, topic.at | stress))
            steps = {slot: float(use[name] - there[name]) for name, slot in part.coefficients.items()}
            moved = [slot for slot, step in steps.items() if step]
            simple = fit.model.effect == "time" and not part.ancillary and len(moved) == 1 and moved[0] in fit.params
            slope = moved[0] if simple else None
            found[topic.factor(part.label, stress)] = _Factor(longer / shorter, slope, steps.get(slope or "", 0.0))
    return found


def completed(topic: Topic, figures: Figures) -> Figures:
    """Add the figures that are monotone functions of others, and so take their limits from those."""
    found = dict(figures)
    if topic.subject == FLEET and len(topic.competing) == 2:
        first, second = topic.competing
        for eventual in (False, True):
            found[share(second, eventual)] = complement(figures[share(first, eventual)])
    for name, (_, slope, step) in _factors(topic).items():
        if slope is not None:
            estimate, lower, upper = np.exp(step * np.array(figures[slope][1:])).tolist()
            if step < 0:
                lower, upper = upper, lower
            found[name] = Interval(slope, estimate, lower, upper)
    return found


def complement(row: Interval) -> Interval:
    return Interval(row.target, 1 - row.estimate, 1 - row.upper, 1 - row.lower)
