"""A fitted curve with its limits, from a fit, a bootstrap or a posterior."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxcr.bayes.posterior import Posterior
from jaxcr.core.links import real, unit
from jaxcr.core.numerics.arrays import pick
from jaxcr.core.quantities.expressions import Quantity
from jaxcr.core.quantities.measures import INCIDENCE
from jaxcr.core.solver.solution import has_supremum
from jaxcr.engine.targets import Measurer, stacked
from jaxcr.fitting.batches import Fits
from jaxcr.fitting.confidence import check_level, normal_reach, tails
from jaxcr.fitting.estimands import targets_of
from jaxcr.fitting.result import Fit
from jaxcr.intervals.interval import VERBS, Source, fit_of, intervals, measurer_of
from jaxcr.intervals.methods import default_method, find_method
from jaxcr.prediction.chances import Asked, Points, chances
from jaxcr.resampling.bootstrap import Bootstrap
from jaxcr.runtime.items import Chosen

_MOST_DRAWS = 1000  # for a band, whose width then has a Monte Carlo error of about 3%
_BARS = (0.25, 0.5, 0.85)  # where along the curve to put limits, if the method is too slow for a whole band
_DIFFERENCE_STEP = 0.01  # in standard errors, for central differences
_CURVES_AT_ONCE = 16_384


class Curve(NamedTuple):
    times: np.ndarray
    estimate: np.ndarray
    limited: np.ndarray  # the indices of the times that have limits
    lower: np.ndarray
    upper: np.ndarray

    def within(self, low: float, high: float) -> "Curve":
        """Clip the limits to values outside the axes, since matplotlib does not draw an infinite band."""
        return self._replace(lower=np.clip(self.lower, low, high), upper=np.clip(self.upper, low, high))


class Drawer(NamedTuple):
    """Where a plot's curves and their limits come from."""

    source: Source
    method: str
    level: float
    bars: bool = True  # whether to draw limits at a few times, if the method is too slow for a band

    @classmethod
    def of(cls, source: "Source | Drawer", method: str | None, level: float) -> "Drawer":
        if isinstance(source, Drawer):
            return source
        fit_of(source, "a plot")
        check_level(level)
        method = method or default_method(VERBS[type(source)])
        find_method(method)  # refuses an unknown name
        return cls(source, method, level)

    @property
    def fit(self) -> Fit:
        return fit_of(self.source, "a plot")

    @property
    def has_bands(self) -> bool:
        return self.method.startswith("wald") or self.method == default_method(VERBS[type(self.source)])

    @property
    def _bayesian(self) -> bool:
        return find_method(self.method).source == "posterior" and isinstance(self.source, Posterior)

    def title(self) -> str:
        start = "Posterior median" if self._bayesian else "Fitted"
        limits = f"{100 * self.level:g}% {self.method.replace('wald', 'Wald')}"
        if self.has_bands:
            return f"{start}, with pointwise {limits} bands"
        return f"{start}, with {limits} limits" if self.bars else start

    def curve(self, targets: Sequence[Quantity]) -> Curve:
        """The estimate and limits of one quantity at a series of times, given as one target for each."""
        times = np.array([target.argument for target in targets])
        everywhere = np.arange(len(targets))
        if self.method.startswith("wald"):
            in_one_pass = _is_mean_incidence(targets) and self.fit._solved.solution.alive.all()
            estimate, lower, upper = self._wald_in_one_pass(targets) if in_one_pass else self._limits(targets)
            return Curve(times, estimate, everywhere, lower, upper)
        if self.has_bands:
            shares = [0.5, *tails(self.level)]
            estimate, lower, upper = np.nanquantile(self._draws(targets), shares, axis=1, method="inverted_cdf")
            if isinstance(self.source, Bootstrap):
                estimate = self.estimates(targets)
            return Curve(times, estimate, everywhere, lower, upper)
        some = np.array([round(place * (len(targets) - 1)) for place in _BARS if self.bars], int)
        if self._bayesian:
            estimate = np.nanquantile(self._draws(targets), 0.5, axis=1, method="inverted_cdf")
        else:
            measurer = measurer_of(self.source, self.method, []) if self.bars else Measurer(self.fit.model, order=0)
            maximum = self.fit._solved.solution
            estimate = self._values(targets, maximum.x[None], maximum.alive[None], measurer)[:, 0]
        _, lower, upper = self._limits([targets[index] for index in some])
        return Curve(times, estimate, some, lower, upper)

    def estimates(self, targets: Sequence[Quantity]) -> np.ndarray:
        """The maximum-likelihood estimates of the targets, with no limits."""
        maximum = self.fit._solved.solution
        return self._values(targets, maximum.x[None], maximum.alive[None], self._without_derivatives)[:, 0]

    @property
    def _without_derivatives(self) -> Measurer:
        return Measurer(self.fit.model, order=0, points=10**5)

    def _limits(self, targets: Sequence[Quantity]) -> np.ndarray:
        rows = intervals(self.source, targets, method=self.method, level=self.level) if targets else []
        return np.array([row[1:] for row in rows]).reshape(-1, 3).T

    def _wald_in_one_pass(self, targets: Sequence[Quantity]) -> np.ndarray:
        """Wald limits for a group's mean incidence, by central differences along the covariance's principal axes."""
        maximum = self.fit._solved.solution
        link = real if self.method == "wald-natural" else unit
        variances, axes = np.linalg.eigh(maximum.covariance)
        offsets = _DIFFERENCE_STEP * (axes * np.sqrt(np.abs(variances))).T
        points = maximum.x + np.vstack([np.zeros_like(maximum.x), offsets, -offsets])
        found = _mean_incidence(self.fit, targets, points, None)
        free = link.free(np.minimum(found, 1 - 1e-15), np)
        forward, backward = np.split(free[:, 1:], 2, axis=1)
        differences = np.where(forward == backward, 0.0, forward - backward)  # both may be infinite
        error = np.linalg.norm(differences, axis=1) / (2 * _DIFFERENCE_STEP)
        return link.natural(free[:, 0] + normal_reach(self.level) * np.outer([0, -1, 1], error), np)

    def _draws(self, targets: Sequence[Quantity]) -> np.ndarray:
        """The targets (rows) at some of the bootstrap replicates or posterior draws (columns)."""
        if isinstance(self.source, Bootstrap):
            refits = pick(self.source._replicates.solved.solution, slice(_MOST_DRAWS))
            usable = has_supremum(refits.status)
            x = np.where(usable[:, None], refits.x, self.fit._solved.solution.x)  # a stand-in, discarded below
            return np.where(usable, self._values(targets, x, refits.alive, self._without_derivatives), np.nan)
        assert isinstance(self.source, Posterior)
        [points] = self.source._posteriors.points
        return self._values(targets, points[:: max(len(points) // _MOST_DRAWS, 1)], None, self._without_derivatives)

    def _values(
        self, targets: Sequence[Quantity], x: np.ndarray, alive: np.ndarray | None, measurer: Measurer
    ) -> np.ndarray:
        """The value of each target (rows) at each parameter vector in `x` (columns)."""
        if _is_mean_incidence(targets):
            return _mean_incidence(self.fit, targets, x, alive)
        estimands = targets_of(self.fit, targets)
        which, point = np.divmod(np.arange(len(targets) * len(x)), len(x))
        chosen = Chosen(stacked([each.target for each in estimands]), which)
        found = measurer.expand(chosen, Chosen(Fits.of(self.fit).coordinates, 0 * point), x[point], pick(alive, point))
        return estimands[0].link.natural(found.value, np).reshape(len(targets), -1)


def _is_mean_incidence(targets: Sequence[Quantity]) -> bool:
    return targets[0].group is not None and targets[0].measure == INCIDENCE


def _mean_incidence(fit: Fit, targets: Sequence[Quantity], x: np.ndarray, alive: np.ndarray | None) -> np.ndarray:
    """A group's mean incidence at each time (rows) and each parameter vector in `x` (columns).

    Each unit's curve is integrated once over all the times, which is quicker than an integral for each time.
    """
    [units] = targets_of(fit, targets[0])[0].target.terms
    assert units.weights is not None
    count = len(units.weights)
    given = targets[0].given or 0.0
    cause = int(np.argmax(units.question.causes))
    times = [target.argument for target in targets]
    asked = Asked(units.columns, np.full(count, given), np.tile(times, (count, 1)))
    at_given = Asked(units.columns, np.zeros(count), np.full((count, 1), given))
    points = Points(x, np.ones((len(x), len(fit.model.causes)), bool) if alive is None else alive)
    means, step = [], max(_CURVES_AT_ONCE // count, 1)
    for first in range(0, len(x), step):
        some = pick(points, slice(first, first + step))
        # Each unit is weighted by its chance of reaching the age `given`.
        cumulative_hazard = chances(fit, some, at_given).value[:, :, -1] if given else np.zeros((1, count, 1))
        weights = units.weights[:, None] * np.exp(cumulative_hazard.min(axis=1, keepdims=True) - cumulative_hazard)
        incidences = chances(fit, some, asked).value[:, :, cause]
        means.append((weights * incidences).sum(axis=1) / weights.sum(axis=1))
    return np.vstack(means).T
