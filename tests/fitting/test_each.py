"""`fit_each` gives every group what `fit` gives it alone."""

import json

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import jaxcr as cr
from jaxcr.cli.main import app
from tests.helpers import field_table, programs_run

pytestmark = pytest.mark.filterwarnings("ignore::jaxcr.InferenceWarning")
B10 = cr.quantile(0.1)


@pytest.fixture(scope="module")
def table():
    """Groups on both sides of a size of stack, one that lacks a cause, one with no failure and one with no maximum."""
    rows = pd.DataFrame(field_table(1, 260)).assign(part=np.repeat(["a", "b", "c", "d"], [32, 33, 128, 67]))
    odd = {"time": [1, 2, 3, 4, 5, 1, 2, 3, 3], "cause": [1, 1, 1, 0, 0, 1, 1, 2, 0], "part": [*"eee", *"ff", *"gggg"]}
    return pd.concat([rows, pd.DataFrame(odd).assign(age=np.arange(9.0), site="north")]).sample(frac=1, random_state=0)


@pytest.fixture(scope="module")
def each(table):
    return cr.fit_each(cr.read(table), by="part")


def alone(table, part, *model, **options):
    return cr.fit(cr.read(table)[(table.part == part).to_numpy()], *model, **options)


def assert_same(fits, fit, part):
    row = fits.table.loc[part]
    np.testing.assert_allclose(row[list(fit.params)].astype(float), list(fit.params.values()), rtol=1e-6)
    np.testing.assert_allclose([row[f"se({name})"] for name in fit.se], list(fit.se.values()), rtol=1e-5)
    assert row.loglik == pytest.approx(fit.loglik, rel=1e-10)


def test_estimates_and_limits_are_those_of_each_group_alone(table, each):
    limits = cr.interval(each, [B10, "1.shape"], method="profile")
    for part in "abcd":
        fit = alone(table, part)
        assert_same(each, fit, part)
        assert each[part].params == pytest.approx(fit.params)
        np.testing.assert_allclose(limits.loc[part], cr.interval(fit, [B10, "1.shape"], method="profile"), rtol=1e-5)
    assert limits.loc[["e", "f", "g"]].isna().all(axis=None)


def test_a_group_with_no_maximum_has_its_status_and_the_reason_that_fit_gives(table, each):
    assert list(each) == list("abcd")
    assert list(each.table.status[-3:]) == [cr.Status.NO_FAILURES, cr.Status.NO_FAILURES, cr.Status.NO_MAXIMUM]
    for part in "efg":
        with pytest.raises(cr.FitError) as refusal:
            alone(table, part)
        assert each.table.reason[part] == str(refusal.value)
        with pytest.raises(KeyError, match="has no fit"):
            each[part]
    with pytest.warns(cr.InferenceWarning, match="3 of 7 groups have no fit"):
        cr.fit_each(cr.read(table), by="part")


def test_a_lacking_cause_may_be_kept_and_rates_are_failures_over_time(table):
    fits = cr.fit_each(cr.read(table), "exponential", by="part", lacking="keep")
    wanted = table.assign(failed=table.cause == 2).groupby("part").sum(numeric_only=True)
    np.testing.assert_allclose(fits.table["2.rate"], wanted.failed / wanted.time)
    assert cr.interval(fits, "2.rate").upper["e", "2.rate"] == pytest.approx(
        cr.interval(alone(table, "e", "exponential", lacking="keep"), "2.rate").upper.item()
    )


def test_part_numbers_that_read_as_one_number_are_not_joined_in_silence():
    def printed(*parts):
        rows = {"time": [1, 3, 2, 8], "status": [1, 1, 1, 0], "part": parts}
        return " ".join(str(cr.fit_each(cr.read(rows), "exponential", by="part")).split())

    assert "007 and 7 in 'part' are read as one number" in printed("007", "7", "08", "08")
    assert "1.1 and 1.10 in 'part' are read as one number" in printed("1.10", "1.1", "1.2", "1.2")
    assert "07 and 7 in 'part' are read as one number" in printed("7", "0.123456", "07", "7.0")
    assert "12000 and 12E3 in 'part' are read as one number" in printed("12E3", "12000", "5", "5")
    assert "one number" not in printed("007", "007", "70", "70")
    assert "one number" not in printed("7", "7.0", "1.10", "1.10")


def test_long_part_numbers_are_named_in_full_and_never_joined():
    rows = pd.DataFrame({"time": [1, 3, 2, 8], "status": [1, 1, 0, 0]})
    with pytest.raises(KeyError, match="part = 12345678 has no fit"):
        cr.fit_each(cr.read(rows.assign(part=[7, 7, 12345678, 12345678])), "exponential", by="part")[12345678]
    rows = rows.assign(part=[10**17 + 1, 10**17 + 2] * 2)
    with pytest.raises(cr.DataError, match="row 1: 'part' has too many digits"):
        cr.fit_each(cr.read(rows), "exponential", by="part")
    fits = cr.fit_each(cr.read(rows.astype({"part": "category"})), "exponential", by="part")
    np.testing.assert_allclose(fits.table["failure.rate"], [1 / 3, 1 / 11])


def test_many_groups_take_a_few_calls():
    rows = pd.DataFrame(field_table(2, 9000)).assign(part=np.arange(9000) % 150)
    with programs_run() as names:
        fits = cr.fit_each(cr.read(rows), by="part")
    assert len(fits) == 150 and len(names) < 100


@pytest.mark.ci
@pytest.mark.parametrize("formula", ["age", "site", "center(age)"])
def test_formulas_are_expanded_as_for_the_group_alone(table, formula):
    rows = table[table.part.isin(["c", "d"]) & ((table.part == "c") | (table.site != "north"))]
    fits = cr.fit_each(cr.read(rows), by="part", formula=formula)
    for part in "cd":
        assert_same(fits, cr.fit(cr.read(rows[rows.part == part]), formula=formula), part)


def test_a_forecast_has_each_groups_own_and_marks_the_missing(table, each):
    found = cr.forecast(each, [1, 2]).set_index("part")
    wanted = cr.forecast(alone(table, "b"), [1, 2])
    np.testing.assert_allclose(found.loc["b", ["expected", "lower", "upper"]], wanted[["expected", "lower", "upper"]])
    assert found.loc["f", "expected"].isna().all()
    assert (found.loc["e", "expected"] == 0).all()  # it has no survivors


def test_the_command_line_gives_one_table(table, each, tmp_path):
    table.to_csv(tmp_path / "parts.csv", index=False)
    words = ["fit", tmp_path / "parts.csv", "--each", "part", "--target", "quantile(0.1)", "--interval", "profile"]
    result = CliRunner().invoke(app, [*map(str, words), "--json", "--out", str(tmp_path / "out.csv")])
    found = pd.DataFrame(json.loads(result.stdout)["table"])
    np.testing.assert_allclose(found.lower.astype(float), cr.interval(each, B10, method="profile").lower)
    assert list(pd.read_csv(tmp_path / "out.csv").part) == list("abcdefg")
