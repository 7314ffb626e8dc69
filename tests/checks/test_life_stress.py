"""The tests of an accelerated test, against R's survreg and closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxcr as cr
from jaxcr.checks.life_stress import level_tests
from jaxcr.checks.stress import stress_levels
from jaxcr.runtime.eager import eager
from tests.helpers import ROOT

CAPACITORS = pd.read_csv(ROOT / "examples/walkthroughs/capacitors.csv")
# R survival 3.5-3, with each mode as the event: twice the gain in survreg's log-likelihood from ~ x to
# ~ factor(x), where x is 1 / kT; and from there to a fit of each level by itself.
SURVREG = {
    "dry-out: life-stress line": (0.5807116214, 2),
    "short: life-stress line": (2.012101264, 2),
    "dry-out: common shape": (4.012900267, 3),
    "short: common shape": (6.214078305, 3),
}


def ratios(fit):
    return {test.label: (test.statistic, test.df) for test in eager(level_tests)(fit)}


@pytest.mark.ci
def test_goodness_of_fit_has_the_likelihood_ratios_of_survreg():
    table = cr.goodness_of_fit(cr.fit(cr.read(CAPACITORS), "weibull", formula="arrhenius(celsius)"), 19, by_level=True)
    assert table.index.tolist() == ["all causes", "dry-out", "short", *SURVREG]
    for label, (statistic, df) in SURVREG.items():
        wanted = [statistic, df, stats.chi2.sf(statistic, df)]
        assert table.loc[label, ["statistic", "df", "p_value"]].tolist() == pytest.approx(wanted, rel=1e-6)


@pytest.mark.ci
@pytest.mark.parametrize("options", [{"model": "weibull", "effect": "hazard"}, {"model": "weibull_rate"}])
def test_the_same_model_in_other_parameters_has_the_same_ratios(options):
    found = ratios(cr.fit(cr.read(CAPACITORS), formula="arrhenius(celsius)", **options))
    np.testing.assert_allclose([found[label] for label in SURVREG], list(SURVREG.values()), rtol=1e-6)


@pytest.mark.parametrize("failures", [[3, 9, 4, 12], [0, 9, 4, 12]])
def test_exponential_rates_have_the_poisson_deviance_even_with_no_failures_at_a_level(failures):
    volts, failures = np.array([1.0, 2, 3, 4]), np.array(failures)
    table = {"time": [1.0] * 4 + [2.0] * 4, "status": [1] * 4 + [0] * 4, "count": [*failures, *[10] * 4]}
    exposure = failures + 20.0

    def deviance(line):
        expected = exposure * np.exp(line[0] + line[1] * volts)
        return 2 * np.sum(stats.poisson.logpmf(failures, failures) - stats.poisson.logpmf(failures, expected))

    fit = cr.fit(cr.read(table | {"volts": np.tile(volts, 2)}), "exponential", formula="volts")
    wanted = optimize.minimize(deviance, [-2, 0]).fun
    assert ratios(fit) == {"failure: life-stress line": (pytest.approx(wanted, rel=1e-6), 2)}


def test_a_level_with_one_failure_gets_no_shape_of_its_own():
    """Its likelihood would be unbounded. With no censoring, the lognormal tests are those of normal theory."""
    logs = [np.log(each) for each in ([50.0, 80, 65, 140], [20.0, 22, 25], [9.0])]
    data = cr.read({"time": np.exp(np.concatenate(logs)), "volts": np.repeat([1.0, 2, 3], [4, 3, 1])})
    first, second, _ = (np.sum((each - each.mean()) ** 2) for each in logs)
    wanted = 8 * np.log((first + second) / 8) - 5 * np.log(first / 5) - 3 * np.log(second / 3)
    assert ratios(cr.fit(data, "lognormal", formula="volts"))["failure: common shape"] == (pytest.approx(wanted), 1)


@pytest.mark.parametrize(
    ("name", "values", "is_a_stress"),
    [("x", 2, False), ("volts", 2, True), ("x", 3, True), ("x", 12, True), ("x", 13, False)],
)
def test_a_stress_has_a_few_values_and_with_only_two_a_name(name, values, is_a_stress):
    data = cr.read({"time": np.arange(1.0, 41), name: np.arange(40) % values + 2.0})
    assert (stress_levels(cr.fit(data, "exponential", formula=name)) is not None) == is_a_stress
