import dataclasses
import re
import warnings

import jax
import numpy as np
import pytest
from scipy import optimize, stats

import jaxcr as cr
from jaxcr.fitting.estimands import bind_targets
from jaxcr.fitting.measuring import Measurer
from jaxcr.resampling.bootstrap import draw
from jaxcr.runtime.seeds import key_of
from tests.helpers import EXPONENTIAL, made_up

Z = stats.norm.ppf(0.975)
TIMES = np.array([0.2, 0.5, 0.9, 1.4, 2.2, 3.1, 4.5, 7.0])


def ends(source, target, method, **options):
    return cr.interval(source, target, method=method, **options)[["lower", "upper"]].to_numpy()[0]


@pytest.fixture(scope="module")
def pivotal():
    """One exponential cause in a complete sample: rate times total time is Gamma(8), so truth is known."""
    fit = cr.fit(cr.read({"time": TIMES}, scheme=cr.schemes.Complete(8)), "exponential")
    return cr.bootstrap(fit, 79_999)


def test_wald_limits_are_the_papers_and_on_the_link_scale(hybrid_exponential):
    mean = 27688 / 22
    np.testing.assert_allclose(
        ends(hybrid_exponential, lambda p: 1 / p["1.rate"], "wald-natural"), [732.6424451, 1784.448464]
    )
    np.testing.assert_allclose(
        ends(hybrid_exponential, "1.rate", None, level=0.9),
        np.exp(stats.norm.interval(0.9, -np.log(mean), 22**-0.5)),
    )


def test_wald_limits_of_quantities_stay_in_range():
    fit = cr.fit(made_up("heavy_censoring_ci"))
    table = cr.interval(fit, [cr.survival([0, 10, 5000]), cr.incidence("A", [0, 10, 1e5])])
    assert (
        (table.lower >= 0) & (table.lower <= table.estimate) & (table.estimate <= table.upper) & (table.upper <= 1)
    ).all()
    assert table.loc["survival(0)"].tolist() == [1, 1, 1]


@pytest.mark.parametrize("method", ["studentized", "studentized-natural", "calibrated", "bca"])
def test_second_order_intervals_recover_the_exact_one(pivotal, method):
    wanted = stats.gamma.ppf([0.025, 0.975], 8) / TIMES.sum()
    np.testing.assert_allclose(ends(pivotal, "failure.rate", method), wanted, rtol=0.02)


def test_percentile_and_basic_limits_are_the_stated_order_statistics(pivotal):
    wanted = np.sort(pivotal.estimates["failure.rate"])[[1999, 77_999]]
    np.testing.assert_array_equal(ends(pivotal, "failure.rate", None), wanted)
    np.testing.assert_allclose(ends(pivotal, "failure.rate", "basic"), 16 / TIMES.sum() - wanted[::-1])
    np.testing.assert_allclose(wanted, 64 / TIMES.sum() / stats.gamma.ppf([0.975, 0.025], 8), rtol=0.02)


@pytest.mark.parametrize("method", ["profile", "percentile", "calibrated", "exact"])
def test_limits_follow_a_monotone_change_of_target(pivotal, method):
    rate = ends(pivotal, "failure.rate", method)
    np.testing.assert_allclose(ends(pivotal, lambda p: 1 / p["failure.rate"], method), 1 / rate[::-1], rtol=1e-5)


def test_the_profile_of_an_incidence_matches_a_direct_search():
    data = made_up("masked_string_causes")
    fit, t, failed = cr.fit(data), data.lower, data.upper < np.inf
    nodes, weights = np.polynomial.legendre.leggauss(200)

    def curves(x, t):
        shape, scale = np.exp(x).reshape(2, 2).T[..., None]
        return (t / scale) ** shape, shape / t * (t / scale) ** shape

    def loss(x):
        level, hazard = curves(x, t)
        return level.sum() - np.log(np.sum(hazard * data.candidates.T, axis=0))[failed].sum()

    def incidence(x):
        level, hazard = curves(x, 4 * (nodes + 1))
        return 4 * weights @ (hazard[0] * np.exp(-level.sum(axis=0)))

    for limit in ends(fit, cr.incidence("bearing", 8), "profile"):
        held = {"type": "eq", "fun": lambda x, limit=limit: incidence(x) - limit}
        best = optimize.minimize(loss, np.log(list(fit.params.values())), constraints=held, tol=1e-13)
        assert 2 * (fit.loglik + best.fun) == pytest.approx(Z**2, abs=1e-5)


def test_a_side_on_which_the_likelihood_never_falls_is_unbounded():
    """As k grows the Burr XII becomes a Weibull, which fits these data nearly as well."""
    data = cr.read({"time": stats.burr12.ppf(np.arange(1, 21) / 21, 2, 1.5)})
    fit = cr.fit(data, "burr12")
    assert 2 * (fit.loglik - cr.fit(data).loglik) < Z**2
    lower, upper = ends(fit, "failure.k", "profile")
    assert upper == np.inf
    assert 2 * (fit.loglik - cr.fit(data, "burr12", fixed={"k": lower}).loglik) == pytest.approx(Z**2, abs=1e-6)


def test_calibration_keeps_replicates_that_lack_a_cause_with_their_closed_form_root():
    data = cr.read({"time": TIMES, "cause": [1] * 7 + [2]}, scheme=cr.schemes.Complete(8))
    boot = cr.bootstrap(cr.fit(data, EXPONENTIAL), 999)
    rate, found = boot.fit.params["2.rate"], boot.estimates["2.rate"]
    exposure = 8 / (found + boot.estimates["1.rate"])

    def root(count, mean):
        return np.sign(count - mean) * np.sqrt(2 * (mean - count + count * np.log(np.maximum(count, 1e-300) / mean)))

    wanted = np.sort(root(found * exposure, rate * exposure))[[974, 24]]
    assert np.mean(found == 0) > 0.25
    np.testing.assert_allclose(root(1, ends(boot, "2.rate", "calibrated") * TIMES.sum()), wanted, atol=1e-5)
    assert ends(boot, "2.rate", "percentile")[0] == 0
    with pytest.warns(cr.InferenceWarning, match=f"{np.sum(found == 0)} of 999 replicates were left out"):
        assert ends(boot, "2.rate", "studentized")[0] > 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "percentile"}, "cr.bootstrap"), ({"method": "normal"}, "choose from"),
        ({"level": 95}, "between 0 and 1"),
        ({"targets": "rate"}, "1.rate, 2.rate"), ({"targets": cr.incidence(3, 1)}, "no cause '3'"),
    ],
)  # fmt: skip
def test_a_wrong_request_is_refused(hybrid_exponential, options, message):
    with pytest.raises(cr.DataError, match=message):
        cr.interval(hybrid_exponential, **options)


def test_too_few_replicates_for_the_level_are_refused(pivotal):
    with pytest.raises(cr.DataError, match="at least 39 replicates"):
        cr.interval(cr.bootstrap(pivotal.fit, 20))


def test_attribution_is_the_share_of_the_hazard_or_of_the_window():
    data = made_up("masked_string_causes")
    fit, t = cr.fit(data), np.array([4.2, 6.8, 8.6, 9.9])
    first, second = (stats.weibull_min(fit.params[f"{c}.shape"], scale=fit.params[f"{c}.scale"]) for c in data.causes)
    hazards = first.pdf(t) / first.sf(t), second.pdf(t) / second.sf(t)
    np.testing.assert_allclose(cr.attribution(fit)["bearing"], hazards[0] / sum(hazards))
    fit = cr.fit(dataclasses.replace(data, upper=np.where(data.lower == 6.8, 9, data.upper)), "exponential")
    np.testing.assert_allclose(cr.attribution(fit)["bearing"], 6 / 10)


def test_fixing_one_causes_rate_keeps_the_rates_in_one_unit_of_time():
    fit = cr.fit(cr.read({"time": 100 * TIMES, "cause": [1, 2] * 4}), "exponential", fixed={"1.rate": 0.003})
    total = 0.003 + 4 / 1980
    found = cr.interval(fit, [cr.cause_probability(1), cr.quantile(0.5)])["estimate"]
    np.testing.assert_allclose(found, [0.003 / total, np.log(2) / total])


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("time", [8.0, 1e3])
def test_calibrated_roots_of_an_incidence_are_those_of_the_plain_profile(time):
    fit = cr.fit(cr.datasets.appliance())
    replicates = draw(fit, 40, 0, "parametric")
    [estimand] = bind_targets(fit.model, fit._encoding, cr.incidence(1, 300 * time))
    with np.errstate(all="ignore"):
        measurer = Measurer(fit.model, order=2)
        [(value, _)] = replicates.fits.estimates(measurer, [estimand.target])
        estimates = replicates.estimates(measurer, estimand.target)[0]
        root = replicates.roots(measurer, estimand.target, value, estimates)[0, 7]
    sampler, words, coordinates, x = replicates.origin(0)
    data = jax.jit(lambda sampler: sampler.draw(key_of(words, 7), fit.model, coordinates, x))(sampler)
    limits = ends(cr.fit(data), cr.incidence(1, 300 * time), "profile", level=2 * stats.norm.cdf(abs(root)) - 1)
    assert limits[int(root < 0)] == pytest.approx(float(cr.incidence(1, 300 * time)(fit.model, fit.params)), rel=1e-4)


def test_calibration_keeps_the_replicates_that_say_nothing_of_a_missing_causes_shape():
    data = cr.read({"time": np.arange(1.0, 21), "cause": ["a"] * 7 + ["b"] + ["a"] * 7 + ["b"] + ["a"] * 4})
    fit = cr.fit(data, {"a": "exponential", "b": "weibull"})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        boot = cr.bootstrap(fit, 399, kind="parametric")
        cr.interval(boot, "b.shape", method="calibrated")
    left_out = sum(int(count) for each in caught for count in re.findall(r"(\d+) of 399 replicates", str(each.message)))
    assert np.any(boot.status == cr.Status.NO_FAILURES)
    assert left_out == np.sum(boot.status > cr.Status.NO_FAILURES)
