import io

import jax
import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest

import jaxcr as cr
from tests.helpers import ROOT

S, INF = cr.schemes, np.inf
CLEAN = "time,cause\n1.5,seal leak\n1200,?\n2400.25,0\n30,b\u00e9aring\n"


def text(content, **options):
    return cr.read(io.BytesIO(content.replace(" / ", "\n").encode()), **options)


def meaning(data):
    causes = ["|".join(np.array(data.causes)[row]).lower() for row in data.candidates]
    return list(zip(data.lower, data.upper, causes, data.weight, data.entry, strict=True))


def test_the_designs_own_format():
    data = text(
        "time,cause,status,time_upper,entry,count,x / "
        "1,1.0,1,,0,2,7 / 2,1|10,1,,0,1,8 / 3,2,0,,1,1,9 / 0,,1,4,2,1, / 5,,0,,0,3,1"
    )
    assert data.causes == ("1", "2", "10")
    assert meaning(data) == [
        (1, 1, "1", 2, 0),
        (2, 2, "1|10", 1, 0),
        (3, INF, "2", 1, 1),
        (2, 4, "1|2|10", 1, 2),
        (5, INF, "1|2|10", 3, 0),
    ]
    np.testing.assert_array_equal(data.covariates["x"], [7, 8, 9, np.nan, 1])


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")),
        *(CLEAN.replace("\n", end).encode() for end in ("\r\n", "\r", "\n\n", ",,\n")),
        *(CLEAN.replace(",", mark).encode() for mark in ("\t", ";", " , ", "|", "   ")),
        CLEAN.upper().encode(),
        f"```csv\n{CLEAN}```".encode(),
        CLEAN.replace("cause\n", "cause\n(h),\n").replace("leak", "leak.").replace("30", "\uff13\uff10").encode(),
        ("Life test, time to failure\nDate,2024\n\n" + CLEAN).encode(),
        ("# exported\n" + CLEAN + "# end\n").encode(),
        ("sep=;\n" + CLEAN.replace(",", ";").replace(".", ",").replace("1200", "1.200")).encode(),
        CLEAN.replace("1200", '"1,200"').replace("2400.25", "2 400.25").encode(),
        CLEAN.replace("time,cause", "Hours (h),Failure Mode")
        .replace(",0", ",Suspended")
        .replace("?", "Unknown")
        .encode(),
        ("," + CLEAN.replace("\n", "\n,")).encode(),
    ],
)
def test_a_file_as_people_save_it_reads_as_the_clean_one(content):
    assert meaning(cr.read(io.BytesIO(content))) == meaning(text(CLEAN))


def test_frames_dicts_and_workbooks_read_alike(tmp_path):
    frame, book = pd.read_csv(io.StringIO(CLEAN)), openpyxl.Workbook()
    for row in (["Field returns"], [], [None, *frame], *([None, *row] for row in frame.to_numpy().tolist())):
        book.active.append(row)
    book.create_sheet("Notes").append(["nothing here"])
    book.save(path := tmp_path / "book.xlsx")
    for source in (
        frame,
        frame.convert_dtypes(),
        frame.to_dict("list"),
        pl.DataFrame(frame.to_dict("list")),
        path,
    ):
        assert meaning(cr.read(source)) == meaning(text(CLEAN))
    book.copy_worksheet(book.active)
    book.save(path)
    with pytest.raises(cr.DataError, match="--sheet"):
        cr.read(path)
    assert len(cr.read(path, sheet="Sheet").lower) == 4


@pytest.mark.parametrize(
    ("content", "options", "wanted"),
    [
        ("t,delta / 1,TRUE / 2,FALSE", {}, [(1, 1, "failure", 1, 0), (2, INF, "failure", 1, 0)]),
        ("t,outcome / 1,Failed / 2,Suspended", {}, [(1, 1, "failure", 1, 0), (2, INF, "failure", 1, 0)]),
        ("t,delta / 1,T / 2,F", {}, [(1, 1, "failure", 1, 0), (2, INF, "failure", 1, 0)]),
        ("cycles,state,qty / 1,F,3 / 2,S,4", {}, [(1, 1, "failure", 3, 0), (2, INF, "failure", 4, 0)]),
        ("time,event / 1,2 / 2,0 / 3,1", {}, [(1, 1, "2", 1, 0), (2, INF, "1|2", 1, 0), (3, 3, "1", 1, 0)]),
        ("start,stop,event / 1,2,1 / 0,3,0", {}, [(2, 2, "failure", 1, 1), (3, INF, "failure", 1, 0)]),
        (
            "lower,upper / ,2 / 3, / 4,4",
            {},
            [(0, 2, "failure", 1, 0), (3, INF, "failure", 1, 0), (4, 4, "failure", 1, 0)],
        ),
        (
            "start,stop,event / 2,2,Left / 2,3,Interval / 5,5,Right",
            {},
            [(0, 2, "failure", 1, 0), (2, 3, "failure", 1, 0), (5, INF, "failure", 1, 0)],
        ),
        ("time,censored / 1,1 / 2,0", {"censored": 1}, [(1, INF, "failure", 1, 0), (2, 2, "failure", 1, 0)]),
        ("time,cause,c / 1,1,0 / 2,,1", {"censored": 1}, [(1, 1, "1", 1, 0), (2, INF, "1", 1, 0)]),
        ("time,status / 1,1 / 2,2", {"censored": 1}, [(1, INF, "failure", 1, 0), (2, 2, "failure", 1, 0)]),
        (
            "time,cause / 1,0 / 2,9 / 3,",
            {"censored": 9, "unknown": ""},
            [(1, 1, "0", 1, 0), (2, INF, "0", 1, 0), (3, 3, "0", 1, 0)],
        ),
        ("time,mode / 1,A / 2,C / 3,0", {}, [(1, 1, "a", 1, 0), (2, 2, "c", 1, 0), (3, INF, "a|c", 1, 0)]),
        (
            "time,mode / 1,Seal / 2, SEAL  / 3,S",
            {},
            [(1, 1, "seal", 1, 0), (2, 2, "seal", 1, 0), (3, INF, "seal", 1, 0)],
        ),
        (
            "t,a,b,delta / 1,T,F,T / 2,T,T,T / 3,F,F,F",
            {},
            [(1, 1, "a", 1, 0), (2, 2, "a|b", 1, 0), (3, INF, "a|b", 1, 0)],
        ),
        ("t,a,b / 1,0,1 / 2,0,0", {"candidates": ["a", "b"]}, [(1, 1, "b", 1, 0), (2, INF, "a|b", 1, 0)]),
        ("time;cause / 1.062;a / 35;a", {"decimal": ","}, [(1062, 1062, "a", 1, 0), (35, 35, "a", 1, 0)]),
        ('"time" "status" / "1" 7 1 / "2" 9 0', {}, [(7, 7, "failure", 1, 0), (9, INF, "failure", 1, 0)]),
        ("Pumps, lot 2 / time status / 1,5 1 / 2,5 0", {}, [(1.5, 1.5, "failure", 1, 0), (2.5, INF, "failure", 1, 0)]),
        (
            "Number in State,Condition F or S,Time to F or S / 2,F,30 / 5,S,40",
            {"count": "Number in State"},
            [(30, 30, "failure", 2, 0), (40, INF, "failure", 5, 0)],
        ),
        (
            "Study ID\tPatient ID\tSurvival (Months)\tAge at entry\tResult / s\tp\t3\t\tFailed / s\tq\t4\t\tAlive",
            {},
            [(3, 3, "failure", 1, 0), (4, INF, "failure", 1, 0)],
        ),
        (
            "#Age\tTime\tStatus / #STRING\tSTRING\tSTRING / #1\t1\t1 / PATIENT\tOS_MONTHS\tOS_STATUS / "
            "a\t3\t1:DECEASED / b\t4\t0:LIVING",
            {"status": "OS_STATUS"},
            [(3, 3, "failure", 1, 0), (4, INF, "failure", 1, 0)],
        ),
        (
            "Time / Unit,Run hours,Result / a,3,Failed / b,4,Alive",
            {},
            [(3, 3, "failure", 1, 0), (4, INF, "failure", 1, 0)],
        ),
        (
            "% note / @relation r / @attribute time real / @attribute status {dead,alive} / @data / 3,dead / 4,alive",
            {},
            [(3, 3, "failure", 1, 0), (4, INF, "failure", 1, 0)],
        ),
        ("time / 1,5 / 2,25", {}, [(1.5, 1.5, "failure", 1, 0), (2.25, 2.25, "failure", 1, 0)]),
    ],
)
def test_the_usual_names_and_words(content, options, wanted):
    assert meaning(text(content, **options)) == wanted


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("hours,cycles,mode / 1,2,a", "'hours' and 'cycles'.*--time"),
        ("time,censored / 1,1 / 2,0", "--censored"),
        ("x,c / 1,1 / 2,0", "'x', 'c'.*--time"),
        ("time,c / 1,1 / 2,0", "--censored"),
        ("time,status / 1,1 / 2,2", "--cause.*--censored"),
        ("time,mode / 1,A / 2,B / 3,S", "'S'.*--censored"),
        ("time,mode / 1,Left / 2,Right", "'Right'.*--censored"),
        ("t,a,b / 1,0,1 / 2,1,0", "--candidates"),
        ("time;cause / 35;a / 1.062;a", "line 3: '1.062'.*--decimal"),
        ("n,time / 1,5 / 2,6 / 3,7 / 4,9", "--count"),
        ("Title /  / time,cause / 1,a / 2,", "line 5: the cause is blank"),
        ("time,cause / 1,a / -2,0", "line 3: .*negative"),
        ("time,cause / 1,a / ,a", "line 3: .*missing"),
        ("time,cause / 1,a / Total,a", "line 3: 'Total'"),
        ("time,cause / 2024-01-05,a", "line 2.*not dates"),
        ("time,cause / 1,a / 1,5,a", "line 3 has 3 cells"),
        ('time,cause / 1,"a / 2,b / 3,c', "line 2: a quote"),
        ("time,cause,entry / 6,a,6", "line 2: .*entry"),
        ("time,cause,count / 1,a,2.5", "line 2: .*whole number"),
        ("time,cause,count / 1,a,1e15", r"1e\+12"),
        ("time,cause,time_upper / 3,a,2", "line 2: the window ends before"),
        ("time,cause,time_upper / 1,0,2", "line 2: .*finite upper"),
        ("time,cause,status / 1,0,1", "line 2: the status says failed"),
        ("time,status / 1,Failed / 2,Faild", "line 3: 'Faild'"),
        ("time,time / 1,2", "two columns"),
        ("5,1,1 / 7,0,1", "line 1 holds values.*header"),
        ("id,time,status / a,1,1 / b,5,1 / Total,6,2", "line 4: 'Total' adds up"),
        ("Unit,Run hours,Result / a,n/a,Failed / b,4,Failed / c,6,Alive", "line 2: the time in column 'Run hours'"),
        ("5,a,1 / 7,b,0", "add a header"),
        ("time,status / 12:30,1 / 5:10,0", "line 2: '12:30'.*h:mm:ss"),
        ("time,cause", "no rows"),
        ("", "empty"),
        ("time,cause / " + " / ".join(f"1,m{i}" for i in range(101)), "limit is 100"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_refused_with_its_place_and_its_cure(content, message):
    with pytest.raises(cr.DataError, match=message):
        text(content)


def test_the_reading_is_stated():
    assert text("Hours,Mode,lot / 1,a,x").source.notes == (
        "time from 'Hours'; cause from 'Mode'; other columns: 'lot'",
    )


@pytest.mark.parametrize(
    ("scheme", "added"),
    [
        (S.TypeI(5, 4), [(4, 2)]), (S.TypeII(5, 3), [(3, 2)]), (S.Hybrid(5, 4, 3.5), [(3.5, 2)]),
        (S.Hybrid(5, 2, 3.5, "last"), [(3.5, 2)]), (S.Progressive([1, 0, 2]), [(1, 1), (3, 2)]),
        (S.Progressive([1, 2, 0], 1.5, True), [(1, 1), (3, 2)]), (S.Progressive([1, 0, 0, 2], 9), [(1, 1), (9, 3)]),
    ],
)  # fmt: skip
def test_a_scheme_adds_the_survivors(scheme, added):
    data = text("time,cause / 1,a / 2,b / 3,a", scheme=scheme)
    assert list(zip(data.lower[3:], data.weight[3:], strict=True)) == added


@pytest.mark.parametrize(
    ("content", "scheme"),
    [
        ("time / 1 / 2", S.Complete(3)), ("time / 1 / 5", S.TypeI(3, 4)), ("time / 1 / 2", S.TypeII(5, 3)),
        ("time,cause / 1,a / 3,0", S.TypeI(2, 4)), ("time,cause / 1,a / 4,0", S.TypeI(5, 4)),
        ("time,removed / 1,0 / 2,1 / 3,0", S.Progressive([1, 1, 0])),
        ("time,time_upper / 1,3", S.Inspection(4, [1, 2, 3])),
        ("time,cause / 1,a / 2,b / 3,?", S.Masked(S.Complete(3), count=2)),
    ],
)  # fmt: skip
def test_a_file_that_contradicts_its_scheme_is_refused(content, scheme):
    with pytest.raises(cr.DataError, match="contradict the scheme"):
        text(content, scheme=scheme)


def test_removals_alone_imply_a_progressive_scheme():
    assert text("time,removed / 2,0 / 1,3").scheme == S.Progressive([3, 0])
    assert text("time,cause,removed / 1,a,3 / 2,0,0").scheme is None


def test_the_data_sets_are_the_example_files():
    files = sorted((ROOT / "jaxcr" / "data").glob("*.csv"))
    assert len(files) == 9
    assert all(file.read_bytes() == (ROOT / "examples" / "data" / file.name).read_bytes() for file in files)


@pytest.mark.parametrize("last", ["7.5,b,1", "7.5,b", "# the end", '"7.5",b,1', "7.5, b,1", ",,"])
def test_a_long_plain_file_is_read_as_it_would_be_line_by_line(last, monkeypatch):
    def outcome():
        text = "\r\n".join(
            ["time,cause,x", *(f"{row + 1},{'ab?0'[row % 4]},{row % 7}" for row in range(600)), last, ""]
        )
        data = cr.read(io.StringIO(text, newline=""))
        return [*jax.tree.leaves(data), data.source.numbers, data.causes]

    usual = outcome()
    monkeypatch.setattr("jaxcr.io.formats.plain._LONG", 100)
    np.testing.assert_equal(outcome(), usual)
