"""How many units an ordered scheme has on test, as the cumulative hazard grows. Nothing here depends on the model.

A progressive sample's failures are some of the order statistics of all its units' lives. Which ones follows from a
forward recursion in which nothing is subtracted, so it keeps its digits for any size, unlike the closed form.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxcr.core.schemes.base import Rules


class Occupancy(NamedTuple):
    """The state of a test at each level of the cumulative hazard."""

    on_test: np.ndarray  # the expected number
    running: np.ndarray  # the chance that the test has not ended


def on_test_after(removals: np.ndarray) -> np.ndarray:
    """The units on test after 0, 1, ... failures, up to the last but one. Plans go along the first axes."""
    return np.cumsum((removals + 1.0)[..., ::-1], axis=-1)[..., ::-1]


def failures_by_rank(on_test: np.ndarray, units: int) -> Iterator[np.ndarray]:
    """For r = 0, 1, ...: once r of the lives have ended, the chance of each number of failures short of the last."""
    state = np.zeros_like(on_test)
    state[..., 0] = 1
    for ended in range(units):
        yield state
        # The next life to end is that of any unit left, on test or withdrawn, with equal chance.
        seen = state * np.minimum(on_test / (units - ended), 1.0)
        state = state - seen
        state[..., 1:] += seen[..., :-1]


def ranks_at(levels: np.ndarray, units: int) -> np.ndarray:
    """Levels by r: the binomial chance that r lives have ended, for r short of all."""
    from scipy.special import gammaln

    ended, level = np.arange(units), levels[:, None]
    ways = gammaln(units + 1) - gammaln(ended + 1) - gammaln(units - ended + 1)
    return np.exp(ways + ended * np.log(-np.expm1(-level)) - (units - ended) * level)


def _until(levels: np.ndarray, units: np.ndarray | float, failures: np.ndarray | float) -> Occupancy:
    """The occupancy of a test with no withdrawals, which stops at that many failures."""
    from scipy.special import betainc

    def fewer(trials: np.ndarray | float) -> np.ndarray:
        possible = (trials >= failures) & (failures > 0)
        chance = betainc(np.where(possible, trials - failures + 1, 1), np.maximum(failures, 1), np.exp(-levels))
        return np.where(possible, chance, 1.0 * (failures > 0))

    return Occupancy(units * np.exp(-levels) * fewer(units - 1), fewer(units))


def at_levels(rules: Rules, levels: np.ndarray, quiet: float, stop: float) -> Occupancy:
    """The occupancy at these levels. No unit is withdrawn from the level `quiet` on, and `stop` is the time limit's."""
    if not any(rules.removals[:-1]):
        return _until(levels, rules.n, np.where(levels < stop, rules.failures, rules.at_least))
    on_test = on_test_after(np.array(rules.removals))
    by_rank = np.array(list(failures_by_rank(on_test, rules.n)))
    parts = np.array_split(np.minimum(levels, quiet), 1 + len(levels) * rules.n // 2**22)
    states = np.concatenate([ranks_at(part, rules.n) @ by_rank for part in parts])
    states[levels >= stop, rules.at_least :] = 0
    later = _until(np.maximum(levels - quiet, 0)[:, None], on_test, rules.failures - np.arange(rules.failures))
    return Occupancy(np.sum(states * later.on_test, axis=1), np.sum(states * later.running, axis=1))
