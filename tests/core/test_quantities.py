import jax
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import jaxcr as cr
from jaxcr.core.model.coordinates import Coordinates
from jaxcr.core.quantities.target import Target
from tests.helpers import TRUTH, WEIBULL, field_table

pytestmark = pytest.mark.usefixtures("x64")


def at(quantity, model, params):
    return float(jax.jit(lambda params: quantity(model, params))(params))


def test_each_quantity_has_its_closed_form_under_a_common_shape():
    rate, share = 1 / 9 + 1 / 25, 25 / 34
    wanted = {
        cr.incidence(1, 2): share * -np.expm1(-4 * rate),
        cr.survival(2): np.exp(-4 * rate),
        cr.survival(2, 2): np.exp(-4 / 25),
        cr.hazard(2): 4 * rate,
        cr.hazard(2, 1): 4 / 9,
        cr.quantile(0.1): np.sqrt(-np.log(0.9) / rate),
        cr.quantile(0.5, 1): 3 * np.sqrt(np.log(2)),
        cr.mean_life(): special.gamma(1.5) / np.sqrt(rate),
        cr.cause_probability(2): 1 - share,
    }
    assert {q: at(q, WEIBULL, TRUTH) for q in wanted} == pytest.approx(wanted, rel=1e-10)


def test_the_chance_of_a_cause_with_unequal_shapes_is_rettigantis_integral():
    params = {"1.shape": 2.0, "1.scale": 3.0, "2.shape": 1.5, "2.scale": 5.0}
    assert at(cr.cause_probability(1), cr.Model("weibull", [1, 2]), params) == pytest.approx(0.683034343, abs=1e-9)


@pytest.mark.parametrize(
    ("family", "shapes", "mean"),
    [
        ("weibull", [0.2, 1, 20, 300], lambda shape: special.gamma(1 + 1 / shape)),
        (
            "loglogistic",
            [0.5, 0.99, 1.02, 1.5, 20],
            lambda s: np.pi / s / np.sin(np.pi / s) if s > 1 else np.inf,
        ),
    ],
)
def test_mean_life_is_right_for_sharp_and_heavy_tails_and_infinite_when_it_is(family, shapes, mean):
    model = cr.Model(family, ["a"])
    found = jax.jit(jax.vmap(lambda shape: cr.mean_life()(model, {"a.shape": shape, "a.scale": 1e4})))(np.array(shapes))
    np.testing.assert_allclose(found, [1e4 * mean(shape) for shape in shapes], rtol=1e-8)


@pytest.mark.ci
def test_predictions_allow_for_units_that_never_fail():
    model, params = (
        cr.Model("gompertz", [1, 2]),
        {"1.shape": -1.0, "1.rate": 0.2, "2.shape": -1.0, "2.rate": 0.3},
    )
    assert at(cr.cause_probability(1), model, params) == pytest.approx(0.4 * -np.expm1(-0.5), rel=1e-9)
    assert at(cr.survival(np.inf), model, params) == pytest.approx(np.exp(-0.5))
    assert at(cr.quantile(0.5), model, params) == at(cr.mean_life(), model, params) == np.inf


@pytest.mark.parametrize(
    "make",
    [lambda: cr.quantile(1), lambda: cr.survival(-1), lambda: cr.hazard(0), lambda: cr.incidence(3000, "a")],
)
def test_an_argument_out_of_range_is_refused(make):
    with pytest.raises(ValueError, match="must"):
        make()


def test_a_cause_at_its_limit_of_no_hazard_never_strikes():
    model, coordinates = cr.Model("gompertz", [1, 2]), Coordinates(np.zeros(()), {}, np.ones(4))
    x, alive = np.array([-1, np.log(0.3), 2, 0]), np.array([True, False])

    def value(q):
        target = Target(quantity=q.bind(model, lambda _: ({}, None)))
        return q.link.natural(jax.jit(lambda x: target.value(model, coordinates, x, alive))(x))

    assert value(cr.survival(np.inf)) == pytest.approx(np.exp(-0.3))
    assert value(cr.hazard(1e40, 2)) == 0  # where its curve has long overflowed
    assert value(cr.mean_life(2)) == value(cr.quantile(0.5, 2)) == value(cr.quantile(0.9)) == np.inf


@pytest.mark.usefixtures("x64")
@pytest.mark.ci
def test_conditional_restricted_and_removed_quantities_against_plain_integrals():
    model = cr.Model({"a": "weibull", "b": "lognormal", "c": "exponential"}, ["a", "b", "c"])
    params = {"a.shape": 0.7, "a.scale": 4.0, "b.mu": 1.0, "b.sigma": 0.5, "c.rate": 0.1}
    a, b, c = stats.weibull_min(0.7, scale=4), stats.lognorm(0.5, scale=np.e), stats.expon(scale=10)

    def alive(t):
        return a.sf(t) * b.sf(t) * c.sf(t)

    def area(function, low, high):
        return integrate.quad(function, low, high, epsabs=1e-12)[0]

    wanted = {
        cr.survival(3, given=1): alive(3) / alive(1),
        cr.incidence("b", 3, given=1): area(lambda t: b.pdf(t) * a.sf(t) * c.sf(t), 1, 3) / alive(1),
        cr.incidence("b", 3, without="a"): area(lambda t: b.pdf(t) * c.sf(t), 0, 3),
        cr.mean_life(given=2) - 2: area(alive, 2, np.inf) / alive(2),
        cr.quantile(1 - alive(3) / alive(1), given=1): 3,
        cr.restricted_mean(3): area(alive, 0, 3),
        cr.time_lost("a", 3): area(lambda t: (3 - t) * a.pdf(t) * b.sf(t) * c.sf(t), 0, 3),
        cr.survival(3, without=["a", "c"]) / cr.survival(3): b.sf(3) / alive(3),
    }
    np.testing.assert_allclose([each(model, params) for each in wanted], list(wanted.values()), rtol=1e-8)


@pytest.mark.ci
def test_an_averaged_contrast_is_the_mean_of_the_rows_and_any_method_takes_it():
    table = pd.DataFrame(field_table(3, 60))
    fit = cr.fit(cr.read(table), "exponential", formula="age + site")
    south, north = (cr.survival(2, at={"site": site}, average=True) for site in ("south", "north"))
    rows = [cr.interval(fit, cr.survival(2, at=table.assign(site=site)))["estimate"] for site in ("south", "north")]
    wald, profile = (cr.interval(fit, south - north, method=method).iloc[0] for method in ("wald", "profile"))
    assert wald["estimate"] == pytest.approx(rows[0].mean() - rows[1].mean())
    np.testing.assert_allclose(profile, wald, atol=0.03)
    for at in (table.iloc[0], [{"age": table.age[0], "site": table.site[0]}]):
        assert (
            cr.interval(fit, cr.survival(2, at=at)).index[0]
            == f"survival(2 | age={table.age[0]}, site={table.site[0]})"
        )
