"""A forecast at many horizons, against the plain way: every unit at every horizon and draw."""

import numpy as np
import pytest
from scipy import stats

import jaxcr as cr
from jaxcr.prediction import fleet
from jaxcr.prediction.horizons import choose_knots, interpolated
from jaxcr.prediction.limits import count_limit
from tests.helpers import field_table
from tests.prediction.test_forecast_limits import spy

LIMITS = ["lower", "upper"]


@pytest.fixture(scope="module")
def boot():
    """One hazard jumps, so that the draws' multiples of the estimate change quickly."""
    return cr.bootstrap(cr.fit(cr.read(field_table(0)), {1: cr.piecewise([2.0]), 2: "weibull"}), 199)


@pytest.mark.parametrize(("horizons", "per_period"), [(12, False), (13, False), (60, False), (60, True)])
@pytest.mark.ci
def test_interpolated_limits_are_within_a_tenth_of_a_standard_deviation(boot, horizons, per_period, monkeypatch):
    """The fleet is large, so chance hides no error. A shipment starts late, and the warranty ends for all."""
    units = {"time": [*np.linspace(0, 3, 69), 0], "delay": [0] * 69 + [2.5], "count": [1000] * 69 + [30_000]}
    options = {"units": units, "warranty": 4, "per_period": per_period, "horizons": np.linspace(0.1, 7, horizons)}
    knots = spy(monkeypatch, fleet, "choose_knots")
    found = cr.forecast(boot, **options)
    assert bool(knots) == (horizons > 12)
    assert horizons < 60 or per_period or len(knots[-1]) < 40
    monkeypatch.setattr(fleet, "_FEW_HORIZONS", 1000)
    plain = cr.forecast(boot, **options)
    np.testing.assert_allclose(found["expected"], plain["expected"], rtol=1e-9, atol=1e-9)
    deviation = (plain["upper"] - plain["lower"]).to_numpy()[:, None] / 4
    assert np.all(np.abs(found[LIMITS] - plain[LIMITS]) <= 0.1 * deviation + 1)


def test_a_horizon_at_which_only_the_draws_have_failures_is_a_knot():
    horizons, shifts = np.arange(1.0, 31), np.linspace(-3, 3, 8)[:, None, None]
    estimate, exact = (np.maximum(horizons - 10 + x, 0) * np.array([5, 0.01])[:, None, None, None] for x in (0, shifts))
    knots = choose_knots(exact, horizons, estimate)
    assert {7, 8, 9} <= set(knots) and len(knots) < 25
    np.testing.assert_allclose(interpolated(exact[..., knots], knots, horizons, estimate), exact, atol=0.03 * 12)


@pytest.mark.parametrize("draws", [200, 201, 2000])
@pytest.mark.parametrize("chance", [0.001, 0.975])
def test_a_counts_limit_is_the_quantile_of_the_mixture_from_any_guess(draws, chance):
    chances = np.random.default_rng(0).beta([[0.05, 2, 50, 9]], [[900, 30, 50, 0.01]], (draws, 1, 4))
    cdf = stats.binom.cdf(np.arange(301)[:, None, None, None], 300, chances).mean(axis=1)
    found = count_limit(fleet.Moments(300 * chances, 300 * chances**2), chance, 300)
    np.testing.assert_array_equal(found, np.sum(cdf < chance, axis=0))
