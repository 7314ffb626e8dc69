"""Times that differ only by rounding error are tied."""

import numpy as np
import pytest

import jaxcr as cr
from jaxcr.fitting.census import tied, tied_rows


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
def test_rounding_error_is_tied_and_a_real_gap_is_not_in_any_unit(unit):
    exits, entries = unit * np.array([0.1 + 0.2, 1, 1 + 1e-8, 2, 2 + 4e-8, np.inf]), unit * np.array([[0, 0.3]])
    found = tied(exits, entries)
    np.testing.assert_array_equal(found[0], unit * np.array([0.3, 1, 1, 2, 2 + 4e-8, np.inf]))
    np.testing.assert_array_equal(found[1], entries)


def test_early_times_are_tied_only_if_they_share_five_digits():
    times = np.array([0, 1e-30, 1e-20, 1.00002e-20, 1e-6, 1.000005e-6, 1, 2, 3, 4, 5, 6])
    np.testing.assert_array_equal(tied(times)[0], np.where(times == 1.000005e-6, 1e-6, times))


def test_a_unit_stays_at_risk_of_its_own_failure():
    rows, _ = tied_rows(cr.read({"time": [1 + 1e-12, 2], "entry": [1, 0]}))
    assert rows.entry[0] < rows.upper[0] == 1
