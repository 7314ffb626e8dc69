"""What Stata, SAS, SPSS, R and polars store is what is read: every row, date, code and level."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest

import jaxcr as cr
from tests.helpers import ROOT

INF = np.inf
WORKSPACE = ROOT / "tests" / "data" / "workspace.RData"  # made-up frames and a function, saved by R


@pytest.fixture
def saved(tmp_path):
    def save(kind, columns, **options):
        getattr(pyreadstat, f"write_{kind}")(pd.DataFrame(columns), path := tmp_path / "data", **options)
        return path

    return save


@pytest.mark.parametrize("version", [5, 8])
def test_a_transport_file_keeps_last_rows_that_are_mostly_blank(version, saved):
    columns = {"time": [1.0, 2, 3, 4], "status": [1.0, 1, 0, 0], "cause": ["a long label", "b", "", ""]}
    path = saved("xport", columns, file_format_version=version)
    assert cr.read(path).upper.tolist() == [1, 2, INF, INF]
    content = path.read_bytes()
    for damaged, message in ((content[:-50], "cut short"), (content + content[240:], "several data sets")):
        with pytest.raises(cr.DataError, match=message):
            cr.read(io.BytesIO(damaged))


@pytest.mark.parametrize(
    ("kind", "shown", "new_year", "day"),  # the number stored for 2020-01-01, and for a day
    [
        ("xport", "DATE9.", 21915, 1),
        ("xport", "WORDDATE18.", 21915, 1),
        ("xport", "DATETIME20.", 21915 * 86400, 86400),
        ("dta", "%tdDD/NN/CCYY", 21915, 1),
        ("dta", "%tc", 21915 * 864e5, 864e5),
        ("dta", "%tC", 21915 * 864e5 + 27_000, 864e5),
        ("sav", "ADATE10", 159_690 * 86400, 86400),
    ],
)
def test_a_date_is_known_by_its_format(kind, shown, new_year, day, saved):
    columns = {"sold": [float(new_year)] * 2, "back": [new_year + 3 * day, np.nan]}
    path = saved(kind, columns, variable_format=dict.fromkeys(columns, shown))
    assert cr.read(path, end_of_study="2020-01-11").lower.tolist() == [3, 10]


@pytest.mark.parametrize("shown", ["tw", "tm", "tq", "th"])
def test_statas_periods_start_on_the_days_that_pandas_gives(shown, saved):
    path = saved(
        "dta", {"sold": [-3.0, 50], "failed": [7.0, 111]}, variable_format={"sold": f"%{shown}", "failed": f"%{shown}"}
    )
    frame = pd.read_stata(path)
    assert cr.read(path).lower.tolist() == (frame.failed - frame.sold).dt.days.tolist()


@pytest.mark.parametrize("kind", ["dta", "sav"])
@pytest.mark.parametrize(
    ("name", "labels", "options", "causes", "censored"),
    [
        ("cause", ["Remission", "Relapse", "Death"], {}, ("Death", "Relapse"), [0]),
        ("cause", ["Remission", "Relapse", "Death"], {"censored": 0}, ("Death", "Relapse"), [0]),
        ("cause", ["Remission", "Relapse", "Moved"], {"censored": "Moved"}, ("Relapse",), [0, 2]),
        ("cause", ["Seal", "Shaft", "Gear"], {"censored": False}, ("Gear", "Seal", "Shaft"), []),
        ("cause", ["Seal", "Shaft", "Censored"], {}, ("Seal", "Shaft"), [2]),
        ("cause", ["Seal", "Shaft", "Sold"], {"censored": 2}, ("Seal", "Shaft"), [2]),
        ("cause", ["Seal", "Shaft", "Sold"], {"censored": 2, "unknown": 1}, ("Seal",), [2]),
        ("status", ["Dead", "Alive"], {}, ("failure",), [1]),
        ("status", ["Remission", "Relapse"], {}, ("Relapse",), [0]),
        ("ill", ["Remission", "Relapse"], {"status": "ill"}, ("failure",), [0]),
        ("gone", ["Relapse", "Moved"], {"censored": "gone"}, ("failure",), [1]),
    ],
)
def test_labels_name_the_causes_and_code_0_is_censored(kind, name, labels, options, causes, censored, saved):
    codes = list(range(len(labels)))
    path = saved(kind, {"time": np.add(codes, 5), name: codes}, variable_value_labels={name: dict(enumerate(labels))})
    data = cr.read(path, **options)
    assert (data.causes, np.flatnonzero(data.upper == INF).tolist()) == (causes, censored)


@pytest.mark.parametrize(("status", "causes"), [([0, 1, 1], ("Gear", "Shaft")), ([1, 1, 0], ("Gear", "Seal", "Shaft"))])
def test_beside_a_status_code_0_is_a_cause_only_if_a_failure_has_it(status, causes, saved):
    columns = {"time": [5, 6, 7, 8], "status": [*status, 1], "cause": [0, 1, 2, 2]}
    path = saved("dta", columns, variable_value_labels={"cause": {0: "Seal", 1: "Shaft", 2: "Gear"}})
    assert cr.read(path).causes == causes


def test_a_column_is_a_factor_only_if_most_of_its_values_have_labels(saved):
    columns = {"time": [1, 2, 3, 999], "status": 1, "age": [50, 60, 70, 90], "region": [3, 1, 2, None]}
    labels = {"time": {999: "not stated"}, "age": {90: "90+"}, "region": {1: "NA", 2: "EU"}}
    with pytest.warns(cr.InferenceWarning, match="999 is labelled 'not stated'"):
        data = cr.read(saved("sav", columns, variable_value_labels=labels))
    assert (data.levels, data.covariates["region"].tolist()) == ({"region": ("NA", "EU", "3")}, [2, 0, 1, -1])
    assert "in 'age', 90 is labelled '90+' but was taken as a number" in data.source.notes


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_bytes_are_text(encoding):
    data = cr.read(
        pd.DataFrame({"time": [1, 2, 3], "cause": [each.encode(encoding) for each in ("0", "fl\xe9au", "?")]})
    )
    assert (data.causes, data.upper.tolist()) == (("fl\xe9au",), [INF, 2, 3])


def test_polars_levels_do_not_depend_on_what_else_it_has_met():
    other = pl.Series(["z", "b"], dtype=pl.Categorical)
    levels = {"g": pl.Series(["b", "a"], dtype=other.dtype), "h": pl.Series(["a", "b"], dtype=pl.Enum(["b", "a"]))}
    frame = pl.DataFrame({"time": [1, 2], "status": [1, 1], **levels})
    frame.write_parquet(content := io.BytesIO())
    for source in (frame, io.BytesIO(content.getvalue())):
        assert cr.read(source).levels == {"g": ("a", "b"), "h": ("b", "a")}


def test_rs_long_integers_matrices_and_lists():
    data = cr.read(WORKSPACE, sheet="units", cluster="serial")
    assert (data.upper.tolist(), data.cluster.tolist()) == ([1, INF, 4], [0, 1, 2])
    wanted = {"some": [7, np.nan, 9], "z": [-1, 0, 1], "m.1": [1, 2, 3], "m.2": [4, 5, 6], "region": [0, 1, -1]}
    np.testing.assert_equal(dict(data.covariates), wanted)
    assert "R's list columns were left out: 'notes'" in data.source.notes


def test_rs_dates_surv_objects_and_repeated_names():
    assert cr.read(WORKSPACE, sheet="dated", end_of_study="2022-01-29").lower.tolist() == [10, 20]
    states = cr.read(WORKSPACE, sheet="states", time="y.time", cause="y.status")
    assert (states.causes, states.upper.tolist()) == (("a", "b"), [1, INF, 4])
    left = cr.read(WORKSPACE, sheet="left", time="y.time", status="y.status")
    assert (left.lower.tolist(), left.upper.tolist()) == ([0, 5], [3, 5])
    with pytest.raises(cr.DataError, match="two columns are named 'time'"):
        cr.read(WORKSPACE, sheet="twice")


def test_r_keeps_havens_value_labels_and_the_kinds_of_an_interval_surv():
    path = WORKSPACE.with_name("labelled.RData")  # made up too
    data = cr.read(path, sheet="haven")
    assert (data.causes, data.upper.tolist()) == (("Death", "Relapse"), [1, 2, INF, INF])
    assert (data.levels, data.covariates["arm"].tolist()) == ({"arm": ("Placebo", "Drug")}, [1, 0, -1, 0])
    data = cr.read(path, sheet="windows", time="y.time1", time_upper="y.time2")
    assert (data.lower.tolist(), data.upper.tolist()) == ([5, 6, 0, 8], [INF, 6, 7, 9])


@pytest.mark.parametrize("labels", [{1: "Censored"}, {0: "Died"}])
def test_one_value_label_can_reverse_a_status(labels, saved):
    path = saved("sav", {"time": [1, 2, 3], "status": [0, 1, 0]}, variable_value_labels={"status": labels})
    assert cr.read(path).upper.tolist() == [1, INF, 3]


def test_code_0_is_doubted_as_censored_if_its_label_reads_like_a_cause(tmp_path):
    table = pd.DataFrame({"time": [1, 2, 3], "cause": pd.Categorical(["bearing", "seal", "spare"])})
    table.to_stata(path := tmp_path / "data.dta", write_index=False)  # which numbers the categories from 0
    with pytest.warns(cr.InferenceWarning, match=r"'bearing', is censored.*censored=2 \(--censored 2\) for 'spare'"):
        cr.read(path)
    assert cr.read(path, censored=2).upper.tolist() == [1, 2, INF]
    assert cr.read(path, censored="false").upper.tolist() == [1, 2, 3]
    assert cr.read(path, censored=0).upper.tolist() == [INF, 2, 3]
    with pytest.warns(cr.InferenceWarning, match=r"censored=\['spare', 'false'\]"):
        cr.read(path, censored="spare")
    assert cr.read(path, censored=["spare", "false"]).upper.tolist() == [1, 2, INF]


def test_a_declared_cause_named_na_is_doubted():
    with pytest.warns(cr.InferenceWarning, match="category 'NA'.*unknown cause"):
        cr.read(pd.DataFrame({"time": [1, 2, 3], "status": [1, 1, 0], "cause": pd.Categorical(["NA", "K", None])}))
    data = cr.read(pd.DataFrame({"time": [1, 2], "status": [1, 0], "cause": pd.Categorical(["K", "NA"])}))
    assert data.causes == ("K",)


def test_a_status_in_a_pandas_index_is_read():
    table = pd.DataFrame({"row": [7, 8], "time": [1, 2], "status": [1, 0]}).set_index(["row", "status"])
    assert (cr.read(table).upper.tolist(), cr.read(table).covariates) == ([1, INF], {})


def test_death_is_one_cause_among_the_value_labels_of_a_status(saved):
    labels = {"status": {0: "Remission", 1: "Relapse", 2: "Death"}}
    data = cr.read(saved("dta", {"time": [1, 2, 3], "status": [0, 1, 2]}, variable_value_labels=labels))
    assert (data.causes, data.upper.tolist()) == (("Death", "Relapse"), [INF, 2, 3])
