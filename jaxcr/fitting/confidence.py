"""Confidence levels, and the limits that go with them."""

import numbers
from statistics import NormalDist

import numpy as np

from jaxcr.core.errors import DataError
from jaxcr.core.links import Link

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


def two_sided_level(level: float, side: str) -> float:
    """The level of the interval that has this limit as one of its ends: 0.9 for a one-sided 0.95."""
    return level if side == "both" else 2 * level - 1


def one_sided(limits: Limits, link: Link, side: str) -> Limits:
    """The limits, with the end of the range in place of one that was not asked for."""
    lower, upper = limits
    return (
        np.full(np.shape(lower), link.low) if side == "upper" else lower,
        np.full(np.shape(upper), link.high) if side == "lower" else upper,
    )


def level_in_words(level: float, side: str = "both") -> str:
    return f"{100 * level:g}%" + f" one-sided ({side})" * (side != "both")


def check_level(level: object, replicates: int | None = None, side: str = "both") -> None:
    if side not in ("both", "lower", "upper"):
        raise DataError(f"side must be 'lower', 'upper' or 'both', not {side!r}")
    if not (isinstance(level, numbers.Real) and 0 < float(level) < 1):
        raise DataError(f"level must lie between 0 and 1, such as 0.95, not {level!r}")
    if side != "both" and float(level) < 0.5:
        raise DataError(f"a one-sided limit needs a level of 0.5 or more, such as 0.9, not {level!r}")
    tail = tails(two_sided_level(float(level), side))[0]
    if replicates is not None and (replicates + 1) * tail < 1 - 1e-9:
        least, words = int(np.ceil(1 / tail - 1 - 1e-9)), level_in_words(float(level), side)
        raise DataError(f"a {words} interval needs at least {least} replicates, not {replicates}")
