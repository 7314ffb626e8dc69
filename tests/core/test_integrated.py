"""A family given by its hazard alone, against the closed form of its integral."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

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


@pytest.mark.ci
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
