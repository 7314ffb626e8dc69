"""Find where a formula still loses digits to rounding, despite being evaluated on the log scale."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

Curves = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]  # H and the hazard at some times

# The range of H in each tail that a sample or its refits may reach.
_TAILS = {"lower": (1e-8, 0.5), "upper": (0.5, 60.0)}
_LEAST_ERROR = 1e-6  # relative, in H
_STEP = 1e-4  # relative, in H or in time, whichever is the shorter
_ZOOMS = 4
_CURES = {
    "lower": "Use jnp.expm1 and jnp.log1p to avoid subtracting nearly equal numbers at small times",
    "upper": "Give the survival function, with given='survival', in a form that subtracts nothing from 1",
}


class Loss(NamedTuple):
    tail: str
    time: float  # beyond which the digits are lost
    problem: str  # in words, with what to do


def lost_digits(curves: Curves, count: int) -> list[Loss]:
    """The tails in which H is not the integral of its own slope."""
    found = []
    for tail, (least, most) in _TAILS.items():
        times = _spanning(curves, count, least, most)
        level, hazard = curves(times)
        step = times * _STEP / np.fmax(hazard * times / level, 1)
        later, later_hazard = curves(times + step)
        error = np.abs(later - level - step * (hazard + later_hazard) / 2) / level
        noisy = (error > _LEAST_ERROR) & (level > least) & (level < most) & (step > 1e-9 * times)
        if noisy.sum() > 1:  # one alone may be a jump of the hazard
            place = np.flatnonzero(noisy)[-1 if tail == "lower" else 0]
            chance = f"F is {level[place]:.1g}" if tail == "lower" else f"S is {np.exp(-level[place]):.1g}"
            problem = f"loses precision in the {tail} tail, beyond the point where {chance}. {_CURES[tail]}"
            found.append(Loss(tail, float(times[place]), f"{problem}, or give the density"))
    return found


def _spanning(curves: Curves, count: int, least: float, most: float) -> np.ndarray:
    """Times from the last at which H is below `least` to the first at which it is above `most`, or stops rising."""
    times = np.geomspace(1e-100, 1e100, count)
    for _ in range(_ZOOMS):
        level = curves(times)[0]
        top = min(most, 0.999 * np.max(level, initial=0, where=~np.isnan(level)))
        end = np.argmax(level > top) if np.any(level > top) else count - 1
        start = np.max(np.flatnonzero(level[:end] < least), initial=0)
        times = np.geomspace(times[start], times[end], count)
    return times
