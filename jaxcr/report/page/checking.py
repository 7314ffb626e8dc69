"""A report's checks of the fit, and of the assumptions that the data cannot test."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from jaxcr.checks.compare import ranking
from jaxcr.checks.goodness import check_fit
from jaxcr.checks.life_stress import LINE, LevelTest, level_tests
from jaxcr.checks.sensitivity import in_words, over_odds, over_tau, sweep
from jaxcr.core.errors import DataError, FitError
from jaxcr.core.quantities.expressions import Expression
from jaxcr.fitting.census import census
from jaxcr.fitting.result import Fit, lacking_causes
from jaxcr.intervals.choice import REPLICATES

POOR_P_VALUE = 0.05
_MOST_SIMULATED = 20_000  # units, for the check of fit
_TAUS, _ODDS = (0, 0.25, 0.5, 0.75), (0.1, 0.5, 1, 2, 10)
_RIVALS = ("weibull", "lognormal", "loglogistic", "gompertz")


class Check(NamedTuple):
    """The goodness-of-fit tests, and the tests of an accelerated test's line and common shape."""

    rows: list[tuple[str, float, float]]  # the cause, the distance and its p-value
    by_level: list[LevelTest]
    problem: str = ""  # why there are no rows
    rivals: tuple[tuple[str, float], ...] = ()  # if the fit is poor: other families, with their AIC minus this one's

    @property
    def poor(self) -> list[str]:
        return [cause for cause, _, p_value in self.rows if p_value < POOR_P_VALUE]

    def rejected(self, hypothesis: str) -> list[LevelTest]:
        return [test for test in self.by_level if test.hypothesis == hypothesis and test.p_value < POOR_P_VALUE]


def check(fit: Fit, seed: int) -> Check:
    by_level = level_tests(fit)
    try:
        return Check(check_fit(fit, REPLICATES, seed, simulate=fit.data.weight.sum() <= _MOST_SIMULATED), by_level)
    except (FitError, DataError) as error:
        return Check([], by_level, str(error))


def with_rivals(fit: Fit, found: Check) -> Check:
    """Add a ranking of other families if this one fits poorly, unless the life-stress line is what is wrong.

    Call this only while no other thread is running: it silences warnings, which Python does for the whole process.
    """
    if found.poor and not found.rejected(LINE):
        return found._replace(rivals=tuple(ranking(fit, _RIVALS)))
    return found


class Varied(NamedTuple):
    """Maximum-likelihood estimates as an assumption is varied."""

    values: Sequence[float]
    words: str
    estimates: dict[str, list[float]]  # by cause, at each value


def varied(fit: Fit, targets: Mapping[str, Expression], name: str) -> Varied | None:
    """Estimate each cause's target over a range of Kendall's "tau", or of the "odds" of masking, as `name` says.

    None if that assumption does not apply to this fit.
    """
    counts = census(fit.data)
    if not targets or lacking_causes(fit) or (name == "odds" and (not counts.unknown or counts.narrowed)):
        return None
    try:
        chosen = over_tau(fit, _TAUS, None) if name == "tau" else over_odds(fit, _ODDS, None)
        points = sweep(fit, chosen, targets, None, 0.95, brief=True)
    except DataError:  # for example, a user's copula may not allow these values of tau
        return None
    estimates = {cause: [point.estimate for point in points if point.target == cause] for cause in targets}
    return Varied(chosen.values.tolist(), in_words(chosen), estimates)
