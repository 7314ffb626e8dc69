"""A family given by its hazard alone, against the closed form of its integral."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate

import jaxcr as cr
from jaxcr.core.numerics import fast

LINKS = {"a": cr.positive, "b": cr.positive}
# The hazard and its integral.
WEIBULL = (lambda t, a, b: a / b * (t / b) ** (a - 1), lambda t, a, b: (t / b) ** a)
LOGISTIC = (lambda t, a, b: a / t / (1 + (b / t) ** a), lambda t, a, b: jnp.logaddexp(0, a * jnp.log(t / b)))
JUMP = (
    lambda t, a, b: jnp.where(t >= 1.3, a, 1 / b),
    lambda t, a, b: jnp.minimum(t, 1.3) / b + a * jnp.maximum(t - 1.3, 0),
)
GUARANTEED = (lambda t, a, b: jnp.where(t >= 1.3, a / b, 0.0), lambda t, a, b: a / b * jnp.maximum(t - 1.3, 0))


def both(pair):
    return cr.family(given="hazard", **LINKS)(pair[0]), cr.family(**LINKS)(pair[1])


def times(count):
    """Unordered, with ties, a long gap, and times at and on either side of the jumps."""
    spread = 2 * np.exp(np.random.default_rng(0).normal(size=count))
    return np.concatenate([[1.3, 1.3005, 1.2995, 1e-4, 2.0, 2.0], spread])[:count]


@pytest.mark.parametrize("pair", [WEIBULL, LOGISTIC, JUMP, GUARANTEED])
@pytest.mark.ci
def test_the_integral_is_right_at_few_times_and_at_many(x64, pair):
    integrated, closed = both(pair)
    for count in (6, 300):
        for a in (0.3, 4.0, 25.0):
            np.testing.assert_allclose(integrated(times(count), a, 2.0), closed(times(count), a, 2.0), rtol=1e-8)


def test_a_time_that_is_not_a_number_spoils_no_other(x64):
    integrated, closed = both(WEIBULL)
    t = np.where(np.arange(40) == 17, np.nan, times(40))
    np.testing.assert_allclose(integrated(t, 1.5, 2.0), closed(t, 1.5, 2.0), rtol=1e-10)


@pytest.mark.parametrize("a", [1.5, np.linspace(0.5, 3, 20)], ids=["one law", "a law for each time"])
@pytest.mark.ci
def test_derivatives_in_time_and_parameters_are_right_in_reverse_mode_too(x64, a):
    def derivatives(family):
        def height(v):
            return jnp.sum(jnp.exp(-family(v[2] * times(20), v[0] * a, v[1])))

        return jax.jit(lambda v: (jax.grad(height)(v), jax.jacrev(jax.grad(height))(v)))(jnp.array([1.1, 2.0, 0.9]))

    for found, true in zip(*map(derivatives, both(LOGISTIC)), strict=True):
        np.testing.assert_allclose(found, true, rtol=1e-8)


def test_a_hazard_may_close_over_a_value_that_is_being_differentiated(x64):
    def level(power):
        return cr.family(given="hazard", a=cr.positive)(lambda t, a: a * t**power)(3.0, 2.0)

    assert jax.grad(level)(1.0) == pytest.approx(9 * np.log(3) - 4.5, rel=1e-9)  # of 2 * 3^(p + 1) / (p + 1)


@pytest.mark.parametrize("count", [40, 300])
def test_order_and_rank_are_those_of_a_stable_sort(count):
    values = np.random.default_rng(0).integers(10, size=count).astype(np.float32)
    values[3] = np.nan
    order, rank = fast.order_and_rank(jnp.asarray(values))
    np.testing.assert_array_equal(order, np.argsort(values, kind="stable"))
    np.testing.assert_array_equal(np.asarray(order)[rank], np.arange(count))


@pytest.mark.slow
def test_an_analysis_agrees_with_that_of_the_closed_form():
    """With unknown causes, and a shape at which the hazard's derivatives overflow far to the left."""
    random = np.random.default_rng(0)
    lives = np.exp(np.array([[1.0], [1.2]]) + random.logistic(size=(2, 60)) / 5)
    lives = lives[:, lives.min(axis=0).argsort()]  # as dear rows are sorted, so that a seed draws the same units
    cause = np.where(np.arange(60) % 10 == 0, "?", lives.argmin(axis=0) + 1)
    data = cr.read({"time": lives.min(axis=0), "cause": cause})

    def analysis(family):
        fit = cr.fit(data, family)
        limits = cr.interval(fit, [cr.incidence(1, 3.0), cr.mean_life()])
        return limits[["estimate", "lower", "upper"]], list(cr.bootstrap(fit, 19).estimates.values())

    for found, true in zip(*map(analysis, (both(LOGISTIC)[0], "loglogistic")), strict=True):
        np.testing.assert_allclose(found, true, rtol=1e-6)


# A low hazard, and a peak at time b that adds a to H and is a twentieth of b wide.
PLATEAU = (
    lambda t, a, b: (0.01 + 20 * a * ((t > b) & (t <= 1.05 * b))) / b,
    lambda t, a, b: 0.01 * t / b + a * jnp.clip(20 * (t / b - 1), 0, 1),
)
BUMP = (  # six standard deviations wide
    lambda t, a, b: (0.01 + 120 * a * jax.scipy.stats.norm.pdf(120 * (t / b - 1))) / b,
    lambda t, a, b: 0.01 * t / b + a * jax.scipy.stats.norm.cdf(120 * (t / b - 1)),
)
PEAKS = pytest.mark.parametrize("pair", [PLATEAU, BUMP], ids=["plateau", "bump"])


@PEAKS
@pytest.mark.ci
def test_a_peak_of_the_stated_width_is_found_wherever_it_stands(x64, pair):
    integrated, closed = both(pair)
    random = np.random.default_rng(0)
    places = 10 ** random.uniform(-19, 19, 400)
    later = places * np.exp(random.exponential(4, 400) - 0.1)
    heights = 10 ** random.uniform(-3, 2, 400)
    np.testing.assert_allclose(integrated(later, heights, places), closed(later, heights, places), rtol=1e-8)
    for place in places[:60]:
        for count in (1, 20):  # alone, and in a chain with gaps on both sides of the longest
            t = place * np.exp(np.cumsum(random.uniform(0, 1.2, 20))[-count:] - random.uniform(0, 6))
            np.testing.assert_allclose(integrated(t, 1.0, place), closed(t, 1.0, place), rtol=1e-8)


def test_a_peak_is_found_from_the_end_of_time_and_where_there_is_no_other_hazard(x64):
    alone = cr.family(given="hazard", **LINKS)(lambda t, a, b: 20 * a / b * ((t > b) & (t <= 1.05 * b)))
    np.testing.assert_allclose(alone(np.inf, 2.0, np.geomspace(1e-12, 1e12, 50)), 2.0, rtol=1e-8)


@pytest.mark.slow
@PEAKS
def test_the_likelihood_its_score_and_simulation_see_a_peak(x64, pair):
    data = cr.read({"time": [0.3, 1.001, 7.0, 40.0, 300.0], "cause": ["x", "x", "x", 0, "x"]})
    params = {"x.a": 1.0, "x.b": 1.0}

    def results(family):
        model = cr.Model(family, ["x"])
        drawn = cr.simulate(jax.random.key(0), model, params, cr.schemes.TypeI(40, 200.0))
        return [cr.loglik(model, params, data), cr.score(model, params, data)["x.a"], *drawn.lower]

    np.testing.assert_allclose(*map(results, both(pair)), rtol=1e-7)


@pytest.mark.slow
@PEAKS
def test_quantities_that_are_integrals_see_a_peak(x64, pair):
    """Beside an exponential cause, whose incidence is its rate times the restricted mean."""
    model = cr.Model({"x": both(pair)[0], "y": "exponential"}, ["x", "y"])
    for place in np.geomspace(0.01, 30, 7):
        params = {"x.a": 1.0, "x.b": place, "y.rate": 0.02}

        def survival(t, place=place):
            return np.exp(-0.02 * t - float(pair[1](t, 1.0, place)))

        for t in (2 * place, 90 * place):
            area = integrate.quad(survival, 0, t, points=place * np.array([0.95, 1, 1.05]), epsrel=1e-10)[0]
            assert cr.restricted_mean(t)(model, params) == pytest.approx(area, rel=1e-6)
            assert cr.incidence("x", t)(model, params) == pytest.approx(1 - survival(t) - 0.02 * area, rel=1e-6)
