"""Read a status or a cause that has value labels: the labels name the causes, and the codes say who is censored."""

import numpy as np

from jaxcr.core.data.record import cause_label
from jaxcr.io.advice import give
from jaxcr.io.columns import words
from jaxcr.io.columns.cells import labels, text
from jaxcr.io.formats.table import Table


def spelt(table: Table, name: str | None, marks: set[str] | None) -> set[str] | None:
    """Replace any code given to `censored=` or `unknown=` by its label in this column."""
    if not marks or name is None or name not in table.coded:
        return marks
    named = {cause_label(code): text(label).casefold() for code, label in table.coded[name].labels.items()}
    return {named.get(mark, mark) for mark in marks}


def as_fates(table: Table, name: str, censored: set[str] | None, on_failures: np.ndarray | None = None) -> Table:
    """Replace the column's codes by its labels. Code 0 stays, as censored, unless the labels or the user disagree.

    `on_failures` marks the rows that another column says failed.
    """
    if name not in table.coded:
        return table
    table, (codes, named) = table.with_labels([name]), table.coded[name]
    if 0 not in named or (on_failures is not None and on_failures[codes == 0].any()):
        return table
    zero, keys = text(named[0]).casefold(), set(labels(table.columns[name]).keys)
    if censored is not None and (zero in censored or words.has_code(censored)):
        return table
    if zero in words.STATUS | words.UNKNOWN or words.means_survival(zero) or words.means_failure(zero):
        return table
    if any(key in words.PLAINLY_CENSORED or words.means_survival(key) for key in keys - (censored or set())):
        return table
    table = table._replace(columns=table.columns | {name: np.where(codes == 0, "0", table.columns[name])})
    said = f"code 0 of {name!r}, labelled {named[0]!r}, is censored; if it is a cause, give"
    if on_failures is not None or words.suits_a_survivor(zero):
        return table._replace(notes=(*table.notes, f"{said} {give(censored='false')}"))
    # Programs that number the labels themselves give 0 to whichever comes first.
    given = sorted(censored or ())
    others = " or ".join(give(censored=int(code)) + f" for {label!r}" for code, label in named.items() if code)
    doubt = f"{said} {give(censored=[*given, 'false'])}"
    doubt += f", or the code that does mean censored, {others}" * bool(others and not given)
    return table._replace(doubts=(*table.doubts, f"{doubt}; or give {give(censored=[*given, '0'])} to confirm"))


def as_status(table: Table, name: str, censored: set[str] | None) -> Table:
    """Like `as_fates`, for a status column. If code 0 is censored, code 1 is a failure, unless the labels deny it."""
    shown = as_fates(table, name, censored)
    if name not in table.coded or not np.isin(np.nan_to_num(table.coded[name].codes), (0, 1)).all():
        return shown
    codes, named = table.coded[name]
    zero, one = (text(named.get(code, "")).casefold() for code in (0, 1))
    if censored is None and ((not zero and words.means_survival(one)) or (not one and words.means_failure(zero))):
        fates = np.select([codes == 0, codes == 1], ["failed", "censored"], "").astype(object)
        return table.with_codes([name])._replace(columns=table.columns | {name: fates})
    keys = set(labels(shown.columns[name]).keys)
    has_zero = "0" in keys or (
        words.means_survival(text(table.coded[name].labels.get(0, "")).casefold()) and not keys <= words.STATUS
    )
    return shown.with_codes([name]) if has_zero and censored is None else shown


def labelled_numbers(table: Table, name: str) -> str:
    """A note for a column of numbers in which some values have labels, such as 999 for "not stated"."""
    code, label = next(iter(table.coded[name].labels.items()))
    return f"in {name!r}, {cause_label(code)} is labelled {label!r} but was taken as a number"
