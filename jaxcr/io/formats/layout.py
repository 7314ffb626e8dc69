"""Find the table in a file: what separates its cells, and where its header is."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxcr.core.errors import DataError

HEADER_WITHIN = 200
SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", "  ": "spaces", " ": "spaces"}
VALUE = re.compile(r"[-+]?[.,]?\d[\d.,\xa0\u202f]*([eE][-+]?\d+)?|\d{1,4}([-/])\d\d?\2\d{1,4}([ T]\d.*)?")
Records = Iterable[tuple[int, Sequence[object]]]
Recognise = Callable[[str], bool]


class Score(NamedTuple):
    """How well some records read as a table. The first field that differs decides."""

    named: int  # 1 if the header has a name that we know, and -1 if there is nothing at all
    even: int = 0  # most rows fit under the header
    known: int = 0
    separated: int = 0
    filled: int = 0


class Header(NamedTuple):
    score: Score
    row: int
    delimited: bool = False  # a mark, not a space, splits the header and most rows into as many cells


def _records(text: str, separator: str, skipped: int) -> Iterator[tuple[int, Sequence[str]]]:
    lines = io.StringIO(text, newline=None)
    if separator.strip(" ") == "":
        word = r'"([^"]*)"|(\S+)' if separator == " " else r'"([^"]*)"|(\S+(?: \S+)*)'
        for number, line in enumerate(lines, skipped + 1):
            yield number, [quoted or bare for quoted, bare in re.findall(word, line)]
        return
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    last = 0
    try:
        for row in reader:
            if reader.line_num > last + 1 and any(cell.count("\n") > 1 and separator in cell for cell in row[-1:]):
                raise DataError(f"line {last + 1 + skipped}: a quote is opened and not closed on that line")
            yield last + 1 + skipped, row
            last = reader.line_num
    except csv.Error as error:
        raise DataError(f"line {last + 1 + skipped}: {error}; look for a quote that is never closed") from None


class _Line(NamedTuple):
    """The shape of one record."""

    cells: int
    filled: int
    valued: bool  # some cell is a number or a date, as a header's seldom is
    known: int  # cells that are names which we know
    comment: bool


def _shapes(records: Records, recognise: Recognise) -> list[_Line]:
    rows = [[str(cell).strip() for cell in row[:10_000]] for _, row in itertools.islice(records, HEADER_WITHIN)]
    valued = [any(map(VALUE.fullmatch, row)) for row in rows]
    # A word such as "Failed" is not a column's name if rows of data have it in the same column.
    data = Counter(cell for row in itertools.compress(rows, valued) for cell in enumerate(row))
    return [
        _Line(
            cells=len(row),
            filled=sum(map(bool, row)),
            valued=has_value,
            known=sum(data[place, cell] <= has_value and recognise(cell) for place, cell in enumerate(row)),
            comment=bool(row) and row[0].startswith("#"),
        )
        for row, has_value in zip(rows, valued, strict=True)
    ]


def find_header(records: Records, recognise: Recognise, spaced: bool = False) -> Header:
    """How well these records read as a table, and which of them is its header."""
    lines = _shapes(records, recognise)
    if not any(line.filled for line in lines):
        return Header(Score(-1), 0)
    row = _header_row(lines)
    head, rows = lines[row], [line for line in lines[row:] if line.filled]
    extra = np.array([line.cells - head.cells for line in rows])
    even = np.mean(extra == 0 if spaced else extra <= 0) > 0.7 or bool(
        spaced and len(extra) > 2 and all(extra[1:] == 1)
    )
    separated = not spaced and head.filled > 1
    split = [line.cells > 1 for line in rows[1:] if not (line.comment and line.cells == 1)]
    delimited = separated and bool(split) and split[0] and np.mean(split) > 0.7 and np.mean(extra[1:] == 0) > 0.7
    score = Score(min(head.known, 1), int(even), head.known, int(separated), head.filled)
    return Header(score, row, bool(delimited))


def _header_row(lines: list[_Line]) -> int:
    """The shape decides which rows could be the header. The names that we know only choose among those."""
    width = np.median([line.filled for line in lines if line.filled])
    wide = [i for i, line in enumerate(lines) if line.filled >= width / 2]
    data = next((i for i in wide if lines[i].valued and not lines[i].comment), len(lines))
    worded = [i for i in wide if not lines[i].valued]
    # Comments describe the columns if a plain row names them before the data begin.
    plain = max((lines[i].cells for i in worded if i < data and not lines[i].comment), default=0)
    heads = [i for i in wide if not (lines[i].comment and i < data and lines[i].cells <= plain)]
    worded = [i for i in heads if not lines[i].valued]
    heads = [i for i in heads if not _is_in_a_body(lines, i, worded)]
    known = [i for i in heads if lines[i].known]
    if known:
        # A title may use a column's name too, and so may a label. A header has more of them, no numbers,
        # and numbers soon below it.
        def rank(i: int) -> tuple[bool, int, int, bool]:
            return not lines[i].valued, lines[i].known, lines[i].filled, any(x.valued for x in lines[i + 1 : i + 3])

        best = max(known, key=rank)
        return next((i for i in known if not lines[i].valued and _body_between(lines, i, best)), best)
    # It names all of a row's cells or, failing that, all but one that numbers the rows.
    opening = [i for i in heads if not lines[i].valued and any(line.valued for line in lines[i + 1 : i + 4])]
    first = next((i for i in wide if lines[i].filled >= width and i in heads), wide[0])
    fitting = [i for i in opening if lines[i].cells == lines[wide[-1]].cells and lines[i].filled >= width]
    return next(iter(fitting[:1] or [i for i in opening if i == first - 1 and lines[first].valued]), first)


def _is_in_a_body(lines: list[_Line], row: int, worded: list[int]) -> bool:
    """Whether a row is one of the data under some earlier row of words, although it has a name such as "failed"."""
    line = lines[row]
    above = [i for i in worded if i < row and lines[i].filled >= line.filled and lines[i].cells == line.cells]
    if line.valued:
        return bool(above)
    return (
        line.filled > 2
        and bool(above)
        and _body_between(lines, above[0], row)
        and all(each.filled for each in lines[above[0] : row])
    )


def _body_between(lines: list[_Line], first: int, last: int) -> bool:
    """Whether data lie between two possible headers. The first is then kept, so no data are skipped as a title."""
    return sum(line.valued and line.filled >= lines[first].filled for line in lines[first + 1 : last]) > 1


def split_text(text: str, recognise: Recognise) -> tuple[str, list[tuple[int, Sequence[str]]]]:
    """The separator under which the text best reads as a table, and its records from the header on."""
    skipped = 0
    separators = [each for each in SEPARATORS if each != "  " or re.search(r"\S( ?\t|  )", text[: 2**20])]
    if hint := re.match(r'"?sep=([,;\t|])"?[,;\t]*\r?\n', text):  # Excel's own line
        text, skipped, separators = text[hint.end() :], 1, [hint[1]]
    scores, failure = {}, None
    for each in separators:
        try:
            scores[each] = find_header(_records(text[: 2**20], each, skipped), recognise, each[0] == " ")
        except DataError as error:
            failure = failure or error
    separator = max(scores, key=lambda each: (scores[each].delimited, scores[each].score), default=None)
    if separator is None or (failure is not None and scores[separator].score.named < 1):
        raise failure or DataError("the file is empty")
    records = list(_records(text, separator, skipped))[scores[separator].row :]
    if separator == "\t" and len({len(row) for _, row in records if any(row)}) > 1:
        packed: list[tuple[int, Sequence[str]]] = [
            (number, [cell for cell in row if cell.strip()]) for number, row in records
        ]
        if "" in records[0][1][1:-1] and len({len(row) for _, row in packed if row}) == 1:
            records = packed  # several tabs were only used to line the columns up
    return separator, _with_row_names(records) if not separator.strip() else records


def _with_row_names(records: list[tuple[int, Sequence[str]]]) -> list[tuple[int, Sequence[str]]]:
    """Add a blank name for the row numbers, which R's write.table leaves out of the header."""
    (number, header), rows = records[0], [row for _, row in records[1:] if any(row)]
    numbered = len(rows) > 1 and all(len(row) == len(header) + 1 and row[-1] and row[0].isdecimal() for row in rows)
    if not numbered or len({row[0] for row in rows}) < len(rows):
        return records
    return [(number, ["", *header]), *records[1:]]
