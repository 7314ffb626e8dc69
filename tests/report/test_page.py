"""What the report says to each of its readers."""

import base64
import datetime
import html
import re

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats
from typer.testing import CliRunner

import jaxcr as cr
from jaxcr.cli.main import app
from jaxcr.intervals.interval import Interval
from jaxcr.report.page import writing
from jaxcr.report.page.analysis import Topic
from jaxcr.report.page.notes import sorted_notes
from jaxcr.report.page.request import Request, unit_of_time
from jaxcr.report.page.rounding import percent, three_digits
from tests.helpers import ROOT

CAPACITORS = ROOT / "examples/walkthroughs/capacitors.csv"
ENERGY, ITS_ERROR = 0.772299202, 0.04753095926  # of dry-out, by R's survreg on 1 / kT


def one_over_kt(celsius):
    return 1 / (8.617333262e-5 * (np.asarray(celsius) + 273.15))


def words(page):
    return " ".join(html.unescape(re.sub(r"<style>.*?</style>|<[^>]*>", " ", page, flags=re.DOTALL)).split())


def written(source, folder, **options):
    cr.write_report(source, folder / "report.html", method="wald", **options)
    return (folder / "report.html").read_text()


def figures_after(start, text):
    found = re.search(re.escape(start) + r" ?([\d,.]+)%? \(([\d,.]+)%? to ([\d,.]+)%?\)", text)
    return [float(each.replace(",", "")) for each in found.groups()]


@pytest.fixture(scope="module")
def capacitors():
    return cr.fit(cr.read(CAPACITORS), "weibull", formula="arrhenius(celsius)")


@pytest.mark.ci
def test_an_accelerated_test_gets_survregs_activation_energy_and_factors(capacitors, tmp_path):
    page = written(capacitors, tmp_path, at={"celsius": 65})
    text, energies = words(page), ENERGY + ITS_ERROR * stats.norm.ppf([0.5, 0.025, 0.975])
    np.testing.assert_allclose(figures_after("The activation energy is", text), energies, atol=6e-4)
    factors = np.exp(energies * (one_over_kt(65) - one_over_kt(155)))
    assert figures_after("Failure takes", text) == factors.round(-1).tolist()
    first_screen = words(page.partition("<section>")[0])
    assert re.search(r"Cause dry-out\s*\..*It is wear-out", first_screen)
    assert first_screen.count("extrapolation") == 1
    assert "Time is in hours" in first_screen
    assert f"{datetime.date.today()} with jaxcr {cr.__version__}" in first_screen


@pytest.mark.ci
def test_a_line_that_the_levels_reject_is_the_first_finding(tmp_path):
    times = np.outer([100, 10, 30], stats.expon.ppf((np.arange(30) + 0.5) / 30)).ravel()
    data = cr.read({"time": times, "volts": np.repeat([1.0, 2, 3], 30)})
    fit = cr.fit(data, "exponential", formula="volts", effect="hazard")
    text = words(written(fit, tmp_path))
    assert text.index("The data reject the life-stress line (p < 0.001)") < text.index("Of 90 units")
    assert "no clear misfit" not in text
    assert "This is the mildest level tested" in text
    # On the hazard a factor is found as a ratio of medians, which for constant hazards is still exp(slope * step).
    slope = cr.interval(fit, "failure:volts").iloc[0].to_numpy()
    np.testing.assert_allclose(figures_after("Failure takes", text), np.exp(2 * slope), rtol=0.025)


@pytest.mark.ci
def test_a_part_of_an_effect_is_not_stated_as_the_whole(tmp_path):
    # The dose multiplies the mean life by 4 at one site, and divides it by 4 at the other.
    cells = pd.DataFrame({"site": list("nnss"), "dose": [0, 1, 0, 1], "mean": [1, 4, 4, 1]})
    table = cells.merge(pd.DataFrame({"lot": list("abc"), "factor": [1, 3, 1]}), "cross")
    table = table.merge(pd.DataFrame({"life": stats.expon.ppf((np.arange(20) + 0.5) / 20)}), "cross")
    table["time"] = table.pop("mean") * table.pop("factor") * table.pop("life")
    text = words(written(cr.fit(cr.read(table), "exponential", formula="site * dose + lot"), tmp_path))
    assert figures_after("With lot = b against a, the time to failure is multiplied by", text)[0] == 3
    assert text.count("is multiplied by") == 1
    assert "No single ratio gives the effect of site or of dose" in text
    assert figures_after("dose = 1 against 0 *", text)[0] == 4


@pytest.mark.ci
def test_a_fleets_findings_do_not_mislead_when_two_causes_are_alike(tmp_path):
    rows = {"hours": [10, 10, 100], "cause": ["seal", "shaft", "0"], "count": [51, 49, 90]}
    fit = cr.fit(cr.read(rows), "exponential")
    text = words(written(fit, tmp_path, targets=cr.incidence("any", 50)))
    assert figures_after("Removing cause shaft may do as much: its factor is", text)[0] == round(100 / 51, 2)
    assert figures_after("If new units run until 100 hours, it causes", text)[0] == 51
    assert figures_after("By 50 hours.", text)[0] == round(-100 * np.expm1(-50 * 100 / 10_000), 1)
    assert "cause any" not in text


@pytest.mark.ci
def test_the_first_plots_are_of_the_cause_whose_line_is_rejected(tmp_path):
    table = pd.read_csv(CAPACITORS)
    table.loc[(table.celsius == 125) & (table.index % 3 == 0), ["hours", "mode"]] = 100, "short"
    assert sum(table["mode"] == "short") < sum(table["mode"] == "dry-out")
    page = written(cr.fit(cr.read(table), "weibull", formula="arrhenius(celsius)"), tmp_path)
    assert "reject the life-stress line for cause short" in page
    assert re.search("<figcaption>(.*?)<", page)[1] == "Life against stress: cause short"


def test_each_level_has_its_own_points_and_a_straight_line_on_the_familys_paper(capacitors):
    ax = cr.plot.probability(capacitors, Figure().subplots(), paper="own", by="celsius", cause="dry-out")
    table, params = pd.read_csv(CAPACITORS), capacitors.params
    for celsius, line, points in zip([105, 125, 140, 155], ax.lines[::2], ax.lines[1::2], strict=True):
        log_scale = np.log(params["dry-out.scale"]) + ENERGY * one_over_kt(celsius)
        wanted = params["dry-out.shape"] * (np.log(line.get_xdata()) - log_scale)
        shown = np.abs(wanted) < 3
        np.testing.assert_allclose(line.get_ydata()[shown], wanted[shown], atol=1e-5)
        own = table[table.celsius == celsius]
        failed = own["mode"] == "dry-out"
        alive = stats.ecdf(stats.CensoredData(own.hours[failed], right=own.hours[~failed])).sf.evaluate
        times = np.unique(own.hours[failed])
        np.testing.assert_allclose(points.get_xdata(), times)
        np.testing.assert_allclose(np.exp(-np.exp(points.get_ydata())), (alive(times) + alive(times - 0.5)) / 2)


@pytest.mark.ci
def test_a_family_with_no_printed_paper_is_straight_on_its_own():
    fit = cr.fit(cr.read({"time": stats.gamma.ppf((np.arange(20) + 0.5) / 20, 3)}), "gamma")
    line = cr.plot.probability(fit, Figure().subplots(), paper="own").lines[0]
    np.testing.assert_allclose(line.get_ydata(), np.log(line.get_xdata()), atol=1e-3)


def test_the_life_stress_line_has_the_activation_energy_as_its_slope_and_reaches_the_use_condition(capacitors):
    ax = cr.plot.life_stress(capacitors, Figure().subplots(), cause="dry-out", at={"celsius": 65})
    across, median = ax.lines[0].get_data()
    np.testing.assert_allclose(np.diff(np.log(median)) / np.diff(across), ENERGY, rtol=1e-6)
    np.testing.assert_allclose([across[0], across[-1]], one_over_kt([65, 155]))
    assert [label.get_text() for label in ax.get_xticklabels()] == ["65", "105", "125", "140", "155"]


@pytest.mark.ci
def test_a_clinical_report_speaks_of_events_and_lists_nobody(tmp_path):
    data = cr.datasets.hoel_hybrid()
    cause = np.where(data.upper < np.inf, np.array(["relapse", "death"])[data.candidates.argmax(axis=1)], "0")
    fit = cr.fit(cr.read({"days": data.lower, "cause": cause}), "exponential")
    text = words(written(fit, tmp_path, targets=cr.incidence("death", 2000)))
    assert not re.search(r"B10|[Rr]emoving|[Ww]ithout cause|tau|units|wear|(failed|censored) at \d", text)
    wanted = 100 * 15 / 37 * -np.expm1(-2000 * 37 / 27688)
    assert figures_after("By 2,000 days. The cumulative incidence is", text.replace(" .", "."))[0] == round(wanted)
    image = re.search(r"base64,([^\"]*)", (tmp_path / "report.html").read_text())[1]
    assert "<!-- 2,000 -->" in base64.b64decode(image).decode()  # the plot reaches the time that was asked about


@pytest.mark.ci
def test_the_command_line_adds_a_warranty_forecast(tmp_path):
    (tmp_path / "f.csv").write_text("months,status,count\n2,1,50\n10,0,990\n")
    flags = ["--family", "exponential", "--horizon", "6", "--warranty", "12", "--cost", "100"]
    result = CliRunner().invoke(app, ["fit", str(tmp_path / "f.csv"), *flags, "--report", str(tmp_path / "r.html")])
    assert result.exit_code == 0
    text, wanted = words((tmp_path / "r.html").read_text()), 990 * -np.expm1(-2 * 50 / 10_000)
    assert figures_after("In the next 6 months, expect", text)[0] == round(wanted, 2)
    assert figures_after("Their cost is", text)[0] == pytest.approx(100 * wanted, rel=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"subject": "x"}, "fleet, accelerated"), ({"subject": "accelerated"}, "few levels"), ({"cost": 1}, "horizon")],
)
def test_a_request_that_cannot_be_met_is_refused(options, message, hybrid_exponential, tmp_path):
    with pytest.raises(cr.DataError, match=message):
        written(hybrid_exponential, tmp_path, **options)


@pytest.mark.parametrize(("most", "method"), [(120, "calibrated"), (119, "profile")])
def test_a_large_model_is_not_calibrated_unasked(most, method, hybrid_exponential, monkeypatch):
    monkeypatch.setattr(writing, "_MOST_CALIBRATED", most)  # of 2 parameters and 60 units
    assert writing._recommended(hybrid_exponential, Topic.of(hybrid_exponential, Request()), {}) == method


def test_warnings_are_shown_once_and_only_harmless_ones_fold_away():
    left_out = "calibrated interval for {}: {} of 399 replicates were left out"
    messages = [left_out.format("a:x", 1), left_out.format("B10", 5), "t = 300 looks odd", "t = 310 looks odd"]
    notes = sorted_notes([*messages, "wald interval for median: a limit is NaN"])
    assert notes.cautions == ["t = 300 looks odd."]
    assert notes.doubted == {"median"}
    assert notes.minor[0] == "Up to 5 of 399 replicates were left out. This concerns: a:x; B10."


def test_a_chance_next_to_nothing_is_not_written_with_an_exponent():
    assert str(percent(Interval("", 4.5e-38, 0, 1 - 1e-9))) == "under 0.0001% (0% to over 99.9999%)"


def test_a_figure_is_rounded_only_once():
    assert [three_digits(x) for x in (1.4946, 0.01234, 1e-9, 1234.5)] == ["1.49", "0.012", "0", "1,230"]


@pytest.mark.parametrize(("header", "unit"), [("Kilometers", "kilometers"), ("Time (h)", "hours"), ("time", "")])
def test_the_unit_of_time_comes_from_the_header(header, unit):
    assert unit_of_time(cr.read({header: [1, 2], "cause": ["a", "b"]})) == unit
