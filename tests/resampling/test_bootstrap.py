import dataclasses
import functools

import jax
import numpy as np
import pytest
from scipy import stats

import jaxcr as cr
from jaxcr.core.numerics.arrays import pick
from jaxcr.core.resampling.sources import replicate
from jaxcr.resampling.bootstrap import draw
from tests.helpers import WEIBULL, field_table, made_up


def replicate_data(fit, count, kind, stratify=False):
    with jax.enable_x64(True):
        drawn = draw(fit, count, 0, kind, stratify)
        one = functools.partial(replicate, fit.model, *jax.device_put((drawn.sampler.tree, pick(drawn.origins, 0))))
        return jax.device_get(jax.jit(jax.vmap(one))(np.arange(count)))


@pytest.fixture(scope="module")
def mice():
    return cr.bootstrap(cr.fit(cr.datasets.hoel_type2(), WEIBULL), 9999)


def test_rettigantis_interval_for_the_shape(mice):
    found = cr.interval(mice, "shape", method="studentized-natural").to_numpy()[0]
    assert mice.kind == "parametric"
    np.testing.assert_allclose(found[1:], [1.3305, 2.5404], atol=0.03)  # three Monte Carlo errors


def test_a_replicate_that_lacks_a_cause_keeps_its_limit(mice):
    lacking = mice.status == cr.Status.NO_FAILURES
    assert lacking.mean() == pytest.approx((33 / 35) ** 35, abs=0.01)
    assert np.all(mice.estimates["1.scale"][lacking] == np.inf)
    assert np.isfinite(mice.estimates["shape"]).all()
    assert cr.interval(mice, "1.scale")["upper"].item() == np.inf
    with pytest.warns(cr.InferenceWarning, match="left out"):
        assert cr.interval(mice, "1.scale", lacking="drop")["upper"].item() == pytest.approx(5757, rel=0.04)


def test_a_seed_gives_the_same_replicates_on_any_number_of_threads(mice):
    for threads, count in ((1, 9999), (7, 2500)):
        again = cr.bootstrap(mice.fit, count, threads=threads)
        np.testing.assert_array_equal(again.estimates["shape"], mice.estimates["shape"][:count])
    assert not np.any(cr.bootstrap(mice.fit, 200, seed=1).estimates["shape"] == mice.estimates["shape"][:200])


def test_replicates_with_no_maximum_are_counted_and_reported():
    with pytest.warns(cr.InferenceWarning, match="have no estimate.*no finite maximum"):
        boot = cr.bootstrap(cr.fit(cr.read({"time": [1, 2, 3]})), 900)
    assert sum(boot.counts.values()) == 900
    assert np.mean(boot.status > 1) == pytest.approx(1 / 9, abs=0.035)  # three equal times
    assert np.isnan(boot.estimates["failure.shape"][boot.status > 1]).all()


@pytest.mark.parametrize("factor", [1, 10_000])
@pytest.mark.ci
def test_cases_resample_units_not_rows(factor):
    data = cr.datasets.glioblastoma()
    fit = cr.fit(dataclasses.replace(data, weight=factor * data.weight), "exponential")
    weight = replicate_data(fit, 3000, "cases").weight
    np.testing.assert_array_equal(weight.sum(axis=1), 172 * factor)
    np.testing.assert_allclose(weight.var(axis=0), factor * data.weight * (1 - data.weight / 172), rtol=0.1)
    np.testing.assert_array_equal(replicate_data(fit, 50, "cases", stratify=True).weight[:, 2], 31 * factor)


@pytest.mark.ci
def test_the_stratified_bootstrap_of_kundu_and_basu(appliance_exponential):
    boot = cr.bootstrap(appliance_exponential, 19_999, stratify=True)
    np.testing.assert_allclose(cr.interval(boot, lambda p: 1 / p["1.rate"]).to_numpy()[0, 1:], [3974, 7640], rtol=0.02)


@pytest.mark.ci
def test_field_replicates_keep_entry_covariates_masking_and_the_censoring_law():
    table, random = field_table(1, 1500), np.random.default_rng(2)
    hidden = (random.random(1500) < 0.3) & (table["cause"] > 0)
    table |= {"cause": np.where(hidden, "?", table["cause"].astype(str)), "entry": random.uniform(0, 1, 1500)}
    data = cr.read({name: column[table["entry"] < table["time"]] for name, column in table.items()})
    new = replicate_data(cr.fit(data, formula="age"), 100, "parametric")
    np.testing.assert_array_equal(new.covariates["age"][5], data.covariates["age"])
    assert np.all(new.lower > data.entry)
    failed, was = new.upper < np.inf, data.upper < np.inf
    assert new.candidates[failed].all(axis=1).mean() == pytest.approx(
        data.candidates[was].all(axis=1).mean(), abs=0.005
    )
    assert failed.mean() == pytest.approx(was.mean(), abs=0.02)
    assert np.all(new.lower[:, ~was] <= data.lower[~was])
    assert stats.ks_2samp(new.lower[~failed], data.lower[~was]).statistic < 0.05


@pytest.mark.ci
def test_field_replicates_keep_candidate_sets():
    causes = ["a", "a|b", "b", "c", "?", "c", "a", "a|b", "b", "c"] * 10  # alike at every age
    fit = cr.fit(cr.read({"time": np.linspace(1, 9, 100), "cause": causes}), "exponential")
    codes = replicate_data(fit, 500, "parametric").candidates @ [1, 2, 4]
    np.testing.assert_allclose(np.bincount(codes.ravel()) / 500, [0, 20, 20, 20, 30, 0, 0, 10], atol=0.7)


@pytest.mark.parametrize("scheme", [None, cr.schemes.Complete(600)])
@pytest.mark.ci
def test_replicates_hide_causes_at_the_site_and_the_ages_at_which_the_data_do(scheme):
    random = np.random.default_rng(0)
    time, site = random.exponential(size=600), np.tile(["north", "south", "west"], 200)
    hidden = (site == "south") & (time > np.median(time)) & (random.random(600) < 0.8)
    table = {"time": time, "cause": np.where(hidden, "?", random.choice(["a", "b"], 600)), "site": site}
    new = replicate_data(cr.fit(cr.read(table, scheme=scheme), "exponential", formula="site"), 50, "parametric")
    unknown, exposed = new.candidates.all(axis=2), (site == "south") & (new.lower > np.median(time))
    assert unknown[exposed].mean() == pytest.approx(
        hidden.sum() / np.sum((site == "south") & (time > np.median(time))), abs=0.03
    )
    assert unknown[~exposed].mean() < 0.002


def test_counted_rows_give_the_replicates_of_a_row_for_each_unit():
    table = {"time": [1.0, 2.0, 3.0, 4.0], "status": [1, 1, 1, 0], "count": [1, 3, 2, 40]}
    spelt = {name: np.repeat(table[name], table["count"]) for name in ("time", "status")}
    counted, single = (
        cr.bootstrap(cr.fit(cr.read(each), "exponential"), 199, kind="parametric").estimates for each in (table, spelt)
    )
    np.testing.assert_allclose(counted["failure.rate"], single["failure.rate"], rtol=1e-9)


def test_windows_without_a_scheme_cannot_be_simulated():
    with pytest.raises(cr.DataError, match="Inspection"):
        cr.bootstrap(cr.fit(made_up("left_censored_truncated")), kind="parametric")


@pytest.mark.parametrize("options", [{"replicates": 0}, {"replicates": 10**12}, {"kind": "wild"}, {"seed": -1}])
def test_a_wrong_request_is_refused(appliance_exponential, options):
    with pytest.raises(cr.DataError, match="must be"):
        cr.bootstrap(appliance_exponential, **options)


def test_a_replicates_estimates_and_errors_are_those_of_fitting_its_data(mice):
    samples = replicate_data(mice.fit, 12, "parametric")
    whole = np.flatnonzero(mice.status[:12] == cr.Status.CONVERGED)
    assert len(whole) > 5
    for index in whole:
        fit = cr.fit(pick(samples, index), WEIBULL)
        assert {name: each[index] for name, each in mice.estimates.items()} == pytest.approx(fit.params, rel=1e-8)
        assert {name: each[index] for name, each in mice.se.items()} == pytest.approx(fit.se, rel=1e-5)


def two_stresses(**options):
    """Five of 20 units fail at each stress, and the rest are removed."""
    times = np.r_[np.arange(1.0, 6), np.arange(1.0, 6) / 20]
    return cr.read({"time": times, "x": [0] * 5 + [1] * 5, "removed": [0, 0, 0, 0, 15] * 2}, **options)


@pytest.mark.parametrize("scheme", [None, cr.schemes.ByGroup("x", dict.fromkeys([0, 1], cr.schemes.TypeII(20, 5)))])
def test_a_test_that_is_stopped_at_each_stress_is_rerun_so(scheme):
    fit = cr.fit(two_stresses(scheme=scheme), "exponential", formula="x")
    ratios = np.exp(cr.bootstrap(fit, 1999).estimates["failure:x"] - fit.params["failure:x"])
    assert stats.kstest(ratios, stats.f(10, 10).cdf).pvalue > 0.01


def test_the_field_bootstrap_keeps_each_groups_own_stopping_time():
    lives, ends = np.random.default_rng(0).exponential(1, 400), np.repeat([0.2, 3.0], 200)
    data = cr.read({"time": np.minimum(lives, ends), "status": lives < ends, "x": 1.0 * (ends > 1)})
    fit = cr.fit(data, "exponential", formula="x")
    with np.errstate(all="ignore"):
        new = pick(replicate_data(fit, 1, "parametric"), 0)
    np.testing.assert_array_equal(new.lower[new.upper == np.inf], ends[new.upper == np.inf])
    assert np.all(new.lower <= ends)
