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


@pytest.mark.parametrize("curve", [cr.aalen_johansen, cr.turnbull])
@pytest.mark.parametrize("unit", [1e-10, 1.0, 1e10])
def test_curves_are_those_of_the_times_without_their_rounding_error(curve, unit):
    random = np.random.default_rng(0)
    entry = random.integers(0, 4, 150) * (random.random(150) < 0.5)
    time, cause = entry + random.integers(1, 7, 150), random.choice(["a", "b", "0"], 150)

    def blurred(values):
        return unit * values * (1 + 1e-13 * random.uniform(-1, 1, len(values)))

    clean = cr.read({"time": time, "entry": entry, "cause": cause})
    rough = cr.read({"time": blurred(time), "entry": blurred(entry), "cause": cause})
    np.testing.assert_allclose(curve(rough)["estimate"], curve(clean)["estimate"], atol=1e-9)
    times = np.array([2, 3, 5]) * (1 - 1e-12)
    found = curve(rough, times=unit * times, given=2 * unit)
    np.testing.assert_allclose(found["estimate"], curve(clean, times=[2, 3, 5], given=2)["estimate"], atol=1e-9)
    np.testing.assert_array_equal(found["time"][:3], unit * times)


def test_windows_that_meet_to_within_rounding_do_not_overlap():
    data = cr.read({"lower": [0, 0.3], "upper": [0.1 + 0.2, 0.6]})
    for curve in (cr.aalen_johansen, cr.turnbull):
        np.testing.assert_allclose(curve(data, times=[0.3])["estimate"], 0.5)
