"""Turnbull's estimate, curves by group, and the checks of fit on rounded, late and inspected data."""

from unittest import mock

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import jaxcr as cr
from jaxcr.checks import turnbull
from tests.helpers import field_table


@pytest.mark.parametrize("given", [0.0, 2.0])
def test_with_no_windows_turnbulls_estimate_is_aalen_johansens(given):
    table = field_table(0, 80)
    data = cr.read({**table, "entry": np.where(np.arange(80) % 3, 0, table["time"] / 2)})
    found, wanted = (each(data, times=[2.5, 3, 4.5], given=given) for each in (cr.turnbull, cr.aalen_johansen))
    np.testing.assert_allclose(found["estimate"], wanted["estimate"], atol=1e-6)


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_on_current_status_data_it_is_the_isotonic_regression(seed):
    random = np.random.default_rng(seed)
    looks = np.sort(random.uniform(0.1, 3, 150))
    failed = random.exponential(1, 150) < looks
    data = cr.read({"lower": np.where(failed, 0, looks), "upper": np.where(failed, looks, np.nan)})
    found = cr.turnbull(data, times=looks)["estimate"]
    np.testing.assert_allclose(found, optimize.isotonic_regression(1.0 * failed).x, atol=1e-6)


def test_with_late_entry_the_search_that_finishes_it_ends_at_the_maximum(monkeypatch):
    """There the slope of the log-likelihood is 0 in every chance that is positive, and at most 0 in the others."""
    random = np.random.default_rng(1)
    entry = random.choice([0, 0, 0.3, 0.6], 300)
    looks = entry + random.uniform(0.1, 3, 300)
    failed = entry + random.exponential(1, 300) < looks
    lower, upper = np.where(failed, entry, looks), np.where(failed, looks, np.inf)
    times = np.unique([*looks, 0.3, 0.6])
    monkeypatch.setattr(turnbull, "_MOST_STEPS", 100)  # so that these few rows leave it some work
    monkeypatch.setattr(turnbull, "_ROUGH", 1.0)
    with mock.patch.object(turnbull, "_finished", wraps=turnbull._finished) as finished:
        found = cr.turnbull(cr.read({"lower": lower, "upper": upper, "entry": entry}), times=times)["estimate"]
    assert finished.called

    chance, ends = np.diff([0, *found, 1]), np.append(times, np.inf)[None]
    seen, visible = (lower[:, None] < ends) & (ends <= upper[:, None]), entry[:, None] < ends
    slope = np.mean(seen / (seen @ chance)[:, None] - visible / (visible @ chance)[:, None], axis=0)
    assert slope.max() < 1e-6
    np.testing.assert_allclose(slope[chance > 1e-6], 0, atol=1e-6)


def test_with_two_causes_it_maximises_the_likelihood_as_worked_by_hand():
    # Cause a can lie only in (1, 2], and b in (0, 1] or (2, 3]: the likelihood is a^2 b1 b2 (b2 + a).
    table = {"time": [0, 1, 0, 2, 1], "time_upper": [2, 3, 1, 3, None], "cause": ["a", "a", "b", "b", 0]}
    found = cr.turnbull(cr.read(table), times=[1, 1.5, 3])
    np.testing.assert_allclose(found["estimate"], [0, 0, 8 / 15, 1 / 5, 1 / 5, 7 / 15], atol=1e-7)
    assert found["at_most"][1] == pytest.approx(8 / 15)


def test_curves_by_group_are_those_of_each_group_alone():
    table = pd.DataFrame(field_table(2))
    found = cr.aalen_johansen(cr.read(table), times=[3], by="site").query("site == 'south'")
    np.testing.assert_allclose(found["se"], cr.aalen_johansen(cr.read(table[table.site == "south"]), times=[3])["se"])


def p_value(table, family):
    return cr.goodness_of_fit(cr.fit(cr.read(table), family), 199)["p_value"].iloc[0]


@pytest.mark.parametrize("rounding", [np.round, np.ceil])
@pytest.mark.ci
def test_rounded_times_do_not_reject_the_true_family_but_still_a_wrong_one(rounding):
    table = {"time": np.maximum(rounding(10 * np.random.default_rng(0).weibull(1.5, 1000)), 1)}
    assert p_value(table, "weibull") > 0.01 > p_value(table, "exponential")


@pytest.mark.ci
def test_when_all_enter_late_the_true_family_is_near_and_a_wrong_one_is_rejected():
    random = np.random.default_rng(0)
    entry = random.uniform(1, 2, 400)
    table = {"time": (entry**3 + random.exponential(2, 400)) ** (1 / 3), "entry": entry}
    assert cr.goodness_of_fit(cr.fit(cr.read(table), "weibull"), 9)["distance"].iloc[0] < 0.2
    assert p_value(table, "exponential") < 0.05


@pytest.mark.ci
def test_for_inspections_the_distance_is_the_gap_in_the_share_failed():
    table = {"time": [0, 1, 2, 3], "time_upper": [1, 2, 3, None], "status": [1, 1, 1, 0], "count": [10, 45, 35, 10]}
    fit = cr.fit(cr.read(table), "exponential")
    wanted = np.abs(np.array([0.1, 0.55, 0.9]) + np.expm1(-fit.params["failure.rate"] * np.arange(1, 4))).max()
    assert tuple(cr.goodness_of_fit(fit).iloc[0]) == pytest.approx((wanted, 0.001))
    assert p_value(table, "weibull") > 0.05
