"""Gauss-Legendre panels: their sums, and bounds on their errors. Those two work in JAX or in NumPy."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxcr.core.numerics.arrays import Array, namespace
from jaxcr.core.numerics.elementary import LOG_ZERO, gauss_legendre

ORDER = 14  # nodes in a panel; with its two ends they fill whole vector registers
NEGLIGIBLE = 60.0  # in logs, below the largest term
_INSIDE = 1e-7  # how far inside a panel its end is sampled, as a share of the way to the nearest node


class Panels(NamedTuple):
    """Gauss-Legendre panels in log time: ends (panels,), nodes and weights (panels, ORDER)."""

    left: Array
    right: Array
    nodes: Array
    weights: Array

    def after(self, start: Array) -> "Panels":
        """If these panels are in the log of the time since `start`, the same panels in log time."""
        left, right, nodes = (jnp.log(start + jnp.exp(each)) for each in (self.left, self.right, self.nodes))
        return Panels(left, right, nodes, self.weights * jnp.exp(self.nodes - nodes))

    def log_integrals(self, logs: Array) -> Array:
        values, peak = self.scaled(logs)
        return peak + namespace(logs).log(values.sum(axis=1))

    def scaled(self, logs: Array) -> tuple[Array, Array]:
        """The terms of each panel's sum, as multiples of exp(peak), and that peak."""
        xp = namespace(logs)
        logs = xp.where(logs > LOG_ZERO, logs, LOG_ZERO)
        peak = logs.max(axis=1)
        return self.weights * xp.exp(logs - peak[:, None]), peak

    def running_integrals(self, logs: Array) -> Array:
        """The integrals from each panel's left end to each of its nodes, by the interpolating polynomial.

        Their error is small in absolute terms, not relative to their size. On a panel that is too long the polynomial
        swings wildly, so each integral is kept between the partial sums with and without that node.
        """
        terms = self.weights * jnp.where(logs > -NEGLIGIBLE, jnp.exp(logs), 0.0)  # a tail's derivatives may overflow
        rules = (_running_rule(), np.tri(ORDER, k=-1), np.tri(ORDER))
        return jnp.clip(*((rule.astype(terms.dtype)[None] * terms[:, None, :]).sum(axis=2) for rule in rules))


def _running_rule() -> np.ndarray:
    """For the integral up to each node, a row with the share of every term of the panel's sum."""
    nodes, weights = np.polynomial.legendre.leggauss(ORDER)
    integrals = np.polynomial.legendre.legint(_through_one_node(), lbnd=-1)
    return np.polynomial.legendre.legvander(nodes, ORDER) @ integrals / weights


def _through_one_node() -> np.ndarray:
    """For each node, a column of Legendre coefficients: those of the polynomial that is 1 there and 0 at the rest."""
    return np.linalg.inv(np.polynomial.legendre.legvander(np.polynomial.legendre.leggauss(ORDER)[0], ORDER - 1))


class Survey(NamedTuple):
    """What is known of the integrand on some panels, for choosing which to split."""

    logs: Array  # of the integrand at their nodes
    log_error_bound: Array  # by panel, for what the nodes cannot show, such as a peak between them


def survey_to_the_ends(log_integrand: Callable[[Array], Array], panels: Panels) -> Survey:
    """Survey an integrand that may jump. The panels' ends are sampled too, since the outer nodes would miss one."""
    logs = log_integrand(_with_ends(panels.left, panels.nodes, panels.right))
    logs = jnp.where(logs > LOG_ZERO, logs, LOG_ZERO)
    peak = logs.max(axis=1)
    surprise = _surprise_at_ends(jnp.exp(logs - peak[:, None]))
    return Survey(logs[:, :-2], peak + jnp.log(panels.weights[:, [0, -1]] * surprise).max(axis=1))


def _with_ends(left: Array, nodes: Array, right: Array) -> Array:
    """The nodes, followed by the two ends. Those are moved just inside, because a jump at an end does no harm."""
    return jnp.column_stack([nodes, left + _INSIDE * (nodes[:, 0] - left), right - _INSIDE * (right - nodes[:, -1])])


def _surprise_at_ends(values: Array) -> Array:
    """A bound on the relative error from each end, by how far it lies from the polynomial through the nodes."""
    to_ends = (np.polynomial.legendre.legvander([-1.0, 1.0], ORDER - 1) @ _through_one_node()).astype(values.dtype)
    misses = jnp.abs((values[:, None, :-2] * to_ends[None]).sum(axis=2) - values[:, -2:])
    return misses * jnp.sqrt(misses)  # as in `_log_relative_error`


def by_one_panel(functions: Callable[[Array], Array], low: Array, high: Array) -> tuple[Array, Array]:
    """Integrate stacked functions over short ranges by one panel each, and say whether that resolves the first."""
    nodes, weights = (each.astype(low.dtype)[None, :] for each in gauss_legendre(ORDER))
    values = functions(_with_ends(low, low[:, None] + (high - low)[:, None] * nodes, high))
    terms, peak = weights[None] * values[..., :-2], values[0].max(axis=1)
    means, surprise = terms.sum(axis=2), weights[:, 0] * _surprise_at_ends(values[0] / peak[:, None]).max(axis=1)
    smooth = jnp.maximum(_log_relative_error(terms[0], means[0]), jnp.log(surprise)) <= log_tolerance(low.dtype)
    return (high - low)[None] * means, (smooth | (peak == 0)) & jnp.isfinite(means.sum(axis=0))


def mass_and_error(panels: Panels, seen: Survey) -> tuple[Array, Array]:
    """The logs of each panel's integral and of a bound on its error."""
    xp = namespace(seen.logs)
    values, peak = panels.scaled(seen.logs)
    size = values.sum(axis=1)
    log_mass = peak + xp.log(size)
    log_error = log_mass + _log_relative_error(values, size)
    return log_mass, xp.fmax(xp.fmax(log_error, seen.log_error_bound), LOG_ZERO)


def _log_relative_error(terms: Array, size: Array) -> Array:
    """A bound for each panel, from the terms of its sum and their total."""
    # The last Legendre coefficients measure interpolation; the rule itself is of twice the order.
    xp, last_two = namespace(terms), _last_two_polynomials().astype(size.dtype)
    roughness = ORDER * sum(xp.abs((terms * each[None, :]).sum(axis=1)) for each in last_two) / size
    return 1.5 * xp.log(xp.minimum(roughness, 1.0)) - 3.0


@functools.cache
def _last_two_polynomials() -> np.ndarray:
    """The values at the nodes of the two highest Legendre polynomials that they can resolve."""
    return np.polynomial.legendre.legvander(2 * gauss_legendre(ORDER)[0] - 1, ORDER - 1).T[-2:]


def log_tolerance(dtype: np.dtype) -> float:
    """The log of the relative tolerance. It is 1e-11 in float64, since a sum over rows needs spare digits."""
    return 0.7 * math.log(jnp.finfo(dtype).eps)
