"""Targets that rest on a few failures, though their cause has many; and on none."""

import json
import re

import numpy as np
import pytest
from scipy import optimize, stats
from typer.testing import CliRunner

import jaxcr as cr
from jaxcr.cli.main import app
from jaxcr.intervals import choice
from jaxcr.resampling.replicates import Replicates


def ends(source, target, method=None, **options):
    return cr.interval(source, target, method=method, **options)[["lower", "upper"]].to_numpy()[0]


def two_arms(common, rare, units=400):
    """Both arms are watched until time 1, and failures are rare, so each arm's count is all but Poisson."""
    times = np.r_[(np.arange(common) + 0.5) / common, 1.0, (np.arange(rare) + 0.5) / rare, 1.0]
    table = {"time": times, "status": times < 1, "x": np.repeat([0, 1], [common + 1, rare + 1])}
    table["count"] = np.r_[np.ones(common), units - common, np.ones(rare), units - rare]
    return cr.fit(cr.read(table), "exponential", formula="x", effect="hazard")


@pytest.fixture(scope="module")
def rare_arm():
    with pytest.warns(cr.InferenceWarning, match="have no estimate"):
        return cr.bootstrap(two_arms(30, 1), 999, kind="parametric")


def test_a_target_rests_on_the_failures_of_its_own_level(rare_arm):
    fit = rare_arm.fit
    rates = [cr.hazard(0.5, at={"x": x}) for x in (0, 1)]
    found = [choice.fewest_failures(fit, target) for target in (*rates, "failure:x")]
    np.testing.assert_allclose(found, [30, 1, (1 / 30 + 1) / (1 / 30**2 + 1)])
    assert "about 1 of cause failure for x" in str(fit)
    assert "Few" not in str(two_arms(30, 25))


def test_a_piece_of_a_hazard_rests_on_its_own_failures():
    times = np.r_[np.linspace(0.01, 0.99, 60), 1.2, 1.7, np.full(40, 2.0)]
    fit = cr.fit(cr.read({"time": times, "status": times < 2}), cr.piecewise([1]))
    np.testing.assert_allclose([choice.fewest_failures(fit, name) for name in fit.params], [60, 2])
    assert [choice.recommended(fit, name) for name in fit.params] == ["profile", "calibrated"]
    assert "about 2 of cause failure between ages 1 and inf" in str(fit)


@pytest.mark.parametrize(("rare", "method"), [(39, "calibrated"), (41, "profile"), (399, "profile"), (401, "wald")])
def test_the_recommended_method_goes_by_the_failures_behind_the_target(rare, method):
    assert choice.recommended(two_arms(450, rare, 500), cr.hazard(0.5, at={"x": 1})) == method


def test_calibration_in_a_rare_arm_gives_the_conditional_mid_p_limit(rare_arm):
    exposures = 400 - np.array([30, 1]) / 2

    def mid_p(ratio):
        law = stats.binom(31, ratio * exposures[1] / (exposures @ [1, ratio]))
        return law.cdf(0) + law.pmf(1) / 2 - 0.025

    upper = np.exp(ends(rare_arm, "failure:x", "calibrated")[1])
    assert upper == pytest.approx(optimize.brentq(mid_p, 0.01, 1), rel=0.15)


def test_replicates_with_no_maximum_fill_the_tail_towards_which_they_rise(rare_arm):
    escaped = rare_arm.status == cr.Status.NO_MAXIMUM
    assert escaped.mean() == pytest.approx(np.exp(-1), abs=0.05)
    slopes = np.sort(np.where(escaped, -np.inf, rare_arm.estimates["failure:x"]))
    np.testing.assert_array_equal(ends(rare_arm, "failure:x", "percentile"), slopes[[24, 974]])
    assert ends(rare_arm, "failure:x", "bca", level=0.9)[0] == -np.inf
    # They all have an estimate of the other arm's rate, whose count of failures is binomial.
    counts = stats.binom.ppf([0.025, 0.975], 400, 30 / 400)
    np.testing.assert_allclose(ends(rare_arm, "failure.rate"), counts / (400 - counts / 2), atol=2 / 385)


def test_no_limit_is_made_from_the_rest_when_more_than_a_tail_is_missing(rare_arm):
    with pytest.warns(cr.InferenceWarning, match="cannot be trusted, so the limits are NaN"):
        assert np.isnan(ends(rare_arm, "failure:x", "studentized")).all()


@pytest.mark.parametrize(("lost", "falls_back"), [(24, False), (25, True)])
def test_calibration_that_loses_more_than_a_tail_gives_profile_limits_and_says_so(
    rare_arm, monkeypatch, lost, falls_back
):
    roots = Replicates.roots
    monkeypatch.setattr(Replicates, "roots", lambda *given: np.where(np.arange(999) < lost, np.nan, roots(*given)))
    with pytest.warns(cr.InferenceWarning, match=f"{lost} of 999") as caught:
        found = ends(rare_arm, "failure.rate", "calibrated")
    assert ("cannot be trusted" in str(caught[0].message)) == falls_back
    assert np.array_equal(found, ends(rare_arm.fit, "failure.rate", "profile")) == falls_back


@pytest.mark.parametrize(
    ("family", "fixed"), [("exponential", {}), ("weibull", {"shape": 2}), ("lognormal", {"sigma": 1})]
)
def test_with_no_failures_the_default_bound_is_the_success_runs(family, fixed):
    data = cr.read({"time": [1000.0], "status": [0], "count": [22]})
    fit = cr.fit(data, family, fixed=fixed, lacking="keep")
    np.testing.assert_allclose(ends(fit, cr.survival(1000), level=0.8), [0.1 ** (1 / 22), 1], rtol=1e-7)


def test_the_command_line_and_the_report_give_the_exact_bound_first(tmp_path):
    (tmp_path / "run.csv").write_text("time,status,count\n1000,0,22\n")
    words = ["fit", tmp_path / "run.csv", "--family", "exponential", "--lacking", "keep", "--level", 0.8, "--json"]
    words += ["--target", "survival(1000)", "--report", tmp_path / "run.html"]
    found = json.loads(CliRunner().invoke(app, list(map(str, words))).stdout)["intervals"]
    assert list(found) == ["exact", "profile"]
    assert found["exact"]["survival(1000)"] == pytest.approx([0.1 ** (1 / 22), 1])
    assert re.search(r"survival\(1000\).*0\.90\d? to 1", (tmp_path / "run.html").read_text())
