"""Under truncation, a curve with no model collapses where no unit spans a stretch of time."""

import sys
import warnings

import numpy as np
import pandas as pd
import pytest

import jaxcr as cr

LATE = pd.DataFrame({"lower": [0, 4, 5, 6, 8], "upper": [2, 6, 7, 9, 10], "entry": [0, 3, 3, 3, 4]})


def warnings_of(curve, table, **roles):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        curve(cr.read(table, **roles))
    return [str(each.message) for each in caught]


def test_turnbull_says_where_late_entry_breaks_the_curve_and_its_advice_works():
    with pytest.warns(cr.InferenceWarning, match="entered before time 3 .* given=3 or more"):
        cr.turnbull(cr.read(LATE))
    found, wanted = cr.turnbull(cr.read(LATE), given=3), cr.turnbull(cr.read(LATE[1:]))
    np.testing.assert_allclose(found[["time", "estimate"]], wanted[["time", "estimate"]])


@pytest.mark.parametrize("curve", [cr.aalen_johansen, cr.turnbull])
def test_a_collapse_is_told_even_if_no_later_entrant_fails(curve):
    table = {"time": [2, 5, 6], "status": [1, 0, 0], "entry": [0, 2, 3]}
    with pytest.warns(cr.InferenceWarning, match="given=2 or more"):
        curve(cr.read(table))
    joined = cr.read(table | {"entry": [0, 1.9, 3]})
    assert curve(joined, times=[4])["estimate"][0] == pytest.approx(0.5)


def test_turnbull_says_where_right_truncation_breaks_the_curve_and_its_advice_works():
    table = pd.DataFrame({"time": [1, 2, 1.5, 5], "truncated_at": [3, 3, 4, 6]})
    with pytest.warns(cr.InferenceWarning, match="seen after time 4 .* before time 5"):
        cr.turnbull(cr.read(table, truncated_at="truncated_at"))
    earlier = cr.read(table[:3], truncated_at="truncated_at")
    np.testing.assert_allclose(cr.turnbull(earlier)["estimate"], [1 / 3, 2 / 3, 1])


@pytest.mark.parametrize("side", ["entry", "truncated_at"])
def test_it_warns_exactly_when_a_factor_of_the_product_limit_is_zero(side, monkeypatch):
    monkeypatch.setattr(sys.modules["jaxcr.checks.turnbull"], "_MOST_STEPS", 5)  # the estimate is not looked at
    random, outcomes = np.random.default_rng(0), set()
    for _ in range(25):
        time, gap = random.integers(5, 11, 5), random.integers(1, 5, 5)
        if side == "entry":
            bound = time - gap
            ends = [np.all(time[bound < t] <= t) for t in time if t < time.max()]
        else:
            bound = time + gap - 1
            ends = [np.all(time[bound >= t] >= t) for t in time if t > time.min()]
        messages = warnings_of(cr.turnbull, {"time": time, side: bound}, **{side: side})
        assert sum("collapses" in each for each in messages) == any(ends)
        outcomes.add(any(ends))
    assert outcomes == {True, False}
