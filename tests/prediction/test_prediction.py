"""Predictions for new units, and forecasts of their failures."""

import json

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats
from typer.testing import CliRunner

import jaxcr as cr
from jaxcr.cli.main import app
from tests.helpers import field_table

NEW = pd.DataFrame({"age": [40.0, 65.0], "site": ["west", "south"], "reached": [0, 1.5]}, index=["p", "q"])
FIGURES = ["estimate", "lower", "upper"]


@pytest.fixture(scope="module")
def regression():
    return cr.fit(cr.read(field_table(0)), "weibull", formula="age + site")


@pytest.mark.parametrize("quantity", ["incidence", "survival"])
def test_predict_equals_interval_row_by_row(regression, quantity):
    times = [30, 2, 2.01]
    found = cr.predict(regression, NEW, times, quantity=quantity, given="reached")
    makers = [cr.survival] if quantity == "survival" else [lambda t, k=k, **x: cr.incidence(k, t, **x) for k in (1, 2)]
    targets = [make(t, at=row, given=row["reached"]) for _, row in NEW.iterrows() for t in times for make in makers]
    np.testing.assert_allclose(found[FIGURES], cr.interval(regression, targets), rtol=1e-6)
    assert (found["row"].iloc[-1], found["time"].iloc[0]) == ("q", 30)


def test_by_an_age_already_reached_nothing_has_failed(regression):
    assert (
        not cr.predict(regression, NEW, [0, 1], given="reached")
        .query("row == 'q' or time == 0")[FIGURES]
        .any(axis=None)
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [({"site": ["west", "east"]}, "row q .*'east'"), ({"age": [None, 3]}, "row p .*'age' must be a finite")],
)
def test_a_bad_row_is_named(regression, change, message):
    with pytest.raises(cr.DataError, match=message):
        cr.predict(regression, NEW.assign(**change), 1)


@pytest.mark.ci
def test_steep_and_broken_hazards_are_integrated_as_well_as_smooth_ones():
    families = {"a": "weibull", "b": "weibull", "c": cr.piecewise([0.7])}
    held = {"a.shape": 0.2, "a.scale": 50, "b.shape": 40, "b.scale": 1, "c.rate1": 0.1, "c.rate2": 3}
    fit = cr.fit(cr.read({"time": [0.5, 0.9, 1], "cause": [*"abc"]}), families, fixed=held)
    wanted = cr.interval(fit, [cr.incidence(cause, 5) for cause in "abc"])["estimate"]
    np.testing.assert_allclose(cr.predict(fit, None, 5)["estimate"], wanted, rtol=1e-6)


def test_a_bootstraps_limits_are_its_percentiles(hybrid_exponential):
    boot = cr.bootstrap(hybrid_exponential, 199)
    wanted = cr.interval(boot, [cr.incidence(cause, 365) for cause in (1, 2)])
    np.testing.assert_allclose(cr.predict(boot, None, 365)[FIGURES], wanted, rtol=1e-7)


def test_for_one_rate_the_forecast_is_the_gamma_mixture_of_binomials():
    table = {"time": [*np.linspace(0.1, 0.9, 12), 1], "status": [1] * 12 + [0], "count": [1] * 12 + [5000]}
    fit = cr.fit(cr.read(table), "exponential")
    rates = stats.gamma.ppf((np.arange(2000) + 0.5) / 2000, 12) / 5006
    cdf = stats.binom.cdf(np.arange(400)[:, None], 5000, -np.expm1(-10 * rates)).mean(axis=1)
    chance, found = -np.expm1(-10 * 12 / 5006), cr.forecast(fit, 10).iloc[-1]
    assert found["expected"] == pytest.approx(5000 * chance)
    np.testing.assert_allclose(found[["lower", "upper"]].astype(float), np.searchsorted(cdf, [0.025, 0.975]), rtol=0.06)
    plain = cr.forecast(fit, 10, plug_in=True)
    np.testing.assert_array_equal(plain.iloc[0, 3:], stats.binom.ppf([0.025, 0.975], 5000, chance))
    assert cr.plot.forecast(plain, Figure().subplots()).lines[0].get_ydata()[-1] == found["expected"]


def test_the_forecast_allows_for_each_survivors_age_covariates_and_delay(regression):
    table = pd.DataFrame(field_table(0)).query("cause == 0")
    each = [cr.incidence(2, row.time + 1, given=row.time, at=row) for _, row in table.iterrows()]
    chances = cr.interval(regression, each)["estimate"]
    found = cr.forecast(regression, [1], plug_in=True).set_index("cause")
    assert found.loc["2", "expected"] == pytest.approx(chances.sum())
    law = stats.poisson_binom(chances.to_numpy())
    np.testing.assert_allclose(found.loc["2", ["lower", "upper"]].astype(float), law.ppf([0.025, 0.975]), atol=1)
    shipments = {"age": 50, "site": "west", "count": [100, 200], "delay": [1, 5]}
    [alive] = cr.interval(regression, cr.survival(2, at={"age": 50, "site": "west"}))["estimate"]
    assert cr.forecast(regression, 3, units=shipments, plug_in=True)["expected"].iloc[-1] == pytest.approx(
        100 * (1 - alive)
    )


def test_the_command_takes_a_file_of_other_units(tmp_path):
    (tmp_path / "data.csv").write_text("time,status\n1,1\n2,1\n3,1\n4,0\n")
    (tmp_path / "new.csv").write_text("count,delay\n100,0\n")
    words = ["forecast", tmp_path / "data.csv", "--family", "exponential", "--horizon", "2", "--json"]
    result = CliRunner().invoke(
        app, list(map(str, [*words, "--units", tmp_path / "new.csv", "--plot", tmp_path / "f.png"]))
    )
    assert json.loads(result.stdout)["table"][0]["expected"] == pytest.approx(100 * -np.expm1(-0.6))


def test_a_covariate_called_delay_does_not_delay_the_units():
    rows = cr.read({"time": [1, 2, 3, 4], "delay": [0, 0, 5, 5]})
    with pytest.warns(cr.InferenceWarning, match="`delay` is a covariate"):
        found = cr.forecast(cr.fit(rows, "exponential", formula="delay"), 2, units={"delay": 5}, plug_in=True)
    np.testing.assert_allclose(found["expected"], -np.expm1(-2 * 2 / 7), rtol=1e-6)
