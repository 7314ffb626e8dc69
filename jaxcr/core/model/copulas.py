"""Survival copulas. One function defines each: -log S, from the margins' cumulative hazards."""

import functools
import sys
from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np

from jaxcr.core.families.record import imported
from jaxcr.core.links import Link, above_one, positive, real
from jaxcr.core.numerics.arrays import Array, Scalar
from jaxcr.core.numerics.elementary import gauss_legendre, safe_log

Joint = Callable[[Array, Scalar], Array]  # of the margins' H, with the causes on the first axis, and theta

_NEAREST = 25.0  # a theta this far out on the link scale counts as the end of its range


@dataclass(frozen=True, eq=False, repr=False)
class Copula:
    """A survival copula, which joins the causes' latent lifetimes. Make your own with `copula`."""

    name: str
    link: Link  # of theta
    joint: Joint
    own_tau: Callable[[Scalar, ModuleType], Scalar] | None = None  # Kendall's tau; None for a user's copula
    link_of_many: Link | None = None  # if more than two causes leave theta a narrower range

    def range_for(self, causes: int) -> Link:
        return self.link_of_many if causes > 2 and self.link_of_many else self.link

    def tau(self, theta: Scalar) -> Scalar:
        """Kendall's tau between any two causes."""
        return _integrated_tau(self, theta) if self.own_tau is None else self.own_tau(theta, jnp)

    def log_slopes(self, margins: Array, theta: Scalar) -> Array:
        """The log of each cause-specific hazard over its margin's. A ratio too small to differentiate counts as 0."""
        slopes = jax.grad(lambda margins: self.joint(margins, theta).sum())(margins)
        return safe_log(jnp.where(slopes < jnp.finfo(slopes.dtype).tiny ** 0.45, 0.0, slopes))

    def __repr__(self) -> str:
        return repr(self.name)

    def __reduce__(self) -> tuple[Callable[..., "Copula"], tuple[object, ...]]:
        module = self.joint.__module__ if self.own_tau is None else __name__
        if getattr(sys.modules.get(module), self.name, None) is self:
            return imported, (module, self.name)
        return Copula, (self.name, self.link, self.joint)


def copula(*, theta: Link) -> Callable[[Joint], Copula]:
    """Turn a function (H, theta), written in JAX, into a survival copula for `fit` and `Model`.

    H has the margins' cumulative hazards along its first axis, and the function gives -log S from them. The causes'
    hazards follow by autodiff, and Kendall's tau by quadrature.

    theta: its range: `positive`, `real` or `unit`. Kendall's tau must rise with it.

    >>> import jax.numpy as jnp, jaxcr as cr
    >>> @cr.copula(theta=cr.unit)
    ... def ali_mikhail_haq(H, theta):
    ...     return H.sum(axis=0) + jnp.log1p(-theta * jnp.prod(-jnp.expm1(-H), axis=0))
    """
    if not isinstance(theta, Link):
        raise ValueError("theta= must give the range of theta: cr.positive, cr.real or cr.unit")
    return lambda function: Copula(getattr(function, "__name__", "copula"), theta, function)


@jax.jit(static_argnums=0)
def _integrated_tau(copula: Copula, theta: Scalar) -> Scalar:
    """Kendall's tau: 1 - 4 times the integral of dC/du dC/dv.

    The integrand may have a ridge along the diagonal, so each side of it is integrated separately.
    """
    nodes, weights = (each.astype(jnp.result_type(theta, float)) for each in gauss_legendre(64))
    # This change of variable crowds the nodes towards both ends.
    places = nodes**3 * (10 - 15 * nodes + 6 * nodes**2)
    weights = weights * 30 * (nodes * (1 - nodes)) ** 2
    larger, ratio = np.meshgrid(places, places, indexing="ij")
    pairs = -np.log(np.stack([larger, larger * ratio]))
    margins = jnp.stack([pairs, pairs[::-1]], axis=1)
    logs = (copula.log_slopes(margins, theta) + margins).sum(axis=0) - 2 * copula.joint(margins, theta)
    return 1 - 4 * jnp.sum((np.outer(weights, weights) * larger)[None] * jnp.exp(logs))


@functools.lru_cache(maxsize=4096)
def theta_for(copula: Copula, causes: int, tau: float) -> float:
    """The theta that gives this Kendall's tau, by bisection.

    If independence is at the end of theta's range, tau = 0 gives a theta very close to that end.
    """
    link = copula.range_for(causes)

    def tau_at(free: float) -> float:
        theta = link.natural(np.float64(free), np)
        if copula.own_tau is not None:
            return float(copula.own_tau(theta, np))
        with jax.ensure_compile_time_eval(), jax.enable_x64(True):
            return float(copula.tau(theta))

    with np.errstate(all="ignore"):
        low, high = -1.0, 1.0
        furthest = 200.0 if link == real else _NEAREST
        while tau_at(low) > tau and low > -furthest:
            low = max(1.5 * low, -furthest)
        while tau_at(high) < tau and high < furthest:
            high = min(1.5 * high, furthest)
        if not (abs(tau) < 1 and tau_at(low) - 1e-6 <= tau <= tau_at(high) + 1e-6):
            hint = "; negative values need 'frank' and two causes" if tau < 0 else ""
            raise ValueError(f"no {copula.name} copula of {causes} causes has tau = {tau:g}{hint}")
        for _ in range(60):
            middle = (low + high) / 2
            low, high = (middle, high) if tau_at(middle) < tau else (low, middle)
    return float(link.natural(np.float64(high), np))


def _clayton(margins: Array, theta: Scalar) -> Array:
    """C(u) = (sum of u^-theta - K + 1)^(-1/theta)"""
    powers = theta * margins
    peak = jax.lax.stop_gradient(powers.max(axis=0))
    early = peak < 1
    small = jnp.log1p(jnp.expm1(jnp.where(early[None], powers, 0.0)).sum(axis=0))
    large = peak + jnp.log(jnp.exp(powers - peak[None]).sum(axis=0) - (len(margins) - 1) * jnp.exp(-peak))
    return jnp.where(early, small, large) / theta


def _gumbel(margins: Array, theta: Scalar) -> Array:
    """-log C = (sum of H^theta)^(1/theta)"""
    logs = safe_log(margins)
    peak = jax.lax.stop_gradient(logs.max(axis=0))
    return jnp.exp(peak + jnp.log(jnp.exp(theta * (logs - peak[None])).sum(axis=0)) / theta)


def _expm1_ratio(x: Array, xp: ModuleType = jnp) -> Array:
    """(exp(x) - 1) / x"""
    small = abs(x) < 0.02
    near, far = xp.where(small, x, 0.0), xp.where(small, 1.0, x)
    series = 1 + near / 2 * (1 + near / 3 * (1 + near / 4 * (1 + near / 5 * (1 + near / 6 * (1 + near / 7)))))
    return xp.where(small, series, xp.expm1(far) / far)


def _log1p_ratio(x: Array) -> Array:
    """log(1 + x) / x"""
    small = jnp.abs(x) < 0.003
    near, far = jnp.where(small, x, 0.0), jnp.where(small, 1.0, x)
    series = 1 - near * (1 / 2 - near * (1 / 3 - near * (1 / 4 - near * (1 / 5 - near / 6))))
    return jnp.where(small, series, jnp.log1p(far) / far)


def _frank(margins: Array, theta: Scalar) -> Array:
    """C = -log(1 + r (exp(-theta) - 1)) / theta, with r the product of (exp(-theta u) - 1) / (exp(-theta) - 1).

    Computed as written, that loses its digits. So each factor of r, and then C, is computed from itself or from its
    complement, whichever keeps more. The ratios used are smooth through theta = 0.
    """
    dead, alive = -jnp.expm1(-margins), jnp.exp(-margins)
    complement = dead * _expm1_ratio(theta * dead) / _expm1_ratio(theta)
    near_one = complement < 0.5
    far_logs = margins - jnp.log(_expm1_ratio(-theta * alive) / _expm1_ratio(-theta))
    minus_log_r = jnp.where(near_one, -jnp.log1p(-jnp.where(near_one, complement, 0.0)), far_logs).sum(axis=0)
    r, rest = jnp.exp(-minus_log_r), -jnp.expm1(-minus_log_r)

    scaled = _expm1_ratio(theta) * rest
    mild = theta * scaled > -0.5
    steep = jnp.log(jnp.exp(theta) * rest + r) / jnp.where(mild, 1.0, theta)
    failed = jnp.where(mild, scaled * _log1p_ratio(jnp.where(mild, theta * scaled, 0.0)), steep)
    early = failed < 0.99
    late = minus_log_r - jnp.log(_expm1_ratio(-theta) * _log1p_ratio(jnp.where(early, 0.0, r * jnp.expm1(-theta))))
    return jnp.where(early, -jnp.log1p(-jnp.where(early, failed, 0.0)), late)


def _frank_tau(theta: Scalar, xp: ModuleType) -> Scalar:
    small = abs(theta) < 0.05
    far, (nodes, weights) = xp.where(small, 1.0, theta), gauss_legendre(64)
    debye = xp.sum(weights / _expm1_ratio(far * nodes, xp))
    return xp.where(small, theta / 9 - theta**3 / 900 + theta**5 / 52920, 1 - 4 * (1 - debye) / far)


clayton = Copula("clayton", positive, _clayton, lambda theta, xp: theta / (theta + 2))
frank = Copula("frank", real, _frank, _frank_tau, link_of_many=positive)
gumbel = Copula("gumbel", above_one, _gumbel, lambda theta, xp: 1 - 1 / theta)
COPULAS = {each.name: each for each in (clayton, frank, gumbel)}


def find_copula(name: str | Copula) -> Copula:
    if isinstance(name, Copula):
        return name
    if isinstance(name, str) and name.lower() in COPULAS:
        return COPULAS[name.lower()]
    raise ValueError(f"no copula {name!r}: choose from {', '.join(COPULAS)}, or make one with @cr.copula")
