"""How often `fit`, unaided, finds the highest regular maximum: python -m bench.accuracy.starts [SAMPLES [NAME ...]]

The rival is SciPy's BFGS from the truth and from many points around it, on a likelihood that is written with NumPy.
A maximum is regular if its information is positive definite and no link-scale standard error is above 3. Those of a
mixture in which a component has a spread of under 5%, or holds fewer than three failures, are spurious.
"""

import sys
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import optimize, special

import jaxcr as cr

RIVAL_STARTS, SAME = 25, 1e-3


class Case(NamedTuple):
    family: cr.Family
    survival: Callable  # of the time and the parameters, for complex numbers too
    truth: Callable[[np.random.Generator], list[float]]  # the first parameter with a unit of time is of order 1
    powers: list[float]  # of time, that the parameters carry
    spurious: Callable[..., bool] = lambda failures, *params: False


def _weibull(t, shape, scale):
    return np.exp(-((t / scale) ** shape))


@cr.family(given="survival", k=cr.positive, s1=cr.positive, s2=cr.positive, p=cr.unit)
def own_mixture(t, k, s1, s2, p):
    return p * jnp.exp(-((t / s1) ** k)) + (1 - p) * jnp.exp(-((t / s2) ** k))


@cr.family(shape=cr.positive, scale=cr.positive, gamma=cr.positive)
def own_threshold(t, shape, scale, gamma):
    return ((t - gamma).clip(0) / scale) ** shape


@cr.family(given="cdf", shape=cr.positive, scale=cr.positive, power=cr.positive)
def own_exponentiated(t, shape, scale, power):
    return (1 - jnp.exp(-((t / scale) ** shape))) ** power


@cr.family(given="survival", a=cr.positive, b=cr.positive, lam=cr.positive)
def modified_weibull(t, a, b, lam):
    return jnp.exp(-((a * t) ** b) * jnp.exp(lam * t))


def _thin(failures: int, share: float, *shapes: float) -> bool:
    return failures * min(share, 1 - share) < 3 or max(shapes) > 25


def _delayed(t, shape, scale, gamma):
    return np.where(t.real > np.real(gamma), _weibull(t - gamma, shape, scale), 1.0)


def _late_start(r: np.random.Generator) -> list[float]:
    return [r.uniform(1.5, 3.5), 1, np.exp(r.uniform(-1, 4))]


CASES = {
    "own_mixture": Case(
        own_mixture,
        lambda t, k, s1, s2, p: p * _weibull(t, k, s1) + (1 - p) * _weibull(t, k, s2),
        lambda r: [r.uniform(1, 4), np.exp(r.uniform(-4, -1.5)), 1, r.uniform(0.04, 0.3)],
        [0, 1, 1, 0],
        lambda failures, k, s1, s2, p: _thin(failures, p, k),
    ),
    "mixture": Case(
        cr.generators.mixture("weibull", "weibull"),
        lambda t, k1, s1, k2, s2, p: p * _weibull(t, k1, s1) + (1 - p) * _weibull(t, k2, s2),
        lambda r: [r.uniform(0.8, 3), np.exp(r.uniform(-3.5, -1.2)), r.uniform(2, 5), 1, r.uniform(0.1, 0.6)],
        [0, 1, 0, 1, 0],
        lambda failures, k1, s1, k2, s2, p: _thin(failures, p, k1, k2),
    ),
    "own_threshold": Case(own_threshold, _delayed, _late_start, [0, 1, 1]),
    "threshold": Case(cr.generators.threshold("weibull"), _delayed, _late_start, [0, 1, 1]),
    "cure": Case(
        cr.generators.cure("weibull"),
        lambda t, shape, scale, cured: cured + (1 - cured) * _weibull(t, shape, scale),
        lambda r: [r.uniform(0.7, 3), 1, r.uniform(0.2, 0.7)],
        [0, 1, 0],
    ),
    "own_exponentiated": Case(
        own_exponentiated,
        lambda t, shape, scale, power: 1 - (1 - _weibull(t, shape, scale)) ** power,
        lambda r: [r.uniform(0.7, 4), 1, np.exp(r.uniform(-1.2, 1.2))],
        [0, 1, 0],
    ),
    "modified_weibull": Case(
        modified_weibull,
        lambda t, a, b, lam: np.exp(-((a * t) ** b) * np.exp(lam * t)),
        lambda r: [np.exp(r.uniform(-4, -1)), r.uniform(0.3, 1), 1],
        [-1, 0, -1],
    ),
}


def sample(case: Case, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Times, whether each is a failure, and the truth. The unit of time is random, and so is the censoring."""
    truth, size = np.array(case.truth(random), float), random.choice([50, 100, 200])
    alive, low, high = random.random(size), np.full(size, -40.0), np.full(size, 8.0)
    for _ in range(60):
        middle = (low + high) / 2
        later = np.real(case.survival(np.exp(middle) + 0j, *truth)) > alive
        low, high = np.where(later, middle, low), np.where(later, high, middle)
    lives, unit = np.exp(low), 10 ** random.uniform(-2, 4)
    limit = min(np.quantile(lives, random.choice([0.8, 1])), 2 * lives[lives < 2000].max())
    return unit * np.minimum(lives, limit), lives <= limit, truth * unit ** np.array(case.powers)


def rival(case: Case, times: np.ndarray, failed: np.ndarray, truth: np.ndarray, random: np.random.Generator) -> float:
    """The height of the highest regular maximum that it finds, or minus infinity."""
    links = list(case.family.links.values())
    share = np.array([link == cr.unit for link in links])
    start = np.array([link.free(value, np) for link, value in zip(links, truth, strict=True)])
    # A threshold moves on the scale of the law that follows it.
    steps = np.array([1, 1, min(truth[1] / truth[2], 1) / 5]) if case.survival is _delayed else np.ones(len(truth))

    def natural(x: np.ndarray) -> np.ndarray:
        return np.where(share, special.expit(start + steps * x), np.exp(start + steps * x))

    def loss(x: np.ndarray) -> float:
        alive = case.survival(times * (1 + 1e-30j), *natural(x))  # the density, by a complex step
        value = -np.log(np.where(failed, -alive.imag / (1e-30 * times), alive.real)).sum()
        return value if np.isfinite(value) else 1e10

    best = -np.inf
    for attempt in range(RIVAL_STARTS):
        found = optimize.minimize(loss, (attempt > 0) * random.normal(size=len(truth)), method="BFGS")
        if found.fun < min(1e9, -best - SAME) and not case.spurious(failed.sum(), *natural(found.x)):
            best = -found.fun if _is_regular(loss, found.x) else best
    return best


def _is_regular(loss: Callable[[np.ndarray], float], x: np.ndarray) -> bool:
    moves = 1e-4 * np.eye(len(x))
    slope = np.array([loss(x + a) - loss(x - a) for a in moves]) / 2e-4
    bends = [[loss(x + a + b) - loss(x + a - b) - loss(x - a + b) + loss(x - a - b) for a in moves] for b in moves]
    information = np.array(bends) / 4e-8
    least = np.linalg.eigvalsh(information)[0]
    return bool(least > 1 / 9 and slope @ np.linalg.solve(information, slope) < SAME and information.max() < 1e9)


def line(name: str, samples: int) -> str:
    case, misses, counted = CASES[name], [], 0
    for seed in range(samples):
        random = np.random.default_rng([seed, *name.encode()])
        times, failed, truth = sample(case, random)
        best = rival(case, times, failed, truth, random)
        if best == -np.inf:
            continue
        counted += 1
        try:
            short = best - cr.fit(cr.read({"time": times, "status": 1 * failed}), case.family).loglik
            misses += [f"{seed} (lower by {short:.2g})"] * bool(short > SAME)
        except cr.FitError:
            misses.append(f"{seed} (refused)")
    return f"| {case.family.name} | {counted} | {counted - len(misses)} | {', '.join(misses)} |"


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print("| Family | Samples with a regular maximum | Found | Seeds missed |\n|---|--:|--:|---|")
    for each in sys.argv[2:] or CASES:
        print(line(each, int(sys.argv[1]) if sys.argv[1:] else 50), flush=True)
