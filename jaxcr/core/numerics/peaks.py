"""Find the peaks that wide quadrature panels would step over.

An adaptive rule refines only where its nodes show something. So the integrand is first sampled on a grid in log time
that is finer than the narrowest peak, and no wide panel is accepted over a block of that grid that looks rough.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

from jaxcr.core.numerics.arrays import Array
from jaxcr.core.numerics.elementary import LOG_ZERO, gauss_legendre, reach
from jaxcr.core.numerics.panels import ORDER, Panels

_SPACING = 0.048  # in log time; just under log(1 + 1/20), the width of the narrowest peak that must be found
WIDEST_PANEL = _SPACING / float(np.diff(gauss_legendre(ORDER)[0]).max())  # whose nodes are all that close

_BLOCKS, _POINTS = 128, 16  # neighbours share an end point
_EDGES = (np.arange(_BLOCKS + 1) - _BLOCKS / 2) * (_POINTS - 1) * _SPACING  # from time 1e-20 to 1e20
_SMOOTH_DEGREE = 9  # of the polynomials that count as smooth on a block
_LARGEST_LOG = 1e3  # stands for the log of an overflow, and its negative for that of zero


def scan(log_integrand: Callable[[Array], Array], dtype: np.dtype) -> Array:
    """For each block, the log of the rough size of what a wide panel could miss there."""
    grid = _EDGES[None, :-1] + _SPACING * np.arange(_POINTS)[:, None]
    logs = log_integrand(jnp.asarray(np.clip(grid, -reach(dtype), reach(dtype)), dtype))
    logs = jnp.where(logs > -_LARGEST_LOG, jnp.minimum(logs, _LARGEST_LOG), -_LARGEST_LOG)
    first, second = ((logs * wave.astype(dtype)[:, None]).sum(axis=0) for wave in _waves())
    roughness, peak = jnp.abs(first) + jnp.abs(second), logs.max(axis=0)
    above_rounding = roughness > float(jnp.finfo(dtype).eps) ** 0.6
    return jnp.where(above_rounding, peak + jnp.log(jnp.minimum(roughness, 1.0)), LOG_ZERO)


@functools.cache
def _waves() -> np.ndarray:
    """Two unit vectors that are orthogonal to every smooth curve on a block's points."""
    polynomials = np.polynomial.legendre.legvander(np.linspace(-1, 1, _POINTS), _SMOOTH_DEGREE + 2)
    return np.linalg.qr(polynomials)[0].T[-2:]


def log_unseen(scanned: Array, panels: Panels) -> Array:
    """For each panel, the log of the size of what may lie between its nodes."""
    edges = _EDGES.astype(scanned.dtype)[None, :]
    covered = (panels.left[:, None] < edges[:, 1:]) & (panels.right[:, None] > edges[:, :-1])
    largest = jnp.where(covered, scanned[None, :], LOG_ZERO).max(axis=1)
    widest_gap = jnp.diff(panels.nodes, axis=1).max(axis=1)
    return jnp.where(widest_gap > _SPACING, largest, LOG_ZERO)
