"""Search the removals of a progressive test."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxcr.core.numerics.arrays import join
from jaxcr.runtime.progress import report
from jaxcr.studies import occupancy
from jaxcr.studies.expected import Nodes

MOST_PLANS = 150_000
_ELEMENTS_AT_ONCE = 2**16
_MOST_ROUNDS, _MOST_PLACES = 200, 24


class Plans(NamedTuple):
    removals: np.ndarray  # plans by failures
    information: np.ndarray
    duration: np.ndarray


Loss = Callable[[Plans], np.ndarray]


class Searcher:
    """Searches plans of removals. Information and duration are sums over the ranks of the lives, integrated once."""

    def __init__(self, nodes: Nodes, units: int, failures: int) -> None:
        ranks = occupancy.ranks_at(nodes.levels, units)
        self.units, self.failures = units, failures
        self.information = np.tensordot(ranks.T, nodes.information, 1)
        self.time = nodes.duration(ranks.T)

    @property
    def exhaustive(self) -> bool:
        return math.comb(self.units - 1, self.failures - 1) <= MOST_PLANS

    def judge(self, removals: np.ndarray) -> Plans:
        on_test = occupancy.on_test_after(removals)
        present, running = np.empty((2, self.units, len(removals)))
        for rank, state in enumerate(occupancy.failures_by_rank(on_test, self.units)):
            present[rank], running[rank] = np.einsum("pj,pj->p", state, on_test), state.sum(axis=1)
        duration = np.where(running > 0, running * self.time[:, None], 0.0).sum(axis=0)
        return Plans(removals, np.tensordot(present.T, self.information, 1), duration)

    def _judge_all(self, removals: np.ndarray) -> Plans:
        parts = np.array_split(removals, 1 + len(removals) * max(self.failures, self.units // 8) // _ELEMENTS_AT_ONCE)
        return join([self.judge(part) for part in parts if len(part)])

    def every_plan(self) -> Plans:
        """Evaluate every plan. Each is a choice of the places, among the units, at which one failure's removals end."""
        count = math.comb(self.units - 1, self.failures - 1)
        cuts = itertools.chain.from_iterable(itertools.combinations(range(1, self.units), self.failures - 1))
        table = np.fromiter(cuts, int).reshape(count, self.failures - 1)
        return self._judge_all(np.diff(table, axis=1, prepend=0, append=self.units) - 1)

    def local_plans(self, loss: Loss) -> Plans:
        """From the best plans that remove at one failure or two, move units between failures while that helps."""
        spare, single = self.units - self.failures, np.eye(self.failures, dtype=int)
        split = np.unique(np.linspace(0, spare, 40).astype(int))[:, None]
        places = self._places(np.zeros(self.failures))
        seen = [self._judge_all(np.vstack([split * single[place] + (spare - split) * single[-1] for place in places]))]
        best, least = seen[0].removals[np.argmin(loss(seen[0]))], loss(seen[0]).min()
        for done in range(_MOST_ROUNDS):
            report("Improving the plan", done, _MOST_ROUNDS)
            moves = [
                best + size * (single[to] - single[source])
                for source in np.flatnonzero(best)
                for size in {1, best[source], *(best[source] >> np.arange(1, 8))} - {0}
                for to in self._places(best)
            ]
            seen.append(self._judge_all(np.array(moves)))
            losses = loss(seen[-1])
            if not losses.min() < least - 1e-12 * abs(least):
                break
            best, least = seen[-1].removals[losses.argmin()], losses.min()
        found = join(seen)
        return Plans(*(each[np.unique(found.removals, axis=0, return_index=True)[1]] for each in found))

    def _places(self, plan: np.ndarray) -> np.ndarray:
        """The failures at which to try removals: an even spread, and those next to the plan's own."""
        spread, own = np.linspace(0, self.failures - 1, _MOST_PLACES).astype(int), np.flatnonzero(plan)
        return np.unique(np.clip(np.concatenate([spread, own - 1, own, own + 1]), 0, self.failures - 1))
