"""One-sided limits, the chance of failing from any cause, and arithmetic on quantities."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from typer.testing import CliRunner

import jaxcr as cr
from jaxcr.cli import notation
from jaxcr.cli.main import app
from jaxcr.intervals.methods import METHODS
from tests.helpers import EXPONENTIAL, RATES

TIMES = np.linspace(0.1, 2, 20)
TABLE = {"time": TIMES, "cause": [1, 1, 2, 1] * 5}


@pytest.fixture(scope="module")
def sources():
    fit = cr.fit(cr.read(TABLE, scheme=cr.schemes.Complete(20)), "exponential")
    return {"fit": fit, "bootstrap": cr.bootstrap(fit, 399), "posterior": cr.posterior(fit)}


@pytest.mark.filterwarnings("ignore:.*replicates")
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("level", [0.9, 0.5])
def test_a_one_sided_limit_is_an_end_of_the_two_sided_interval(sources, method, level):
    source, equal_tails = sources[METHODS[method].source], "credible" if method == "hpd" else method
    [both] = cr.interval(source, "1.rate", method=equal_tails, level=max(2 * level - 1, 1e-6)).to_numpy()
    lower, upper = (cr.interval(source, "1.rate", method=method, level=level, side=x) for x in ("lower", "upper"))
    np.testing.assert_allclose(lower, [[both[0], both[1], np.inf]], rtol=1e-4)
    np.testing.assert_allclose(upper, [[both[0], 0, both[2]]], rtol=1e-4)


@pytest.mark.parametrize("level", [0.5, 0.6, 0.9])
def test_the_exact_lower_limit_of_a_mean_life_is_the_chi_square_one(sources, level):
    found = cr.interval(sources["fit"], cr.mean_life(), method="exact", level=level, side="lower")
    assert found["lower"].item() == pytest.approx(2 * TIMES.sum() / stats.chi2.ppf(level, 40))


@pytest.mark.filterwarnings("ignore:.*no failures")
def test_a_test_with_no_failures_demonstrates_the_classical_reliability_in_each_group():
    table = {"time": [5.0] * 3, "status": [0, 0, 1], "count": [22, 50, 3], "lot": ["a", "b", "b"]}
    fits = cr.fit_each(cr.read(table), "exponential", by="lot", lacking="keep")
    found = cr.interval(fits, cr.survival(5), level=0.9, side="lower")
    wald = np.exp(-3 / 53 * np.exp(stats.norm.ppf(0.9) / np.sqrt(3)))
    np.testing.assert_allclose(found[["lower", "upper"]], [[0.1 ** (1 / 22), 1], [wald, 1]], rtol=1e-6)


def test_a_bad_side_or_level_is_refused(sources):
    with pytest.raises(cr.DataError, match="side must be"):
        cr.interval(sources["fit"], side="left")
    with pytest.raises(cr.DataError, match=r"0\.5 or more"):
        cr.interval(sources["fit"], side="lower", level=0.05)
    with pytest.raises(cr.DataError, match="at least 999 replicates"):
        cr.interval(sources["bootstrap"], side="lower", level=0.999)


def test_the_chance_of_any_failure_has_limits_in_its_range():
    fit = cr.fit(cr.read({"time": [1, 2, 9], "cause": [1, 2, 0]}), "exponential")
    found = cr.interval(fit, [cr.incidence("any", 0.5), 1 - cr.survival(0.5), 1 - cr.survival(0)])
    level = 0.5 * 2 / 12
    chance, reach = -np.expm1(-level), stats.norm.ppf(0.975) / np.sqrt(2)
    wanted = stats.logistic.cdf(stats.logistic.ppf(chance) + np.array([0, -reach, reach]) * level / chance)
    np.testing.assert_allclose(found, [wanted, wanted, [0, 0, 0]], rtol=1e-6)
    profile = cr.interval(fit, [cr.incidence("any", 0.5), cr.survival(0.5)], method="profile").to_numpy()
    np.testing.assert_allclose(profile[0], 1 - profile[1, [0, 2, 1]], rtol=1e-6)


@pytest.mark.ci
def test_any_cause_takes_the_options_of_one():
    with jax.enable_x64(True):
        found = cr.incidence("any", [1, 2, np.inf], given=1, without=1)(EXPONENTIAL, RATES)
        np.testing.assert_allclose(found, [0, -np.expm1(-0.5), 1])
        assert float(cr.time_lost("any", 2)(EXPONENTIAL, RATES)) == pytest.approx(2 + np.expm1(-3) / 1.5)
        named = cr.incidence("any", np.inf)(cr.Model("exponential", ["any", "b"]), {"any.rate": 1.0, "b.rate": 3.0})
    assert float(named) == pytest.approx(0.25)


def test_a_cost_rate_is_a_target(sources):
    """Under exponential lives, the cost of failures for each unit of time is the sum of cost times rate."""
    cost_rate = sum([100 * cr.incidence(1, 0.7), cr.incidence(2, 0.7) * 30]) / cr.restricted_mean(0.7)
    estimate, error = (100 * 15 + 30 * 5) / TIMES.sum(), np.hypot(100 * 15**0.5, 30 * 5**0.5) / TIMES.sum()
    wanted = estimate * np.exp(np.array([0, -1, 1]) * stats.norm.ppf(0.975) * error / estimate)
    np.testing.assert_allclose(cr.interval(sources["fit"], cost_rate), [wanted], rtol=1e-6)


def test_a_product_of_chances_stays_a_chance(sources):
    found = cr.interval(sources["fit"], [cr.survival(0.01, 1) * cr.survival(0.01, 2), cr.incidence("any", 0.01)])
    np.testing.assert_allclose(found.iloc[0], 1 - found.iloc[1, [0, 2, 1]], rtol=1e-8)
    with pytest.raises(TypeError, match="multiply each"):
        3 * cr.survival([1, 2])


@pytest.mark.parametrize(
    ("text", "wanted"),
    [
        ("1 - survival(2)", 1 - np.exp(-3)),
        ("(10*incidence(any, 2) + 2e-1*survival(2)) / mean_life()", 1.5 * (10 - 9.8 * np.exp(-3))),
        ("hazard(1) - hazard(1, 1) - 2 * -hazard(1, 2) / 4", 0.75),
        ("-(hazard(1) + 1e+1)", -11.5),
    ],
)
def test_the_command_line_reads_arithmetic(text, wanted):
    assert float(notation.target(text, EXPONENTIAL)(EXPONENTIAL, RATES)) == pytest.approx(wanted, rel=1e-5)


def test_the_command_gives_one_side(tmp_path):
    pd.DataFrame(TABLE).to_csv(tmp_path / "data.csv", index=False)
    flags = "--family exponential --side upper --level 0.9 --json"
    found = json.loads(CliRunner().invoke(app, ["fit", str(tmp_path / "data.csv"), *flags.split()]).stdout)
    assert found["intervals"]["wald"]["2.rate"] == pytest.approx([0, 5 / 21 * np.exp(stats.norm.ppf(0.9) / 5**0.5)])
