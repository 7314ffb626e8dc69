"""Scan a sheet for what calamine does not report: errors, uncalculated formulas, merges, extent and hidden rows.

calamine gives the first three as blanks, and allocates a sheet's whole rectangle however few cells it holds.
"""

import io
import posixpath
import re
import zipfile
from dataclasses import dataclass, field
from typing import NamedTuple
from xml.etree import ElementTree
from xml.parsers import expat

from jaxcr.core.errors import DataError
from jaxcr.io.formats.table import MAX_BYTES, UNCALCULATED


class Cell(NamedTuple):
    """A cell's position, counted from 0."""

    row: int
    column: int

    @classmethod
    def at(cls, reference: str) -> "Cell":
        letters = reference.rstrip("0123456789")
        column = sum((ord(letter) - 64) * 26**place for place, letter in enumerate(reversed(letters.upper())))
        return cls(int(reference[len(letters) :]) - 1, column - 1)

    def __str__(self) -> str:
        letters, rest = "", self.column + 1
        while rest:
            rest, digit = divmod(rest - 1, 26)
            letters = chr(65 + digit) + letters
        return f"{letters}{self.row + 1}"


@dataclass
class Scan:
    errors: dict[Cell, str] = field(default_factory=dict)
    merges: list[tuple[Cell, Cell]] = field(default_factory=list)  # first and last cell
    hidden: list[range] = field(default_factory=list)  # rows
    filled: int = 0
    lowest: Cell = Cell(0, 0)  # noqa: RUF009
    rightmost: Cell = Cell(0, 0)  # noqa: RUF009

    def count(self, cell: Cell) -> None:
        self.filled += 1
        self.lowest = cell if cell.row > self.lowest.row else self.lowest
        self.rightmost = cell if cell.column > self.rightmost.column else self.rightmost

    @property
    def area(self) -> int:
        return (self.lowest.row + 1) * (self.rightmost.column + 1)


def scan(content: bytes) -> dict[str, Scan] | None:
    """Scan each sheet. Return None for xlsb, whose cells we cannot look into."""
    if not content.startswith(b"PK"):
        return _scan_xls(content)
    try:
        archive = zipfile.ZipFile(io.BytesIO(content))
        if sum(member.file_size for member in archive.infolist()) > 4 * MAX_BYTES:
            raise DataError("the workbook is too large once unpacked: save the table as CSV")
        if "content.xml" in archive.namelist():
            return _parse(archive, "content.xml", _OdsScanner()).scans
        if "xl/workbook.xml" not in archive.namelist():
            return None
        return {title: _parse(archive, part, _XlsxScanner()).scans[""] for title, part in _xlsx_parts(archive).items()}
    except DataError:
        raise
    except (zipfile.BadZipFile, expat.ExpatError, ElementTree.ParseError, KeyError, ValueError) as error:
        raise DataError(f"cannot read the workbook ({error}): save it again as xlsx or CSV") from None


class _Scanner:
    """Listens to an XML parser. Names come without their prefixes."""

    def __init__(self) -> None:
        self.scans: dict[str, Scan] = {}
        self.text: list[str] = []

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        raise NotImplementedError

    def end(self, tag: str) -> None:
        raise NotImplementedError


def _parse(archive: zipfile.ZipFile, part: str, scanner: _Scanner) -> _Scanner:
    parser = expat.ParserCreate()
    parser.StartElementHandler = lambda tag, attributes: scanner.start(tag.rpartition(":")[2], attributes)
    parser.EndElementHandler = lambda tag: scanner.end(tag.rpartition(":")[2])
    parser.CharacterDataHandler = scanner.text.append
    with archive.open(part) as stream:
        parser.ParseFile(stream)
    return scanner


def _xlsx_parts(archive: zipfile.ZipFile) -> dict[str, str]:
    relations = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    paths = {
        each.attrib["Id"]: posixpath.normpath(posixpath.join("/xl", each.attrib["Target"]))[1:] for each in relations
    }
    return {
        sheet.attrib["name"]: paths[next(value for key, value in sheet.attrib.items() if key.endswith("}id"))]
        for sheet in ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet")
    }


class _XlsxScanner(_Scanner):
    def __init__(self) -> None:
        super().__init__()
        self.scans[""] = self.sheet = Scan()
        self.cell, self.kind, self.formula, self.value = Cell(-1, -1), "", False, ""

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        self.text.clear()
        if tag == "row":
            self.cell = Cell(int(attributes.get("r", self.cell.row + 2)) - 1, -1)
            if attributes.get("hidden") in ("1", "true"):
                self.sheet.hidden.append(range(self.cell.row, self.cell.row + 1))
        elif tag == "c":
            self.cell = Cell.at(attributes["r"]) if "r" in attributes else Cell(self.cell.row, self.cell.column + 1)
            self.kind, self.formula, self.value = attributes.get("t", ""), False, ""
        elif tag == "f":
            self.formula = True
        elif tag == "mergeCell":
            first, _, last = attributes["ref"].partition(":")
            self.sheet.merges.append((Cell.at(first), Cell.at(last or first)))

    def end(self, tag: str) -> None:
        if tag in ("v", "t"):
            self.value = "".join(self.text) or " " * (self.kind in ("str", "inlineStr"))  # a formula may give ""
        elif tag == "c" and (self.value or self.formula):
            self.sheet.count(self.cell)
            if self.kind == "e" or not self.value:
                self.sheet.errors[self.cell] = self.value or UNCALCULATED


class _OdsScanner(_Scanner):
    def __init__(self) -> None:
        super().__init__()
        self.sheet, self.cell, self.repeats, self.attributes = Scan(), Cell(0, 0), 1, dict[str, str]()

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        if tag == "table":
            self.sheet, self.cell = self.scans.setdefault(attributes.get("table:name", ""), Scan()), Cell(0, 0)
        elif tag == "table-row":
            self.repeats = int(attributes.get("table:number-rows-repeated", 1))
            if attributes.get("table:visibility", "visible") != "visible":
                self.sheet.hidden.append(range(self.cell.row, self.cell.row + self.repeats))
        elif tag.endswith("table-cell"):
            self.attributes = attributes
            self.text.clear()

    def end(self, tag: str) -> None:
        if tag == "table-row":
            self.cell = Cell(self.cell.row + self.repeats, 0)
        elif tag.endswith("table-cell"):
            width = int(self.attributes.get("table:number-columns-repeated", 1))
            self._note(Cell(self.cell.row + self.repeats - 1, self.cell.column + width - 1))
            self.cell = Cell(self.cell.row, self.cell.column + width)

    def _note(self, last: Cell) -> None:
        """Record the cell that has just ended, which is repeated as far as `last`."""
        attributes, text = self.attributes, "".join(self.text).strip()
        valued = "office:value-type" in attributes
        if valued or "table:formula" in attributes:
            self.sheet.count(last)
        if attributes.get("calcext:value-type") == "error" or (not valued and "table:formula" in attributes):
            self.sheet.errors[self.cell] = text if re.match("#|Err:", text) else UNCALCULATED
        down, across = (int(attributes.get(f"table:number-{way}-spanned", 1)) - 1 for way in ("rows", "columns"))
        if down or across:
            self.sheet.merges.append((self.cell, Cell(self.cell.row + down, self.cell.column + across)))


def _scan_xls(content: bytes) -> dict[str, Scan]:
    """The old format has at most 65,536 rows and 256 columns, so its extent is no danger."""
    import xlrd

    try:
        book = xlrd.open_workbook(file_contents=content, formatting_info=True, logfile=io.StringIO(), ragged_rows=True)
    except Exception as error:  # xlrd raises whatever a damaged file leads it to
        raise DataError(f"cannot read the workbook ({error}): save it again as xlsx or CSV") from None
    return {
        sheet.name: Scan(
            errors={
                Cell(row, column): xlrd.error_text_from_code.get(cell.value, "#VALUE!")
                for row, cells in enumerate(sheet.get_rows())
                for column, cell in enumerate(cells)
                if cell.ctype == xlrd.XL_CELL_ERROR
            },
            merges=[(Cell(top, left), Cell(below - 1, right - 1)) for top, below, left, right in sheet.merged_cells],
            hidden=[range(row, row + 1) for row, about in sheet.rowinfo_map.items() if about.hidden],
        )
        for sheet in book.sheets()
    }
