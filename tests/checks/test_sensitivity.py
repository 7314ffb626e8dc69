"""Masking by cause, and the sweeps over the two assumptions."""

import json

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats
from typer.testing import CliRunner

import jaxcr as cr
from jaxcr.cli.main import app
from tests.helpers import ROOT, compilations, values

# Named a: 30, named b: 10; masked and found to be a: 4, b: 12; masked for good: 8. The time on test is 64.
STAGES = {"time": [1.0] * 5, "cause": ["a", "b", "?", "?", "?"], "later": ["", "", "a", "b", ""]}
STAGES |= {"count": [30, 10, 4, 12, 8]}


@pytest.fixture(scope="module")
def two_stages():
    return cr.fit(cr.read(STAGES, resolved="later"), "exponential", masking="by-cause")


@pytest.mark.ci
def test_two_stages_by_hand(two_stages):
    np.testing.assert_allclose(values(two_stages.params), [36 / 64, 28 / 64, 6 / 36, 18 / 28])
    np.testing.assert_allclose(cr.attribution(two_stages).to_numpy(), [[1 / 4, 3 / 4]])
    with pytest.warns(cr.InferenceWarning, match="no finite maximum"):  # where no masked failure turns out to be a's
        boot = cr.bootstrap(two_stages, 599, kind="parametric")
    assert np.nanmean(boot.estimates["b.masked"]) == pytest.approx(18 / 28, abs=0.02)
    assert np.nanstd(boot.estimates["b.masked"]) == pytest.approx(two_stages.se["b.masked"], rel=0.15)


@pytest.mark.ci
def test_compare_tests_it_against_equal_masking(two_stages):
    equal = cr.fit(two_stages.data, "exponential")
    tied = cr.fit(two_stages.data, "exponential", masking="by-cause", shared="masked")
    np.testing.assert_allclose(values(tied.params), [*values(equal.params), 24 / 64])
    [test] = cr.compare(two_stages.data, "exponential", masking="by-cause").tests.itertuples()
    wanted = stats.chi2_contingency([[30, 10], [4, 12]], correction=False, lambda_="log-likelihood")
    assert (test.statistic, test.df) == pytest.approx((2 * (two_stages.loglik - tied.loglik), 1))
    assert test.statistic == pytest.approx(wanted.statistic)


def test_with_a_common_shape_and_no_second_stage_it_is_not_identified():
    with pytest.raises(cr.FitError, match="resolved="):
        cr.fit(cr.datasets.appliance(), "exponential", masking="by-cause")


@pytest.mark.ci
def test_sets_of_candidates_have_their_own_chances():
    reports = ["a", "b", "c", "a|b", "a|b", "?", "?", "?"]
    table = {"time": [1] * 8, "cause": reports, "r": ["", "", "", *"ababc"], "count": [5, 6, 7, 1, 4, 3, 2, 1]}
    fit = cr.fit(cr.read(table, resolved="r"), "exponential", masking="by-cause")
    wanted = {
        "a.masked": 4 / 9,
        "a.masked[a|b|c]": 3 / 4,
        "b.masked": 1 / 2,
        "b.masked[a|b|c]": 1 / 3,
        "c.masked": 1 / 8,
    }
    assert {name: fit.params[name] for name in wanted} == pytest.approx(wanted)
    with jax.enable_x64(True):
        data = cr.simulate(jax.random.key(0), fit.model, fit.params, cr.schemes.Complete(20_000))
    assert np.mean(np.all(np.asarray(data.candidates) == [[True, True, False]], axis=1)) == pytest.approx(
        5 / 29, abs=0.011
    )
    assert cr.compare(fit.data, "exponential", masking="by-cause").tests["df"].item() == 3


@pytest.mark.usefixtures("x64")
def test_a_masked_window_weights_each_cause_by_its_chance():
    model = cr.Model({"a": "exponential", "b": "weibull"}, ["a", "b"], masking="by-cause")
    params = {"a.rate": 0.2, "b.shape": 1.0, "b.scale": 2.0, "a.masked": 0.1, "b.masked": 0.6}
    data = cr.read({"time": [1, 1, 0], "time_upper": [2, 2, 3], "cause": ["?", "a", "b"]})
    second = np.exp(-0.7) - np.exp(-1.4)
    wanted = np.array([0.32 * second, 0.18 * second, 0.2 * -np.expm1(-2.1)]) / 0.7
    assert cr.loglik(model, params, data) == pytest.approx(np.log(wanted).sum())


@pytest.mark.parametrize(("later", "message"), [("c", "first reports do not have"), ("b", "not among those first")])
def test_a_resolved_cause_must_agree_with_the_first_report(later, message):
    with pytest.raises(cr.DataError, match=f"row 1: .*{message}"):
        cr.read(STAGES | {"later": [later, "", "a", "b", ""]}, resolved="later")


@pytest.mark.parametrize("method", ["wald", "profile"])
@pytest.mark.ci
def test_a_sweep_of_tau_equals_fits_at_its_values_and_compiles_once(appliance_exponential, method):
    target, data = cr.quantile(0.5, 1), appliance_exponential.data
    table = cr.sensitivity(appliance_exponential, target, tau=[0, 0.4], method=method)
    for row, tau in zip(table[["estimate", "lower", "upper"]].to_numpy(), (0, 0.4), strict=True):
        fit = cr.fit(data, "exponential", copula="clayton", tau=tau)
        np.testing.assert_allclose(row, cr.interval(fit, target, method=method).iloc[0], rtol=1e-6)
    with compilations() as names:
        cr.sensitivity(appliance_exponential, target, tau=np.linspace(0, 0.9, 11), method=method)
    assert names == []
    np.testing.assert_array_equal(
        cr.plot.sensitivity(table, Figure().subplots()).lines[0].get_ydata(), table["estimate"]
    )


def test_a_sweep_of_the_odds_moves_the_unknown_causes_from_one_to_the_other(appliance_exponential):
    table = cr.sensitivity(appliance_exponential, cr.cause_probability(1), odds=[1e-6, 1, 1e6])
    np.testing.assert_allclose(table["estimate"], [17 / 36, 17 / 33, 20 / 36], rtol=1e-5)
    np.testing.assert_allclose(
        table.iloc[1, 2:5].astype(float), cr.interval(appliance_exponential, cr.cause_probability(1)).iloc[0]
    )


def test_the_command(tmp_path):
    words = ["sensitivity", ROOT / "examples/data/appliance.csv", "--family", "exponential", "--tau", "0,0.4", "--json"]
    result = CliRunner().invoke(app, [*map(str, words), "--plot", str(tmp_path / "tau.png")])
    first = json.loads(result.stdout)["table"][0]
    assert first["estimate"] == pytest.approx(np.log(2) / 17 * 33 * cr.datasets.appliance().lower.mean())
    assert (tmp_path / "tau.png").read_bytes().startswith(b"\x89PNG")


def test_a_sweep_of_the_odds_frees_a_shared_chance_of_masking(two_stages):
    tied = cr.fit(two_stages.data, "exponential", masking="by-cause", shared="masked")
    # At equal odds the 8 unknown failures are shared as the 56 known ones are, 34 to 22, over a time on test of 64.
    np.testing.assert_allclose(cr.sensitivity(tied, odds=[1])["estimate"], [34 / 56, 22 / 56])
