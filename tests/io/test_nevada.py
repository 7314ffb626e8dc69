"""One set of warranty returns, in the many ways that a Nevada chart can hold it."""

import datetime
import io
import json
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import jaxcr as cr
from jaxcr.cli.main import app

INF = np.inf
# Batches of 100, 80 and 60. By period in service, their returns are 1, 0, 3; 0, 2; and 4.
WINDOWS = {(0, 1): 5, (1, 2): 2, (2, 3): 3, (3, INF): 96, (2, INF): 78, (1, INF): 56}
CHARTS = {
    "from the next month": "Month,Shipped,Feb,Mar,Apr/Jan,100,1,0,3/Feb,80,,0,2/Mar,60,,,4",
    "from the same month": "Month,Shipped,Jan,Feb,Mar/Jan,100,1,0,3/Feb,80,,0,2/Mar,60,,,4",
    "an empty first column": "Month,Shipped,Jan,Feb,Mar,Apr/Jan,100,,1,0,3/Feb,80,,,0,2/Mar,60,,,,4",
    "blanks for zeros": "Month,Shipped,Feb,Mar,Apr/Jan,100,1,,3/Feb,80,,,2/Mar,60,,,4",
    "zeros for blanks": "Month,Shipped,Feb,Mar,Apr/Jan,100,1,0,3/Feb,80,0,0,2/Mar,60,0,0,4",
    "newest first": "Month,Shipped,Feb,Mar,Apr/Mar,60,,,4/Feb,80,,0,2/Jan,100,1,0,3",
    "lots": "Lot,Qty,2024-02,2024-03,2024-04/A,100,1,0,3/B,80,-,0,2/C,60,-,-,4",
    "no labels": "Units sold,1,2,3/100,1,0,3/80,,0,2/60,,,4",
    "by age": "Batch,Shipped,1,2,3/1,100,1,0,3/2,80,0,2,/3,60,4,,",
    "numbered": "Batch,Shipped,1,2,3/1,100,1,0,3/2,80,,0,2/3,60,,,4",
    "units first": "Shipped,Month,Feb,Mar,Apr/100,Jan,1,0,3/80,Feb,,0,2/60,Mar,,,4",
    "months to come": "Month,Shipped,Feb,Mar,Apr,May/Jan,100,1,0,3,/Feb,80,,0,2,/Mar,60,,,4,",
    "a title and totals": "Returns to date//Month,Shipped,Feb,Mar,Apr,Total/Jan,100,1,0,3,4/Feb,80,,0,2,2/Mar,60,,,4,4/"
    "Total,240,1,0,9,10",
}
MODES = "Mode,Month,Shipped,Feb,Mar/seal,Jan,100,1,2/seal,Feb,80,,0/board,Jan,100,0,3/board,Feb,,,4/Unknown,Jan,100,0,1"


def read(text, **options):
    return cr.read(io.StringIO(text.replace("/", "\n")), layout="nevada", **options)


def windows(data):
    found = Counter()
    for lower, upper, count in zip(data.lower, data.upper, data.weight, strict=True):
        found[lower, upper] += count
    return found


@pytest.mark.parametrize("chart", CHARTS)
def test_every_style_of_chart_gives_the_same_windows(chart):
    assert windows(read(CHARTS[chart])) == WINDOWS


def test_a_workbook_and_a_frame_may_have_dates_for_labels(tmp_path):
    months = [datetime.datetime(2024, month, 1) for month in (1, 2, 3, 4)]
    cells = {months[1]: [1, None, None], months[2]: [None] * 3, months[3]: [3, 2, 4]}
    table = pd.DataFrame({"Shipped": months[:3], "Units": [100, 80, 60], **cells})
    table.to_excel(tmp_path / "chart.xlsx", index=False)
    assert windows(cr.read(table, layout="nevada")) == WINDOWS
    assert windows(cr.read(tmp_path / "chart.xlsx", layout="nevada")) == WINDOWS


def test_modes_share_their_batchs_units():
    data = read(MODES)
    assert windows(data) == {(0, 1): 5, (1, 2): 6, (2, INF): 93, (1, INF): 76}
    failed = data.upper < INF
    by_cause = dict(zip(data.causes, data.weight[failed] @ data.candidates[failed], strict=True))
    assert by_cause == {"seal": 3 + 1, "board": 7 + 1}


def test_other_columns_describe_the_batches():
    data = read("Plant,Month,Shipped,Feb,Mar/n,Jan,10,1,2/n,Feb,20,,0/s,Jan,30,0,3/s,Feb,40,,4")
    south = data.covariates["Plant"] == data.levels["Plant"].index("s")
    assert windows(data[np.flatnonzero(south)]) == {(1, 2): 3, (0, 1): 4, (2, INF): 27, (1, INF): 36}


def test_batches_that_were_followed_only_under_warranty_are_censored_there():
    rows = [f"L{i},50,{',' * i}1,0{',' * (3 - i)}" for i in range(4)]
    data = read("/".join(["Lot,Shipped,1,2,3,4,5", *rows, "L4,50,,,,,1"]))
    assert windows(data) == {(0, 1): 5, (2, INF): 196, (1, INF): 49}


def test_a_blank_at_the_end_does_not_turn_calendar_months_into_ages():
    with pytest.warns(cr.InferenceWarning, match="taken as no returns"):
        data = read("Month,Shipped,Feb,Mar,Apr/Jan,100,1,0,3/Feb,80,0,2,/Mar,60,0,0,4")
    assert windows(data) == {(0, 1): 7, (2, 3): 3, (3, INF): 96, (2, INF): 78, (1, INF): 56}


def test_a_batch_that_is_not_yet_in_service_has_age_zero():
    assert windows(read(CHARTS["from the next month"] + "/Apr,7,,,")) == {**WINDOWS, (0, INF): 7}


@pytest.mark.parametrize(
    ("chart", "message"),
    [
        ("Lot,Shipped,1,2,3/A,100,1,0,3/B,80,0,0,2/C,60,0,0,4", "one period after"),
        ("Lot,Shipped,1,2,3/A,100,1,,3/B,80,,,2/C,60,,,4", "one period after"),
        ("Month,Shipped,Feb,Mar,Apr/Jan,100,1,,3/Feb,80,,0,2/Mar,60,,,4", "line 2, although other cells hold 0"),
    ],
)
def test_a_guess_is_warned_of(chart, message):
    with pytest.warns(cr.InferenceWarning, match=message):
        assert windows(read(chart)) == WINDOWS


def test_modes_whose_rows_describe_their_batches_differently_are_warned_of():
    with pytest.warns(cr.InferenceWarning, match="counted apart"):
        read("Mode,Code,Month,Shipped,Feb/seal,7,Feb,100,1/board,8,Feb,100,2")


def test_running_totals_are_warned_of():
    with pytest.warns(cr.InferenceWarning, match="running totals"):
        read("Shipped," + ",".join(map(str, range(1, 13))) + "/900," + ",".join(map(str, range(12))))


@pytest.mark.parametrize(
    ("chart", "message"),
    [
        ("Month,Shipped,Feb,Mar/Jan,3,2,2/Feb,8,,0", "line 2: .*more returns than units"),
        ("Month,Shipped,Feb,Mar/Jan,30,2,-2/Feb,8,,0", "line 2: column 'Mar' must be a whole number"),
        ("Month,Shipped,Feb,Mar/Jan,30,2,x/Feb,8,,0", "line 2: column 'Mar' must hold a number"),
        ("Month,Shipped,Feb,Mar/Jan,,2,2/Feb,8,,0", "line 2: .*missing"),
        ("Month,Made,Feb,Mar/Jan,30,2,2/Feb,8,,0", "count="),
        ("Month,Shipped,Feb,Mar,Left/Jan,30,2,2,26/Feb,8,,0,8", "'Left' is not named like a period"),
        ("Month,Shipped,Jan,Feb/Jan,30,2,2/Feb,8,1,1", "line 3, column 'Jan': .*before"),
        ("Lot,Shipped,Jan 2024,Feb 2024,Apr 2024/A,30,2,2,0/B,8,,1,0", "'Apr 2024' follows 'Feb 2024'"),
        ("Lot,Shipped,1,2,3/A,30,2,,1/B,8,1,1,", "line 2, column '2': .*Write 0"),
        (MODES.replace("board,Jan,100", "board,Jan,97"), "line 4: 'Shipped' differs"),
        (MODES.replace("seal,Feb", ",Feb"), "line 3: .*blank"),
    ],
)
def test_a_chart_that_cannot_be_right_is_refused(chart, message):
    with pytest.raises(cr.DataError, match=message):
        read(chart)


def test_a_chart_that_is_read_as_a_plain_table_points_to_the_layout():
    with pytest.raises(cr.DataError, match="layout='nevada'"):
        cr.read(io.StringIO(MODES.replace("/", "\n")))


def test_keywords_for_other_tables_are_refused():
    with pytest.raises(cr.DataError, match=r"time_unit= .*does not apply"):
        read(MODES, time_unit="months")
    with pytest.raises(cr.DataError, match="layout must be"):
        cr.read({"time": [1]}, layout="wide")


def test_the_command_fits_a_chart_with_its_closed_form_rate(tmp_path):
    (tmp_path / "chart.csv").write_text(CHARTS["lots"].replace("/", "\n").replace("Qty", "Made"))
    flags = "--layout nevada --count Made --family exponential --json"
    found = json.loads(CliRunner().invoke(app, ["fit", str(tmp_path / "chart.csv"), *flags.split()]).stdout)
    survived = sum(lower * count for (lower, _), count in WINDOWS.items())  # whole periods, each a Bernoulli trial
    assert found["params"]["failure.rate"] == pytest.approx(np.log1p(10 / survived))


@pytest.mark.parametrize(
    "names",
    [
        ("Nov", "Dec", "Jan", "Feb"),
        ("Nov-23", "Dec-23", "Jan-24", "Feb-24"),
        ("11.2023", "12.2023", "01.2024", "02.2024"),
        ("W51", "W52", "W1", "W2"),
    ],
)
def test_a_missing_period_is_refused_however_the_periods_are_named(names):
    chart = "Lot,Shipped,{},{},{}/A,100,1,0,3/B,80,,0,2/C,60,,,4"
    assert windows(read(chart.format(*names[:3]))) == WINDOWS
    with pytest.raises(cr.DataError, match=f"{names[3]!r} follows {names[1]!r}"):
        read(chart.format(*names[:2], names[3]))


def test_totals_are_not_taken_for_a_period_or_a_batch():
    chart = "Month,Shipped,Feb,Mar,Apr,Total 2024/Jan,100,1,0,3,4/Feb,80,,0,2,2/Mar,60,,,4,4/{},240,1,0,9,10"
    assert windows(read(chart.format("Q1 total"))) == WINDOWS
    with pytest.warns(cr.InferenceWarning, match="line 5 was taken as a batch, but it adds up"):
        read(chart.format(""))


def test_units_are_not_counted_once_for_each_mode_in_silence():
    chart = "Month,Defect,Shipped,Feb,Mar/Jan,a,100,1,0/Jan,b,100,0,2/Feb,a,80,,1/Feb,b,80,,0"
    with pytest.warns(cr.InferenceWarning, match="cause='Defect'"):
        read(chart)
    assert (read(chart, cause="Defect").weight.sum(), read(chart, cause=False).weight.sum()) == (180, 360)
    with pytest.warns(cr.InferenceWarning, match="counted apart"):
        read("Month,Mode,Rate,Shipped,Feb,Mar/Jan,a,1,100,1,0/Jan,b,1,100,0,1/Feb,a,5,80,,4/Feb,b,0,80,,0")


def test_a_batch_older_than_the_first_column_is_doubted():
    with pytest.warns(cr.InferenceWarning, match="'Jan' and 'Feb' were both taken to start in 'Mar'"):
        read("Month,Shipped,Mar,Apr/Jan,100,0,3/Feb,80,0,2/Mar,60,,4")
