"""A fitted curve with its limits, from a fit, a bootstrap or a posterior."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxcr.bayes.posterior import Posterior
from jaxcr.core.errors import Status
from jaxcr.core.expressions import Quantity
from jaxcr.core.numerics.arrays import pick
from jaxcr.fitting.batches import Fits
from jaxcr.fitting.estimands import targets_of
from jaxcr.fitting.levels import check_level, tails
from jaxcr.fitting.measuring import Measurer, stacked
from jaxcr.fitting.result import Fit
from jaxcr.intervals.interval import VERBS, Source, fit_of, intervals, measurer_of
from jaxcr.intervals.methods import default_method, find_method
from jaxcr.resampling.bootstrap import Bootstrap
from jaxcr.runtime.programs import Chosen

_MOST_DRAWS = 1000  # for a band, whose width then has a Monte Carlo error of about 3%
_BARS = (0.25, 0.5, 0.85)  # where along the curve, for a method that is too dear to draw everywhere


class Curve(NamedTuple):
    times: np.ndarray
    estimate: np.ndarray
    limited: np.ndarray  # the indices of the times that have limits
    lower: np.ndarray
    upper: np.ndarray


class Drawer(NamedTuple):
    """Where a plot's curves and their limits come from."""

    source: Source
    method: str
    level: float
    bars: bool = True  # whether to draw them, for a method that has no bands

    @classmethod
    def of(cls, source: "Source | Drawer", method: str | None, level: float) -> "Drawer":
        if isinstance(source, Drawer):
            return source
        fit_of(source, "a plot")
        check_level(level)
        find_method(method := method or default_method(VERBS[type(source)]))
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
        return (
            f"{start}, with pointwise {limits} bands"
            if self.has_bands
            else start + f", with {limits} limits" * self.bars
        )

    def curve(self, targets: Sequence[Quantity]) -> Curve:
        times, everywhere = np.array([target.argument for target in targets]), np.arange(len(targets))
        if self.method.startswith("wald"):
            estimate, lower, upper = self._limits(targets)
            return Curve(times, estimate, everywhere, lower, upper)
        top = self.fit._solved.solution
        if self.has_bands:
            chances = [0.5, *tails(self.level)]
            estimate, lower, upper = np.nanquantile(self._draws(targets), chances, axis=1, method="inverted_cdf")
            if isinstance(self.source, Bootstrap):
                estimate = self._values(targets, top.x[None], top.alive[None], self._plain)[:, 0]
            return Curve(times, estimate, everywhere, lower, upper)
        some = np.array([round(place * (len(targets) - 1)) for place in _BARS if self.bars], int)
        if self._bayesian:
            estimate = np.nanquantile(self._draws(targets), 0.5, axis=1, method="inverted_cdf")
        else:
            measurer = measurer_of(self.source, self.method, []) if self.bars else Measurer(self.fit.model, 0)
            estimate = self._values(targets, top.x[None], top.alive[None], measurer)[:, 0]
        return Curve(times, estimate, some, *self._limits([targets[index] for index in some])[1:])

    @property
    def _plain(self) -> Measurer:
        return Measurer(self.fit.model, 0, 10**5)

    def _limits(self, targets: Sequence[Quantity]) -> np.ndarray:
        rows = intervals(self.source, targets, method=self.method, level=self.level) if targets else []
        return np.array([row[1:] for row in rows]).reshape(-1, 3).T

    def _draws(self, targets: Sequence[Quantity]) -> np.ndarray:
        if isinstance(self.source, Bootstrap):
            refits = pick(self.source._replicates.solved.solution, slice(_MOST_DRAWS))
            usable = refits.status <= Status.NO_FAILURES
            return np.where(usable, self._values(targets, refits.x, refits.alive, self._plain), np.nan)
        assert isinstance(self.source, Posterior)
        [points] = self.source._posteriors.points
        return self._values(targets, points[:: max(len(points) // _MOST_DRAWS, 1)], None, self._plain)

    def _values(
        self, targets: Sequence[Quantity], x: np.ndarray, alive: np.ndarray | None, measurer: Measurer
    ) -> np.ndarray:
        """Targets by points."""
        estimands = targets_of(self.fit, targets)
        which, point = np.divmod(np.arange(len(targets) * len(x)), len(x))
        chosen = Chosen(stacked([each.target for each in estimands]), which)
        found = measurer.expand(chosen, Chosen(Fits.of(self.fit).coordinates, 0 * point), x[point], pick(alive, point))
        return estimands[0].link.natural(found.value, np).reshape(len(targets), -1)
