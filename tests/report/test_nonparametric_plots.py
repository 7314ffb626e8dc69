"""Plots of the data with no fit, and numbers at risk."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from typer.testing import CliRunner

import jaxcr as cr
from jaxcr.cli.main import app
from tests.helpers import ROOT

TABLE = {"time": [1, 2, 3, 4, 2, 4], "cause": ["a", 0, "b", "a", "a", 0], "arm": [*"xxxxyy"], "count": [1] * 5 + [3]}


def at_risk(ax):
    """Each row's numbers, by time."""
    rows = {}
    for text in ax.texts:
        if text.xycoords[0] == "data":
            rows.setdefault(text.xyann[1], {})[text.xy[0]] = int(text.get_text())
    return list(rows.values())


def test_survival_is_the_product_limit_with_each_groups_numbers_at_risk():
    ax = cr.plot.survival(cr.read(TABLE), Figure().subplots(), by="arm")
    np.testing.assert_allclose(ax.lines[0].get_xydata(), [[0, 1], [1, 0.75], [3, 0.375], [4, 0], [4, 0]], atol=1e-12)
    np.testing.assert_allclose(ax.lines[1].get_xydata(), [[0, 1], [2, 0.75], [4, 0.75]])
    assert [[row[time] for time in range(5)] for row in at_risk(ax)] == [[4, 4, 3, 2, 1], [4, 4, 4, 3, 3]]


def test_a_group_with_no_failures_of_a_cause_has_a_flat_curve():
    ax = cr.plot.incidence(cr.read(TABLE), Figure().subplots(), by="arm", at_risk=False)
    np.testing.assert_allclose([line.get_ydata()[-1] for line in ax.lines], [0.625, 0.375, 0.25, 0])
    assert not ax.texts


def test_late_entrants_are_at_risk_only_once_they_enter():
    data = cr.read({"entry": [0, 0, 1.5], "time": [1, 4, 3], "status": [1, 0, 1], "count": [5, 20, 7]})
    [row] = at_risk(cr.plot.survival(data, Figure().subplots()))
    assert [row[time] for time in range(5)] == [25, 25, 27, 27, 20]


def test_overlapping_windows_get_turnbulls_steps():
    ax = cr.plot.survival(cr.read({"time": [0, 1, 3], "time_upper": [2, 4, 5]}), Figure().subplots())
    assert ax.get_title("left") == "Turnbull estimate"
    assert ax.lines[0].get_xydata()[1] == pytest.approx([2, 0.5], abs=1e-3)


def test_a_fit_has_numbers_at_risk_when_asked(hybrid_exponential):
    assert at_risk(cr.plot.survival(hybrid_exponential, Figure().subplots(), at_risk=True))[0][0] == 60
    with pytest.raises(cr.DataError, match="method= needs a fit"):
        cr.plot.survival(hybrid_exponential.data, method="profile")


def test_the_command_draws_without_fitting(tmp_path):
    words = ["read", ROOT / "examples/walkthroughs/mice.csv", "--plot", tmp_path / "steps.svg", "--survival"]
    assert CliRunner().invoke(app, list(map(str, words))).exit_code == 0
    assert "Number at risk" in (tmp_path / "steps.svg").read_text()
