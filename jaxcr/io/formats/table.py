"""A table of named columns, whatever it came from."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxcr.core.data.record import cause_label
from jaxcr.core.errors import DataError
from jaxcr.io.formats.layout import SEPARATORS, VALUE

MAX_ROWS, MAX_COLUMNS, MAX_BYTES = 20_000_000, 1000, 2**31
DAY = 86_400  # seconds
SAME_TIME = 1e-9  # the relative difference that rounding may leave between two writings of one time
# As spreadsheets write them, in any language; a run of # is a number that was too wide for its cell.
ERROR_VALUE = re.compile(r"#[^\s#a-z]{2,14}[!?]|#N/A|#NV|#N/D|#N/B|Err:\d{3}|#{4,}")
UNCALCULATED, MERGED = "#FORMULA!", "#MERGED!"  # our own, for cells of a workbook that only seem to be blank
_UNIT = r"[(\[][^\d]*[)\]]|h|hrs?|hours|min|days|weeks|months|years|cycles|km|miles|-"
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | {0x200B: None, 0xFEFF: None}

Record = tuple[int, Sequence[object]]  # a line's or a row's number, and its cells


class Coded(NamedTuple):
    """A column of numbers with value labels, as Stata and SPSS have them."""

    codes: np.ndarray
    labels: Mapping[float, str]  # of the codes that occur, in their order


class Table(NamedTuple):
    name: str
    columns: dict[str, np.ndarray]  # numbers, booleans, dates or durations if the source says so, otherwise objects
    unit: str  # what `numbers` counts: "line" or "row"
    numbers: np.ndarray
    separator: str | None
    notes: tuple[str, ...]
    orders: Mapping[str, list[str]] = {}  # of categorical columns' levels
    doubts: tuple[str, ...] = ()
    coded: Mapping[str, Coded] = {}  # whether `columns` shows their codes or their labels

    def place(self, row: int | np.integer) -> str:
        return f"{self.unit} {self.numbers[row]}"

    def with_labels(self, names: Iterable[str]) -> "Table":
        """Turn any coded columns among these into factors. A code with no label stands for itself."""
        columns, orders = dict(self.columns), dict(self.orders)
        for name in self.coded.keys() & set(names):
            codes, rows = np.unique(self.coded[name].codes, return_inverse=True)
            orders[name] = [self.coded[name].labels.get(code, cause_label(code)) for code in codes[~np.isnan(codes)]]
            columns[name] = np.array([*orders[name], None], object)[rows]
        return self._replace(columns=columns, orders=orders)

    def with_codes(self, names: Iterable[str]) -> "Table":
        """Turn any coded columns among these into plain numbers."""
        codes = {name: self.coded[name].codes for name in names if name in self.coded}
        orders = {name: levels for name, levels in self.orders.items() if name not in codes}
        coded = {name: each for name, each in self.coded.items() if name not in codes}
        return self._replace(columns=self.columns | codes, orders=orders, coded=coded)

    def refuse(self, rows: np.ndarray, problem: str) -> None:
        """Raise for the first of the rows marked, if any is."""
        if rows.any():
            raise DataError(f"{self.place(rows.argmax())}: {problem}")


def from_records(
    name: str, records: Sequence[Record], unit: str, separator: str | None, notes: tuple[str, ...]
) -> Table:
    """Make a table from records, of which the first is the header."""
    if not records or not any(str(cell).strip() for cell in records[0][1]):
        raise DataError("the file is empty")
    header = [tidy(cell) for cell in records[0][1]]
    header[0] = re.sub(r"^#\s+", "", header[0])
    named = [i for i, cell in enumerate(header) if cell]
    if len(set(header)) < len(named) and is_headless(header):
        raise DataError(f"{unit} {records[0][0]} holds values, not names: add a header line such as time,cause")
    check_names([header[i] for i in named])
    width = named[-1] + 1
    # A short row may have lost any of its cells, unless this file always leaves off trailing blanks.
    padded = separator is not None and any(len(row) >= width and not row[width - 1] for _, row in records if any(row))
    strict = padded or (separator is not None and not separator.strip(" "))
    body = records[1:]
    if body and _is_units(body[0][1]):
        body, notes = body[1:], (*notes, f"{unit} {body[0][0]} was skipped as units of measurement")
    kept, comments = _full_rows(body, width, strict, unit, separator)
    cells = np.empty((len(kept), width), object)
    cells[:] = [row for _, row in kept] or cells
    notes += (f"{comments} comment line(s) starting with # skipped",) * bool(comments)
    numbers = np.array([number for number, _ in kept], int)
    # A column with no name numbers the rows if it comes first. Anywhere else it may hold anything.
    held = [i for i in range(named[0], width) if header[i] or any(map(tidy, cells[:, i]))]
    names = [header[i] or f"column {i + 1}" for i in held]
    check_names(names)
    columns = {title: cells[:, i] for title, i in zip(names, held, strict=True)}
    return checked(Table(name, columns, unit, numbers, separator, notes))


def is_headless(header: Sequence[str]) -> bool:
    """Whether the supposed header looks more like a first row of data."""
    return 2 * sum(bool(VALUE.fullmatch(cell)) for cell in header) >= len(header)


def _is_units(row: Sequence[object]) -> bool:
    words = [tidy(cell) for cell in row if tidy(cell)]
    return bool(words) and all(re.fullmatch(_UNIT, word, re.IGNORECASE) for word in words)


def _full_rows(
    body: Sequence[Record], width: int, strict: bool, unit: str, separator: str | None
) -> tuple[list[Record], int]:
    """The rows of data, each with `width` cells, and the number of comments among them."""
    kept, comments = [], 0
    for number, row in body:
        first = row[0] if row else ""
        if len(row) != width or not first or str(first)[0] in "# `":
            if not any(str(cell).strip("` \t\xa0") for cell in row):  # empty, or the end of a code fence
                continue
            if str(first).lstrip().startswith("#") and _is_comment(row, width):
                comments += 1
                continue
            if any(str(cell).strip() for cell in row[width:]) or (len(row) < width and strict):
                raise DataError(
                    f"{unit} {number} has {len(row)} cells, but the header has {width}: remove any footer, put "
                    f"quotes around cells that contain {SEPARATORS.get(separator or ',')}, and fill empty ones"
                )
            row = [*row[:width], *[""] * (width - len(row))]
        kept.append((number, row))
    return kept, comments


def _is_comment(row: Sequence[object], width: int) -> bool:
    """Whether a row that starts with # is a comment, and not a unit numbered "#12" or an error value."""
    first, more = str(row[0]).strip(), any(str(cell).strip() for cell in row[1:])
    if ERROR_VALUE.fullmatch(first):
        return not first.strip("#") and not more and width > 1  # a rule across the page
    return len(row) < width or not (re.fullmatch(r"#[^\s#]+|#\d.*", first) and more)


def tidy(cell: object) -> str:
    """Text in ordinary letters, with single plain spaces inside and none around."""
    return " ".join(str(cell).translate(_FULL_WIDTH).split())


def check_names(names: list[str]) -> None:
    if len(names) > MAX_COLUMNS:
        raise DataError(f"there are {len(names):,} columns, and the limit is {MAX_COLUMNS:,}: remove the unused ones")
    repeated = [name for name in names if names.count(name) > 1]
    if repeated:
        raise DataError(f"two columns are named {repeated[0]!r}: rename or remove one")


def checked(table: Table) -> Table:
    if not len(table.numbers):
        raise DataError("there are no rows of data")
    if len(table.numbers) > MAX_ROWS:
        raise DataError(f"there are more than {MAX_ROWS:,} rows, the limit: merge equal rows and add a count column")
    return table
