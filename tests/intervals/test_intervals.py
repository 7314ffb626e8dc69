import dataclasses

import jax
import numpy as np
import pytest
from scipy import optimize, stats

import jaxcr as cr
from jaxcr.core.numerics.arrays import pick
from jaxcr.core.quantities.target import Target
from jaxcr.core.resampling.sources import replicate
from jaxcr.engine.targets import Measurer
from jaxcr.fitting.estimands import bind_targets
from jaxcr.resampling.bootstrap import draw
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


@pytest.mark.ci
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


@pytest.mark.ci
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

    assert np.mean(found == 0) > 0.25
    with jax.enable_x64(True), np.errstate(all="ignore"):
        measurer, target = Measurer(EXPONENTIAL, order=2), Target(1)
        estimates = boot._replicates.estimates(measurer, target)[0]
        roots = boot._replicates.roots(measurer, target, np.log([rate]), estimates)[0]
    np.testing.assert_allclose(roots, root(found * exposure, rate * exposure), atol=5e-3)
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
@pytest.mark.ci
def test_calibrated_roots_of_an_incidence_are_those_of_the_plain_profile(time):
    fit = cr.fit(cr.datasets.appliance())
    replicates = draw(fit, 40, 0, "parametric")
    [estimand] = bind_targets(fit.model, fit._encoding, cr.incidence(1, 300 * time))
    with np.errstate(all="ignore"):
        measurer = Measurer(fit.model, order=2)
        [(value, _)] = replicates.fits.estimates(measurer, [estimand.target])
        estimates = replicates.estimates(measurer, estimand.target)[0]
        root = replicates.roots(measurer, estimand.target, value, estimates)[0, 7]
    data = replicate(fit.model, replicates.sampler.tree, pick(replicates.origins, 0), 7)
    limits = ends(cr.fit(data), cr.incidence(1, 300 * time), "profile", level=2 * stats.norm.cdf(abs(root)) - 1)
    assert limits[int(root < 0)] == pytest.approx(float(cr.incidence(1, 300 * time)(fit.model, fit.params)), rel=1e-4)


@pytest.mark.ci
def test_calibration_keeps_the_replicates_that_say_nothing_of_a_missing_causes_shape():
    data = cr.read({"time": np.arange(1.0, 21), "cause": ["a"] * 7 + ["b"] + ["a"] * 7 + ["b"] + ["a"] * 4})
    fit = cr.fit(data, {"a": "exponential", "b": "weibull"})
    with jax.enable_x64(True), np.errstate(all="ignore"):
        replicates, measurer, target = draw(fit, 399, 0, "parametric"), Measurer(fit.model, order=2), Target(1)
        value, status = np.log([fit.params["b.shape"]]), replicates.solved.solution.status
        [roots] = replicates.roots(measurer, target, value, replicates.estimates(measurer, target)[0])
    assert np.any(status == cr.Status.NO_FAILURES)
    np.testing.assert_array_equal(np.isnan(roots), status > cr.Status.SINGULAR)


@pytest.mark.parametrize("failures", [1, 3])
def test_with_few_failures_under_a_time_limit_calibration_gives_the_mid_p_limits(failures):
    times = np.linspace(0.2, 0.8, failures)
    fit = cr.fit(cr.read({"time": times}, scheme=cr.schemes.TypeI(300, 1)), "exponential")

    def mid_p(mean, tail):
        return stats.poisson.cdf(failures - 1, mean) + stats.poisson.pmf(failures, mean) / 2 - tail

    # Time on test orders the samples with equal counts, so the limit lies between those of the counts either side.
    upper = ends(cr.bootstrap(fit, 3999), "failure.rate", "calibrated")[1] * (300 - failures + times.sum())
    assert stats.gamma.ppf(0.975, failures) < upper < stats.gamma.ppf(0.975, failures + 1)
    assert upper == pytest.approx(optimize.brentq(mid_p, 1, 30, (0.025,)), rel=0.08)


def test_an_infinite_median_has_the_finite_profile_limit_of_a_plain_search():
    times = np.r_[np.random.default_rng(1).exponential(2, 18).clip(max=9), np.full(22, 10.0)]
    fit = cr.fit(cr.read({"time": times, "status": times < 10}), "gompertz")
    estimate, lower, upper = cr.interval(fit, cr.quantile(0.5), method="profile").iloc[0]

    def minus_loglik(shape):
        rate = np.log(2) * shape / np.expm1(shape * lower)
        return np.sum(rate * np.expm1(shape * times) / shape - (times < 10) * (np.log(rate) + shape * times))

    assert estimate == upper == np.inf
    assert 2 * (fit.loglik + optimize.minimize_scalar(minus_loglik, bounds=(-2, -0.01)).fun) == pytest.approx(Z**2)
    with pytest.warns(cr.InferenceWarning, match="end of its range"):
        cr.interval(fit, cr.quantile(0.5))


def test_with_no_failures_the_bounds_are_poissons(tmp_path):
    data = cr.read({"time": [100.0, 300.0], "status": [0, 0]})
    with pytest.raises(cr.FitError, match="lacking='keep'"):
        cr.fit(data, "exponential")
    cr.save(cr.fit(data, "exponential", lacking="keep"), tmp_path / "fit.json")
    fit = cr.load(tmp_path / "fit.json")
    np.testing.assert_allclose(ends(fit, "failure.rate", "exact"), [0, -np.log(0.025) / 400])
    np.testing.assert_allclose(ends(fit, "failure.rate", "profile"), [0, Z**2 / 2 / 400], rtol=1e-6)
    wanted = stats.gamma.ppf([0.025, 0.975], 2, scale=1 / 500)
    np.testing.assert_allclose(ends(cr.posterior(fit, {"rate": (2, 100)}), "failure.rate", "credible"), wanted)
    with pytest.raises(cr.DataError, match="proper prior"):
        cr.posterior(fit)


def test_a_known_shape_bounds_the_scale_of_a_cause_that_never_struck():
    data = dataclasses.replace(cr.read({"time": TIMES, "cause": ["a"] * 7 + ["b"]}), weight=np.r_[np.ones(7), 0.0])
    fit = cr.fit(data, "weibull", fixed={"b.shape": 2}, lacking="keep")
    wanted = np.sqrt(np.sum(TIMES[:7] ** 2) / (Z**2 / 2))
    np.testing.assert_allclose(ends(fit, "b.scale", "profile"), [wanted, np.inf], rtol=1e-6)


def test_repeated_targets_keep_their_rows(appliance_exponential):
    targets = ["1.rate", "1.rate", lambda p: p["1.rate"], lambda p: p["2.rate"]]
    assert cr.interval(appliance_exponential, targets).index.tolist() == ["1.rate", "1.rate", "lambda", "lambda 2"]
