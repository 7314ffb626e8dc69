"""Get a table of named columns out of a text file, a workbook, a data frame or a dict."""

import io
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxcr.core.errors import DataError
from jaxcr.io.decoding import decode
from jaxcr.io.layout import HEADER_WITHIN, SEPARATORS, Recognise, find_header, split_text

MAX_ROWS, MAX_COLUMNS, MAX_BYTES = 20_000_000, 1000, 2**31
_UNIT = r"[(\[][^\d]*[)\]]|h|hrs?|hours|min|days|weeks|months|years|cycles|km|miles|-"
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | {0x200B: None, 0xFEFF: None}


class Table(NamedTuple):
    name: str
    columns: dict[str, np.ndarray]  # numbers or booleans if the source says so, otherwise objects
    unit: str  # what `numbers` counts: "line" or "row"
    numbers: np.ndarray
    separator: str | None
    notes: tuple[str, ...]
    orders: Mapping[str, list[str]] = {}  # of categorical columns' levels

    def place(self, row: int | np.integer) -> str:
        return f"{self.unit} {self.numbers[row]}"


def load_table(source: Any, recognise: Recognise, encoding: str | None = None, sheet: str | None = None) -> Table:
    """`recognise` says whether a cell is a column name that we know, which finds the header."""
    if hasattr(source, "columns") or isinstance(source, Mapping):
        return _from_columns(source)
    if hasattr(source, "read"):
        name, content = str(getattr(source, "name", "")), source.read()
    elif isinstance(source, str | os.PathLike):
        name, content = Path(source).name, _contents(Path(source))
    else:
        raise DataError(f"give a path, a data frame or a dict of columns, not {type(source).__name__}")
    if isinstance(content, bytes) and content[:4] in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"):
        return _from_workbook(name, content, recognise, sheet)
    text, notes = (content, ()) if isinstance(content, str) else decode(content, encoding)
    return _from_text(name, text, recognise, notes)


def _contents(path: Path) -> bytes:
    try:
        if path.stat().st_size > MAX_BYTES:
            raise DataError(f"the file is over the limit of {MAX_BYTES >> 30} GiB: give equal rows a count column")
        return path.read_bytes()
    except OSError as error:
        raise DataError(f"cannot open {path}: {error.strerror}") from None


def _from_text(name: str, text: str, recognise: Recognise, notes: tuple[str, ...]) -> Table:
    text = text.lstrip("\ufeff").rstrip("\x1a\x00")
    if "\x00" in text:
        raise DataError("this is neither text nor a workbook: save it as CSV or xlsx")
    if text.count("\n") > MAX_ROWS + HEADER_WITHIN:
        raise DataError(f"the file has more than {MAX_ROWS:,} rows, the limit: give equal rows a count column")
    separator, records = split_text(text, recognise)
    return _from_records(name, records, "line", separator, notes)


def _from_workbook(name: str, content: bytes, recognise: Recognise, sheet: str | None) -> Table:
    import python_calamine

    try:
        book = python_calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        if sheet is not None and sheet not in book.sheet_names:
            raise DataError(f"no sheet {sheet!r}: the workbook has {', '.join(book.sheet_names)}")
        titles = book.sheet_names if sheet is None else [sheet]
        sheets = {title: book.get_sheet_by_name(title).to_python(skip_empty_area=False) for title in titles}
    except python_calamine.CalamineError as error:
        raise DataError(f"cannot read the workbook ({error}): save it again as xlsx or CSV") from None
    found = {title: find_header(enumerate(rows), recognise) for title, rows in sheets.items()}
    tables = [title for title in found if found[title][0][0] > 0] or [max(found, key=lambda title: found[title][0])]
    if len(tables) > 1:
        raise DataError(f"sheets {', '.join(tables)} all hold data: choose one with sheet= (--sheet)")
    records = list(enumerate(sheets[tables[0]], 1))[found[tables[0]][1] :]
    return _from_records(name, records, "row", None, (f"sheet {tables[0]!r}",) * (len(sheets) > 1))


def _from_records(
    name: str,
    records: Sequence[tuple[int, Sequence[Any]]],
    unit: str,
    separator: str | None,
    notes: tuple[str, ...],
) -> Table:
    if not records or not any(str(cell).strip() for cell in records[0][1]):
        raise DataError("the file is empty")
    header = [tidy(cell) for cell in records[0][1]]
    header[0] = re.sub(r"^#\s+", "", header[0])
    named = [i for i, cell in enumerate(header) if cell]
    _check_names([header[i] for i in named])
    width, spaced = named[-1] + 1, separator is not None and not separator.strip(" ")
    # A short row may have lost any of its cells, unless this file always leaves off trailing blanks.
    padded = separator is not None and any(len(row) >= width and not row[width - 1] for _, row in records if any(row))
    units = [tidy(cell) for _, row in records[1:2] for cell in row if tidy(cell)]
    if units and all(re.fullmatch(_UNIT, cell, re.IGNORECASE) for cell in units):
        records, notes = [records[0], *records[2:]], (*notes, f"{unit} {records[1][0]} was taken as a row of units")
    kept, comments = [], 0
    for number, row in records[1:]:
        first = row[0] if row else ""
        if len(row) != width or not first or str(first)[0] in "# `":
            if not any(str(cell).strip("` \t\xa0") for cell in row):  # empty, or the end of a code fence
                continue
            if str(first).lstrip().startswith("#") and _is_comment(row, width):
                comments += 1
                continue
            if any(str(cell).strip() for cell in row[width:]) or (len(row) < width and (spaced or padded)):
                raise DataError(
                    f"{unit} {number} has {len(row)} cells, but the header has {width}: remove any footer, put "
                    f"quotes around cells that contain {SEPARATORS.get(separator or ',')}, and fill empty ones"
                )
            row = [*row[:width], *[""] * (width - len(row))]
        kept.append((number, row))
    cells = np.empty((len(kept), width), object)
    cells[:] = [row for _, row in kept] or cells
    notes += (f"{comments} comment line(s) starting with # skipped",) * bool(comments)
    numbers = np.array([number for number, _ in kept], int)
    return _checked(Table(name, {header[i]: cells[:, i] for i in named}, unit, numbers, separator, notes))


def _is_comment(row: Sequence[Any], width: int) -> bool:
    """Not a unit numbered "#12", nor a spreadsheet's error value."""
    first = str(row[0]).strip()
    return len(row) < width or not (re.fullmatch(r"#[^\s#]+", first) and any(str(cell).strip() for cell in row[1:]))


def _from_columns(source: Any) -> Table:
    names = list(source if isinstance(source, Mapping) else source.columns)
    _check_names([tidy(name) for name in names])
    columns, orders = {}, {}
    for name in names:
        column = source[name]
        values = np.asarray(column)
        if values.ndim != 1:
            raise DataError(f"column {name!r} must be a sequence with one value for each row")
        columns[tidy(name)] = values if values.dtype.kind in "fiub" else _objects(column, values)
        categories = getattr(getattr(column, "dtype", None), "categories", None)
        if categories is not None:
            orders[tidy(name)] = [tidy(level) for level in categories]
    sizes = {name: len(column) for name, column in columns.items()}
    if len(set(sizes.values())) > 1:
        raise DataError(f"the columns differ in length: {sizes}")
    return _checked(Table("", columns, "row", np.arange(1, max(sizes.values(), default=0) + 1), None, (), orders))


def _objects(column: Any, values: np.ndarray) -> np.ndarray:
    if values.dtype.kind in "mM":  # as objects these would become bare counts of nanoseconds
        return values.astype(str).astype(object)
    return np.array(column, object) if isinstance(column, list | tuple) else values.astype(object)


def tidy(cell: object) -> str:
    """Text in ordinary letters, with single plain spaces inside and none around."""
    return " ".join(str(cell).translate(_FULL_WIDTH).split())


def _check_names(names: list[str]) -> None:
    if len(names) > MAX_COLUMNS:
        raise DataError(f"there are {len(names):,} columns, and the limit is {MAX_COLUMNS:,}: remove the unused ones")
    if repeated := [name for name in names if names.count(name) > 1]:
        raise DataError(f"two columns are named {repeated[0]!r}: rename or remove one")


def _checked(table: Table) -> Table:
    if not len(table.numbers):
        raise DataError("there are no rows of data")
    if len(table.numbers) > MAX_ROWS:
        raise DataError(f"there are more than {MAX_ROWS:,} rows, the limit: give equal rows a count column")
    return table
