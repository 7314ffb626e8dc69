"""The joint law of the number of failures D and the total time on test W, for exponential lifetimes.

With a time limit T and g_1 > g_2 > ... units on test before each planned failure (then 0), the density
of D = d and W / T = v is g_1 ... g_d a^d exp(-a v) M_d(v) / d!, where a is the total rate times T and
M_d is the unit-area B-spline on the knots g_{d+1}, ..., g_1. The papers expand M_d into an alternating
sum, which loses every digit. The Cox-de Boor recursion adds only positive terms.
"""

import functools
import math
from typing import NamedTuple, Protocol

import numpy as np

from jaxcr.core.errors import FitError
from jaxcr.core.numerics.elementary import gauss_legendre

MAX_FAILURES = 2000
_ORDER = 20


class Joint(Protocol):
    """The joint law of D and W, with W in units of the mean lifetime. Results have a row for each of `counts`."""

    @property
    def counts(self) -> np.ndarray: ...
    def below(self, w: np.ndarray) -> np.ndarray: ...  # P(D = d, W <= w)
    def density(self, w: np.ndarray) -> np.ndarray: ...
    def moment(self, power: int) -> np.ndarray: ...  # E(W^power; D = d)


class Fixed(NamedTuple):
    """A test that always sees the same number of failures: W is gamma."""

    failures: int

    @property
    def counts(self) -> np.ndarray:
        return np.array([self.failures])

    def below(self, w: np.ndarray) -> np.ndarray:
        from scipy.special import gammainc

        return gammainc(self.failures, w)[None, :]

    def density(self, w: np.ndarray) -> np.ndarray:
        return np.exp(_log_gamma_density(self.failures, w))[None, :]

    def moment(self, power: int) -> np.ndarray:
        d = self.failures
        if power >= 0:
            return np.array([math.prod(range(d, d + power))], float)
        return np.array([1 / math.prod(range(d + power, d)) if d + power > 0 else np.inf])


def _log_gamma_density(shape: int, w: np.ndarray) -> np.ndarray:
    return (shape - 1) * np.log(w) - w - math.lgamma(shape)


class Limited:
    """A test with a time limit. `level` is the total cumulative hazard at that limit.

    `on_test` lists g_1, g_2, ... With `at_least`, the test runs past its limit to that many failures.
    """

    def __init__(self, on_test: np.ndarray, level: float, at_least: int = 0) -> None:
        units = int(on_test[0])
        most = min(len(on_test), max(at_least, _ample(_doubling(units * level))))
        if most > MAX_FAILURES:
            raise FitError(
                f"this test has too many failures for an exact law under a time limit: it could see over "
                f"{MAX_FAILURES}, and expects many hundreds or more. Use method='profile'"
            )
        knots = tuple(np.append(on_test, 0)[: most + 1].tolist())
        edges = _edges(knots, _doubling(level), at_least)
        nodes, weights = gauss_legendre(_ORDER)
        v = np.array(edges[:-1])[:, None] + np.diff(edges)[:, None] * nodes

        def tilted(knots: tuple[int, ...]) -> np.ndarray:
            powers = np.arange(len(knots) - 1)[:, None, None] * math.log(level)
            return np.exp(_log_splines(knots, edges) + powers - level * v)

        self.counts, self._nodes, self._edges = np.arange(1, most + 1), level * v, level * np.array(edges)
        self._least_power = knots.index(0) if 0 in knots else math.inf  # the density is w^(this - 1) near 0
        self._density = tilted(knots)
        if at_least:  # such tests end as Type-II ones do, less those that reach the count within the limit
            beyond = np.exp(_log_gamma_density(at_least, self._nodes)) - tilted((*knots[:at_least], 0))[-1]
            self._density[: at_least - 1] = 0
            self._density[at_least - 1] += np.where(v > knots[at_least - 1], beyond, 0.0)
        self._weights = np.diff(self._edges)[:, None] * weights

    def _locate(self, w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        panel = np.clip(np.searchsorted(self._edges, w, "right") - 1, 0, len(self._edges) - 2)
        return panel, np.clip(2 * (w - self._edges[panel]) / np.diff(self._edges)[panel] - 1, -1, 1)

    def below(self, w: np.ndarray) -> np.ndarray:
        panel, x = self._locate(w)
        masses = np.einsum("dpn,pn->dp", self._density, self._weights)
        partial = np.cos(np.arccos(x)[:, None] * np.arange(_ORDER + 1)) @ _interpolation()[1]
        inside = np.einsum("dwn,wn->dw", self._density[:, panel], partial) * np.diff(self._edges)[panel] / 2
        return (np.cumsum(masses, axis=1) - masses)[:, panel] + inside

    def density(self, w: np.ndarray) -> np.ndarray:
        panel, x = self._locate(w)
        basis = np.cos(np.arccos(x)[:, None] * np.arange(_ORDER)) @ _interpolation()[0]
        inside = (w >= self._edges[0]) & (w <= self._edges[-1])
        return np.einsum("dwn,wn->dw", self._density[:, panel], basis) * inside

    def moment(self, power: int) -> np.ndarray:
        values = np.einsum("dpn,pn->d", self._density, self._weights * self._nodes ** float(power))
        return np.where((self.counts == self._least_power) & (self.counts + power <= 0), np.inf, values)


def _doubling(value: float) -> float:
    """The next power of two. Nearby levels then share one grid, and so its splines."""
    return 2.0 ** math.ceil(math.log2(value))


def _ample(mean: float) -> int:
    """A value that a Poisson or gamma variable with this mean exceeds with a chance below 1e-17."""
    return math.ceil(mean + 9 * math.sqrt(mean) + 40)


@functools.lru_cache(maxsize=64)
def _edges(knots: tuple[int, ...], level: float, at_least: int) -> tuple[float, ...]:
    """Panels that end at every knot, and are short enough for exp(-level v) and for 1 / v."""
    reach = 2 * _ample(len(knots) - 1) / level
    top = max(min(reach, knots[0]), 2 * _ample(at_least) / level if at_least else 0)
    marks = sorted({knot for knot in knots if knot < top} | {top})
    edges = [float(marks[0] if len(marks) > 1 else 0)]
    for mark in marks:
        while edges[-1] < mark:
            edges.append(min(mark, edges[-1] + min(4 / level, edges[-1] or math.inf)))
    return tuple(edges)


@functools.lru_cache(maxsize=8)
def _log_splines(knots: tuple[int, ...], edges: tuple[float, ...]) -> np.ndarray:
    """log(g_1 ... g_d M_d(v) / d!) for d = 1, 2, ..., at the nodes of every panel."""
    g, most = np.array(knots, float), len(knots) - 1
    points = (np.array(edges[:-1])[:, None] + np.diff(edges)[:, None] * gauss_legendre(_ORDER)[0]).ravel()
    logs = np.full((most, len(points)), -np.inf)
    for first in range(0, len(points), 8 * _ORDER):
        here = slice(first, first + 8 * _ORDER)
        v = points[here]
        cell = np.searchsorted(-g, -v) - 1
        gap = v - g[:, None]
        # Row i is the same quantity for a test that starts from g[i]; only rows near the cell are not 0.
        table = (np.arange(most)[:, None] == cell) * (g[:-1] / -np.diff(g))[:, None]
        log_scale = np.zeros(len(v))
        for d in range(1, most + 1):
            low, high = max(cell.min() - d + 1, 0), min(cell.max(), most - d) + 1
            if low >= high:
                break
            if d > 1:
                this, width = slice(low, high), (d - 1) * (g[low:high] - g[low + d : high + d])
                table[this] = (
                    gap[low + d : high + d] * table[low + 1 : high + 1] * (g[this] / width)[:, None]
                    - gap[this] * table[this] * (g[low + d - 1 : high + d - 1] / width)[:, None]
                )
            if d % 4 == 0:
                size = np.maximum(table[low:high].max(axis=0), 1e-100)
                table[low:high] /= size
                log_scale += np.log(size)
            if low == 0:
                logs[d - 1, here] = np.log(table[0] + 0.0) + log_scale
    return logs.reshape(most, -1, _ORDER)


@functools.cache
def _interpolation() -> tuple[np.ndarray, np.ndarray]:
    """Matrices that take values at the nodes to the Chebyshev series of their interpolant, and of its integral."""
    series = np.linalg.inv(np.polynomial.chebyshev.chebvander(2 * gauss_legendre(_ORDER)[0] - 1, _ORDER - 1))
    return series, np.polynomial.chebyshev.chebint(series, lbnd=-1)
