"""`refits` and `limits`, under the caller's transformations."""

import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxcr as cr
from jaxcr.core.data.record import with_kinds
from tests.helpers import EXPONENTIAL, RATES, TRUTH, WEIBULL, field_table, many

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.default_compiler]
KEY, S = jax.random.key(0), cr.schemes
ONE = cr.Model("exponential", ["failure"])


@pytest.fixture(scope="module")
def type_two():
    """Six failures in a total time of 41. Twice the rate times that total is chi-square, on 12 degrees of freedom."""
    return cr.read({"time": [1, 2, 2.5, 3, 4, 4.75] + [4.75] * 5, "status": [1] * 6 + [0] * 5}, scheme=S.TypeII(11, 6))


def test_wald_and_profile_limits_of_a_rate_match_their_closed_forms(type_two):
    def drop(rate):
        return 2 * (6 * np.log(6 / 41 / rate) - 6 + 41 * rate) - stats.chi2.ppf(0.9, 1)

    wald, profile = (
        jax.jit(lambda data, how=how: cr.limits(ONE, data, "failure.rate", method=how, level=0.9))(type_two)
        for how in ("wald", "profile")
    )
    np.testing.assert_allclose(wald[:3], 6 / 41 * np.exp(stats.norm.ppf([0.5, 0.05, 0.95]) / np.sqrt(6)))
    wanted = [optimize.brentq(drop, 6 / 41, end) for end in (1e-3, 1)]
    np.testing.assert_allclose([profile.lower, profile.upper], wanted, rtol=1e-6)
    assert wald.status == profile.status == cr.Status.CONVERGED


@pytest.mark.ci
def test_simulated_limits_of_a_rate_match_the_chi_square_law(type_two):
    """Of 9,999 draws, the 2.5% points have a relative error of 1.3% at most."""
    points = stats.chi2.ppf([0.025, 0.975], 12)
    for method, wanted in {"calibrated": points / 82, "percentile": 6 / 41 * 12 / points[::-1]}.items():
        found = cr.limits(ONE, type_two, "failure.rate", method=method, key=KEY, count=9999)
        np.testing.assert_allclose([found.lower, found.upper], wanted, rtol=0.05, err_msg=method)


@pytest.mark.parametrize("counted", [pytest.param(False, marks=pytest.mark.slow), True])
@pytest.mark.ci
def test_a_rare_cause_is_lost_by_cases_as_often_as_it_should_be_and_never_by_weights(counted):
    """With all 20 times equal to 1, its rate is its share of the weight: binomial, or Beta(1, 19)."""
    rows = (
        {"time": [1, 1], "cause": [1, 2], "count": [19, 1]} if counted else {"time": [1] * 20, "cause": [1] * 19 + [2]}
    )
    data = cr.read(rows)
    cases, weights = (
        jax.jit(lambda data, kind=kind: cr.refits(KEY, EXPONENTIAL, data, 2000, kind=kind))(data)
        for kind in ("cases", "weights")
    )
    lost = int(np.sum(cases.status == cr.Status.NO_FAILURES))
    assert stats.binomtest(lost, 2000, 0.95**20).pvalue > 1e-3
    eager = cr.bootstrap(cr.fit(data, "exponential"), 2000, kind="weights")
    for rates, status in [(weights.params["2.rate"], weights.status), (eager.estimates["2.rate"], eager.status)]:
        assert np.all(status == cr.Status.CONVERGED)
        assert stats.kstest(rates, stats.beta(1, 19).cdf).pvalue > 1e-3


@pytest.mark.ci
def test_one_bad_sample_spoils_no_other_under_vmap():
    samples = many(EXPONENTIAL, RATES, S.TypeI(12, 1.0), 3)
    weight = np.where(np.arange(3)[:, None] == 1, np.nan, samples.weight)
    found = jax.vmap(lambda data: cr.limits(EXPONENTIAL, data, cr.survival(0.5)))(
        dataclasses.replace(samples, weight=weight)
    )
    assert list(found.status == cr.Status.CONVERGED) == [True, False, True]
    assert np.isnan([found.lower[1], found.upper[1]]).all()
    fit = cr.fit(jax.tree.map(lambda leaf: leaf[2], samples), EXPONENTIAL)
    wanted = cr.interval(fit, cr.survival(0.5), method="profile").iloc[0]
    np.testing.assert_allclose([part[2] for part in found[:3]], wanted, rtol=1e-6)


@pytest.mark.ci
@pytest.mark.parametrize(("units", "samples"), [(600, 8), (5000, 1)])
def test_long_sums_compile_whether_the_rows_or_a_vmap_make_them_long(units, samples):
    data = many(EXPONENTIAL, RATES, S.Complete(units), samples)
    rates = jax.jit(jax.vmap(lambda data: cr.refits(KEY, EXPONENTIAL, data, 200).params["2.rate"]))(data)
    np.testing.assert_allclose(rates.std(axis=1), 0.5 / np.sqrt(units / 3), rtol=0.3)


@pytest.mark.ci
def test_a_program_of_constants_alone_and_a_forward_derivative_compile(type_two):
    """Times that are all 1% longer give rates that are 1% lower."""

    def rates(unit):
        lower = type_two.lower * unit
        data = with_kinds(type_two, type_two.kinds, lower=lower, upper=jax.numpy.where(failed, lower, np.inf))
        return cr.refits(KEY, ONE, data, 20, kind="weights").params["failure.rate"]

    failed = type_two.upper < np.inf
    constant = jax.jit(lambda: rates(1.0))()
    value, slope = jax.jvp(rates, (1.0,), (1.0,))
    np.testing.assert_allclose(value, constant)
    np.testing.assert_allclose(slope, -constant, rtol=1e-4)


@pytest.mark.ci
def test_refits_run_under_vmap_of_the_data_and_need_the_units_that_the_scheme_has(type_two):
    def rates(weight):
        data = dataclasses.replace(type_two, weight=weight)
        return cr.refits(KEY, ONE, data, 199, kind="parametric").params["failure.rate"]

    weight = type_two.weight
    right, doubled, fewer = jax.vmap(rates)(np.stack([weight, 2 * weight, np.append(0, weight[1:])]))
    assert stats.kstest(12 * (6 / 41) / right, stats.chi2(12).cdf).pvalue > 1e-3
    assert np.isnan([doubled, fewer]).all()
    with pytest.raises(ValueError, match="the scheme has 11 units, but the data have 22"):
        rates(2 * type_two.weight)


@pytest.mark.ci
def test_an_impossible_row_or_a_weight_of_nan_does_not_pass_for_no_failures(type_two):
    for change in ({"weight": np.append(np.nan, type_two.weight[1:])}, {"entry": np.append(9.0, type_two.entry[1:])}):
        found = cr.mle(ONE, dataclasses.replace(type_two, **change))
        assert found.status == cr.Status.NON_FINITE
        assert np.isnan(found.params["failure.rate"])


@pytest.mark.ci
def test_float32_profile_limits_are_right_with_many_failures_and_nan_once_rounding_hides_them():
    data, counts = cr.read({"time": [7.0, 3.0], "status": [1, 0]}), np.array([5, 300, 2000, 20_000, 1e6])
    with jax.enable_x64(False):
        weights = np.outer(counts, [1, 10])
        found = jax.vmap(lambda w: cr.limits(ONE, dataclasses.replace(data, weight=w), "failure.rate"))(weights)
    assert found.status.tolist() == [0, 0, 0, cr.Status.STEP_LIMIT, cr.Status.STEP_LIMIT]
    for count, lower, upper in zip(counts[:3], found.lower.tolist(), found.upper.tolist(), strict=False):
        multiples = 37 * np.array([lower, upper])  # of the estimate
        roots = np.sign(multiples - 1) * np.sqrt(2 * count * (multiples - 1 - np.log(multiples)))
        np.testing.assert_allclose(roots, stats.norm.ppf([0.025, 0.975]), atol=0.01)


@pytest.mark.ci
def test_float32_does_not_resample_more_cases_than_it_can_draw_fairly():
    def failures(survivors):
        weight = jax.numpy.array([survivors, 4.0])
        found = cr.refits(KEY, ONE, dataclasses.replace(data, weight=weight), 400)
        return found.params["failure.rate"] * weight.sum()

    data = cr.read({"time": [1.0, 1.0], "status": [0, 1]})
    with jax.enable_x64(False):
        enough, too_many = jax.vmap(failures)(np.array([9e5, 3e8]))
        with pytest.raises(ValueError, match="float32 is too coarse"):
            failures(1.1e6)
    assert enough.mean() == pytest.approx(4, abs=0.4)  # four standard errors
    assert np.isnan(too_many).all()


def designs():
    table = field_table(3, 120)
    hidden = np.where((table["cause"] > 0) & (table["site"] == "west"), "?", table["cause"].astype(str))
    return {
        "masked at one site": (cr.read(table | {"cause": hidden}), {"formula": "site", "shared": ["shape", "site"]}),
        "late entry": (
            cr.read(pd.DataFrame(table).assign(entry=np.arange(120) % 3 / 4).query("time > entry")),
            {"formula": "age"},
        ),
        "clusters": (cr.read(table | {"ward": np.arange(120) // 4}, cluster="ward"), {}),
    }


@pytest.mark.ci
@pytest.mark.parametrize(
    ("design", "kind"),
    [
        ("masked at one site", "parametric"),
        pytest.param("late entry", "parametric", marks=pytest.mark.slow),
        ("late entry", "weights"),
        ("clusters", "cases"),
    ],
)
def test_refits_follow_the_law_of_the_eager_bootstrap(design, kind):
    data, options = designs()[design]
    fit = cr.fit(data, **options)
    found = jax.jit(lambda data: cr.refits(KEY, fit.model, data, 499, kind=kind))(fit.data)
    wanted = cr.bootstrap(fit, 499, kind=kind)
    for name in fit.params:
        assert stats.ks_2samp(found.params[name], wanted.estimates[name]).pvalue > 1e-4, name


@pytest.mark.ci
def test_float32_gives_four_digits(type_two):
    wanted = cr.limits(ONE, type_two, cr.quantile(0.1))
    with jax.enable_x64(False):
        found = cr.limits(ONE, type_two, cr.quantile(0.1))
        drawn = cr.refits(KEY, ONE, type_two, 99, kind="parametric")
    assert found.lower.dtype == drawn.loglik.dtype == np.float32
    np.testing.assert_allclose(found[:3], wanted[:3], rtol=1e-3)
    assert np.all(drawn.converged)


@pytest.mark.parametrize(
    "what", ["cases", *(pytest.param(x, marks=pytest.mark.ci) for x in ("weights", "profile", "calibrated"))]
)
def test_each_is_one_program_that_lowers_for_accelerators(what):
    def job(key, data):
        if what in ("cases", "weights"):
            return cr.refits(key, WEIBULL, data, 99, kind=what).params
        return cr.limits(WEIBULL, data, cr.quantile(0.1), method=what, key=key, count=99).lower

    data = cr.simulate(KEY, WEIBULL, TRUTH, S.TypeII(20, 10))
    text = jax.jit(job).trace(KEY, data).lower(lowering_platforms=("cuda", "tpu")).as_text()
    assert "stablehlo.while" in text
    assert "callback" not in text and "lapack" not in text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "percentile"}, "give key="),
        ({"method": "bca"}, "cr.interval has the others"),
        ({"method": "percentile", "key": KEY, "count": 19}, "too few"),
        ({"level": 95}, "such as 0.95"),
    ],
)
def test_a_request_that_cannot_be_met_is_refused(type_two, options, message):
    with pytest.raises(ValueError, match=message):
        cr.limits(ONE, type_two, "failure.rate", **options)
