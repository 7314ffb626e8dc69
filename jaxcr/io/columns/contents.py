"""What a column holds, and so which roles it could fill, whatever its name."""

from typing import NamedTuple

import numpy as np

from jaxcr.io.advice import listed
from jaxcr.io.columns import dates, words
from jaxcr.io.columns.cells import NumberReader, labels
from jaxcr.io.formats.table import Table

_SAMPLE = 5000  # rows, spread over a longer table, by which a column is judged
_FEW = 20  # a status or a cause has fewer distinct words than this, or half as many numeric codes


class Contents(NamedTuple):
    kind: str  # of most cells: "numbers", "dates", "durations", "words" or "nothing"
    numbers: np.ndarray  # the cells that are numbers
    labels: list[str]  # the distinct cells that are not blank, unless there are many numbers
    blanks: float  # as a share of the rows

    @property
    def keys(self) -> set[str]:
        return {label.casefold() for label in self.labels}

    @property
    def is_flag(self) -> bool:
        """Whether the column is true-or-false. A handful of numbers do not count: they can be 0 and 1 by chance."""
        enough = self.kind == "words" or len(self.numbers) > 4
        return enough and self.keys <= words.TRUE | words.FALSE and bool(self.keys & words.FALSE)

    @property
    def is_prose(self) -> bool:
        """Whether it is words with no digits, unlike times that were mistyped or given with their unit."""
        return self.kind == "words" and not any(letter.isdigit() for label in self.labels for letter in label)

    @property
    def is_whole(self) -> bool:
        return self.kind == "numbers" and bool(np.all(self.numbers == np.round(self.numbers)))

    @property
    def is_measured(self) -> bool:
        """Whether it is mostly fractions, and so not a code or a count."""
        return self.kind == "numbers" and bool(np.mean(self.numbers != np.round(self.numbers)) > 0.5)

    @property
    def could_be_time(self) -> bool:
        if self.kind != "numbers":
            return self.kind == "durations"
        return not self.is_flag and float(np.mean(self.numbers < 0)) < 0.05 and len(self.labels) != 1

    @property
    def could_be_fate(self) -> bool:
        """Whether it could be a status or a cause. A blank may be one of its values."""
        most = _FEW if self.kind == "words" else _FEW // 2
        return (self.kind == "words" or self.is_whole) and 1 < len(self.labels) + (self.blanks > 0) < most

    def __str__(self) -> str:
        if self.kind == "numbers" and not 0 < len(self.labels) <= 4:
            return f"{self.numbers.min():g} to {self.numbers.max():g}"
        if self.kind == "numbers":
            return ", ".join(self.labels)
        if self.kind == "dates":
            return f"such as {self.labels[0][:10] if self.labels[0][4:5] == '-' else self.labels[0]}"
        return listed(self.labels, 3) if self.kind == "words" else self.kind


def contents(table: Table, name: str) -> Contents:
    column = table.columns[name][:: 1 + len(table.numbers) // _SAMPLE]
    if dates.holds_durations(column) or dates.holds_clock_times(column):
        return Contents("durations", np.empty(0), [], 0.0)
    sample = table._replace(columns={name: column})
    numbers, wrong = NumberReader(sample, [], ".").parse(name)
    if wrong.any():
        with_comma = NumberReader(sample, [], ",").parse(name)
        numbers, wrong = with_comma if with_comma[1].sum() < wrong.sum() else (numbers, wrong)
    blank, numbers = np.isnan(numbers) & ~wrong, numbers[~np.isnan(numbers)]
    if blank.all():
        return Contents("nothing", numbers, [], 1.0)
    if len(numbers) > wrong.sum():
        values = np.unique(numbers)
        return Contents("numbers", numbers, [f"{each:g}" for each in values[:_FEW]], float(blank.mean()))
    kind = "dates" if dates.holds_dates(column) else "words"
    found = labels(column[~blank][: _FEW if kind == "dates" else None]).labels
    return Contents(kind, numbers, [label for label in found if label], float(blank.mean()))


def is_serial(values: np.ndarray) -> bool:
    """Whether the values only number the rows."""
    return len(values) > 3 and bool(np.all(np.diff(np.sort(values)) == 1))
