"""Read a column's cells as numbers or as labels, however they were typed."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from jaxcr.core.data.record import cause_label
from jaxcr.core.errors import DataError
from jaxcr.io.advice import flag
from jaxcr.io.formats.table import ERROR_VALUE, MERGED, UNCALCULATED, Table, tidy

BLANKS = {"", "na", "n/a", "nan", "<na>", "nat", "null", "#n/a", "-", "."}
_GENOTYPE = re.compile(r"(([a-z])/?\2 ?)+", re.IGNORECASE)  # pairs of alleles, whose case is their meaning
_STAND_INS = {
    UNCALCULATED: "holds a formula that was never calculated: open the workbook in a spreadsheet program and save it",
    MERGED: "is merged with the cell on its left: give each column a cell of its own",
}
_INFINITIES = {"inf", "+inf", "infinity", "\u221e"}
_GROUPED = {
    point: re.compile(
        rf"[-+]?(?=\{point}?\d)(\d*|[1-9]\d{{0,2}}([\{comma} '\u2019])\d{{3}}(\2\d{{3}})*)"
        rf"(\{point}\d*)?([eE][-+]?\d+)?"
    )
    for point, comma in (".,", ",.")
}


class Labels(NamedTuple):
    """A column as codes into its distinct labels, which differ by more than letter case. Blank is ""."""

    codes: np.ndarray
    labels: list[str]

    @property
    def keys(self) -> list[str]:
        return [label.casefold() for label in self.labels]

    def among(self, keys: Collection[str]) -> np.ndarray:
        return np.array([key in keys for key in self.keys])[self.codes]


def text(cell: object) -> str:
    """A cell as a label, or "" if it is blank."""
    if cell is None:
        return ""
    label = unicodedata.normalize("NFC", tidy(cause_label(cell)))
    label = re.sub(r"^(-?\d+),0{1,2}$", r"\1", re.sub(r"^'(?=[-+=@])", "", label))  # as spreadsheets write them
    label = re.sub(r"^([^.]*[^\W\d])\.$", r"\1", label)  # a full stop after a word
    return "" if label.casefold() in BLANKS else label


def distinct(column: np.ndarray) -> tuple[np.ndarray, list[object]]:
    if column.dtype.kind == "M":
        return distinct(np.datetime_as_string(column, "auto").astype(object))
    if column.dtype != object:
        values, codes = np.unique(column, return_inverse=True)
        return codes, values.tolist()
    try:
        cells = column.tolist()
        index = {cell: code for code, cell in enumerate(dict.fromkeys(cells))}
        return np.fromiter(map(index.__getitem__, cells), int, len(cells)), list(index)
    except TypeError:  # cells such as lists
        return distinct(np.array([str(cell) for cell in column], object))


def labels(column: np.ndarray) -> Labels:
    """Spellings that differ only in case or spacing are one label, written in its commonest way."""
    codes, cells = distinct(column)
    texts, spellings = [text(cell) for cell in cells], Counter[str]()
    for label, count in zip(texts, np.bincount(codes).tolist(), strict=True):
        spellings[label] += count
    chosen: dict[str, str] = {}
    for label, _ in spellings.most_common():
        chosen.setdefault(label.casefold(), label)
    position = {key: i for i, key in enumerate(chosen)}
    return Labels(np.array([position[label.casefold()] for label in texts])[codes], list(chosen.values()))


def levels(column: np.ndarray, declared: Sequence[str] = ()) -> Labels:
    """Like `labels`, but for a covariate, where case can matter (AA, Aa) and "-" can be the opposite of "+".

    Categories that the source has `declared` are never joined, whatever their case, nor taken for blanks.
    """
    codes, cells = distinct(column)
    signs = any(re.fullmatch(r"\++|\+/-|\u00b1", tidy(cell)) for cell in cells)
    merged = labels(np.array(cells, object)[codes] if column.dtype.kind == "M" else column)
    first_rows = np.unique(codes, return_index=True)[1]
    names = []
    for cell, row in zip(cells, first_rows, strict=True):
        own = text(cell)
        if not own and isinstance(cell, str) and (tidy(cell) in declared or (signs and tidy(cell) == "-")):
            names.append(tidy(cell))
        else:
            names.append(own if own in declared or _GENOTYPE.fullmatch(own) else merged.labels[merged.codes[row]])
    position = {name: i for i, name in enumerate(dict.fromkeys(names))}
    return Labels(np.array([position[name] for name in names])[codes], list(position))


def _may_hold(column: np.ndarray, *marks: str) -> bool:
    try:
        whole = "".join(column.tolist())
    except TypeError:
        whole = "".join(cell for cell in column.tolist() if isinstance(cell, str))
    return any(mark in whole for mark in marks)


def refuse_error_values(table: Table, name: str, lenient: bool) -> None:
    """Refuse a spreadsheet's error value, which is neither a label nor a blank. `lenient` lets #N/A be a blank."""
    column = table.columns[name]
    if column.dtype != object or not _may_hold(column, "#", "Err:"):
        return
    for row, cell in enumerate(column.tolist()):
        if isinstance(cell, str) and ("#" in cell or "Err:" in cell) and ERROR_VALUE.fullmatch(cell.strip()):
            if lenient and cell.strip().casefold() in BLANKS:
                continue
            what = _STAND_INS.get(
                cell, f"holds the error value {cell.strip()}: correct the cell, or clear it if it is blank"
            )
            raise DataError(f"{table.place(row)}: column {name!r} {what}")


class NumberReader:
    """Reads the numeric columns of one table, with one decimal mark for them all."""

    def __init__(self, table: Table, names: list[str], decimal: str | None) -> None:
        if decimal not in (None, ".", ","):
            raise DataError(f"decimal must be '.' or ',', not {decimal!r}")
        self.table = table
        self.decimal = decimal or self._decimal_mark(names)

    def _decimal_mark(self, names: list[str]) -> str:
        """Find the decimal mark from a cell that can be read in only one way, unlike 1,234 or 1.234."""
        votes, doubt = Counter[str](), None
        for name in names:
            column = self.table.columns[name]
            if column.dtype != object or (self.table.separator == "," and "," not in "".join(column.tolist())):
                continue
            cells = {tidy(cell) for cell in set(map(_if_text, column.tolist()))} - {""}
            readings = {cell: [mark for mark in ".," if _GROUPED[mark].fullmatch(cell)] for cell in cells}
            if sum(map(bool, readings.values())) <= len(cells - BLANKS - {"*"}) / 2:
                continue
            votes.update(marks[0] for marks in readings.values() if len(marks) == 1)
            unsure = sorted(cell for cell, marks in readings.items() if len(marks) == 2 and set(cell) & {".", ","})
            if unsure:
                mark = self._usual_mark(unsure[0], cells)
                if mark is None:
                    doubt = doubt or (name, unsure[0])
                else:
                    votes[mark] += 0
        if sum(votes.values()) or (len(votes) == 1 and doubt is None):
            return votes.most_common(1)[0][0]
        if doubt is None and not votes:
            return "."
        place = ""
        if doubt is not None:
            row = next(i for i, cell in enumerate(self.table.columns[doubt[0]]) if tidy(cell) == doubt[1])
            place = f"{self.table.place(row)}: {doubt[1]!r} in column {doubt[0]!r} is ambiguous. "
        raise DataError(
            f"{place}A point or comma here may be a decimal mark or a thousands separator: name the decimal one with "
            "decimal='.' or decimal=',' (--decimal)"
        )

    def _usual_mark(self, cell: str, cells: set[str]) -> str | None:
        mark, separator = "," if "," in cell else ".", self.table.separator
        whole = [len(each) for each in cells if each.isdigit()]
        if any(length > 3 for length in whole):  # this column does not group its thousands
            return mark
        if separator == "," or (mark == "." and separator is None):
            return "."
        return mark if not whole and (separator == ";") == (mark == ",") else None

    def parse(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """The values, with NaN for blanks, and which cells are neither numbers nor blank."""
        column = self.table.columns[name]
        if column.dtype.kind == "M":
            return np.full(len(column), np.nan), ~np.isnat(column)
        if column.dtype != object:
            return column.astype(float), np.zeros(len(column), bool)
        if self.decimal == "." and not _may_hold(column, "_"):
            try:
                return column.astype(float), np.zeros(len(column), bool)
            except (ValueError, TypeError):
                pass
        codes, cells = distinct(column)
        values = [self._value(cell) for cell in cells]
        return np.array(values, float)[codes], np.array([value is None for value in values])[codes]

    def _value(self, cell: object) -> float | None:
        if isinstance(cell, int | float | np.number | np.bool_):
            return float(cell)
        word = "" if cell is None else tidy(cell).replace("\u2212", "-").removeprefix("'")
        if word.casefold() in BLANKS | _INFINITIES | {"*"} or ERROR_VALUE.fullmatch(word):
            return np.inf if word.casefold() in _INFINITIES else np.nan
        if not _GROUPED[self.decimal].fullmatch(word):
            return None
        return float(re.sub(rf"[^-+\deE\{self.decimal}]", "", word).replace(",", "."))

    def column(self, name: str) -> np.ndarray:
        values, wrong = self.parse(name)
        if wrong.any():
            row = wrong.argmax()
            cell = tidy(self.table.columns[name][row])
            if re.fullmatch(r"\d+:\d\d", cell):
                problem = f"{cell!r} in column {name!r} may be hours and minutes, or minutes and seconds"
                self.table.refuse(wrong, f"{problem}: write durations as h:mm:ss, or as plain numbers")
            if re.fullmatch(r">=? ?[\d.,]+|[\d.,]+ ?[+*]", cell):
                problem = f"{cell!r} in column {name!r} may mark a censored time"
                self.table.refuse(wrong, f"{problem}: keep just the number, and add a status column that is 0 there")
            raise DataError(
                f"{self.table.place(row)}: {cell[:60]!r} in column {name!r} is not a "
                f"number (the decimal mark is {self.decimal!r}). Correct or remove that {self.table.unit}; times "
                f"must be ages, not dates, unless {flag('origin')} names the dates from which they count."
            )
        return values


def _if_text(cell: object) -> str:
    return cell if isinstance(cell, str) else ""
