"""Find cells of covariates and age with a constant chance of masking, by a small classification tree."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

PERIODS = 8
_MOST_DEPTH = 5
_SIGNIFICANT = 3.84  # chi-square on one degree of freedom. A needless split costs little, so the test is lenient


class Feature(NamedTuple):
    """Something on which masking may depend."""

    values: np.ndarray  # rows by periods, or a shape that broadcasts to that
    ordered: bool  # if false, the values are the codes of a factor's levels


class Seen(NamedTuple):
    """How each row was reported."""

    outcome: np.ndarray  # a code from 0
    weight: np.ndarray  # 0 for a row that carries no information on this outcome
    period: np.ndarray


class _Split(NamedTuple):
    evidence: float  # the likelihood ratio, less a penalty for the number of splits tried
    first: np.ndarray  # rows by periods: true on one side


def cells_of(seen: Seen, features: Sequence[Feature]) -> np.ndarray:
    """Rows by periods: the number of the cell in which that row's unit would be, if it left in that period."""
    cells = np.zeros((len(seen.outcome), PERIODS), int)

    def divide(inside: np.ndarray, depth: int) -> None:
        here = seen._replace(weight=seen.weight * inside[np.arange(len(inside)), seen.period])
        splits = [_best_split(here, feature) for feature in features if depth < _MOST_DEPTH]
        best = max(splits, key=lambda split: split.evidence, default=None)
        if best is None or best.evidence < _SIGNIFICANT:
            cells[inside] = cells.max() + 1
        else:
            divide(inside & best.first, depth + 1)
            divide(inside & ~best.first, depth + 1)

    divide(np.ones(cells.shape, bool), 0)
    return cells - 1


def _best_split(seen: Seen, feature: Feature) -> _Split:
    grid = np.broadcast_to(feature.values, (len(seen.outcome), PERIODS))
    rows = np.flatnonzero(seen.weight)
    values, index = np.unique(grid[rows, seen.period[rows]], return_inverse=True)
    if len(values) < 2:
        return _Split(-np.inf, np.zeros(grid.shape, bool))
    table = np.zeros((len(values), seen.outcome.max() + 1))
    np.add.at(table, (index, seen.outcome[rows]), seen.weight[rows])
    order = np.arange(len(values)) if feature.ordered else np.argsort(table[:, 0] / table.sum(axis=1), kind="stable")
    before, whole = np.cumsum(table[order], axis=0)[:-1], table.sum(axis=0)
    ratios = 2 * (_loglik(before) + _loglik(whole - before) - _loglik(whole))
    cut = int(np.argmax(ratios))
    first = grid <= values[cut : cut + 2].mean() if feature.ordered else np.isin(grid, values[order[: cut + 1]])
    return _Split(ratios[cut] - 2 * np.log(len(ratios)), first)


def _loglik(counts: np.ndarray) -> np.ndarray:
    """The maximised multinomial log-likelihood. The outcomes are on the last axis."""
    shares = counts / counts.sum(axis=-1, keepdims=True)
    return np.sum(counts * np.log(np.where(shares > 0, shares, 1.0)), axis=-1)
