"""Forecasts under a warranty, by period, without a cause, and in money."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats
from typer.testing import CliRunner

import jaxcr as cr
from jaxcr.cli.main import app

TABLE = {"time": [1, 2, 3, 4, 5, 2, 7, 13], "cause": [*"aabab", 0, 0, 0], "count": [2, 2, 2, 2, 2, 100, 50, 30]}
EXPOSURE = 2 * 15 + 200 + 350 + 390
RATES = np.array([6, 4]) / EXPOSURE
COSTS = {"a": 120, "b": 3400}
COUNTS, MONEY = ["expected", "lower", "upper"], ["cost", "cost_lower", "cost_upper"]


@pytest.fixture(scope="module")
def fit():
    return cr.fit(cr.read(TABLE), "exponential")


def test_only_failures_up_to_the_warrantys_age_count():
    laws = [stats.weibull_min(2.5, scale=20), stats.weibull_min(0.8, scale=90)]
    held = {"a.shape": 2.5, "a.scale": 20, "b.shape": 0.8, "b.scale": 90}
    units = {"time": [0, 2, 9, 12, 13], "count": [7, 100, 50, 20, 30], "delay": [4, 0, 0, 0, 0]}
    found = cr.forecast(cr.fit(cr.read(TABLE), fixed=held), 6, units=units, warranty=12, cost=COSTS)

    def failures(own, other):
        spans = [(7, 0, 2), (100, 2, 8), (50, 9, 12)]
        chances = [integrate.quad(lambda t: own.pdf(t) * other.sf(t), start, end)[0] for _, start, end in spans]
        return sum(n * p / own.sf(start) / other.sf(start) for (n, start, _), p in zip(spans, chances, strict=True))

    a, b = failures(*laws), failures(*laws[::-1])
    np.testing.assert_allclose(found["expected"], [a, b, a + b], rtol=1e-6)
    np.testing.assert_allclose(found["cost"], [120 * a, 3400 * b, 120 * a + 3400 * b], rtol=1e-6)


def test_each_period_has_its_own_binomial_count(fit):
    found = cr.forecast(fit, [5, 10, 40, 50], units={"count": [900]}, warranty=30, per_period=True, plug_in=True)
    chances = -np.diff(np.exp(-RATES.sum() * np.array([0, 5, 10, 30, 30])))
    wanted = [900 * chances, *stats.binom.ppf([[0.025], [0.975]], 900, chances)]
    np.testing.assert_allclose(found.query("cause == 'any'")[COUNTS].T, wanted, atol=1e-9)


def test_without_a_cause_the_other_acts_alone(fit):
    found = cr.forecast(fit, 50, without="a", cost={"b": 2}).set_index("cause")
    rates = stats.gamma.ppf((np.arange(2000) + 0.5) / 2000, 4) / EXPOSURE
    cdf = stats.binom.cdf(np.arange(181)[:, None], 180, -np.expm1(-50 * rates)).mean(axis=1)
    assert not found.loc["a", COUNTS + MONEY].any()
    assert found.loc["any", "expected"] == pytest.approx(180 * -np.expm1(-50 * RATES[1]))
    np.testing.assert_allclose(cdf[found.loc["any", ["lower", "upper"]].astype(int)], [0.025, 0.975], atol=0.015)
    np.testing.assert_allclose(found[MONEY], 2 * found[COUNTS])


def test_the_total_costs_limits_are_those_of_a_simulated_fleet(fit):
    """Each unit has its own time left under warranty, and each rate its gamma law."""
    random = np.random.default_rng(1)
    rates = random.gamma([6, 4], 1 / EXPOSURE, (200_000, 2))
    whole, bills = rates.sum(axis=1), 0
    for count, left in [(100, 58), (50, 53), (30, 47)]:
        failed = random.binomial(count, -np.expm1(-left * whole))
        first = random.binomial(failed, rates[:, 0] / whole)
        bills = bills + 120 * first + 3400 * (failed - first)
    found = cr.forecast(fit, 100, warranty=60, cost=COSTS).iloc[-1]
    np.testing.assert_allclose([np.mean(bills <= found[name]) for name in MONEY[1:]], [0.025, 0.975], atol=0.012)


def test_a_rare_dear_failure_is_not_smoothed_away(fit):
    found = cr.forecast(fit, 1, units={"count": [10]}, cost=COSTS, plug_in=True).iloc[-1]
    assert found[MONEY[1:]].tolist() == [0, 3400]  # the dear cause has a chance of 0.04


def test_a_fleet_that_is_out_of_warranty_has_no_claims(fit):
    with pytest.warns(cr.InferenceWarning, match="already reached"):
        assert not cr.forecast(fit, 5, warranty=2, cost=1)[COUNTS + MONEY].any(axis=None)


def test_a_cause_with_no_cost_is_warned_of(fit):
    with pytest.warns(cr.InferenceWarning, match="no cost is given for cause b"):
        found = cr.forecast(fit, 5, cost={"a": 3}, plug_in=True)
    np.testing.assert_allclose(found[MONEY].iloc[-1], 3 * found[COUNTS].iloc[0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"warranty": 0}, "positive age"),
        ({"warranty": np.nan}, "positive age"),
        ({"cost": {"c": 1}}, "no cause 'c'"),
        ({"cost": {"a": -1, "b": 1}}, "0 or more"),
        ({"cost": [1, 2]}, "dict by cause"),
        ({"without": ["a", "b"]}, "every cause"),
    ],
)
def test_bad_terms_are_refused(fit, options, message):
    with pytest.raises(cr.DataError, match=message):
        cr.forecast(fit, 5, **options)


def test_each_group_has_the_forecast_of_its_own_fit(fit):
    table = pd.concat([pd.DataFrame(TABLE).assign(lot=lot, time=lambda x, k=lot: k * x["time"]) for lot in (1, 2)])
    options = {"warranty": 12, "cost": COSTS, "per_period": True, "plug_in": True}
    found = cr.forecast(cr.fit_each(cr.read(table), "exponential", by="lot"), [3, 6], **options)
    np.testing.assert_allclose(found.query("lot == 1")[COUNTS + MONEY], cr.forecast(fit, [3, 6], **options).iloc[:, 2:])


def test_the_command_takes_the_same_keywords(tmp_path):
    pd.DataFrame(TABLE).to_csv(tmp_path / "data.csv", index=False)
    flags = "--family exponential --horizon 1,9 --warranty 7 --cost b=10 --without a --per-period --json"
    result = CliRunner().invoke(app, ["forecast", str(tmp_path / "data.csv"), *flags.split()])
    wanted = 10 * 100 * (np.exp(-RATES[1]) - np.exp(-5 * RATES[1]))
    assert json.loads(result.stdout)["table"][-1]["cost"] == pytest.approx(wanted)
