import re

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import jaxcr as cr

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


def test_the_report_is_self_contained_complete_and_inert(fit, tmp_path):
    cr.write_report(fit, path := tmp_path / "report.html")
    page = path.read_text()
    assert "<script" not in page + fit._repr_html_()
    assert "&lt;script&gt;" in page
    assert re.findall(r'(?:src|href)="(.{5})', page) == ["data:"] * 5
    for value in (-np.log(0.9) * 27688 / 37, np.log(2) * 27688 / 37, np.log(2) * 27688 / 15):
        assert f"<td>{value:.5g}</td>" in page
    assert "59.5%" in page
    assert "poor fit" in page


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
