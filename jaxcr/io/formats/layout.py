"""Find the table in a file: what separates its cells, and where its header is."""

import csv
import io
import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxcr.core.errors import DataError

HEADER_WITHIN = 200
SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", "  ": "spaces", " ": "spaces"}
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


def find_header(records: Records, recognise: Recognise, spaced: bool = False) -> Header:
    """How well these records read as a table, and which of them is its header."""
    rows = [[str(cell).strip() for cell in row] for _, row in itertools.islice(records, HEADER_WITHIN)]
    known = [sum(map(recognise, row[:10_000])) for row in rows]
    filled = [sum(map(bool, row)) for row in rows]
    numeric = [any(re.fullmatch(r"[-+]?[\d.,]+([eE][-+]?\d+)?", cell) for cell in row) for row in rows]
    if not any(filled):
        return Header(Score(-1), 0)
    heads = [i for i in range(len(rows)) if known[i]]
    if heads:
        # A title may use a column's name too, and so may a label. A header has more of them, no numbers,
        # and numbers soon below it.
        best = max(heads, key=lambda i: (not numeric[i], known[i], filled[i], any(numeric[i + 1 : i + 3])))
        best = next((i for i in heads if not numeric[i] and _body_between(numeric, filled, i, best)), best)
    else:
        best = next(i for i, count in enumerate(filled) if count >= np.median([n for n in filled if n]))
    extra = np.array([len(row) - len(rows[best]) for row in rows[best:] if any(row)])
    fitting = np.mean(extra == 0 if spaced else extra <= 0) > 0.7
    separated = not spaced and filled[best] > 1
    return Header(Score(min(known[best], 1), int(fitting), known[best], int(separated), filled[best]), best)


def _body_between(numeric: list[bool], filled: list[int], first: int, last: int) -> bool:
    """Whether data lie between two headers. The first then stands, so that no rows pass for a title."""
    return sum(numeric[i] and filled[i] >= filled[first] for i in range(first + 1, last)) > 1


def split_text(text: str, recognise: Recognise) -> tuple[str, list[tuple[int, Sequence[str]]]]:
    """The separator under which the text best reads as a table, and its records from the header on."""
    skipped = 0
    separators = list(SEPARATORS)
    if hint := re.match(r'"?sep=([,;\t|])"?[,;\t]*\r?\n', text):  # Excel's own line
        text, skipped, separators = text[hint.end() :], 1, [hint[1]]
    scores, failure = {}, None
    for each in separators:
        try:
            scores[each] = find_header(_records(text[: 2**20], each, skipped), recognise, each[0] == " ")
        except DataError as error:
            failure = failure or error
    separator = max(scores, key=lambda each: scores[each].score, default=None)
    if separator is None or (failure is not None and scores[separator].score.named < 1):
        raise failure or DataError("the file is empty")
    records = list(_records(text, separator, skipped))[scores[separator].row :]
    if separator == "\t" and len({len(row) for _, row in records if any(row)}) > 1:
        packed: list[tuple[int, Sequence[str]]] = [
            (number, [cell for cell in row if cell.strip()]) for number, row in records
        ]
        if "" in records[0][1][1:-1] and len({len(row) for _, row in packed if row}) == 1:
            records = packed  # several tabs were only used to line the columns up
    return separator, records
