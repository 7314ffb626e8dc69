"""Confidence levels, and the limits that go with them."""

import numbers
from statistics import NormalDist

import numpy as np

from jaxcr.core.errors import DataError

Limits = tuple[np.ndarray, np.ndarray]


def tails(level: float) -> np.ndarray:
    return np.array([1 - level, 1 + level]) / 2


def normal_reach(level: float) -> float:
    return NormalDist().inv_cdf((1 + level) / 2)


def check_level(level: object, replicates: int | None = None) -> None:
    if not (isinstance(level, numbers.Real) and 0 < float(level) < 1):
        raise DataError(f"level must lie between 0 and 1, such as 0.95, not {level!r}")
    if replicates is not None and (replicates + 1) * (1 - float(level)) / 2 < 1 - 1e-9:
        least = int(np.ceil(2 / (1 - float(level)) - 1 - 1e-9))
        raise DataError(f"a {100 * level:g}% interval needs at least {least} replicates, not {replicates}")
