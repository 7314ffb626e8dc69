"""In which of a chart's columns each batch was in service. Charts differ in how they use blanks and zeros."""

import re
from collections.abc import Callable
from typing import NamedTuple, NoReturn

import numpy as np

from jaxcr.core.errors import DataError
from jaxcr.io.nevada.periods import month_number


class Grid(NamedTuple):
    returns: np.ndarray  # batches by periods, of all the modes; NaN for a blank
    periods: list[str]  # the columns' names
    labels: list[str]  # of the batches, which may be empty
    place: Callable[[int], str]  # of a batch, in the file

    @property
    def filled(self) -> np.ndarray:
        return ~np.isnan(self.returns)

    @property
    def first(self) -> np.ndarray:
        """By batch: its first filled column."""
        return np.where(self.filled.any(axis=1), self.filled.argmax(axis=1), len(self.periods))

    @property
    def after_last(self) -> np.ndarray:
        return len(self.periods) - self.filled[:, ::-1].argmax(axis=1)

    @property
    def unbroken(self) -> bool:
        """Whether each batch's filled cells are one run."""
        return np.array_equal(self.filled.sum(axis=1), self.after_last - self.first)

    def refuse(self, cells: np.ndarray, problem: str) -> NoReturn:
        batch, period = np.argwhere(cells)[0]
        raise DataError(f"{self.place(batch)}, column {self.periods[period]!r}: {problem}")


class Service(NamedTuple):
    """By batch: the column of its first period, and the one after its last."""

    start: np.ndarray
    stop: np.ndarray
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()


def in_service(grid: Grid) -> Service:
    return _by_age(grid) if _goes_by_age(grid) else _by_calendar(grid)


def _goes_by_age(grid: Grid) -> bool:
    """Whether the columns are periods in service. Every batch then starts at the left, and the younger end sooner."""
    if all(re.search(r"\b(age|mis|in service)", name, re.IGNORECASE) for name in grid.periods):
        return True
    if not all(re.fullmatch(r"(\D*\s|[a-z]?)\d{1,3}(\s\D*)?", name, re.IGNORECASE) for name in grid.periods):
        return False  # they are dates
    started = grid.filled.any(axis=1)
    return bool(grid.filled[started, 0].all() and np.ptp(grid.after_last[started]) > 0)


def _by_age(grid: Grid) -> Service:
    stop = np.where(grid.filled.any(axis=1), grid.after_last, 0)
    holes = ~grid.filled & (np.arange(len(grid.periods)) < stop[:, None])
    if holes.any():
        grid.refuse(holes, "the cell is blank. Write 0 for no returns, so that a blank can mean 'not yet that old'")
    doubts = []
    if len(stop) > 1 and np.ptp(stop) == 0:
        doubts.append("every batch is taken to have reached the last age: if one has not, leave its later cells blank")
    return Service(np.zeros_like(stop), stop, ("the columns are periods in service",), tuple(doubts))


def _by_calendar(grid: Grid) -> Service:
    columns, (start, doubts) = np.arange(len(grid.periods)), _starts(grid)
    early = (grid.returns > 0) & (columns < start[:, None])
    if early.any():
        grid.refuse(early, "there are returns before this batch's first period. Correct them, or the batch's label")
    stop = np.full(len(start), len(columns))
    blanks = (~grid.filled & (columns >= start[:, None])).any(axis=1)
    if not blanks.any():
        return Service(start, stop, (), doubts)
    followed = grid.after_last - start
    whole = grid.unbroken and np.array_equal(grid.first, start)
    if whole and np.all(followed[blanks] == followed.max()):
        doubt = (
            f"every batch is blank after its period {followed.max()} in service, so the older ones are censored at "
            "that age, as when a warranty ends. If those blanks mean no returns, write 0"
        )
        certain = np.count_nonzero(blanks) > 2
        return Service(start, grid.after_last, (doubt,), doubts if certain else (*doubts, doubt))
    note = "blank cells after a batch's first period were taken as no returns"
    if np.any(grid.returns == 0):
        doubts += (f"{note}, first on {grid.place(int(blanks.argmax()))}, although other cells hold 0: write 0 there",)
    return Service(start, stop, (note,), doubts)


def _starts(grid: Grid) -> tuple[np.ndarray, tuple[str, ...]]:
    """Each batch's first period, from its label if that names a column, or else from the blanks; and any doubt."""
    batches, first = len(grid.labels), grid.first
    shipped = _columns_of_shipment(grid)
    if shipped is not None:
        return _after_shipment(grid, shipped)
    steps = np.diff(first)
    even = np.all(steps == 1) or np.all(steps == -1)
    # If the chart has zeros, its blanks do not stand for them, and so they show where each batch starts.
    if even or (grid.unbroken and np.any(grid.returns == 0) and np.ptp(first) > 0):
        return first, _doubt_of_older_batches(grid)
    if len(set(filter(None, grid.labels))) not in (0, batches) or batches > len(grid.periods) + 1:
        raise DataError(
            "cannot tell when each batch went into service: leave blank the cells before a batch's first period and "
            "write 0 for no returns, or label the batches as the columns are labelled"
        )
    doubt = (
        "the first batch was taken to start in the first column, and each other one period after the batch above it. "
        "To make sure, leave blank the cells before a batch's first period, and write 0 for no returns"
    )
    return np.arange(batches), (doubt,)


def _doubt_of_older_batches(grid: Grid) -> tuple[str, ...]:
    """Batches of different periods cannot all start in the first column. The chart may have lost its early ones."""
    dated = set(map(_key, grid.labels)) & set(map(_key, grid.periods)) or all(map(month_number, grid.labels))
    together = list(dict.fromkeys(filter(None, np.array(grid.labels)[grid.first == 0].tolist())))
    if not dated or len(together) < 2:
        return ()
    return (
        f"the batches {together[0]!r} and {together[1]!r} were both taken to start in {grid.periods[0]!r}. If one is "
        "older, add the columns of its earlier periods, or remove its row",
    )


def _columns_of_shipment(grid: Grid) -> np.ndarray | None:
    """By batch, the column that has its label. One label may come just before the first column, and gets -1."""
    places = {_key(name): place for place, name in enumerate(grid.periods)}
    keys = [_key(label) for label in grid.labels]
    others = {key for key in keys if key not in places}
    if len(others) > 1 or len(others) == len(set(keys)):
        return None
    shipped = np.array([places.get(key, -1) for key in keys])
    late = (shipped < 0) & ~grid.filled.any(axis=1) & (np.arange(len(keys)) > 0)  # shipped after the last column
    shipped[late] = len(grid.periods)
    in_order = np.all(np.diff(shipped) >= 0) or np.all(np.diff(shipped) <= 0) or np.sum(shipped < 0) != 1
    return shipped if in_order and not (np.any(shipped < 0) and 0 not in shipped) else None


def _after_shipment(grid: Grid, shipped: np.ndarray) -> tuple[np.ndarray, tuple[str, ...]]:
    """A batch's first period is that of its shipment if the chart has numbers there, and otherwise the next."""
    gap = np.arange(len(grid.periods)) - shipped[:, None]
    padded = grid.filled[gap < 0].any()  # with zeros, which then say nothing of the start
    at_once = np.any(grid.returns[gap == 0] > 0) or (grid.filled[gap == 0].any() and not padded)
    if at_once and np.any(shipped < 0):
        raise DataError(
            f"{grid.place(int(shipped.argmin()))}: other batches have returns in their period of shipment, but the "
            "chart has no column for this batch's. Add that column, or leave those cells blank"
        )
    if at_once or np.any(shipped < 0):
        return shipped + (not at_once), ()
    if not padded and np.any(grid.returns == 0):
        return shipped + 1, ()
    doubt = (
        "each batch was taken to enter service in its period of shipment, although none has a return in that period. "
        "If service starts in the next one, leave those cells blank and write 0 for no returns"
    )
    return shipped, (doubt,)


def _key(label: str) -> str:
    """A workbook's dates may or may not come with a time of day."""
    return re.sub(r"[\W_]+", " ", re.sub(r"[ T]00:00(:00(\.0+)?)?$", "", label)).casefold()
