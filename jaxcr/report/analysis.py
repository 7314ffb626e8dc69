"""The figures of a report, all by one interval method."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxcr.checks.compare import ranking
from jaxcr.checks.goodness import check_fit
from jaxcr.checks.sensitivity import in_words, over_odds, over_tau, sweep
from jaxcr.core.data.record import Setting
from jaxcr.core.errors import DataError, FitError
from jaxcr.core.quantities import catalogue
from jaxcr.core.quantities.expressions import Expression
from jaxcr.fitting.census import census
from jaxcr.fitting.result import Fit, lacking_causes
from jaxcr.intervals.choice import REPLICATES
from jaxcr.intervals.interval import Interval

LIVES = {"B10 life": 0.1, "median life": 0.5}
_POOR_P_VALUE = 0.05
_MOST_SIMULATED = 20_000  # units, for the check of fit
_TAUS, _ODDS = (0, 0.25, 0.5, 0.75), (0.1, 0.5, 1, 2, 10)
_RIVALS = ("weibull", "lognormal", "loglogistic", "gompertz")


class Gain(NamedTuple):
    cause: str
    lives: list[Interval]  # without it
    ratios: list[Interval]  # to the lives with it


class Share(NamedTuple):
    cause: str
    so_far: Interval  # of the failures by the end of the data
    in_the_end: Interval


class Analysis(NamedTuple):
    lives: list[Interval]
    shares: list[Share]
    gains: list[Gain]


class Questions(NamedTuple):
    lives: list[Expression]
    shares: dict[str, list[Expression]]  # by cause, as are the rest
    without: dict[str, list[Expression]]
    ratios: dict[str, list[Expression]]

    @property
    def targets(self) -> list[list[Expression]]:
        return [self.lives, *self.shares.values(), *self.ratios.values()]


def questions(fit: Fit, at: Mapping[str, Setting], last: float) -> Questions:
    causes = fit.model.causes if len(fit.model.causes) > 1 else ()
    lives = [catalogue.quantile(p, at=at) for p in LIVES.values()]
    without = {cause: [catalogue.quantile(p, at=at, without=cause) for p in LIVES.values()] for cause in causes}
    return Questions(
        lives=lives,
        shares={cause: [catalogue.share(cause, t, at=at) for t in (last, np.inf)] for cause in causes},
        without=without,
        ratios={cause: [new / now for new, now in zip(without[cause], lives, strict=True)] for cause in causes},
    )


def answer(asked: Questions, limits: Callable[[list[Expression]], list[Interval]]) -> Analysis:
    shares: list[Share] = []
    for cause, targets in asked.shares.items():
        if len(asked.shares) == 2 and shares:  # the second cause has what the first leaves
            rest = (Interval(cause, 1 - row.estimate, 1 - row.upper, 1 - row.lower) for row in shares[0][1:])
            shares.append(Share(cause, *rest))
        else:
            shares.append(Share(cause, *limits(targets)))
    gains = [Gain(cause, limits(asked.without[cause]), limits(asked.ratios[cause])) for cause in asked.without]
    return Analysis(limits(asked.lives), shares, gains)


class Check(NamedTuple):
    rows: list[tuple[str, float, float]]  # the cause, the distance and its p-value
    problem: str = ""  # why there are none
    rivals: tuple[tuple[str, float], ...] = ()  # if the fit is poor: other families by AIC, less this model's

    @property
    def poor(self) -> list[str]:
        return [cause for cause, _, p_value in self.rows if p_value < _POOR_P_VALUE]


def check(fit: Fit, seed: int) -> Check:
    try:
        found = Check(check_fit(fit, REPLICATES, seed, simulate=fit.data.weight.sum() <= _MOST_SIMULATED))
    except (FitError, DataError) as error:
        return Check([], str(error))
    return found._replace(rivals=tuple(ranking(fit, _RIVALS))) if found.poor else found


class Varied(NamedTuple):
    """Maximum-likelihood estimates as an assumption is varied."""

    values: Sequence[float]
    words: str
    estimates: dict[str, list[float]]  # by cause, at each value


def varied(fit: Fit, asked: Questions, name: str) -> Varied | None:
    """The gain in B10 life by "tau", or the shares by the "odds" of masking. None where that does not arise."""
    counts = census(fit.data)
    if not asked.shares or lacking_causes(fit) or (name == "odds" and (not counts.unknown or counts.narrowed)):
        return None
    targets = {cause: each[0] for cause, each in (asked.ratios if name == "tau" else asked.shares).items()}
    try:
        chosen = over_tau(fit, _TAUS, None) if name == "tau" else over_odds(fit, _ODDS, None)
        points = sweep(fit, chosen, targets, None, 0.95, brief=True)
    except DataError:  # such as a user's copula that does not reach these values
        return None
    estimates = {cause: [point.estimate for point in points if point.target == cause] for cause in targets}
    return Varied(chosen.values.tolist(), in_words(chosen), estimates)
