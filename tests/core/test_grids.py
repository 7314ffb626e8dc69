"""Quantities for many rows and times at once."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import jaxcr as cr
from jaxcr.core.quantities import grids
from tests.helpers import compilations

pytestmark = pytest.mark.usefixtures("x64")

MODEL = cr.Model("weibull", ["a", "b"], formula={"a": "x"})
ONE = cr.Model("exponential", ["a"])
SHAPES, X, AGES = np.array([0.7, 1.5, 3.0]), np.array([-1.0, 0.0, 2.0]), np.array([0.5, 0.2, 0.9])
TIMES = np.array([1.0, 2.5])


def params(shape):
    return {"a.shape": shape, "a.scale": 3.0, "b.shape": 2.0, "b.scale": 4.0, "a:x": 0.3}


def by_scipy(name, t, age, shape, x):
    a, b = stats.weibull_min(shape, scale=3 * np.exp(0.3 * x)), stats.weibull_min(2, scale=4)

    def alive(u):
        return a.sf(u) * b.sf(u) / (a.sf(age) * b.sf(age))

    def rate(u):
        return np.exp(a.logpdf(u) - a.logsf(u))

    def area(function, high=t):
        nodes, weights = np.polynomial.legendre.leggauss(200)
        return (high - age) / 2 * weights @ function(age + (high - age) * (nodes + 1) / 2)

    return {
        "survival": lambda: alive(t),
        "hazard": lambda: rate(t) + t / 8,
        "incidence": lambda: area(lambda u: rate(u) * alive(u)),
        "time_lost": lambda: area(lambda u: (t - u) * rate(u) * alive(u)),
        "restricted_mean": lambda: age + area(alive),
        "mean_life": lambda: age + area(alive, 25),
        "cause_probability": lambda: area(lambda u: rate(u) * alive(u), 25),
    }[name]()


def made(name, t, **options):
    cause = ["a"] * (name in ("incidence", "time_lost", "cause_probability"))
    return getattr(cr, name)(*cause, *[t] * (name not in ("mean_life", "cause_probability")), **options)


@pytest.mark.parametrize(
    "name",
    [
        "survival",
        "hazard",
        "incidence",
        *(
            pytest.param(name, marks=pytest.mark.ci)
            for name in ("time_lost", "restricted_mean", "mean_life", "cause_probability")
        ),
    ],
)
def test_values_and_gradients_by_row_and_time_are_scipys(name):
    def found(t, age, shape, x):
        values = made(name, t, given=age, at={"x": x})(MODEL, params(shape))
        return values.sum(), values

    def wanted(t, age, shape, x):
        table = np.array([[by_scipy(name, each, *row) for each in t] for row in zip(age, shape, x, strict=True)])
        return table[:, 0] if name in ("mean_life", "cause_probability") else table

    point = (TIMES, AGES, SHAPES, X)
    slopes, values = jax.jit(jax.grad(found, range(4), has_aux=True))(*point)
    assert values.shape == wanted(*point).shape
    np.testing.assert_allclose(values, wanted(*point), rtol=1e-8)
    for place, slope in enumerate(slopes):
        step = 1e-5 * np.arange(1, len(slope) + 1)
        up, down = (wanted(*point[:place], point[place] + move, *point[place + 1 :]) for move in (step, -step))
        assert slope @ step == pytest.approx((up - down).sum() / 2, rel=1e-5, abs=1e-12)


def test_a_quantile_inverts_survival_and_so_does_its_slope():
    def back(p):
        life = cr.quantile(p, given=AGES, at={"x": X})(MODEL, params(SHAPES))
        return 1 - cr.survival(life, given=AGES, at={"x": X})(MODEL, params(SHAPES))

    shares = np.array([0.1, 0.8])
    values, slopes = jax.jit(lambda p: jax.jvp(back, (p,), (jnp.ones(2),)))(shares)
    np.testing.assert_allclose(values, np.tile(shares, (3, 1)), rtol=1e-10)
    np.testing.assert_allclose(slopes, 1, rtol=1e-8)


def test_a_list_of_times_is_still_a_list_and_is_one_program_when_called():
    curve = cr.survival(np.linspace(0, 3, 23))
    assert isinstance(curve, list) and curve[1] == cr.survival(3 / 22)
    with compilations() as names:
        np.testing.assert_allclose(curve(ONE, {"a.rate": 2.0}), np.exp(-2 * np.linspace(0, 3, 23)))
    assert names.count("jit(on_grid)") <= 1
    curve.append(cr.survival(9))
    with pytest.raises(ValueError, match="changed"):
        curve(ONE, {"a.rate": 2.0})


@pytest.mark.parametrize(
    "at", [{"x": X}, {"x": jnp.asarray(X)}, [{"x": x} for x in X], pd.DataFrame({"x": X, "w": "u"})]
)
def test_several_units_are_rows_however_they_are_given(at):
    wanted = [[by_scipy("survival", t, 0, 1.5, x) for t in TIMES] for x in X]
    np.testing.assert_allclose(cr.survival(TIMES, at=at)(MODEL, params(1.5)), wanted, rtol=1e-6)


def test_shapes_are_rows_then_times_and_what_is_ambiguous_is_refused():
    rates = np.array([0.5, 1.0, 2.0])

    def survival(t, rate=rates, **options):
        return cr.survival(t, **options)(ONE, {"a.rate": rate})

    np.testing.assert_allclose(survival(AGES[None, :]), np.exp(-np.outer(rates, AGES)))
    np.testing.assert_allclose(survival(AGES[:, None]), np.exp(-rates * AGES)[:, None])
    assert survival(TIMES, np.ones((4, 3))).shape == (4, 3, 2)
    assert survival(TIMES, rates[:1]).shape == (1, 2)
    assert survival(TIMES[:1]).shape == (3, 1)
    assert survival(1.0, rates[:, None]).shape == (3, 1)
    for call, message in [
        (lambda: survival(AGES), r"t\[None, :\].*t\[:, None\]"),
        (lambda: jax.jit(survival)(AGES), "two things"),
        (lambda: survival(AGES + 1, 1.0, given=AGES), "two things"),
        (lambda: survival(TIMES, rates[:, None]), "ravel"),
        (lambda: survival(3.0, given=TIMES), r"a\.rate has shape \(3,\), but given has shape \(2,\)"),
        (lambda: survival(3.0, given=-AGES), "0 or more"),
        (lambda: survival(np.ones((2, 4))), "last axis"),
        (lambda: cr.interval(cr.fit(cr.datasets.appliance(), "exponential"), cr.survival(3, given=AGES)), "one time"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_a_contrast_lines_up_rows_with_rows_and_times_with_times():
    def contrast(t):
        return (1 - cr.survival(t) / cr.survival(0.5))(ONE, {"a.rate": SHAPES})

    np.testing.assert_allclose(jax.jit(contrast)(TIMES), -np.expm1(-np.outer(SHAPES, TIMES - 0.5)))


def test_a_traced_value_out_of_range_gives_nan_and_spoils_no_gradient():
    def total(rate, t, age):
        values = cr.survival(t, given=age)(ONE, {"a.rate": rate})
        return jnp.nansum(values), values

    slope, values = jax.jit(jax.grad(total, has_aux=True))(1.0, np.array([-1, np.nan, 0.5, 1, 2, 1e4, np.inf]), 1.0)
    np.testing.assert_allclose(values, [np.nan, np.nan, np.nan, 1, np.exp(-1), 0, 0])
    assert slope == pytest.approx(-np.exp(-1))
    assert np.isnan(jax.jit(lambda p: cr.quantile(p)(ONE, {"a.rate": 1.0}))(np.array([0.0, 1, 2]))).all()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.ci
def test_a_grid_from_zero_to_far_out_has_finite_gradients(dtype):
    model, times = cr.Model("weibull", ["a", "b"]), np.array([0, 1e-6, 2, 300, np.inf], dtype)

    def curves(raw):
        found = [each(model, model.from_link(raw)) for each in (cr.incidence("a", times), cr.survival(times))]
        return sum(found).sum(), found

    with jax.enable_x64(dtype == np.float64):
        slope, (incidence, survival) = jax.jit(jax.grad(curves, has_aux=True))(np.log([2, 3, 2, 4], dtype=dtype))
        assert incidence.dtype == dtype and np.isfinite(slope).all()
    failed = -np.expm1(-(times.astype(float) ** 2) * (1 / 9 + 1 / 16))
    np.testing.assert_allclose(incidence, 16 / 25 * failed, rtol=1e-4)
    np.testing.assert_allclose(survival, 1 - failed, atol=1e-6)


@pytest.mark.ci
def test_a_grid_may_start_at_the_given_age():
    def start(shape):
        names = ("incidence", "time_lost", "restricted_mean")
        values = jnp.stack([made(name, [1, 2], given=1, at={"x": 0})(MODEL, params(shape))[0] for name in names])
        return values.sum(), values

    slope, values = jax.jit(jax.grad(start, has_aux=True))(1.5)
    assert (slope, values.tolist()) == (0, [0, 0, 1])


@pytest.mark.ci
def test_histories_go_by_row_too():
    model, rates = cr.Model("exponential", ["a"], formula="x", effect="hazard"), np.array([0.1, 0.2, 0.3])
    course, values = cr.history([0, 1, 2], [0, 1, 2]), {"a.rate": rates, "a:x": np.log(2)}
    np.testing.assert_allclose(cr.survival([1, 3], at={"x": course})(model, values), np.exp(-np.outer(rates, [1, 7])))
    own = cr.survival(3, at={"x": [course, cr.history([0, 2], [1, 0]), 1]})(model, values)
    np.testing.assert_allclose(own, np.exp(-rates * [7, 5, 6]))
    area = integrate.quad(lambda t: np.exp(-0.1 * np.interp(t, [0, 1, 2, 3], [0, 1, 3, 7])), 0, 3, points=[1, 2])[0]
    assert cr.restricted_mean(3, at={"x": course})(model, values)[0] == pytest.approx(area)


@pytest.mark.ci
def test_more_integrals_than_are_taken_at_once():
    rates = np.linspace(0.1, 2, grids.INTEGRALS_AT_ONCE // 2 + 3)

    def areas(rate):
        return cr.restricted_mean(TIMES)(ONE, {"a.rate": rate})

    assert "remat" in str(jax.make_jaxpr(areas)(rates))
    np.testing.assert_allclose(areas(rates), -np.expm1(-np.outer(rates, TIMES)) / rates[:, None], rtol=1e-9)
