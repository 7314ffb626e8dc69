"""Exact expected information, plans, the newer progressive schemes, and Bayes estimates in studies."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from typer.testing import CliRunner

import jaxcr as cr
from jaxcr.bayes import particles
from jaxcr.cli.main import app
from jaxcr.fitting.batches import Fits
from jaxcr.runtime.seeds import stream
from tests.helpers import TRUTH, WEIBULL, many

S = cr.schemes
RATE, ONE = cr.Model("exponential", ["a"]), {"a.rate": 1.0}
REMOVALS = [3, 0, 2, 1, 0, 2]
# Each with the time from which nothing is withdrawn, the time limit, and the failures that are waited for.
ORDERED = [
    (S.Progressive(REMOVALS, 0.5), np.inf, 0.5, 0),
    (S.Progressive(REMOVALS, 0.2, adaptive=True), 0.2, np.inf, 0),
    (S.GeneralisedHybrid(REMOVALS, 0.4, 4), np.inf, 0.4, 4),
    (S.ImprovedAdaptive(REMOVALS, 0.2, 0.6), 0.2, 0.6, 0),
]


def unit_by_unit(random, quiet_from, stop, at_least):
    """The failures, the time on test and the duration of one test."""
    on_test, seen, spent = list(random.exponential(size=14)), 0, 0.0
    last = 0.0
    for removal in REMOVALS:
        now = min(on_test)
        if now > stop and seen >= at_least:
            now = max(stop, last)
            break
        on_test.remove(last := now)
        leaving = removal if now <= quiet_from else 0
        on_test, seen, spent = list(random.permutation(on_test)[leaving:]), seen + 1, spent + now * (1 + leaving)
    return seen, spent + now * len(on_test), now


@pytest.mark.parametrize(("scheme", "quiet_from", "stop", "at_least"), ORDERED, ids=lambda each: type(each).__name__)
@pytest.mark.slow
def test_simulation_information_and_duration_against_a_test_run_unit_by_unit(scheme, quiet_from, stop, at_least):
    random = np.random.default_rng(0)
    runs = np.array([unit_by_unit(random, quiet_from, stop, at_least) for _ in range(6000)])
    errors = runs.std(axis=0) / np.sqrt(6000)
    row = cr.plan(RATE, ONE, scheme).iloc[0]  # the information in a rate of 1 is the mean number of failures
    assert np.all(
        np.abs(runs.mean(axis=0) - row[["determinant", "determinant", "duration"]].to_numpy()) < 4 * errors + 1e-9
    )
    differing = cr.Model("exponential", ["a"], formula="x"), {**ONE, "a:x": 0.0}, S.ByGroup("x", {0: scheme})
    with jax.enable_x64(True):
        for data in (many(RATE, ONE, scheme, 6000), many(*differing, 6000)):
            found = [np.sum(data.weight * (data.upper < np.inf), axis=1), np.sum(data.weight * data.lower, axis=1)]
            assert all(stats.ks_2samp(ours, plain).pvalue > 0.001 for ours, plain in zip(found, runs.T, strict=False))
    failures = np.sort(data.upper[0][data.upper[0] < np.inf])
    completed = cr.read({"time": failures}, scheme=scheme)
    assert completed.weight @ completed.lower == pytest.approx(found[1][0])


def test_a_long_progressive_plan_keeps_its_digits():
    on_test = 120 - 2 * np.arange(60)
    row = cr.plan(RATE, {"a.rate": 2.0}, S.Progressive([1] * 60)).iloc[0]
    assert (row["determinant"], row["duration"]) == pytest.approx((60 / 4, np.sum(1 / on_test) / 2), rel=1e-11)


@pytest.mark.parametrize("scheme", [S.Complete(7), S.Hybrid(7, 7, 0.1, "last"), S.Complete(100_000)])
def test_a_complete_weibull_sample_has_its_textbook_information(scheme):
    found = cr.expected_information(cr.Model("weibull", ["a"]), {"a.shape": 0.5, "a.scale": 3.0}, scheme)
    mixed = -(1 - np.euler_gamma) / 3
    wanted = [[(np.pi**2 / 6 + (1 - np.euler_gamma) ** 2) / 0.25, mixed], [mixed, (0.5 / 3) ** 2]]
    np.testing.assert_allclose(found, scheme.n * np.array(wanted), rtol=1e-9)


def test_a_tail_too_heavy_for_a_mean_gives_an_infinite_duration():
    table = cr.plan("loglogistic", {"shape": 0.8, "scale": 1}, {"all": S.Complete(5), "most": S.TypeII(5, 4)})
    assert table["duration"].to_dict() == pytest.approx(
        {"all": np.inf, "most": special.beta(5.25, 0.75) / special.beta(4, 2)}
    )


def test_the_search_ranks_every_plan_as_listing_them_does_and_feeds_a_study():
    searched = cr.plan(WEIBULL, TRUTH, n=7, failures=3, target=cr.quantile(0.1), duration=2.4)
    listed = cr.plan(
        WEIBULL,
        TRUTH,
        [S.Progressive([i, j, 4 - i - j]) for i in range(5) for j in range(5 - i)],
        target=cr.quantile(0.1),
    )
    listed = listed[listed["duration"] <= 2.4]
    assert 1 < len(searched) < 15
    assert searched["scheme"].tolist() == listed["scheme"].tolist()
    np.testing.assert_allclose(searched.iloc[:, 1:], listed.iloc[:, 1:], rtol=1e-9)
    assert cr.study(RATE, ONE, searched.head(2), replicates=20).table["design"].tolist() == list(
        map(repr, searched["scheme"][:2])
    )


def test_a_local_search_says_so_and_finds_the_best_of_a_small_case(monkeypatch):
    best = cr.plan(WEIBULL, TRUTH, n=22, failures=5, duration=2.5).iloc[0]
    monkeypatch.setattr("jaxcr.studies.removals.MOST_PLANS", 10)
    with pytest.warns(cr.InferenceWarning, match="local"):
        found = cr.plan(WEIBULL, TRUTH, n=22, failures=5, duration=2.5).iloc[0]
    assert 0.98 * best["determinant"] < found["determinant"] <= best["determinant"]


def test_the_units_for_a_precision_follow_from_the_failures_needed():
    needed = (stats.norm.ppf(0.975) / 0.2) ** 2  # the variance of a log rate is one over the failures
    table = cr.plan(RATE, ONE, [S.TypeI(10, 1), S.TypeII(10, 5), S.Inspection(10, [1])], target="a.rate", precision=0.2)
    assert table["scheme"][:2].tolist() == [S.TypeI(int(np.ceil(needed / -np.expm1(-1))), 1), table["scheme"][1]]
    assert S.TypeII(193, 97) in table["scheme"].tolist()
    words = (
        "plan --family exponential --param a.rate=1 --scheme type1:n=10,limit=1 --target a.rate --precision 0.2 --json"
    )
    assert json.loads(CliRunner().invoke(app, words.split()).stdout)["table"][0]["units"] == table["units"][0]


def test_bayesian_rows_judge_the_bayes_estimates():
    options = {"methods": ["wald", "credible"], "prior": {"rate": (3, 2)}, "linex": 2, "replicates": 600}
    plain, bayes = (row for _, row in cr.study(RATE, ONE, S.Complete(10), **options).table.iterrows())
    spent = stats.gamma(10)
    assert plain["bias"] == pytest.approx(1 / 9, abs=4 * plain["bias_se"])
    assert bayes["bias"] == pytest.approx(spent.expect(lambda x: 13 / (2 + x)) - 1, abs=4 * bayes["bias_se"])
    wanted = spent.expect(lambda x: 13 / 2 * np.log1p(2 / (2 + x))) - 1
    assert bayes["linex(2)_bias"] == pytest.approx(wanted, abs=4 * bayes["linex(2)_bias_se"])


def test_particles_give_the_conjugate_posterior_when_they_are_not_told_of_it():
    options = {"methods": "credible", "replicates": 40}
    exact = cr.study(RATE, ONE, S.Complete(5), prior={"rate": (20, 4)}, **options).table
    drawn = cr.study(RATE, ONE, S.Complete(5), prior={"rate": lambda x: 19 * jax.numpy.log(x) - 4 * x}, **options).table
    np.testing.assert_allclose(drawn[["bias", "length"]], exact[["bias", "length"]], rtol=0.02)


@pytest.mark.filterwarnings(r"ignore:NUTS may not have converged. \d divergences")
@pytest.mark.filterwarnings("ignore:the posterior of failure.scale has so heavy a tail")
@pytest.mark.ci
def test_particles_agree_with_nuts_on_a_curved_posterior():
    table = {"time": [*np.linspace(0.3, 0.95, 8), 1], "status": [1] * 8 + [0], "count": [1] * 8 + [100]}
    fit = cr.fit(cr.read(table))
    with jax.enable_x64(True), np.errstate(all="ignore"):
        found = particles.sample(Fits.of(fit), None, [stream(0)])
    chain = cr.posterior(fit, draws=8000)._posteriors.points[0]
    assert not found.doubtful.any()
    assert (
        max(stats.ks_2samp(ours, theirs).statistic for ours, theirs in zip(found.x[0].T, chain.T, strict=True)) < 0.06
    )


def test_a_checkpoint_with_no_bayes_estimates_is_completed_and_left_as_it_is(tmp_path):
    def run():
        return cr.study(RATE, ONE, S.Complete(6), methods="credible", replicates=50, checkpoint=tmp_path).table

    whole, [path] = run(), tmp_path.glob("block-*")
    with np.load(path) as arrays:
        older = {name: arrays[name] for name in arrays if name not in ("bayes", "doubtful")}
    np.savez(path, **older | {"upper": older["upper"] + 1})
    before, resumed = path.read_bytes(), run()
    assert (resumed["bias"].item(), resumed["length"].item()) == pytest.approx(
        (whole["bias"].item(), whole["length"].item() + 1)
    )
    assert path.read_bytes() == before


@pytest.mark.ci
def test_the_units_for_a_precision_take_covariates_from_a_frame():
    """With half the units in each group, the variance of the log ratio is 4 / n."""
    groups, frame = S.ByGroup("x", {0: S.Complete(5), 1: S.Complete(5)}), pd.DataFrame({"batch": [1.0]})
    table = cr.plan("exponential", ONE | {"a:x": 0.1}, groups, target="a:x", precision=0.5, covariates=frame)
    assert table["units"].item() == 2 * np.ceil(2 * (stats.norm.ppf(0.975) / 0.5) ** 2)


@pytest.mark.ci
def test_the_failures_to_expect_at_each_temperature_on_the_command_line():
    ovens = "celsius=80 -> type1:n=30,limit=500; celsius=130 -> type2:n=10,failures=8"
    words = ["plan", "--family", "exponential", "--formula", "arrhenius(celsius)", "--scheme", ovens, "--json"]
    words += ["--param", "a.rate=1e4,a:arrhenius(celsius)=0.5", "--target", "quantile(0.1)", "--at", "celsius=40"]
    [row] = json.loads(CliRunner().invoke(app, words).stdout)["table"]
    cool = 30 * stats.expon.cdf(500 * 1e4 * np.exp(-0.5 / (8.617333262e-5 * 353.15)))
    found = [row["failures at celsius = 80"], row["failures at celsius = 130"], row["failures"]]
    assert found == pytest.approx([cool, 8, cool + 8], rel=1e-7)


@pytest.mark.ci
def test_simulated_failures_are_counted_at_each_units_own_level():
    tests = [S.TypeI(20, 1), S.TypeII(20, 20), S.Progressive([1] * 10)]
    table = cr.plan("exponential", ONE | {"a:x": 1.0}, dict(enumerate(tests)), covariates={"x": [0, 1]}).sort_index()
    found = table[["failures at x = 0", "failures at x = 1"]].to_numpy()
    np.testing.assert_allclose(found[:2], [10 * stats.expon.cdf([1, np.exp(-1)]), [10, 10]], atol=0.05)
    assert found[2].sum() == pytest.approx(10)
    assert found[2, 0] > found[2, 1] + 1
