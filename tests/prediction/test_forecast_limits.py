"""A forecast's limits, where few failures bear on some part of a large fleet. Exponential rates have gamma laws."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxcr as cr
from jaxcr.prediction import condensed, draws, fleet
from jaxcr.prediction.representatives import calibrated, systematic

LIMITS = ["lower", "upper"]
NEW_LOT = {"lot": "new", "count": [5000]}
# A 2.5% point of 2,000 independent draws misses its chance by 0.0035. Particles are worth about half as many.
TAILS, MONTE_CARLO = np.array([0.025, 0.975]), 0.015


def two_lots(rows, failures=4):
    """So many distinct rows. A third of the old lot has failed, and a few of the 40 in the new lot."""
    ages = np.random.default_rng(0).uniform(1, 20, rows)
    new = np.arange(rows) < 40
    failed = np.where(new, np.arange(rows) < failures, np.arange(rows) % 3 == 0)
    return pd.DataFrame({"time": ages, "status": 1 * failed, "lot": np.where(new, "new", "old")})


def fitted(table, **options):
    return cr.fit(cr.read(table, **options), "exponential", formula="lot")


def assert_gamma_limits(found, failures, exposure, units, horizon):
    rates = stats.gamma.ppf((np.arange(4000) + 0.5) / 4000, failures) / exposure
    limits = found[LIMITS].iloc[-1].to_numpy(float)
    below, upto = (
        stats.binom.cdf(x[:, None], units, -np.expm1(-horizon * rates)).mean(1) for x in (limits - 1, limits)
    )
    assert np.all(below < TAILS + MONTE_CARLO), below
    assert np.all(upto > TAILS - MONTE_CARLO), upto


def assert_limits_of_the_new_lot(found, table):
    lot = table.query("lot == 'new'")
    assert_gamma_limits(found, lot["status"].sum(), lot["time"].sum(), 5000, 12)


def spy(monkeypatch, owner, name):
    results, original = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *given: results.append(original(*given)) or results[-1])
    return results


@pytest.mark.parametrize(("rows", "failures"), [(256, 4), (257, 4), (4000, 1), (4000, 10)])
def test_a_small_lot_gets_its_gamma_limits_in_a_fleet_of_any_size(rows, failures, monkeypatch):
    table, errors = two_lots(rows, failures), spy(monkeypatch, condensed.Condenser, "error")
    assert_limits_of_the_new_lot(cr.forecast(fitted(table), 12, units=NEW_LOT), table)
    assert len(errors) == (rows > 256)


@pytest.mark.parametrize(
    ("lots", "tried"),
    [(10, 256), pytest.param(64, 256, marks=pytest.mark.ci), pytest.param(65, 1024, marks=pytest.mark.ci)],
)
def test_each_of_many_lots_gets_its_gamma_limits(lots, tried, monkeypatch):
    lot, condense = np.arange(1500) % lots, spy(monkeypatch, condensed.Condenser, "condense")
    ages = np.random.default_rng(1).uniform(1, 20, 1500)
    table = pd.DataFrame({"time": ages, "status": 1 * (np.arange(1500) < 6 * lots), "lot": [f"L{x}" for x in lot]})
    fit = fitted(table)
    for last in (0, lots - 1):
        found = cr.forecast(fit, 12, units={"lot": f"L{last}", "count": [5000]})
        assert_gamma_limits(found, 6, ages[lot == last].sum(), 5000, 12)
    assert len(condense[0].lower) == tried


def test_a_piece_with_few_failures_gets_its_gamma_limits():
    ages = np.concatenate([np.random.default_rng(0).uniform(0, 10, 3970), np.linspace(11, 20, 30)])
    failed = np.arange(4000) % np.where(ages < 10, 2, 10) == 0
    fit = cr.fit(cr.read({"time": ages, "status": 1 * failed}), cr.piecewise([10]))
    found = cr.forecast(fit, 5, units={"time": 10, "count": [5000]})
    assert_gamma_limits(found, 3, np.sum(ages[-30:] - 10), 5000, 5)


def test_rows_that_stand_badly_for_the_rest_are_replaced_or_warned_of(monkeypatch):
    table, errors = two_lots(4000), spy(monkeypatch, condensed.Condenser, "error")
    monkeypatch.setattr(condensed, "calibrated", lambda weight, *_: weight * (3 if len(weight) < 256 else 1))
    monkeypatch.setattr(draws, "_ROWS", (100, 4096))
    assert_limits_of_the_new_lot(cr.forecast(fitted(table), 12, units=NEW_LOT), table)
    assert errors[0] == pytest.approx(2 / 3, rel=0.4)  # two thirds of half a chi-square with two degrees of freedom
    monkeypatch.setattr(draws, "_ROWS", (100,))
    with pytest.warns(cr.InferenceWarning, match="cannot be trusted.*100 rows"):
        cr.forecast(fitted(table), 12, units=NEW_LOT)


@pytest.mark.parametrize("rows", [200, 201, 3000])
def test_a_rare_level_among_the_units_counts_at_every_draw(rows, monkeypatch):
    """With one failure, its rate may be almost four times the estimate. Ages make the rows distinct, and no more."""
    table, errors = two_lots(4000, 1), spy(monkeypatch, fleet.Outlook, "_error")
    counts = {"new": 600, "old": 3000}
    units = pd.DataFrame({"lot": ["new"] * 3 + ["old"] * (rows - 3), "time": np.linspace(0, 5, rows), "count": 1})
    for lot, count in counts.items():
        own = units.index[units["lot"] == lot]
        units.loc[own[0], "count"] += count - len(own)
    found, plain = (
        cr.forecast(fitted(table), 3, units=each) for each in (units, {"lot": [*counts], "count": [*counts.values()]})
    )
    np.testing.assert_allclose(found[LIMITS], plain[LIMITS], atol=1)
    assert len(errors) == (rows > 200)


def test_units_that_stand_badly_for_the_rest_are_warned_of(monkeypatch):
    monkeypatch.setattr(fleet, "_REPRESENTATIVES", (1,))
    with pytest.warns(cr.InferenceWarning, match="cannot be trusted.*whole fleet"):
        cr.forecast(fitted(two_lots(256)), 3, units={"lot": ["new", "old"], "count": [5000, 5000]})


def test_counted_rows_in_any_order_give_the_same_limits():
    counted = two_lots(1000).assign(count=3)
    listed = counted.loc[counted.index.repeat(3)].drop(columns="count").sample(frac=1, random_state=0)
    first, second = (cr.forecast(fitted(table), 12)[LIMITS] for table in (counted, listed))
    np.testing.assert_allclose(first, second, atol=1)


def test_equal_sampling_weights_leave_a_small_lot_its_skewness():
    """Every unit is seen for one unit of time or fails early, so the sandwich is close to the model's variance."""
    table = two_lots(4000, 3).assign(time=lambda x: np.where(x["status"], x["time"] / 20, 1.0), w=50.0)
    assert_limits_of_the_new_lot(cr.forecast(fitted(table, weight="w"), 12, units=NEW_LOT), table)


@pytest.mark.filterwarnings("ignore:the limits allow for clusters")
@pytest.mark.ci
def test_the_draws_of_a_clustered_fit_have_its_sandwich_errors():
    table = two_lots(1000).drop(columns="lot").assign(pair=np.arange(1000))
    single, double = (cr.fit(cr.read(x, cluster="pair"), "exponential") for x in (table, pd.concat([table] * 2)))
    first, second = (cr.forecast(fit, 5, units={"count": [10**6]})[LIMITS] for fit in (single, double))
    width = first["upper"][0] - first["lower"][0]
    np.testing.assert_allclose(first, second, atol=0.07 * width)  # without the sandwich, 0.15 of the width


@pytest.mark.ci
@pytest.mark.filterwarnings("ignore:.*may be a little too narrow")  # the stray draws that made the limits NaN
def test_a_spline_with_weights_has_limits():
    random = np.random.default_rng(0)
    life, end = 10 * random.weibull(1.5, 60), random.uniform(1, 12, 60)
    table = {"time": np.minimum(life, end), "status": 1 * (life < end), "w": random.uniform(1, 5, 60)}
    found = cr.forecast(cr.fit(cr.read(table, weight="w"), cr.spline(3)), 4).iloc[-1]
    assert 0 < found["lower"] < found["expected"] < found["upper"] < np.sum(life > end)


@pytest.mark.filterwarnings("ignore:.*bootstrap replicates")
def test_replicates_with_no_maximum_are_the_lower_tail():
    boot = cr.bootstrap(fitted(two_lots(256, 1)), 199, kind="cases")
    assert np.mean(boot._replicates.solved.solution.status == cr.Status.NO_MAXIMUM) > 0.25
    assert cr.forecast(boot, 12, units=NEW_LOT)["lower"].iloc[-1] == 0
    assert cr.predict(boot, {"lot": "new"}, 12)["lower"].iloc[-1] < 1e-4


@pytest.mark.parametrize(("lost", "message"), [(4, "a little too narrow"), (5, "cannot be trusted")])
def test_failed_replicates_are_left_out_with_a_warning(hybrid_exponential, lost, message):
    boot = cr.bootstrap(hybrid_exponential, 199)
    boot._replicates.solved.solution.status[:lost] = cr.Status.STEP_LIMIT
    for verb in (lambda: cr.forecast(boot, 100), lambda: cr.predict(boot, None, 100)):
        with pytest.warns(cr.InferenceWarning, match=message):
            assert np.isfinite(verb()[LIMITS]).all(axis=None)


def test_a_systematic_sample_keeps_large_rows_and_can_be_calibrated():
    size = np.concatenate([[500.0, 300.0], np.ones(1000)])
    rows, weight = systematic(np.ones(1002), size, 52)
    np.testing.assert_allclose(weight, [1, 1, *[20] * 50], rtol=1e-5)
    values = np.random.default_rng(0).normal(1, 1, (4, 1002))
    totals = values.sum(axis=1)
    np.testing.assert_allclose(values[:, rows] @ calibrated(weight, values[:, rows], totals), totals, rtol=1e-3)
