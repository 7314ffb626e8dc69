"""Workbooks, frames, dates and other programs' files."""

import datetime
import io
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest
import rdata
import xlwt

import jaxcr as cr

FRAME = pd.DataFrame({"time": [1.5, 2.0, 4.0], "status": [1, 0, 1], "lot": ["x", "y", "x"]})
INF = np.inf


def saved(book):
    book.save(content := io.BytesIO())
    return io.BytesIO(content.getvalue())


def workbook(*rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    return book


def ods(*rows):
    names = " ".join(
        f'xmlns:{each}="urn:oasis:names:tc:opendocument:xmlns:{each}:1.0"' for each in ("office", "table", "text")
    )
    body = "".join(f"<table:table-row>{''.join(row)}</table:table-row>" for row in rows)
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr(
            "content.xml",
            f'<office:document-content {names} xmlns:calcext="c"><office:body><office:spreadsheet><table:table '
            f'table:name="S">{body}</table:table></office:spreadsheet></office:body></office:document-content>',
        )
    return io.BytesIO(content.getvalue())


def cell(text, more=""):
    return f'<table:table-cell office:value-type="string" {more}><text:p>{text}</text:p></table:table-cell>'


@pytest.mark.parametrize(
    ("value", "message"), [("#REF!", "error value #REF!"), ("#N/A", "#N/A"), ("=A3+1", "never calc")]
)
def test_a_cell_that_only_seems_blank_does_not_make_a_survivor(value, message):
    with pytest.raises(cr.DataError, match=f"row 3: column 'upper' .*{message}"):
        cr.read(saved(workbook(["lower", "upper"], [1, 2], [3, value], [5, None])))


def test_nor_does_one_in_the_older_formats():
    sheet = (book := xlwt.Workbook()).add_sheet("S")
    for place, value in {(0, 0): "lower", (0, 1): "upper", (1, 0): 1, (1, 1): 2, (2, 0): 3}.items():
        sheet.write(*place, value)
    assert cr.read(saved(book)).upper.tolist() == [2, INF]
    sheet.row(2).set_cell_error(1, "#REF!")
    error = cell("#DIV/0!", 'office:string-value="" calcext:value-type="error"')
    for source in (saved(book), ods([cell("lower"), cell("upper")], [cell(1), cell(2)], [cell(3), error])):
        with pytest.raises(cr.DataError, match="row 3: column 'upper' holds the error value"):
            cr.read(source)


def test_an_error_in_a_covariate_is_a_missing_value():
    data = cr.read(saved(workbook(["time", "x", "lot"], [1, 2, "#NAME?"], [3, "#DIV/0!", "b"])))
    np.testing.assert_array_equal([data.covariates["x"], data.covariates["lot"]], [[2, np.nan], [-1, 0]])


@pytest.mark.parametrize("content", ["time,cause\n1,a\n2,#NAME?\n", "time\n1\n#VALUE!\n", "time,cause\n1,a\n#WERT!,\n"])
def test_an_error_value_in_text_is_neither_a_cause_nor_a_comment(content):
    with pytest.raises(cr.DataError, match=r"line 3: .*error value"):
        cr.read(io.StringIO(content))


def test_a_merged_cell_holds_for_each_of_its_rows_but_not_for_other_columns():
    book = workbook(["Test 7"], ["time", "status", "cause"], [1, 1, "seal"], [2, 1], [3, 1, "shaft"], [4, 0])
    for cells in ("A1:C1", "C3:C4"):
        book.active.merge_cells(cells)
    assert cr.read(saved(book)).candidates[:3].tolist() == [[True, False], [True, False], [False, True]]
    book.active.merge_cells("B5:C5")
    with pytest.raises(cr.DataError, match="row 5: column 'cause' is merged"):
        cr.read(saved(book))


def test_hidden_rows_are_read_and_noted():
    book = workbook(["time"], [1], [2], [3])
    book.active.row_dimensions[3].hidden = book.active.row_dimensions[9].hidden = True
    sheet = (old := xlwt.Workbook()).add_sheet("S")
    for row, value in enumerate(["time", 1, 2, 3]):
        sheet.write(row, 0, value)
    sheet.row(2).hidden = True
    for data in map(cr.read, (saved(book), saved(old))):
        assert (data.lower.tolist(), data.source.notes[-1]) == ([1, 2, 3], "1 hidden row(s) were read too, from row 3")


def test_a_stray_cell_is_named_instead_of_using_up_the_memory():
    book = workbook(["time"], [1], [2])
    book.create_sheet("Notes")["XFD1048576"] = "oops"
    with pytest.raises(cr.DataError, match=r"'Notes'.*XFD1048576.*--sheet"):
        cr.read(saved(book))
    assert cr.read(saved(book), sheet="Sheet").lower.tolist() == [1, 2]


def test_a_mask_is_kept_and_a_structured_array_is_a_table():
    upper = np.ma.array([2.0, 9.0], mask=[False, True])
    assert cr.read({"lower": [1, 3], "upper": upper}).upper.tolist() == [2, INF]
    table = np.ma.array([(1.0, b"a"), (2.0, b"0")], dtype=[("time", float), ("cause", "S4")])
    assert (cr.read(table).causes, cr.read(table).upper.tolist()) == (("a",), [1, INF])
    table["time"][1] = np.ma.masked
    with pytest.raises(cr.DataError, match=r"row 2: .*missing"):
        cr.read(table)


def test_series_are_paired_by_their_index():
    assert cr.read({"time": FRAME.time, "status": FRAME.status.sort_values()}).upper.tolist() == [1.5, INF, 4]
    with pytest.warns(cr.InferenceWarning, match="paired by position"):
        cr.read({"time": FRAME.time, "status": FRAME.status.set_axis([7, 8, 9])})


@pytest.mark.parametrize(
    ("cells", "levels"),
    [
        (["AA", "Aa", "aa", "AA"], ("AA", "Aa", "aa")),
        (["+", "-", "-", "+"], ("+", "-")),
        (["Male", "male", "Male", "-"], ("Male",)),
        (pd.Categorical(["mM", "Mol", "mol", "mM"]), ("Mol", "mM", "mol")),
    ],
)
def test_levels_are_joined_only_where_case_cannot_matter(cells, levels):
    assert cr.read({"time": [1, 2, 3, 4], "g": cells}).levels["g"] == levels


def for_r(frame):
    """rdata cannot write the Arrow strings of pandas 3."""
    return frame.astype({"lot": "string[python]"}).set_axis(frame.columns.astype(object), axis=1)


@pytest.mark.parametrize(
    "write",
    [
        lambda path: FRAME.to_parquet(path),
        lambda path: FRAME.to_stata(path, write_index=False),
        lambda path: FRAME.to_stata(path, write_index=False, version=118),
        lambda path: rdata.write_rds(path, for_r(FRAME)),
        lambda path: rdata.write_rda(path, {"units": for_r(FRAME), "note": np.arange(3)}, compression="xz"),
    ],
)
def test_other_programs_files_are_told_by_their_content(write, tmp_path):
    write(path := tmp_path / "data")
    data = cr.read(path)
    assert (data.upper.tolist(), data.levels) == ([1.5, INF, 4], {"lot": ("x", "y")})
    path.write_bytes(path.read_bytes()[:60])
    with pytest.raises(cr.DataError):
        cr.read(path)


def test_a_sas_transport_file_keeps_its_zeros():
    def header(kind, tail="0" * 30):
        return f"HEADER RECORD*******{kind:8}HEADER RECORD!!!!!!!{tail}".ljust(80).encode()

    def variable(number, name):
        fields = b"\0\1\0\0\0\x08" + number.to_bytes(2, "big") + name.ljust(56).encode() + bytes(8)
        return (fields + b" " * 8 + bytes(4) + (8 * number - 8).to_bytes(4, "big")).ljust(140, b"\0")

    stamp = "01JAN24:00:00:00"
    lines = [header("LIBRARY"), f"{'SAS     SAS     SASLIB  9.4':64}{stamp}{stamp:80}".encode()]
    lines += [header("MEMBER", "0" * 17 + "1600000000140"), header("DSCRPTR")]
    lines += [
        f"{'SAS     UNITS   SASDATA 9.4':64}{stamp}{stamp:80}".encode(),
        header("NAMESTR", "0" * 9 + "2" + "0" * 20),
    ]
    lines += [(variable(1, "TIME") + variable(2, "STATUS")).ljust(320), header("OBS")]
    numbers = [bytes([0x41, 16 * value] if value else []).ljust(8, b"\0") for value in (2, 1, 3, 0)]
    assert cr.read(io.BytesIO(b"".join([*lines, b"".join(numbers).ljust(80)]))).upper.tolist() == [2, INF]


def test_a_missing_library_is_named_by_its_extra(monkeypatch):
    content = FRAME.to_parquet()
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(cr.DataError, match=r"Parquet.*\[formats\]"):
        cr.read(io.BytesIO(content))


@pytest.mark.parametrize(
    "times",
    [
        pd.to_timedelta([36, 48], unit="h"),
        pl.Series([datetime.timedelta(hours=36), datetime.timedelta(days=2)]),
        [datetime.timedelta(hours=36), np.timedelta64(2, "D")],
    ],
)
def test_durations_are_in_a_stated_unit(times):
    data = cr.read({"time": times})
    assert (data.lower.tolist(), data.source.notes[-1]) == ([1.5, 2], "durations are in days")
    assert cr.read({"time": times}, time_unit="hours").lower.tolist() == [36, 48]


def fleet(style):
    days = [datetime.date(2024, month, day) for month, day in ((1, 2), (2, 1), (3, 13), (2, 3))]
    return {"returned": [style(days[2]), None, style(days[3])], "sold": [style(days[i]) for i in (0, 1, 1)]}


@pytest.mark.parametrize(
    "table",
    [
        fleet(lambda day: day),
        pd.DataFrame(fleet(pd.Timestamp)),
        pl.DataFrame(fleet(lambda day: day)),
        *(fleet(f"{{:{style}}}".format) for style in ("%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%b-%Y")),
    ],
)
def test_a_pair_of_dates_gives_ages(table):
    data = cr.read(table, end_of_study="2024-04-01")
    assert (data.lower.tolist(), data.upper.tolist()) == ([71, 60, 2], [71, INF, 2])
    assert "ages are in days since 'sold'" in data.source.notes
    with pytest.raises(cr.DataError, match=r"row 2: .*--end-of-study"):
        cr.read(table)
    with pytest.raises(cr.DataError, match=r"row 1: .*after the end"):
        cr.read(table, end_of_study="2024-03-12")


def test_dates_with_causes_and_a_unit_taken_out_sound():
    table = fleet(str) | {"mode": ["seal", "", "Suspended"]}
    assert cr.read(table, end_of_study=datetime.date(2024, 4, 1)).upper.tolist() == [71, INF, INF]


def test_dates_whose_day_and_month_are_ambiguous_are_refused():
    table = {"sold": ["01/02/2024"], "failed on": ["03/04/2024"]}
    with pytest.raises(cr.DataError, match="ambiguous: give date_format='%d/%m/%Y'"):
        cr.read(table)
    assert [cr.read(table, date_format=each).lower.item() for each in ("%d/%m/%Y", "%m/%d/%Y")] == [62, 62]
    assert cr.read(table | {"sold": ["01/01/2024"]}, date_format="%d/%m/%Y").lower.item() == 93


def test_identifiers_too_long_for_a_float_stay_apart():
    ids = 10**17 + np.arange(4)
    rows = {"start": [0, 1, 2, 3], "stop": [1, 2, 3, 4], "status": [0, 0, 0, 1], "g": ids}
    assert cr.read(rows, cluster="g").cluster.tolist() == [0, 1, 2, 3]
    assert cr.read(rows, id="g").lower.tolist() == [1, 2, 3, 4]


@pytest.mark.parametrize(
    ("categories", "levels"), [([5.0, 2.0, 10.0], ("5", "2", "10")), (["Old", "New", "Exp."], ("Old", "New", "Exp"))]
)
def test_declared_categories_keep_their_order_when_their_spelling_is_tidied(categories, levels):
    frame = pd.DataFrame({"time": [1, 2, 3], "status": 1, "g": pd.Categorical(categories[::-1], categories)})
    assert cr.read(frame).levels["g"] == levels
