"""Confidence levels, and the limits that go with them."""

import numbers
from statistics import NormalDist

import numpy as np

from jaxcr.core.errors import DataError

Limits = tuple[np.ndarray, np.ndarray]


def tails(level: float) -> np.ndarray:
    """The chances below the lower and the upper limit: 0.025 and 0.975 for 0.95."""
    return np.array([1 - level, 1 + level]) / 2


def normal_reach(level: float) -> float:
    """The standard errors from an estimate to a Wald limit: 1.96 for 0.95."""
    return NormalDist().inv_cdf((1 + level) / 2)


def normal_roots(level: float) -> np.ndarray:
    """The signed likelihood roots at the lower and the upper profile limit."""
    return normal_reach(level) * np.array([1.0, -1.0])


def check_level(level: object, replicates: int | None = None) -> None:
    if not (isinstance(level, numbers.Real) and 0 < float(level) < 1):
        raise DataError(f"level must lie between 0 and 1, such as 0.95, not {level!r}")
    if replicates is not None and (replicates + 1) * (1 - float(level)) / 2 < 1 - 1e-9:
        least = int(np.ceil(2 / (1 - float(level)) - 1 - 1e-9))
        raise DataError(f"a {100 * level:g}% interval needs at least {least} replicates, not {replicates}")
