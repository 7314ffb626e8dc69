"""Stack the groups of a data set, of unequal size, into batches of samples that have one shape."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxcr.core.data.record import Data, take, with_kinds
from jaxcr.core.model.specification import Model
from jaxcr.core.numerics.arrays import Indices, pick
from jaxcr.core.solver.causes import uncertain

_SIZES = 32 * 4 ** np.arange(16)  # rows
_LEAST_OF_A_SIZE = 2**17  # rows; a size with fewer is merged into the next, to save compiling for it
_MOST_SAMPLES, _MOST_ROWS = 1024, 2**20  # in one stack
_COLLINEAR = 1e-8


class Stack(NamedTuple):
    groups: Indices
    data: Data  # with the groups on the first axis
    same_shape: int  # the groups in all the stacks of this shape


def stacks(rows: Data, group_of_row: Indices, groups: Indices) -> Iterator[Stack]:
    """Stack these groups. Each is padded with copies of its last row, which have no weight."""
    order, counts = np.argsort(group_of_row, kind="stable"), np.bincount(group_of_row)
    firsts, sizes = np.cumsum(counts) - counts, _SIZES[np.searchsorted(_SIZES, counts[groups])]
    for size in _SIZES:
        if np.sum(sizes == size) * size < _LEAST_OF_A_SIZE and np.any(sizes == 4 * size):
            sizes[sizes == size] = 4 * size
    for size in np.unique(sizes):
        same_shape, places = groups[sizes == size], np.arange(size)
        kinds = take(rows, np.isin(group_of_row, same_shape)).kinds
        step = int(np.clip(_MOST_ROWS // size, 1, _MOST_SAMPLES))
        for own in np.split(same_shape, np.arange(step, len(same_shape), step)):
            data = pick(rows, order[firsts[own, None] + np.minimum(places, counts[own, None] - 1)])
            weight = np.where(places < counts[own, None], data.weight, 0.0)
            yield Stack(own, with_kinds(data, kinds, weight=weight), len(same_shape))


def ordinary(model: Model, rows: Data, group_of_row: Indices, count: int) -> np.ndarray:
    """Which groups can be batched: not those that `fit` would refuse, warn of, or give other columns."""

    def sums(values: np.ndarray) -> np.ndarray:
        return np.bincount(group_of_row, values, count)

    plain = (sums(rows.weight > 0) > 0) & (sums(rows.upper == 0) == 0)
    if uncertain(model, rows.kinds):
        for first, second in zip(*np.triu_indices(len(model.causes), 1), strict=True):
            plain &= sums(rows.candidates[:, first] != rows.candidates[:, second]) > 0
    if model.covariates:
        columns = [rows.covariates[name] for name in model.covariates]
        centred = [x - (sums(x) / np.maximum(sums(np.ones(len(x))), 1))[group_of_row] for x in columns]
        products = np.array([[sums(first * second) for first in centred] for second in centred]).T
        spreads = np.sqrt(np.diagonal(products, axis1=1, axis2=2))
        plain &= np.all(spreads > _COLLINEAR * np.sqrt([sums(x * x) for x in columns]).T, axis=1)
        correlations = np.nan_to_num(products / spreads[:, :, None] / spreads[:, None, :], posinf=0, neginf=0)
        plain &= np.linalg.eigvalsh(correlations)[:, 0] > _COLLINEAR
    return plain
