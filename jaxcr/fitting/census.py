"""Count the kinds of unit in a data set, and refuse impossible rows."""

import dataclasses
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxcr.core.data.record import Data, candidate_counts, place
from jaxcr.core.errors import DataError

_ROUNDING = float(np.finfo(float).eps) ** 0.5  # the tolerance of R's survfit
_WIDEST_TIE = 1e-5  # as a share of the time itself


class Census(NamedTuple):
    """Counts of units. `known`, `unknown`, `narrowed` and `censored` add up to `units`."""

    units: float
    known: dict[str, float]
    unknown: float
    narrowed: float  # failures with several candidates, but not all
    censored: float
    revealed: float  # censored, with something known of the eventual cause
    windows: float  # failures known only to lie in a window
    late: float  # entered after time 0

    @property
    def failures(self) -> float:
        return sum(self.known.values()) + self.unknown + self.narrowed


def census(data: Data) -> Census:
    lower, upper, weight = np.asarray(data.lower), np.asarray(data.upper), np.asarray(data.counts, float)
    size, causes = candidate_counts(data.candidates), len(data.causes)
    failed = np.where(upper < np.inf, weight, 0.0)
    single, censored = failed * (size == 1), weight - failed
    removed = 0.0 if data.removed is None else float(np.sum(data.removed))
    return Census(
        units=float(weight.sum()) + removed,
        known={cause: float(single @ np.asarray(data.candidates)[:, k]) for k, cause in enumerate(data.causes)},
        unknown=float(failed @ ((size == causes) & (size > 1))),
        narrowed=float(failed @ ((size < causes) & (size > 1))),
        censored=float(censored.sum()) + removed,
        revealed=float(censored @ (size < causes)),
        windows=float(failed @ (lower < upper)),
        late=float(weight @ (np.asarray(data.entry) > 0)),
    )


def masked_rows(rows: Data) -> np.ndarray:
    """The failures whose cause is uncertain."""
    return (rows.upper < np.inf) & (candidate_counts(rows.candidates) > 1)


def resolved_count(rows: Data) -> float:
    """The failures that were first reported with several candidates, and whose cause was found later."""
    if rows.reported is None:
        return 0.0
    found = (rows.upper < np.inf) & (candidate_counts(rows.reported) > 1) & (candidate_counts(rows.candidates) == 1)
    return float(rows.counts @ found)


def check_rows(data: Data) -> None:
    """Refuse impossible rows, naming the first."""
    if not isinstance(data, Data):
        raise DataError(f"expected the result of cr.read or cr.simulate, not {type(data).__name__}")
    lower, upper, weight, entry = map(np.asarray, (data.lower, data.upper, data.weight, data.entry))
    shapes = {np.shape(array) for array in (lower, upper, weight, entry, *data.covariates.values())}
    if lower.ndim != 1 or len(shapes) > 1 or np.shape(data.candidates) != (len(lower), len(data.causes)):
        raise DataError("the data's arrays must have one entry for each row, and candidates one column for each cause")
    problems = {
        "the count must be a finite number of 0 or more": ~((weight >= 0) & (weight < np.inf)),
        "the time must be 0 or more": ~(lower >= 0),
        "the window ends before it starts; swap or correct its two times": ~(upper >= lower),
        "the entry time must be a finite time of 0 or more": ~((entry >= 0) & (entry < np.inf)),
        "the unit fails at or before its entry time, so it was never at risk; correct one of the two": (
            (entry >= upper) & (entry > 0)
        ),
        "the unit leaves before its entry time; correct one of the two": entry > lower,
        "there is no candidate cause; mark every cause if it is unknown": candidate_counts(data.candidates) == 0,
    }
    if data.truncated_at is not None:
        limit = np.asarray(data.truncated_at)
        problems["a truncated unit is known to have failed: give it a window that ends at its time of truncation"] = (
            upper == np.inf
        ) & (limit < np.inf)
        problems[
            "the unit fails after its time of truncation, so it could not be in the data; correct one of the two"
        ] = ~(upper <= limit)
    for problem, rows in problems.items():
        wrong = rows & (weight != 0)
        if wrong.any():
            more = f" ({wrong.sum() - 1} more rows are like it)" if wrong.sum() > 1 else ""
            raise DataError(f"{place(data, int(wrong.argmax()))}: {problem}{more}")


def tied(*times: ArrayLike) -> list[np.ndarray]:
    """The same arrays, with times that differ only by rounding error all set to the least of them.

    As in R's survfit, neighbouring times are tied if they differ by under 1.5e-8 of their size, or of the median time
    if that is larger. Unlike there, they must also share five digits, and there is no absolute tolerance. So the unit
    of time cannot matter, and the early failures of a law that spans many decades stay apart.
    """
    arrays = [np.asarray(each, float) for each in times]
    every = np.concatenate([each.ravel() for each in arrays])
    ordinary = (every > 0) & (every < np.inf)
    distinct, index = np.unique(every[ordinary], return_inverse=True)
    if len(distinct) < 2:
        return arrays
    allowed = np.minimum(_ROUNDING * np.maximum(distinct, np.median(distinct)), _WIDEST_TIE * distinct)
    is_new = np.diff(distinct, prepend=-np.inf) > allowed
    every[ordinary] = distinct[is_new][np.cumsum(is_new) - 1][index]
    parts = np.split(every, np.cumsum([each.size for each in arrays])[:-1])
    return [part.reshape(each.shape) for part, each in zip(parts, arrays, strict=True)]


def tied_rows(rows: Data, *others: ArrayLike) -> tuple[Data, list[np.ndarray]]:
    """The rows with all their times `tied`, to each other and to some other times, which are returned too."""
    limit = np.inf if rows.truncated_at is None else rows.truncated_at
    lower, upper, entry, limit, *moved = tied(rows.lower, rows.upper, rows.entry, limit, *others)
    entry = np.minimum(entry, np.nextafter(upper, 0))  # a unit stays at risk of its own failure
    truncated_at = None if rows.truncated_at is None else limit
    return dataclasses.replace(rows, lower=lower, upper=upper, entry=entry, truncated_at=truncated_at), moved


def at_risk(exits: np.ndarray, entries: np.ndarray, weight: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The weight with entry < t <= exit. Units that enter at 0 are at risk at 0."""

    def from_on(values: np.ndarray) -> np.ndarray:
        order = np.argsort(values)
        return np.append(np.cumsum(weight[order][::-1])[::-1], 0.0)[np.searchsorted(values[order], times)]

    return from_on(exits) - from_on(np.where(entries > 0, entries, -1.0))
