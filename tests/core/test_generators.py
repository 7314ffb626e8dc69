"""Generated and printed families as full citizens, against SciPy."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxcr as cr
from jaxcr.checks.nesting import _within
from jaxcr.cli import notation
from jaxcr.core.families.generators import find_family
from jaxcr.core.numerics.elementary import Time
from jaxcr.soundness.fitted import _thresholds, blame_rounding
from tests.helpers import own_weibull, values

WEIBULL = stats.weibull_min(1.5, scale=2)
BASE = {"shape": 1.5, "scale": 2.0}
TIMES = np.array([0.01, 0.4, 1.3, 4, 9])


@cr.generator(lam=cr.between(-1, 1))
def transmuted(F, lam):
    return (1 + lam) * F - lam * F**2


LAWS = {
    "exponentiated(weibull)": (BASE | {"power": 0.6}, stats.exponweib(0.6, 1.5, scale=2).cdf),
    "marshall_olkin(weibull)": (BASE | {"tilt": 3}, lambda t: 1 - 3 * WEIBULL.sf(t) / (1 + 2 * WEIBULL.sf(t))),
    "kumaraswamy(loglogistic)": (
        BASE | {"a": 2, "b": 0.7},
        lambda t: stats.beta(1, 0.7).cdf(stats.fisk(1.5, scale=2).cdf(t) ** 2),
    ),
    "beta(weibull)": (BASE | {"a": 2, "b": 0.7}, lambda t: stats.beta(2, 0.7).cdf(WEIBULL.cdf(t))),
    "inverse(gamma)": ({"shape": 2.5, "rate": 1.2}, stats.invgamma(2.5, scale=1.2).cdf),
    "cure(threshold(weibull))": (BASE | {"threshold": 1, "cured": 0.3}, lambda t: 0.7 * WEIBULL.cdf(t - 1)),
    "mixture(gompertz, lognormal)": (
        {"shape1": 0.2, "rate1": 0.1, "mu2": 0, "sigma2": 2, "share": 0.3},
        lambda t: 0.3 * stats.gompertz(0.5, scale=5).cdf(t) + 0.7 * stats.lognorm(2).cdf(t),
    ),
    "exponentiated(exponentiated(burr12))": (
        {"c": 2, "k": 0.5, "scale": 1, "power": 2, "power2": 3},
        lambda t: stats.burr12(2, 0.5).cdf(t) ** 6,
    ),
    "inverse_gaussian": ({"mean": 2, "shape": 5}, stats.invgauss(0.4, scale=5).cdf),
    "birnbaum_saunders": ({"shape": 0.8, "scale": 2}, stats.fatiguelife(0.8, scale=2).cdf),
}


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("name", LAWS)
def test_a_named_family_has_scipys_cdf_and_density_and_follows_the_unit_of_time(name):
    family, (params, cdf) = find_family(name), LAWS[name]
    assert (family.name, list(family.links)) == (name, list(params))

    @jax.jit
    def curves(params):
        moved = {
            key: family.links[key].natural(rescale(family.links[key].free(params[key]), np.log(7.0), params))
            for key, rescale in family.units.items()
        }
        return family(TIMES, **params), family.log_hazard(Time.of(TIMES), params), family(7 * TIMES, **params | moved)

    level, log_hazard, in_other_units = jax.device_get(curves(jax.tree.map(np.float64, params)))
    np.testing.assert_allclose(-np.expm1(-level), cdf(TIMES), rtol=1e-9)
    density = (cdf(TIMES * (1 + 1e-6)) - cdf(TIMES * (1 - 1e-6))) / (2e-6 * TIMES)
    np.testing.assert_allclose(np.exp(log_hazard - level), density, rtol=1e-5)
    np.testing.assert_allclose(in_other_units, level, rtol=1e-9)


@pytest.mark.parametrize("ends", [(-1, 1), (1, np.inf), (-np.inf, 3), (2, 50)])
def test_a_range_is_mapped_onto_the_line_and_back(ends):
    link, free = cr.between(*ends), np.array([-9, -0.3, 2, 9])
    assert link.holds(link.natural(free, np))
    np.testing.assert_allclose(link.free(link.natural(free, np), np), free, rtol=1e-9)
    slope = (link.natural(free + 1e-5, np) - link.natural(free - 1e-5, np)) / 2e-5
    np.testing.assert_allclose(link.slope(free, np), slope, rtol=1e-5)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: cr.between(1, -1), "lower end first"),
        (lambda: cr.family(given="pdf", a=cr.positive), "'density'"),
        (lambda: cr.family(support=(-1, 1), a=cr.positive), "least and the greatest"),
        (lambda: cr.generator(a=cr.positive)(lambda F: F), "must take the baseline's CDF"),
        (lambda: find_family("mixture(weibull)"), "two families"),
        (lambda: find_family("cure(weibul)"), "no family 'weibul'"),
        (lambda: find_family("cure(spline(2))"), "knots"),
    ],
)
def test_a_wrong_definition_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_a_parameter_may_still_be_called_support():
    family = cr.family(support=cr.positive, a=cr.real)(lambda t, support, a: support * t)
    assert list(family.links) == ["support", "a"]


def test_a_generated_family_is_itself_by_name_and_through_pickle():
    assert cr.generators.cure("weibull") is find_family(" Cure( weibull )")
    for family in (find_family("mixture(cure(weibull), gamma)"), transmuted(own_weibull)):
        assert pickle.loads(pickle.dumps(family)) is family
    listed = "mixture(cure(weibull), inverse(gamma)),weibull"
    assert notation.names([listed]) == ["mixture(cure(weibull), inverse(gamma))", "weibull"]


@pytest.mark.parametrize(
    ("inner", "outer", "held"),
    [
        ("exponential", "exponentiated(weibull)", {"shape": 1, "power": 1}),
        ("exponentiated(exponential)", "beta(weibull)", {"shape": 1, "b": 1}),
        ("cure(weibull)", "cure(marshall_olkin(weibull))", {"tilt": 1}),
        ("inverse(exponential)", "inverse(gamma)", {"shape": 1}),
        ("weibull", transmuted("weibull"), {"lam": 0}),
        ("weibull", "cure(weibull)", None),
        ("weibull", "threshold(weibull)", None),
        ("weibull", "mixture(weibull, weibull)", None),
        ("weibull", "inverse(weibull)", None),
        ("exponentiated(weibull)", "marshall_olkin(weibull)", None),
    ],
)
def test_a_generator_contains_its_baseline_unless_that_is_an_edge(inner, outer, held):
    inner = find_family(inner)
    with jax.enable_x64(True):
        found = _within(inner, {name: name for name in inner.links}, find_family(outer))
    assert held == (found and {name: value for name, value in found.items() if isinstance(value, float | int)})


def test_a_density_that_does_not_integrate_to_one_is_reported():
    family = cr.family(given="density", rate=cr.positive)(lambda t, rate: jnp.exp(-rate * t))
    [problem] = cr.check_family(family, {"rate": 0.5})
    assert "does not integrate to 1 but to 2" in problem


@cr.family(given="cdf", scale=cr.positive, power=cr.positive)
def beyond_the_rules(t, scale, power):
    """Two ways to the same exponential, which no rule can know to be the same."""
    return ((jnp.exp(t / scale) - 1) / jnp.exp(t * (1 / scale))) ** power


def test_a_formula_that_still_loses_its_digits_is_told_where_and_what_to_write():
    [problem] = cr.check_family(beyond_the_rules)
    assert "loses precision in the upper tail" in problem
    assert "given='survival'" in problem
    with jax.enable_x64(True):
        blame = blame_rounding(cr.Model(beyond_the_rules, ["a"]), {"a.scale": 2.0, "a.power": 1.5})
    assert "rounding, and not the data" in blame


def test_a_time_outside_the_support_is_refused_by_its_row():
    family = cr.family(given="cdf", support=(0, 1), a=cr.positive)(lambda t, a: t**a)
    with pytest.raises(cr.DataError, match=r"row 2: the time 1 is not strictly inside"):
        cr.fit(cr.read({"time": [0.5, 1.0, 0.2]}), family)


def test_no_simulated_lifetime_is_rounded_onto_the_end_of_the_support():
    family = cr.family(given="cdf", support=(0, 1), b=cr.positive)(lambda t, b: 1 - (1 - t) ** b)
    times = cr.simulate(jax.random.key(0), cr.Model(family, ["a"]), {"a.b": 0.1}, cr.schemes.Complete(2000)).lower
    assert times.max() < 1
    assert stats.kstest(np.minimum(times, 0.99), lambda t: 1 - (1 - t) ** 0.1, alternative="less").pvalue > 0.001


@cr.family(given="cdf", shape=cr.positive, scale=cr.positive, gamma=cr.positive)
def own_delayed(t, shape, scale, gamma):
    return 1 - jnp.exp(-((jnp.maximum(t - gamma, 0) / scale) ** shape))


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    ("family", "params", "powers"),
    [
        ("exponentiated(threshold(weibull))", BASE | {"threshold": 7.0, "power": 0.4}, {"threshold": 0.6}),
        (
            "mixture(exponential, threshold(weibull))",
            {"rate1": 1.0, "shape2": 1.5, "scale2": 2.0, "threshold2": 7.0, "share": 0.5},
            {"threshold2": 1.5},
        ),
        (own_delayed, BASE | {"gamma": 7.0}, {"gamma": 1.5}),
        (own_delayed, BASE | {"gamma": 0.1}, {"gamma": 1.5}),
    ],
)
def test_the_rise_from_a_threshold_is_that_of_the_whole_family(family, params, powers):
    assert _thresholds(find_family(family), params) == pytest.approx(powers, rel=1e-5)


def delayed_sample(shape):
    return cr.read({"time": 5000 + stats.weibull_min(shape, scale=200).ppf((np.arange(60) + 0.5) / 60)})


@pytest.mark.ci
def test_a_threshold_has_its_regular_maximum_or_says_why_not():
    fit = cr.fit(data := delayed_sample(3.0), "threshold(weibull)")
    found = optimize.minimize(
        lambda p: -stats.weibull_min.logpdf(data.lower, p[0], p[2], p[1]).sum(),
        [3, 200, 5000],
        method="Nelder-Mead",
        options={"xatol": 1e-7, "fatol": 1e-12},
    )
    np.testing.assert_allclose(values(fit.params), found.x, rtol=1e-5)
    mean = stats.weibull_min(found.x[0], found.x[2], found.x[1]).mean()
    assert cr.interval(fit, cr.mean_life())["estimate"].item() == pytest.approx(mean, rel=1e-7)
    with pytest.warns(cr.InferenceWarning) as caught:
        cr.fit(delayed_sample(1.5), "threshold(weibull)")
    assert any("Wald limits are not valid" in str(each.message) for each in caught)
    for family, shape in (("threshold(weibull)", 0.7), ("threshold(exponential)", 1.0)):
        with pytest.raises(cr.FitError, match="threshold nears the first failure"):
            cr.fit(delayed_sample(shape), family)


@pytest.mark.ci
def test_a_mixture_puts_the_smaller_median_first_from_any_start_and_is_saved_by_name(tmp_path):
    shares = (np.arange(100) + 0.5) / 100
    data = cr.read({"time": np.append(stats.expon.ppf(shares[2::5]), stats.expon(scale=100).ppf(shares))})
    family = "mixture(exponential, exponential)"
    fit = cr.fit(data, family)
    assert fit.params["failure.rate1"] > 30 * fit.params["failure.rate2"]
    swapped = cr.fit(data, family, start={"rate1": 0.01, "rate2": 1, "share": 0.8})
    np.testing.assert_allclose(values(swapped.params), values(fit.params), rtol=1e-6)
    np.testing.assert_allclose(swapped.covariance, fit.covariance, rtol=1e-5)
    cr.save(swapped, tmp_path / "fit.json")
    assert cr.load(tmp_path / "fit.json").params == swapped.params
    with pytest.raises(cr.DataError, match="smaller median"):
        cr.study(fit.model, {"failure.rate1": 0.01, "failure.rate2": 1, "failure.share": 0.8}, cr.schemes.Complete(50))
