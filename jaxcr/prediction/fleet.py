"""The mean and variance of a fleet's further failures, at the estimate and at each draw of the parameters."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxcr.core.data.histories import without_starts
from jaxcr.core.data.record import Columns
from jaxcr.core.numerics.arrays import Indices, pick
from jaxcr.fitting.result import Fit
from jaxcr.prediction.chances import Asked, Points, at_the_estimate, chances
from jaxcr.prediction.counting import Counting
from jaxcr.prediction.horizons import choose_knots, interpolated
from jaxcr.prediction.representatives import Weighted, calibrated, distinct, shares, systematic
from jaxcr.runtime.eager import warn

_REPRESENTATIVES = (200, 800, 3200)  # units at which every draw is evaluated, at each try
_FEWER_REPRESENTATIVES = 50  # tried before those if there are many horizons, which make each unit slow
_JUDGED = 6  # how many draws are checked against all the units
_GOOD, _TOLERABLE = 0.1, 0.3  # errors of the representatives, in standard deviations of the count
_MOST_CHANCES = 1_000_000  # draws times units times horizons that are held at once
_FEW_HORIZONS = 12  # with more, the draws are evaluated only at some: see `horizons.py`
_JUDGING_KNOTS = 32  # draws that are evaluated at every horizon, to choose those


class Fleet(NamedTuple):
    columns: Columns
    delay: np.ndarray  # until it goes into service
    age: np.ndarray
    units: np.ndarray

    def asked(self, counting: Counting) -> Asked:
        ages = self.age[:, None] + np.maximum(counting.horizons - self.delay[:, None], 0)
        return Asked(self.columns, self.age, np.minimum(ages, counting.warranty))

    def merged(self) -> "Fleet":
        chosen, units = distinct((self.columns, self.delay, self.age), self.units)
        return pick(self, chosen)._replace(units=units)

    def design(self) -> np.ndarray:
        """Rows by columns: a constant, the rank of the age, and the latest covariates, all standardised."""
        latest = [x if x.ndim == 1 else x[:, -1] for x in without_starts(self.columns).values()]
        rank = np.searchsorted(np.sort(self.age), self.age)
        return np.column_stack([np.ones(len(rank)), *((x - x.mean()) / (x.std() or 1.0) for x in (rank, *latest))])


class Moments(NamedTuple):
    """Sums over the units of their chances, and of their squared chances, as draws by causes by horizons.

    The causes are followed by "any cause" and then, if there are costs, the expected cost as a share of the highest.
    """

    mean: np.ndarray
    squares: np.ndarray

    @classmethod
    def of(cls, count: np.ndarray, chance: np.ndarray) -> "Moments":
        return cls(np.einsum("u,dukh->dkh", count, chance), np.einsum("u,dukh,dukh->dkh", count, chance, chance))


@dataclass(frozen=True)
class Outlook:
    """A fleet's chances by some horizons."""

    fit: Fit
    fleet: Fleet
    counting: Counting
    each: np.ndarray  # at the estimate, as 1 by units by causes by horizons
    expected: Moments

    @classmethod
    def of(cls, fit: Fit, fleet: Fleet, counting: Counting) -> "Outlook":
        each = _counted(at_the_estimate(fit, fleet.asked(counting), acting=counting.acting).value, counting)
        return cls(fit, fleet, counting, each, Moments.of(fleet.units, each))

    def at_draws(self, points: Points) -> Moments:
        """The moments at each draw, from more and more representative units, until they match all at a few draws."""
        units, tries = self.fleet.units, list(_REPRESENTATIVES)
        if len(self.counting.horizons) > _FEW_HORIZONS:
            tries.insert(0, _FEWER_REPRESENTATIVES)
        if len(units) <= tries[0]:
            return self._from(Weighted(np.arange(len(units)), units), points)
        usable = np.flatnonzero(~np.isnan(points.x).any(axis=1))
        judged = usable[:: max(len(usable) // _JUDGED, 1)][:_JUDGED]
        design = self.fleet.design()
        exact, size = self._survey(pick(points, judged), design)
        for most in tries:
            found = self._from(self._balanced(systematic(units, size, most), design), points)
            error = self._error(found.mean, judged, exact)
            if error <= _GOOD or len(units) <= most:
                return found
        if error > _TOLERABLE:
            warn(
                f"these limits cannot be trusted: they come from a subset of {most:,} units, which does not represent "
                "the whole fleet well. Forecast parts of the fleet one at a time, with units="
            )
        return found

    def _chances(self, fleet: Fleet, points: Points, counting: Counting) -> np.ndarray:
        found = chances(self.fit, points.acting(counting.acting), fleet.asked(counting))
        return _counted(found.value, counting)

    def _survey(self, points: Points, design: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The whole fleet's mean at each point, and each row's size for sampling.

        A row's size is its share of the chances, of their changes and of the leverage. A rare level has as much total
        leverage as a common one, so it is never left out.
        """
        units = self.fleet.units

        def share(amounts: np.ndarray) -> np.ndarray:
            return shares(units, np.nan_to_num(amounts).reshape(len(units), -1).T)

        exact = np.zeros((len(points.x), *self.each.shape[2:]))
        inverse = np.linalg.pinv(design.T * units @ design, hermitian=True)
        size = share(self.each) + share(np.sum(design @ inverse * design, axis=1))
        for draw in range(len(points.x)):
            chance = self._chances(self.fleet, pick(points, [draw]), self.counting)
            exact[draw] = np.tensordot(units, chance[0], 1)
            size += 2 * share(np.abs(chance - self.each)) / len(points.x)
        return exact, size

    def _balanced(self, chosen: Weighted, design: np.ndarray) -> Weighted:
        """Reweight so that each cause's expected failures have the whole fleet's mean age and covariates."""
        by_horizon = np.nan_to_num(self.each[0, :, : len(self.counting.acting)])
        chance = by_horizon.sum(axis=-1) if self.counting.per_period else by_horizon[..., -1]
        totals = chance.T * self.fleet.units @ design
        values = np.einsum("uk,uj->kju", chance[chosen.rows], design[chosen.rows])
        return chosen._replace(weight=calibrated(chosen.weight, values.reshape(totals.size, -1), totals.ravel()))

    def _from(self, chosen: Weighted, points: Points) -> Moments:
        """The moments from some units, scaled to match those of all the units at the estimate."""
        few, horizons = pick(self.fleet, chosen.rows)._replace(units=chosen.weight), self.counting.horizons
        there = np.array(Moments.of(chosen.weight, self.each[:, chosen.rows]))
        knots = np.arange(len(horizons))
        if len(horizons) > _FEW_HORIZONS and len(points.x) > 2 * _JUDGING_KNOTS:
            judges = pick(points, np.arange(_JUDGING_KNOTS) * len(points.x) // _JUDGING_KNOTS)
            knots = choose_knots(self._moments(few, judges, knots), horizons, there)
        found = interpolated(self._moments(few, points, knots), knots, horizons, there)
        return Moments(*(found * np.where(there > 0, np.array(self.expected) / there, 1.0)))

    def _moments(self, fleet: Fleet, points: Points, places: Indices) -> np.ndarray:
        """Both `Moments` in one array, at these of the horizons. A period needs the horizon before it too."""
        needed = np.union1d(places, np.maximum(places - 1, 0)) if self.counting.per_period else places
        counting = self.counting._replace(horizons=self.counting.horizons[needed])
        step = max(_MOST_CHANCES // (len(fleet.units) * len(needed)), 1)
        parts = [
            Moments.of(fleet.units, self._chances(fleet, pick(points, slice(first, first + step)), counting))
            for first in range(0, len(points.x), step)
        ]
        return np.concatenate(parts, axis=1)[..., np.isin(needed, places)]

    def _error(self, means: np.ndarray, judged: np.ndarray, exact: np.ndarray) -> float:
        """The largest error, in standard deviations of the count. Extreme draws are allowed a larger one."""
        means, exact = (np.where(np.isnan(each), self.expected.mean, each) for each in (means, exact))
        low, high = np.quantile(means, [0.16, 0.84], axis=0)
        variance = ((high - low) / 2) ** 2 + (self.expected.mean - self.expected.squares) + 1
        scale = np.maximum(np.sqrt(variance), np.abs(exact - self.expected.mean) / 2)
        return float(np.max(np.abs(means[judged] - exact) / scale, initial=0.0))


def _counted(value: np.ndarray, counting: Counting) -> np.ndarray:
    """Turn the result of `chances` into the terms that `Moments` sums."""
    by_cause = value[..., :-1, :]
    parts = [by_cause, -np.expm1(-value[..., -1:, :])]
    if counting.costs is not None:
        parts.append(counting.relative_costs[None] @ by_cause)
    running = np.concatenate(parts, axis=-2)
    # Rounding can leave a period with no chance just below 0.
    return np.maximum(np.diff(running, prepend=0), 0) if counting.per_period else running
