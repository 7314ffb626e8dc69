"""EM, expected information, Aalen-Johansen, goodness of fit and model comparison."""

import dataclasses

import jax
import numpy as np
import pytest
from scipy import special, stats

import jaxcr as cr
from tests.helpers import EXPONENTIAL, RATES, made_up, values

S = cr.schemes


def with_a_covariate(data):
    return dataclasses.replace(data, covariates={"x": np.cos(np.arange(len(data.lower)))})


@pytest.mark.parametrize(
    ("data", "family", "formula"),
    [
        (cr.datasets.glioblastoma(relabelled=True), "exponential", None),
        # The rows that EM splits have another mean of x than the data, and must not move its centre.
        (with_a_covariate(cr.datasets.appliance()), "weibull", "center(x)"),
    ],
)
@pytest.mark.ci
def test_em_reaches_newtons_estimate_and_louis_matrix_is_the_information(data, family, formula):
    found, fit = cr.em(data, family, formula=formula), cr.fit(data, family, formula=formula)
    np.testing.assert_allclose(values(found.params), values(fit.params), rtol=1e-7)
    np.testing.assert_allclose(np.linalg.inv(found.information), fit.covariance, rtol=1e-5)


@pytest.mark.ci
def test_expected_information_is_kundu_and_basus():
    n, m, rate = 20, 16, 1.5
    g = special.digamma(2) - np.log(rate)
    u, v = g / rate, (special.polygamma(1, 2) + g**2) / rate
    wanted = np.array([[n * (1 + rate * v), n * u, n * u], [n * u, m / rate, 0], [n * u, 0, m / rate / 0.5]])
    wanted[1:, 1:] += (n - m) / rate**2
    model = cr.Model("weibull_rate", [1, 2], shared=["shape"])
    found = cr.expected_information(model, {"shape": 1, **RATES}, S.Masked(S.Complete(n), count=n - m), 50_000)
    np.testing.assert_allclose(found, wanted, rtol=0.01, atol=0.1)


def test_expected_information_under_a_time_limit():
    found = cr.expected_information(EXPONENTIAL, RATES, S.TypeI(30, 0.5))
    np.testing.assert_allclose(found, np.diag(30 * -np.expm1(-0.75) / 1.5 / values(RATES)), rtol=0.01)


def test_aalen_johansen_by_hand_with_ties_counts_and_entry():
    table = {
        "time": [1, 1, 1, 2, 3, 3],
        "cause": ["a", "b", 0, "?", "a", 0],
        "count": [2, 1, 1, 1, 1, 2],
        "entry": [0, 0, 0, 0, 0, 1],
    }
    found = cr.aalen_johansen(cr.read(table), times=[0.5, 1, 3]).pivot(index="cause", columns="time", values="estimate")
    np.testing.assert_allclose(found, [[0, 0, 1 / 8], [0, 1 / 3, 1 / 3 + 1 / 8], [0, 1 / 6, 1 / 6]])


def test_without_censoring_greenwoods_error_is_binomial():
    table = cr.aalen_johansen(cr.datasets.hoel_99())
    np.testing.assert_allclose(table["se"], np.sqrt(table["estimate"] * (1 - table["estimate"]) / 99), atol=1e-12)


def test_pooled_causes_give_scipys_kaplan_meier():
    data, times = made_up("masked_string_causes"), [3, 6, 10]
    curve = stats.ecdf(stats.CensoredData.right_censored(data.lower, data.upper == np.inf)).cdf
    table = cr.aalen_johansen(data, times=times, pooled=True)
    np.testing.assert_allclose(table["estimate"], curve.evaluate(times))
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(
            table["estimate"] + 1.959963985 * table["se"], curve.confidence_interval().high.evaluate(times)
        )


def test_overlapping_windows_have_no_aalen_johansen_estimate():
    with pytest.raises(cr.DataError, match=r"line 2: this window overlaps.*turnbull"):
        cr.aalen_johansen(made_up("left_censored_truncated"))


def test_for_a_complete_sample_the_check_is_lilliefors():
    times = np.random.default_rng(0).weibull(1.3, 30)
    found = cr.goodness_of_fit(cr.fit(cr.read({"time": times}), "exponential"), 4999).iloc[0]
    wanted = stats.goodness_of_fit(stats.expon, times, known_params={"loc": 0}, statistic="ks", random_state=0)
    assert found["distance"] == pytest.approx(wanted.statistic)
    assert found["p_value"] == pytest.approx(wanted.pvalue, abs=0.025)


def test_the_distance_respects_censoring_and_finds_a_bad_model(hybrid_exponential):
    times = np.sort(hybrid_exponential.data.lower)[:37]
    fitted = np.exp(-37 / 27688 * times)
    wanted = max(np.abs(fitted - 1 + (np.arange(37) + side) / 60).max() for side in (0, 1))
    table = cr.goodness_of_fit(hybrid_exponential, 499)
    assert table["distance"].iloc[0] == pytest.approx(wanted)
    assert table["p_value"].max() < 0.05


@pytest.mark.ci
def test_compare_ranks_survives_a_failure_and_tests_only_nested_pairs():
    result = cr.compare(made_up("one_failure_last"), ["weibull", "weibull:shape", "exponential", "exponential:rate"])
    assert result.table.index[-1] == "weibull"
    assert "no finite maximum" in str(result)
    assert result.table["aic"].dropna().is_monotonic_increasing
    assert len(result.tests) == 3
    equal = result.tests.set_index(["null", "alternative"]).loc["exponential, shared rate", "exponential"]
    statistic = 2 * (5 * np.log(5 / 3) + np.log(1 / 3))
    assert tuple(equal) == pytest.approx((statistic, 1, stats.chi2.sf(statistic, 1)))


def test_a_different_fixed_value_or_family_is_not_nested():
    data = cr.datasets.hoel_hybrid()
    models = ["exponential:rate", cr.Model("weibull", [1, 2], fixed={"shape": 2}), "lognormal", "weibull"]
    assert set(cr.compare(data, models).tests["alternative"]) == {"weibull"}


def test_compare_takes_fits_and_sees_nesting_through_other_parameters(appliance_exponential):
    data = appliance_exponential.data
    fits = [appliance_exponential, cr.fit(data, "weibull_rate", shared="shape"), cr.fit(data, "weibull")]
    assert len(cr.compare(fits).tests) == 3
    with pytest.raises(cr.DataError, match="different data"):
        cr.compare([appliance_exponential, cr.fit(cr.datasets.hoel_hybrid(), "exponential")])


def test_compare_leaves_each_fit_its_own_covariates():
    table, dose = {"time": [1, 2, 3, 5, 8]}, np.array([1.0, 3, 2, 9, 4])
    columns = {1: dose, 2: np.log(dose)}
    fits = {label: cr.fit(cr.read(table | {"x": x}), "exponential", formula="x") for label, x in columns.items()}
    assert cr.compare(fits).table["aic"].to_dict() == {str(label): fit.aic for label, fit in fits.items()}


def test_compare_knows_a_fit_of_a_simulated_progressive_sample():
    with jax.enable_x64(True):
        data = cr.simulate(jax.random.key(0), EXPONENTIAL, RATES, S.Progressive([1] * 20))
    fit = cr.fit(data, "exponential")
    assert cr.compare(data, [fit]).table["aic"].item() == fit.aic


def test_long_data_get_the_large_sample_check_unless_the_replicates_are_few(hybrid_exponential, monkeypatch):
    from jaxcr.checks import goodness

    monkeypatch.setattr(goodness, "MOST_SIMULATED", 60 * 199)
    simulated, large = (cr.goodness_of_fit(hybrid_exponential, count) for count in (199, 200))
    assert "ad" in simulated and list(large) == ["distance", "p_value"]
    assert simulated.p_value.iloc[0] < 0.05 and large.p_value.iloc[0] < 0.05


@pytest.mark.ci
@pytest.mark.filterwarnings("ignore::jaxcr.InferenceWarning")
@pytest.mark.parametrize(("units", "centre"), [pytest.param(300, 1.05, marks=pytest.mark.slow), (30, 0.55)])
def test_the_check_of_inspections_keeps_its_size_when_failures_are_few(units, centre):
    """About 18 and 6 failures. With plain residuals the shares rejected would be about 0.11 and 0.3."""
    edges, rejected = np.append(np.arange(11) / 10, np.inf), []
    for seed in range(400):
        place = np.searchsorted(edges, np.random.default_rng(seed).lognormal(centre, 2 / 3, units))
        if len(set(place)) > 3:  # two windows with failures and the survivors would leave no degree of freedom
            fit = cr.fit(cr.read({"lower": edges[place - 1], "upper": edges[place]}), "lognormal")
            rejected.append(cr.goodness_of_fit(fit, 199, seed=seed)["p_value"].iloc[0] <= 0.05)
    assert len(rejected) > 300
    assert 0.01 < np.mean(rejected) < 0.08
