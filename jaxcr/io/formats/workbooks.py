"""Read a table from a workbook, without mistaking errors or merged cells for blanks."""

import inspect
import io
from collections.abc import Iterator

import numpy as np

from jaxcr.core.errors import DataError
from jaxcr.io.advice import flag, give
from jaxcr.io.formats.layout import Recognise, find_header
from jaxcr.io.formats.sheet_scan import Scan, scan
from jaxcr.io.formats.table import MERGED, Table, from_records

_ROOMY_AREA, _SPARSEST = 5_000_000, 20  # a sheet of over 5 million cells must have one in 20 filled

Grid = list[list[object]]


def is_workbook(content: bytes) -> bool:
    return content[:4] in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def from_workbook(name: str, content: bytes, recognise: Recognise, sheet: str | None) -> Table:
    scans = scan(content)
    whole_book = b"opendocument" in content[:200]  # calamine loads every sheet of such a book at once
    for title, each in (scans or {}).items():
        if whole_book or sheet in (None, title):
            _check_extent(title, each, others=len(scans or ()) > 1 and sheet is None and not whole_book)
    grids = dict(_grids(content, sheet))
    headers = {title: find_header(enumerate(rows), recognise) for title, rows in grids.items()}
    tables = [title for title, found in headers.items() if found.score.named > 0]
    if len(tables) > 1:
        raise DataError(f"sheets {', '.join(tables)} all hold data: choose one, as in {give(sheet=tables[0])}")
    title = tables[0] if tables else max(headers, key=lambda title: headers[title].score)
    grid, header = grids[title], headers[title].row
    scanned = (scans or {}).get(title, Scan())
    _restore_cells(grid, scanned, header)
    table = from_records(name, list(enumerate(grid, 1))[header:], "row", None, (f"sheet {title!r}",) * (len(grids) > 1))
    table = table._replace(notes=table.notes + _hidden_rows(table, scanned, len(grid)))
    if scans is None and any("" in column for column in table.columns.values()):
        doubt = "in this kind of workbook an error value cannot be told from a blank cell: save it as xlsx or CSV"
        return table._replace(doubts=(doubt,))
    return table


def _hidden_rows(table: Table, sheet: Scan, height: int) -> tuple[str, ...]:
    """A note of any hidden rows. A filter only hides rows, so they are read although the user may not expect it."""
    hidden = np.zeros(height, bool)
    for rows in sheet.hidden:
        hidden[rows.start : rows.stop] = True
    numbers = table.numbers[hidden[table.numbers - 1]]
    return (f"{len(numbers):,} hidden row(s) were read too, from row {numbers[0]}",) if len(numbers) else ()


def _check_extent(title: str, sheet: Scan, others: bool) -> None:
    if sheet.area > max(_ROOMY_AREA, _SPARSEST * sheet.filled):
        stray = " and ".join(dict.fromkeys(map(str, (sheet.lowest, sheet.rightmost))))
        another = f", or choose another sheet with {flag('sheet')}" * others
        raise DataError(f"sheet {title!r} is nearly empty but reaches as far as {stray}: clear the stray cell{another}")


def _grids(content: bytes, sheet: str | None) -> Iterator[tuple[str, Grid]]:
    import python_calamine

    # Our own scan finds the merged cells. From 0.12, calamine warns unless it is told whether to load them.
    accepted = inspect.signature(python_calamine.CalamineWorkbook.get_sheet_by_name).parameters
    options = {"load_merged_cells": False} if "load_merged_cells" in accepted else {}
    try:
        book = python_calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        if sheet is not None and sheet not in book.sheet_names:
            raise DataError(f"no sheet {sheet!r}: the workbook has {', '.join(book.sheet_names)}")
        for title in book.sheet_names if sheet is None else [sheet]:
            yield title, book.get_sheet_by_name(title, **options).to_python(skip_empty_area=False)  # type: ignore[misc]
    except python_calamine.CalamineError as error:
        raise DataError(f"cannot read the workbook ({error}): save it again as xlsx or CSV") from None


def _restore_cells(grid: Grid, sheet: Scan, header: int) -> None:
    """Below the header, put back error values, and copy a cell that is merged downwards into each of its rows."""
    width = len(grid[header]) if grid else 0
    for cell, text in sheet.errors.items():
        if cell.row > header and cell.column < width:
            grid.extend([""] * width for _ in range(cell.row + 1 - len(grid)))
            grid[cell.row][cell.column] = text
    for first, last in sheet.merges:
        if header < first.row < len(grid) and first.column < width and (value := grid[first.row][first.column]) != "":
            across = range(first.column + 1, min(last.column + 1, width))
            for row in grid[first.row : last.row + 1]:
                row[first.column] = value
                if not str(value).startswith("#"):  # a comment may run across the table
                    row[across.start : across.stop] = [MERGED] * len(across)
