import dataclasses

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest

import jaxcr as cr
from jaxcr.core.families.built_in import BUILT_IN
from jaxcr.core.numerics import fast
from jaxcr.core.numerics.elementary import Time
from jaxcr.core.numerics.special import normal_hazards
from tests.helpers import FAMILIES, RATES

pytestmark = pytest.mark.usefixtures("x64")

CASES = [(name, params, np.geomspace(1e-6, 1e3, 8)) for name, (_, params) in FAMILIES.items()]
CASES += [
    ("lognormal", {"mu": 0.0, "sigma": 0.1}, np.exp([-3, -0.75, 0.01, 0.69, 0.71, 0.75, 2.1, 30])),
    ("gamma", {"shape": 0.1, "rate": 1.0}, [1e-30, 1e-3, 0.5, 1.09, 1.11, 5, 800, 1e6]),
    ("gamma", {"shape": 400.0, "rate": 1.0}, [100, 300, 395, 400.9, 401.1, 420, 800, 1e5]),
    ("gamma", {"shape": 1e4, "rate": 1.0}, [8e3, 9.5e3, 9990, 1e4, 10002, 1.02e4, 1.2e4, 1e5]),
    ("loglogistic", {"shape": 20.0, "scale": 1.0}, [1e-9, 0.01, 0.5, 0.999, 1.001, 3, 100, 1e30]),
    ("gompertz", {"shape": -0.5, "rate": 1.0}, [1e-12, 1e-3, 0.19, 0.21, 1, 10, 1e3, 1e9]),
    ("gompertz", {"shape": 1e-9, "rate": 1.0}, np.geomspace(1e-3, 1e10, 8)),
]


@pytest.mark.parametrize(("name", "params", "times"), CASES)
def test_log_survival_and_two_derivatives_match_mpmath_far_into_both_tails(name, params, times):
    family, truth, point = BUILT_IN[name], FAMILIES[name][0], list(params.values())

    def level(vector, t):
        return family(t, *vector)

    def measures(vector, t):
        hazard = family.log_hazard(Time.of(t), dict(zip(params, vector, strict=True)))
        return level(vector, t), jax.grad(level)(vector, t), jax.hessian(level)(vector, t), hazard

    found = jax.device_get(jax.jit(jax.vmap(measures, (None, 0)))(jnp.array(point), jnp.array(times, float)))
    unit = np.eye(len(point), dtype=int)
    with mp.workdps(40):
        for t, value, gradient, hessian, log_hazard in zip(map(mp.mpf, times), *found, strict=True):

            def derivative(orders, t=t):
                return float(mp.diff(lambda *p: truth(t, *p), point, tuple(map(int, orders))))

            assert value == pytest.approx(derivative(0 * unit[0]), rel=1e-9, abs=0)
            floor = 1e-13 * value  # an entry that is zero can only be right to the rounding of the others
            np.testing.assert_allclose(gradient, [derivative(i) for i in unit], rtol=1e-8, atol=floor)
            wanted = [[derivative(i + j) for j in unit] for i in unit]
            np.testing.assert_allclose(hessian, wanted, rtol=1e-7, atol=floor)
            if name != "gompertz":
                slope = mp.diff(lambda s: truth(mp.exp(s), *point), mp.log(t)) / t
                assert log_hazard == pytest.approx(float(mp.log(slope)), abs=1e-9)


def test_the_vectorised_logarithm_is_the_logarithm():
    x = np.concatenate([np.geomspace(1e-307, 1e308, 9999), 1 + np.linspace(-1e-6, 1e-6, 99), [0, -1, np.inf, np.nan]])
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(fast.log(jnp.array(x)), np.log(x), rtol=5e-16)
    small = np.concatenate([np.geomspace(1e-300, 1, 999), -np.geomspace(1e-300, 0.5, 999), np.linspace(-0.5, 1, 9999)])
    np.testing.assert_allclose(fast.log1p(jnp.array(small)), np.log1p(small), rtol=5e-16)


def test_a_users_powers_keep_their_values_at_zero_and_for_negative_bases():
    @cr.family(shape=cr.positive)
    def odd(t, shape):
        return jnp.maximum(t - 2, 0) ** shape + (t - 2) ** 3.0

    np.testing.assert_allclose(odd(np.array([1.0, 2.0, 6.0]), 0.5), [-1, 0, 66])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "range"),
        ({"a": 1.0}, "range"),
        ({"b": cr.positive}, "must take"),
        ({"a": cr.real, "proportional": "a"}, "positive"),
    ],
)
def test_a_wrong_declaration_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        cr.family(**options)(lambda t, a: a * t)


@pytest.mark.parametrize(
    "curve", [lambda t: jnp.maximum(t - 2, 0), lambda t: jnp.expm1(1000 * t), lambda t: (t / 1e9) ** 50.5]
)
def test_the_power_of_a_proportional_parameter_is_found_wherever_the_curve_lies(curve):
    family = cr.family(mean=cr.positive, proportional="mean")(lambda t, mean: curve(t) / mean)
    data = cr.simulate(
        jax.random.key(0), cr.Model(family, ["a", "b"]), {"a.mean": 9.0, "b.mean": 1.0}, cr.schemes.Complete(1000)
    )
    assert family.power({"mean": jnp.array([0.1, 5.0])}) == pytest.approx([-1, -1])
    assert data.candidates[:, 0].sum() == pytest.approx(100, abs=29)  # three binomial errors


def test_a_power_that_cannot_be_measured_gives_no_cause_at_all():
    family = cr.family(rate=cr.positive, proportional="rate")(lambda t, rate: rate * t)
    broken = cr.Model(dataclasses.replace(family, power=lambda params: jnp.nan), [1, 2])
    with pytest.raises(cr.DataError, match="no candidate cause"):
        cr.fit(cr.simulate(jax.random.key(0), broken, RATES, cr.schemes.Complete(5)), "exponential")


@pytest.mark.parametrize("z", [-30, -3, 0.0, 0.5, 6.9, 7.1, 40])
def test_the_normal_tails_own_derivatives_match_mpmath_to_the_third(z):
    def curves(z):
        level = FAMILIES["lognormal"][0](mp.exp(z), 0, 1)
        return level, mp.log(mp.npdf(z)) + level

    for index in range(2):
        function = lambda z, index=index: normal_hazards(z)[index]  # noqa: E731
        for order in range(4):
            with mp.workdps(60):
                wanted = float(mp.diff(lambda z, index=index: curves(z)[index], z, order))
            assert function(jnp.float64(z)) == pytest.approx(wanted, rel=1e-8, abs=1e-12)
            function = jax.grad(function)


@pytest.mark.parametrize("values", [(), (2.0, 3.0)])
def test_a_family_is_called_with_just_its_parameters(values):
    with pytest.raises(TypeError, match="takes the time and then rate"):
        cr.family(rate=cr.positive)(lambda t, rate: rate * t)(1.0, *values)
