"""Formulas from the literature, typed as printed, against the same text in mpmath at hundreds of digits."""

import inspect
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import jax.scipy.special as jsp
import mpmath as mp
import numpy as np
import pytest
from scipy import stats

import jaxcr as cr
from jaxcr.core.numerics.beta import beta_smaller_tail
from jaxcr.core.numerics.elementary import Time
from jaxcr.core.solver import guessing

pytestmark = pytest.mark.usefixtures("x64")

SHARED = ["exp", "log", "sqrt", "sin", "cos", "tan", "tanh", "sinh", "atan", "asin", "pi", "expm1", "log1p"]
JAX = SimpleNamespace(
    **{name: getattr(jnp, name) for name in [*SHARED, "where", "logaddexp"]},
    **{name: getattr(jsp, name) for name in ["ndtr", "erf", "erfc", "gammainc", "gammaincc", "betainc", "gamma"]},
)
MP = SimpleNamespace(
    **{name: getattr(mp, name) for name in [*SHARED, "erf", "erfc", "gamma"]},
    where=lambda keep, first, second: first if keep else second,
    logaddexp=lambda x, y: mp.log(mp.exp(x) + mp.exp(y)),
    ndtr=mp.ncdf,
    gammainc=lambda a, x: mp.gammainc(a, 0, x, regularized=True),
    gammaincc=lambda a, x: mp.gammainc(a, x, mp.inf, regularized=True),
    betainc=lambda a, b, x: mp.betainc(a, b, 0, x, regularized=True),
)
LIGHT = [1e-40, 1e-9, 0.01, 0.3, 0.7, 1.5, 6, 45, 900]  # for a survival function that falls like exp(-t)
STEEP = [1e-40, 1e-5, 0.2, 0.7, 1.1, 2, 7, 30]
HEAVY = [1e-40, 1e-9, 0.2, 1, 3, 1e3, 1e12, 1e40]
TWO_SIDED = [1e-3, 0.02, 0.5, 1, 2, 20, 700]


def weibull(x, t):
    return 1 - x.exp(-(t**1.5))


def inverse_gaussian(x, t, mean, lam):
    return x.ndtr(x.sqrt(lam / t) * (t / mean - 1)) + x.exp(2 * lam / mean) * x.ndtr(-x.sqrt(lam / t) * (t / mean + 1))


QUICK = {
    "generalised exponential": (lambda x, t, a, rate: (1 - x.exp(-rate * t)) ** a, [3.2, 1.1], LIGHT),
    "transmuted at 0": (lambda x, t, lam: (1 + lam) * weibull(x, t) - lam * weibull(x, t) ** 2, [0.0], STEEP),
    "alpha power": (lambda x, t, a: (a ** weibull(x, t) - 1) / (a - 1), [2.7], STEEP),
    "odd log-logistic": (
        lambda x, t, a: weibull(x, t) ** a / (weibull(x, t) ** a + (1 - weibull(x, t)) ** a),
        [2.5],
        STEEP,
    ),
    "sharp inverse Gaussian": (inverse_gaussian, [1.0, 900.0], [0.5, 0.9, 1, 1.1, 2, 4]),
    "Nakagami": (lambda x, t, m, omega: x.gammainc(m, m * t**2 / omega), [1.8, 1.2], STEEP),
    "beta exponential": (lambda x, t, a, b: x.betainc(a, b, 1 - x.exp(-t)), [6.6, 0.35], LIGHT),
    "truncated normal": (
        lambda x, t, mu, s: (x.ndtr((t - mu) / s) - x.ndtr(-mu / s)) / (1 - x.ndtr(-mu / s)),
        [1.0, 0.8],
        [1e-3, 0.3, 1, 4, 25],
    ),
    "threshold": (lambda x, t, k, g: x.where(t > g, 1 - x.exp(-((t - g) ** k)), 0), [1.5, 2.0], [1, 2.001, 3, 70]),
    "sum that happens to vanish": (lambda x, t, p: 1 - p * x.exp(-t), [1.0], [0.01, 0.3, 3, 700]),
}
MORE = {
    "Kumaraswamy Weibull": (lambda x, t, a, b: 1 - (1 - weibull(x, t) ** a) ** b, [0.05, 0.2], STEEP),
    "Marshall-Olkin": (lambda x, t, a: (1 - x.exp(-t)) / (1 - (1 - a) * x.exp(-t)), [250.0], LIGHT),
    "Marshall-Olkin at 1": (lambda x, t, a: 1 - a * x.exp(-t) / (1 - (1 - a) * x.exp(-t)), [1.0], LIGHT),
    "transmuted": (lambda x, t, lam: (1 + lam) * weibull(x, t) - lam * weibull(x, t) ** 2, [-0.33], STEEP),
    "Lindley": (lambda x, t, a: 1 - (1 + a + a * t) / (1 + a) * x.exp(-a * t), [0.8], LIGHT),
    "Chen": (lambda x, t, b, lam: 1 - x.exp(lam * (1 - x.exp(t**b))), [0.5, 0.02], [1e-40, 1e-3, 0.2, 9, 40, 110]),
    "Frechet": (lambda x, t, k, theta: x.exp(-theta * t**-k), [1.2, 3.0], [0.02, 0.3, 3, 1e3, 1e12, 1e40]),
    "Dagum": (lambda x, t, a, p: (1 + (t / 2) ** -a) ** -p, [2.5, 0.6], HEAVY),
    "log-logistic": (lambda x, t, a, b: t**b / (a**b + t**b), [2.0, 3.0], HEAVY),
    "log-logistic beyond floats": (lambda x, t, a, b: t**b / (a**b + t**b), [1e3, 150.0], [100, 990, 1010, 5e3]),
    "half logistic": (lambda x, t, a: (x.exp(a * t) - 1) / (x.exp(a * t) + 1), [1.3], LIGHT),
    "half Cauchy": (lambda x, t, a: (2 / x.pi * x.atan(t)) ** a, [1.7], HEAVY),
    "half normal": (lambda x, t, a: x.erf(t**a / x.sqrt(2.0)), [1.1], STEEP),
    "half normal by ndtr": (lambda x, t, a: 2 * x.ndtr(t**a) - 1, [1.1], [2e-4, 3e-4, *STEEP]),
    "Levy": (lambda x, t, c: x.erfc(x.sqrt(c / (2 * t))), [1.1], [1e-3, 0.1, 1, 1e3, 1e40]),
    "Birnbaum-Saunders": (lambda x, t, a, b: x.ndtr((x.sqrt(t / b) - x.sqrt(b / t)) / a), [0.9, 1.1], TWO_SIDED),
    "inverse Gaussian": (inverse_gaussian, [1.2, 0.9], TWO_SIDED),
    "exponential Poisson": (lambda x, t, a: (x.exp(a * x.exp(-t)) - x.exp(a)) / (1 - x.exp(a)), [2.2], LIGHT),
    "exponential logarithmic": (lambda x, t, p: 1 - x.log(1 - (1 - p) * x.exp(-t)) / x.log(p), [0.3], LIGHT),
    "sine Weibull": (lambda x, t, a: x.sin(x.pi / 2 * weibull(x, a * t)), [0.8], STEEP),
    "cosine Weibull": (lambda x, t, a: 1 - x.cos(x.pi / 2 * weibull(x, a * t)), [0.8], STEEP),
    "tangent Weibull": (lambda x, t, a: x.tan(x.pi / 4 * weibull(x, a * t)), [0.8], STEEP),
    "arcsine exponential": (lambda x, t, a: 2 / x.pi * x.asin(1 - x.exp(-a * t)), [0.8], LIGHT),
    "tanh": (lambda x, t, a: x.tanh(t) ** a, [0.8], LIGHT[:-1]),
    "gamma Weibull": (lambda x, t, a: x.gammainc(a, -x.log(1 - weibull(x, t))), [0.4], STEEP),
    "inverse gamma": (lambda x, t, a, b: x.gammaincc(a, b / t), [2.5, 1.3], [2e-3, 0.1, 1, 1e3, 1e40]),
    "Weibull odds": (lambda x, t, b: 1 - x.exp(-((weibull(x, t) / (1 - weibull(x, t))) ** b)), [0.6], STEEP[:-2]),
    "Topp-Leone": (lambda x, t, b: (1 - (1 - weibull(x, t)) ** 2) ** b, [1.6], STEEP[:-1]),
    "flexible Weibull": (lambda x, t, a, b: 1 - x.exp(-x.exp(a * t - b / t)), [0.2, 0.3], [1e-3, 0.1, 1, 9, 30]),
    "mixture": (lambda x, t, p, a: p * weibull(x, t) + (1 - p) * weibull(x, a * t), [0.3, 0.4], STEEP),
    "cure": (lambda x, t, c, a: (1 - c) * weibull(x, a * t), [0.3, 1.4], STEEP),
}
LONGER = (
    "truncated normal",
    "threshold",
    "alpha power",
    "odd log-logistic",
    "beta exponential",
)
MARKS = dict.fromkeys(LONGER, pytest.mark.ci) | dict.fromkeys(["sharp inverse Gaussian", "Nakagami"], pytest.mark.slow)
CASES = [pytest.param(*case, id=name, marks=MARKS.get(name, ())) for name, case in QUICK.items()]
CASES += [pytest.param(*case, id=name, marks=pytest.mark.slow) for name, case in MORE.items()]


def declared(formula, **options):
    names = list(inspect.signature(formula).parameters)[2:]
    return cr.family(**options, **dict.fromkeys(names, cr.real))(lambda t, **named: formula(JAX, t, **named))


def assert_matches(family, cdf, point, times, digits=600, tolerance=1e-9):
    """H and log h, with their slopes and curvatures along one line through the parameters, and a reverse gradient."""
    direction = np.array([1.0, -0.7, 0.4][: len(point)]) * np.where(point, point, 1)

    def curves(step):
        params = dict(zip(family.links, np.array(point) + step * direction, strict=True))
        time = Time.of(jnp.array(times, float))
        return jnp.stack([family.cumulative(time, params), family.log_hazard(time, params)])

    def slope(step):
        return jax.jvp(curves, (step,), (1.0,))

    (value, first), (_, second) = jax.jit(lambda: jax.jvp(slope, (0.0,), (1.0,)))()
    backwards = jax.jit(jax.grad(lambda step: curves(step).sum()))(0.0)
    assert backwards == pytest.approx(float(first.sum()), rel=1e-7, abs=1e-9)
    with mp.workdps(digits):
        small = mp.mpf(10) ** -25

        def level(t, step):
            return -mp.log(1 - cdf(t, *(mp.mpf(p) + step * d for p, d in zip(point, direction, strict=True))))

        for place, t in enumerate(map(mp.mpf, times)):
            here, later = (np.array([level(at, k * small) for k in (-1, 0, 1)]) for at in (t, t * (1 + small)))
            found = np.array([value, first, second])[:, :, place]
            wanted = float(here[1])
            np.testing.assert_allclose(found[0, 0], wanted, rtol=tolerance, atol=1e-300, err_msg=f"H at {t}")
            floor = 1e-12 * abs(wanted) + 1e-300
            np.testing.assert_allclose(found[1:, 0], _slopes(here, small), 100 * tolerance, floor, err_msg=f"at {t}")
            if here[1]:
                logs = [mp.log(each / small / t) for each in later - here]
                wanted = [float(logs[1]), *_slopes(logs, small)]
                np.testing.assert_allclose(found[:, 1], wanted, 100 * tolerance, 100 * tolerance, err_msg=f"h at {t}")


def _slopes(values, step):
    return [float((values[2] - values[0]) / 2 / step), float((values[2] - 2 * values[1] + values[0]) / step**2)]


@pytest.mark.parametrize(("cdf", "point", "times"), CASES)
def test_a_cdf_as_printed_keeps_its_digits_and_derivatives_far_into_both_tails(cdf, point, times):
    assert_matches(declared(cdf, given="cdf"), lambda *at: cdf(MP, *at), point, times, digits=950)


@pytest.mark.ci
def test_a_cumulative_hazard_turned_by_hand_keeps_its_digits_too():
    def level(x, t, p, s):
        return -x.logaddexp(x.log(p) - t**2, x.log1p(-p) - (t / s) ** 2)

    assert_matches(declared(level), lambda *at: 1 - mp.exp(-level(MP, *at)), [0.3, 2.0], STEEP)


@pytest.mark.ci
def test_a_density_is_integrated_from_each_end():
    def density(x, t, a, rate):
        return rate**a / x.gamma(a) * t ** (a - 1) * x.exp(-rate * t)

    family = declared(density, given="density")
    assert_matches(family, lambda t, a, rate: MP.gammainc(a, rate * t), [2.5, 1.1], [*LIGHT, 120, 160], tolerance=1e-8)


@pytest.mark.slow
def test_a_density_may_be_infinite_at_both_ends_of_its_support():
    def density(x, t, a, b):
        return (t - 2) ** (a - 1) * (3 - t) ** (b - 1) * x.gamma(a + b) / x.gamma(a) / x.gamma(b)

    family, times = declared(density, given="density", support=(2, 3)), [2 + 1e-9, 2.2, 2.9, 3 - 1e-12]
    assert_matches(family, lambda t, a, b: MP.betainc(a, b, t - 2), [0.4, 0.3], times, digits=100, tolerance=1e-8)


@pytest.mark.ci
def test_a_quantile_function_is_inverted():
    family = declared(lambda x, p, a, k: (-x.log(1 - p ** (1 / a))) ** (1 / k), given="quantile")
    assert_matches(family, lambda t, a, k: (1 - mp.exp(-(t**k))) ** a, [1.3, 1.5], STEEP)


def test_outside_its_support_a_family_has_no_hazard_or_no_survivors():
    family = declared(lambda x, t, a: x.log(t) ** a, given="cdf", support=(1, np.e))
    levels = family(np.array([0.5, 1, 2, 3, np.inf]), 1.5)
    np.testing.assert_allclose(np.exp(-levels), [1, 1, 1 - np.log(2) ** 1.5, 0, 0])


def test_what_is_not_a_number_as_printed_stays_so():
    family = declared(lambda x, t, a: 1 - x.exp(-((t - 2) ** a)), given="cdf")
    assert np.isnan(family(np.array([1.0, 3.0]), 1.5)).tolist() == [True, False]


@pytest.mark.ci
def test_the_beta_tail_matches_mpmath_for_shapes_from_tiny_to_huge():
    shapes, odds = [1e-3, 0.1, 1, 7, 300, 2e4], np.array([-40, -5, -1, -0.05, 0, 0.05, 1, 5, 40])
    a, b, shift = (each.ravel() for each in np.meshgrid(shapes, shapes, odds))
    z = np.log((a + 1) / (b + 1)) + shift * np.minimum(1, np.sqrt(1 / a + 1 / b))
    upper, log = jax.device_get(beta_smaller_tail(a, b, -np.logaddexp(0, -z), -np.logaddexp(0, z)))
    a, b, z = np.where(upper, b, a), np.where(upper, a, b), np.where(upper, -z, z)
    with mp.workdps(30):
        for first, second, x, found in zip(a, b, (1 / (1 + mp.exp(-each)) for each in z), log, strict=True):
            first, second = mp.mpf(first), mp.mpf(second)
            fraction = mp.mpf(1)
            for m in range(500, 0, -1):  # the classical continued fraction, from its far end
                odd = -(first + m) * (first + second + m) * x / (first + 2 * m) / (first + 2 * m + 1)
                fraction = 1 + m * (second - m) * x / (first + 2 * m - 1) / (first + 2 * m) / (1 + odd / fraction)
            fraction = 1 - (first + second) * x / (first + 1) / fraction
            wanted = first * mp.log(x) + second * mp.log1p(-x) - mp.log(first * mp.beta(first, second) * fraction)
            assert found == pytest.approx(float(wanted), abs=2e-10)


@pytest.mark.ci
def test_a_quantile_function_that_rounds_to_infinity_leaves_no_survivors():
    """If H levelled off where the chance rounds to 1, the mean life would be infinite."""
    family = cr.family(given="quantile", sigma=cr.positive)(lambda p, sigma: jnp.exp(sigma * jsp.ndtri(p)))
    level = np.asarray(family(np.exp([2.0, 9.0, 100.0]), sigma=1.0))
    assert level[0] == pytest.approx(-float(mp.log(mp.ncdf(-2))), rel=1e-9)
    assert np.all(np.exp(-level[1:]) == 0)


def weibull_by_quantiles(p, shape, scale, least):
    return least + scale * (-jnp.log(1 - p)) ** (1 / shape)


def test_starts_read_a_quantile_function_from_a_table_that_is_close_to_it():
    family = cr.family(given="quantile", shape=cr.positive, scale=cr.positive, least=cr.positive)(weibull_by_quantiles)
    params = {"shape": jnp.array(2.0), "scale": jnp.array(3.0), "least": jnp.array(1.0)}
    times = np.array([0.5, 1.1, 2, 4, 10, 100])
    before, *inside, after = guessing._levels(family, params, jnp.log(times), jnp.array(1.0))
    np.testing.assert_allclose(inside, ((times[1:-1] - 1) / 3) ** 2, rtol=0.03)
    assert not np.allclose(inside, ((times[1:-1] - 1) / 3) ** 2, rtol=1e-6), "the table was not used"
    assert before == 0 and after > 100


@pytest.mark.ci
@pytest.mark.filterwarnings("ignore::jaxcr.InferenceWarning")
def test_a_quantile_function_is_fitted_unaided_in_any_unit_of_time():
    family = cr.family(given="quantile", shape=cr.positive, scale=cr.positive, least=cr.positive)(weibull_by_quantiles)
    for seed, unit in enumerate([1e-3, 1.0, 1e6]):
        lives = 2 + 3 * np.random.default_rng(seed).weibull(2.5, 80)
        shape, least, scale = stats.weibull_min.fit(lives, 2.5, loc=1.9, scale=3)
        highest = stats.weibull_min.logpdf(lives * unit, shape, least * unit, scale * unit).sum()
        fit = cr.fit(cr.read({"time": lives * unit, "cause": np.ones(80, int)}), family)
        assert fit.loglik == pytest.approx(highest, abs=1e-5)
