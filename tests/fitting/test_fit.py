import dataclasses
import pickle

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxcr as cr
from tests.helpers import FAMILIES, chen, field_table, made_up, own_weibull, values


def test_the_exponential_fit_has_its_closed_form(appliance_exponential):
    fit = appliance_exponential
    np.testing.assert_allclose(values(fit.params), 36 * np.array([17, 16]) / 33 / 99245, rtol=1e-12)
    assert (fit.aic, fit.bic) == pytest.approx((2 * 344.044507 + 4, 2 * 344.044507 + 2 * np.log(36)))
    assert fit.path == "tuned"


def test_rettigantis_example():
    fit = cr.fit(cr.datasets.hoel_type2(), shared=["shape"])
    np.testing.assert_allclose(values(fit.params), [1.939569745, 2454.440581, 578.4212846], rtol=1e-9)
    np.testing.assert_allclose(fit.covariance[0], [0.0976768802, -242.671527, -15.0866046], rtol=1e-6)


@pytest.mark.parametrize(
    ("name", "family", "loglik"),
    [
        ("huge_units", "weibull", -341.05),
        ("lognormal_negative_mu", "lognormal", 46.0624),
        ("one_failure_inside", "weibull", -32.969),
        ("heavy_censoring_ci", "weibull", -72.9524),
        ("censored_at_zero", "weibull", -50.9245),
        ("interval_zero_inf", "weibull", -42.4777),
        ("left_censored_truncated", "weibull", -20.79),
        ("masked_string_causes", "weibull", -48.0298),
    ],
)
def test_hard_data_whose_maximum_exists_are_fitted(name, family, loglik):
    """The figures are from mpmath, to six digits."""
    assert cr.fit(made_up(name), family).loglik == pytest.approx(loglik, rel=2e-6)


@pytest.mark.parametrize(
    ("name", "family", "message"),
    [
        ("one_failure_last", "weibull", r"cause B.*B\.shape grows.*sharing shape"),
        ("all_censored", "weibull", "no failures"),
        ("cause_zero_count", "weibull", "cause B has no failures"),
        ("burr_weibull_limit", "burr12", r"A\.k grows.*Weibull"),
    ],
)
def test_no_maximum_is_explained(name, family, message):
    with pytest.raises(cr.FitError, match=message):
        cr.fit(made_up(name), family)


def test_a_failure_at_zero_is_refused_only_where_the_density_can_be_infinite():
    data = made_up("failure_at_zero")
    with pytest.raises(cr.DataError, match="line 2: a failure at time 0"):
        cr.fit(data)
    assert cr.fit(data, "exponential").params["A.rate"] == pytest.approx(7 / data.lower.sum())


@pytest.mark.parametrize(("family", "shared"), [("exponential", None), ("weibull", "shape")])
@pytest.mark.ci
def test_causes_that_are_never_told_apart_are_singular(family, shared):
    """The ridge is curved in the solver's coordinates, and some starts reach it at very unequal shares."""
    random = np.random.default_rng(0)
    for shape in [0.7, 2, 20] * 30:
        with pytest.raises(cr.FitError, match=r"singular.*(rate|scale)"):
            cr.fit(cr.read({"time": random.weibull(shape, 10), "cause": ["a|b"] * 10}), family, shared=shared)


def test_labels_that_could_be_swapped_are_called_arbitrary():
    random = np.random.default_rng(0)
    data = cr.read({"time": np.minimum(3 * random.weibull(0.6, 200), random.weibull(6, 200)), "cause": ["a|b"] * 200})
    with pytest.warns(cr.InferenceWarning) as caught:
        fit = cr.fit(data)
    assert any("no row tells causes a and b apart" in str(each.message) for each in caught)
    swapped = {{"a": "b", "b": "a"}[name[0]] + name[1:]: value for name, value in fit.params.items()}
    assert cr.loglik(fit.model, swapped, data) == pytest.approx(fit.loglik, rel=1e-5)


def test_a_covariate_level_without_failures_is_a_plateau_and_not_a_ridge():
    level = np.arange(60) < 20
    table = {"time": np.random.default_rng(0).weibull(2, 60), "cause": np.where(level, "0", "a"), "x": 1.0 * level}
    with pytest.raises(cr.FitError, match=r"a:x grows.*merge those levels"):
        cr.fit(cr.read(table), formula="x")


def test_a_shape_that_goes_to_zero_under_late_entry_is_named():
    """Failures soon after entry, then none for long: the hazard falls faster than any Weibull's."""
    data = cr.read({"time": [1.1, 1.2, 1.3, 1.5, 90, 90], "cause": ["a", "b", "a", "b", 0, 0], "entry": [1] * 6})
    with pytest.raises(cr.FitError, match="shape goes to 0"):
        cr.fit(data, shared="shape")


@cr.family(shape=cr.real, rate=cr.positive, proportional="rate")
def own_gompertz(t, shape, rate):
    return rate * jnp.expm1(shape * t) / shape


@pytest.mark.parametrize("unit", [1.8e-3, 6e-4])
@pytest.mark.ci
def test_a_users_proportional_family_may_overflow_at_time_one(unit):
    times = unit * np.log1p(5 * np.random.default_rng(0).exponential(size=20))
    data = cr.read({"time": times, "cause": ["a"] + ["b"] * 19})
    own, built_in = (cr.bootstrap(cr.fit(data, each, shared="shape"), 200) for each in (own_gompertz, "gompertz"))
    assert np.any(built_in.estimates["a.rate"] == 0)
    for name in own.fit.params:
        np.testing.assert_allclose(own.estimates[name], built_in.estimates[name], rtol=1e-6)
        np.testing.assert_allclose(own.se[name], built_in.se[name], rtol=1e-4)


@pytest.mark.parametrize("family", FAMILIES)
def test_units_order_names_and_counts_change_nothing_they_should_not(family):
    random = np.random.default_rng(1)
    time, cause = stats.fisk.rvs(3, size=90, random_state=random), random.choice(["a", "b", "0"], 90)
    count, entry = random.integers(1, 3, 90), time * random.choice([0, 0.3], 90)
    first = cr.fit(cr.read({"time": time, "cause": cause, "count": count, "entry": entry}), family)
    order = random.permutation(np.repeat(np.arange(90), count))
    for unit in (1e-9, 1e12):
        table = {"time": unit * time[order], "entry": unit * entry[order]}
        other = cr.fit(cr.read(table | {"cause": np.char.translate(cause[order], {97: 98, 98: 97})}), family)
        assert other.loglik == pytest.approx(first.loglik - count[cause != "0"].sum() * np.log(unit), abs=1e-7)
        found, wanted = cr.interval(other, cr.survival(unit, "b")), cr.interval(first, cr.survival(1, "a"))
        np.testing.assert_allclose(found, wanted, rtol=1e-6)


def test_several_starts_find_the_higher_of_two_maxima():
    """The masked failures lie in two clusters, and either cause could own either."""
    time = np.concatenate([np.linspace(0.9, 1.1, 12), np.linspace(9, 11, 12), [2, 3.2, 4, 3, 3.5]])
    data = cr.read({"time": time, "cause": ["?"] * 24 + list("aaabb")})

    def loss(x):
        (k, s), t = np.exp(x).reshape(2, 2, 1), time[None]
        return np.sum((t / s) ** k) - np.log(np.sum(data.candidates.T * k / t * (t / s) ** k, axis=0)).sum()

    with np.errstate(all="ignore"):
        found = [optimize.minimize(loss, x).fun for x in np.random.default_rng(0).uniform(0, 2, (40, 4))]
    assert len(set(np.round(found, 2))) > 1
    assert cr.fit(data).loglik == pytest.approx(-np.nanmin(found), abs=1e-6)


def test_a_local_maximum_that_the_edge_surpasses_is_owned_up_to():
    data = cr.datasets.hoel_99()
    lymphoma = data.candidates[:, data.causes.index("thymic_lymphoma")]
    with pytest.warns(cr.InferenceWarning, match="local maximum.*c grows"):
        fit = cr.fit(cr.read({"time": data.lower, "cause": lymphoma.astype(int)}), "burr12")
    times = data.lower[lymphoma]
    pareto = 22 * np.log(22 / np.log(np.maximum(data.lower / times.min(), 1)).sum()) - 22 - np.log(times).sum()
    assert pareto > fit.loglik


@pytest.mark.parametrize("unit", [1e-6, 1, 1e9])
def test_a_cumulative_hazard_alone_fits_as_the_built_in_family_does(unit):
    data = cr.datasets.appliance()
    data = dataclasses.replace(data, lower=unit * data.lower, upper=unit * data.upper)
    own, built_in = cr.fit(data, own_weibull), cr.fit(data)
    np.testing.assert_allclose(values(own.params), values(built_in.params), rtol=1e-7)
    np.testing.assert_allclose(values(own.se), values(built_in.se), rtol=1e-5)


@pytest.mark.ci
def test_a_hazard_alone_is_integrated():
    @cr.family(given="hazard", shape=cr.positive, scale=cr.positive)
    def logistic(t, shape, scale):
        return shape / t / (1 + (scale / t) ** shape)

    data = made_up("burr_weibull_limit")
    own, built_in = cr.fit(data, logistic), cr.fit(data, "loglogistic")
    assert own.loglik == pytest.approx(built_in.loglik, abs=1e-8)
    np.testing.assert_allclose(values(own.se), values(built_in.se), rtol=1e-5)


@pytest.mark.ci
def test_a_users_proportional_family_takes_the_tuned_path_without_a_start():
    data = cr.datasets.appliance()
    fit = cr.fit(data, chen, shared="beta")

    def loss(beta):
        power = data.lower**beta
        return 36 * np.log(np.expm1(power).sum()) - np.sum(np.log(beta * power) + power)

    assert fit.path == "tuned"
    assert fit.params["beta"] == pytest.approx(optimize.minimize_scalar(loss, (0.1, 0.2)).x, rel=1e-6)
    assert pickle.loads(pickle.dumps(fit)).model == fit.model


def test_long_data_go_block_by_block_to_the_same_answer():
    table = field_table(0, 9001)
    fit = cr.fit(cr.read(table), "exponential", formula="site")
    north = table["site"] == "north"
    assert fit.params["1.rate"] == pytest.approx(np.sum(north & (table["cause"] == 1)) / table["time"][north].sum())


def test_with_everything_fixed_there_is_still_a_likelihood():
    assert cr.fit(cr.datasets.appliance(), "exponential", fixed={"rate": 1e-4}).loglik == pytest.approx(
        33 * np.log(1e-4) + 3 * np.log(2e-4) - 2e-4 * 99245
    )


def test_the_summary_gives_the_data_then_the_model_then_the_table_and_warns_of_few_failures(
    appliance_weibull,
):
    text = str(appliance_weibull)
    parts = [
        "36 units",
        "cause 1: 17",
        "unknown: 3",
        "0 censored",
        "(t/scale)^shape",
        "1.0314",
        "--interval calibrated",
    ]
    assert [text.index(part) for part in parts] == sorted(text.index(part) for part in parts)


@pytest.mark.parametrize("name", FAMILIES)
def test_built_in_families_pass_the_public_check(name):
    assert cr.check_family(name) == []


@pytest.mark.parametrize(
    ("function", "options", "problem"),
    [
        (lambda t, a: jnp.exp(a * t), {}, "H(0) is not 0"),
        (lambda t, a: a * jnp.sin(t), {}, "not increasing"),
        (lambda t, a: jnp.where(t > 1, jnp.sqrt(a * (t - 1)), 0) + t + jnp.sqrt(a - a), {}, "derivative"),
        (lambda t, a: a * t if t > 1 else t, {}, "cannot trace"),
        (lambda t, a: t**a, {"proportional": "a"}, "not proportional"),
        (lambda t, a: a * t, {"inverse": lambda level, a: level * a}, "inverse"),
        (lambda t, a: a * t, {"log_hazard": lambda t, a: a}, "slope"),
        (lambda t, a: a * t, {"units": {"a": 1}}, "unit"),
    ],
)
def test_the_check_names_what_is_wrong(function, options, problem):
    assert problem in " ".join(cr.check_family(cr.family(a=cr.positive, **options)(function)))


def test_an_unsound_family_yields_no_fit():
    with pytest.raises(cr.FitError, match=r"H\(0\) is not 0"):
        cr.fit(made_up("burr_weibull_limit"), cr.family(rate=cr.positive)(lambda t, rate: rate * (t + 1)))


@pytest.mark.ci
def test_a_model_with_many_parameters_reaches_its_closed_form():
    random = np.random.default_rng(0)
    time, lot = random.exponential(size=650), np.arange(650) % 65
    fit = cr.fit(cr.read({"time": time, "lot": lot}), "exponential", formula="C(lot)")
    totals = np.bincount(lot, time)
    np.testing.assert_allclose(values(fit.params), [10 / totals[0], *np.log(totals[1:] / totals[0])], atol=1e-9)
