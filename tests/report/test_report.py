import re

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import jaxcr as cr
from jaxcr.intervals.interval import Interval
from jaxcr.report.page.rounding import rounded

HOSTILE = ["<script>alert(1)</script>", r"=$\bad{$ & [bold]_50%"]


@pytest.fixture(scope="module")
def fit():
    data = cr.datasets.hoel_hybrid()
    cause = np.where(data.upper < np.inf, np.array(HOSTILE)[data.candidates.argmax(axis=1)], "0")
    return cr.fit(cr.read({"time": data.lower, "cause": cause}), "exponential")


def drawn(plot, *arguments, **options):
    ax = Figure().subplots()
    assert plot(*arguments, ax=ax, **options) is ax
    ax.figure.draw_without_rendering()
    return ax


def test_incidence_is_drawn_over_its_steps_in_lines_that_differ_without_colour(fit):
    curve, steps, other, _ = drawn(cr.plot.incidence, fit).lines
    np.testing.assert_allclose(curve.get_ydata(), 22 / 37 * -np.expm1(-37 / 27688 * curve.get_xdata()))
    assert steps.get_ydata()[-1] == pytest.approx(22 / 60)
    assert curve.get_linestyle() != other.get_linestyle()


def test_colour_tells_the_cause_and_dash_the_group():
    data = cr.read({"time": [1, 2, 3, 4, 5, 6, 7, 8], "cause": list("abababab"), "g": list("xxyyxxyy")})
    lines = drawn(cr.plot.incidence, cr.fit(data, "exponential"), by="g").lines
    looks = {line.get_label(): (line.get_color(), line.get_linestyle()) for line in lines}
    (blue, solid), (red, dashed) = looks["cause a, g = x"], looks["cause b, g = y"]
    assert (looks["cause a, g = y"], looks["cause b, g = x"]) == ((blue, dashed), (red, solid))
    assert len(set(looks.values())) == 4


def test_survival_hazard_and_probability_plots_show_the_fitted_curves(fit):
    assert drawn(cr.plot.survival, fit).lines[0].get_ydata()[-1] == pytest.approx(np.exp(-600 * 37 / 27688))
    np.testing.assert_allclose(drawn(cr.plot.hazard, fit).lines[1].get_ydata(), 15 / 27688)
    line = drawn(cr.plot.probability, fit).lines[0]
    np.testing.assert_allclose(line.get_ydata(), np.log(22 / 27688 * line.get_xdata()))


def test_the_profile_plot_shows_the_poisson_likelihood(fit):
    rate, height = drawn(cr.plot.profile, fit).lines[0].get_data()
    np.testing.assert_allclose(height, 22 * np.log(rate * 27688 / 22) + 22 - rate * 27688, atol=1e-7)


def test_bootstrap_and_coverage_plots_show_their_numbers(fit):
    ax = drawn(cr.plot.bootstrap, cr.bootstrap(fit, 199))
    assert sum(bar.get_height() for bar in ax.patches) == 199
    study = cr.study(cr.Model("exponential", ["a"]), {"a.rate": 2}, {HOSTILE[1]: cr.schemes.Complete(8)})
    assert drawn(cr.plot.coverage, study).lines[0].get_xdata() == study.table["coverage"].item()


@pytest.mark.ci
def test_the_report_is_self_contained_complete_and_inert(fit, tmp_path):
    cr.write_report(fit, path := tmp_path / "report.html")
    page = path.read_text()
    assert "<script" not in page + fit._repr_html_()
    assert "&lt;script&gt;" in page
    assert re.findall(r'(?:src|href)="(.{5})', page) == ["data:"] * 5
    half = cr.interval(fit, cr.quantile(0.5), method="profile").iloc[0]
    shown = re.search(r"Half fail by 520 \((\d+) to (\d+)\)", page)  # log 2 * 27688 / 37, to the interval's precision
    np.testing.assert_allclose(np.array(shown.groups(), float), half[1:], rtol=0.08)
    assert re.search(r"it causes 59% \(4\d% to 7\d%\) of their failures", page)  # 22 of 37
    assert re.search(r"by a factor of 2\.\d+ \(1\.\d+ to [34]\.\d+\)", page)  # 37 / 15
    assert re.search(r"fits poorly.* Try (weibull|gompertz|log\w+), whose AIC is lower", page)
    assert "95% calibrated" in page
    assert "Wald" not in page


@pytest.mark.ci
def test_a_posteriors_report_names_its_prior_and_holds_no_other_estimates(hybrid_exponential, tmp_path):
    cr.write_report(cr.posterior(hybrid_exponential, {"rate": (10, 30_000)}), path := tmp_path / "report.html")
    page = path.read_text()
    assert "gamma(shape 10, rate 30000)" in page
    assert f"Half fail by {round(np.log(2) / stats.gamma.median(57, scale=1 / 57688), -1):.0f} (" in page
    assert not re.search("Wald|Standard error|calibrated", page)


def test_bands_come_from_the_source_that_is_given(hybrid_exponential):
    band = drawn(cr.plot.hazard, cr.posterior(hybrid_exponential)).collections[0].get_paths()[0].vertices[:, 1]
    np.testing.assert_allclose([band.min(), band.max()], stats.gamma.ppf([0.025, 0.975], 22) / 27688, rtol=0.06)
    boot = cr.bootstrap(hybrid_exponential, 199)
    band = drawn(cr.plot.hazard, boot).collections[0].get_paths()[0].vertices[:, 1]
    np.testing.assert_allclose([band.min(), band.max()], np.sort(boot.estimates["1.rate"])[[4, 194]])


def test_a_posteriors_curve_is_its_median_whatever_the_limits(hybrid_exponential):
    ax = drawn(cr.plot.hazard, cr.posterior(hybrid_exponential, {"rate": (100, 30_000)}), method="hpd")
    np.testing.assert_allclose(ax.lines[0].get_ydata(), stats.gamma.median(122) / 57688, rtol=0.02)
    assert ax.get_title("left").startswith("Posterior median")


def test_when_all_enter_late_the_curve_and_its_steps_start_from_the_same_age():
    random = np.random.default_rng(0)
    entry = random.uniform(1, 1.5, 600)
    fit = cr.fit(cr.read({"time": entry + random.exponential(1, 600), "entry": entry}), "exponential")
    curve, steps = drawn(cr.plot.survival, fit).lines
    assert np.abs(np.interp(curve.get_xdata(), *steps.get_data()) - curve.get_ydata()).max() < 0.1


def test_groups_have_their_own_steps_and_residuals_show_an_omitted_covariate():
    random = np.random.default_rng(0)
    group = np.repeat([0.0, 1.0], 200)
    times = random.exponential(1 + 2 * group)
    fit = cr.fit(cr.read({"time": times, "g": group}, status=False), "exponential")
    assert drawn(cr.plot.survival, fit, by="g").lines[1].get_xdata()[-1] == times[:200].max()
    means = drawn(cr.plot.residuals, fit, against="g").lines[0].get_ydata()
    np.testing.assert_allclose(means.astype(float), 1 - times.reshape(2, -1).mean(axis=1) / times.mean())
    np.testing.assert_allclose(
        drawn(cr.plot.residuals, fit).lines[0].get_xdata()[1:], np.sort(times)[:-1] / times.mean()
    )


@pytest.mark.parametrize(
    ("row", "wanted"),
    [
        ((2718.28, 1234.56, 98765.4), "2,700 (1,200 to 99,000)"),
        ((1000.12345, 1000.1, 1000.15), "1,000.123 (1,000.100 to 1,000.150)"),
        ((5.0, 0.00312, np.inf), "5.0 (0.0031 to infinity)"),
        ((-0.0123, -0.456, 0.431), "-0.01 (-0.46 to 0.43)"),
    ],
)
def test_figures_keep_the_digits_that_their_interval_supports(row, wanted):
    assert str(rounded(Interval("", *row))) == wanted


@pytest.mark.parametrize(
    ("suffix", "wanted"),
    [
        ("csv", r"'=$\bad{$"),
        ("md", r"| \<script\>alert"),
        ("tex", r"=\$\textbackslash{}bad\{\$ \& {[}bold{]}\_50\% & -2.5"),
    ],
)
def test_labels_stay_plain_text_in_tables(suffix, wanted, tmp_path):
    cr.write_table(pd.DataFrame({"label": HOSTILE, "value": [1, -2.5]}), path := tmp_path / f"table.{suffix}")
    assert wanted in path.read_text()


def test_control_characters_never_reach_the_terminal():
    assert "\x1b" not in str(cr.fit(cr.read({"time": [1, 2], "cause": ["a\x1b[2J"] * 2}), "exponential"))
