"""What kinds of unit a data set holds, and whether its rows can be."""

from typing import NamedTuple

import numpy as np

from jaxcr.core.data import Data, candidate_counts, place
from jaxcr.core.errors import DataError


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
    """Refuse rows that cannot be, naming the first."""
    if not isinstance(data, Data):
        raise DataError(f"expected the result of cr.read or cr.simulate, not {type(data).__name__}")
    lower, upper, weight, entry = map(np.asarray, (data.lower, data.upper, data.weight, data.entry))
    shapes = {np.shape(array) for array in (lower, upper, weight, entry, *data.covariates.values())}
    if lower.ndim != 1 or len(shapes) > 1 or np.shape(data.candidates) != (len(lower), len(data.causes)):
        raise DataError("the data's arrays must have one entry a row, and candidates one column a cause")
    problems = {
        "the count must be a finite number of 0 or more": ~((weight >= 0) & (weight < np.inf)),
        "the time must be 0 or more": ~(lower >= 0),
        "the window ends before it starts; swap or correct its two times": ~(upper >= lower),
        "the entry time must be a finite time of 0 or more": ~((entry >= 0) & (entry < np.inf)),
        "the unit fails at or before its entry time, so it was never at risk; correct one of the two": (
            (entry >= upper) & (entry > 0)
        ),
        "the unit leaves before its entry time; correct one of the two": entry > lower,
        "there is no candidate cause": candidate_counts(data.candidates) == 0,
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
        if (wrong := rows & (weight != 0)).any():
            more = f" ({wrong.sum() - 1} more rows are like it)" if wrong.sum() > 1 else ""
            raise DataError(f"{place(data, int(wrong.argmax()))}: {problem}{more}")


def at_risk(exits: np.ndarray, entries: np.ndarray, weight: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The weight with entry < t <= exit. Units that enter at 0 are at risk at 0."""

    def from_on(values: np.ndarray) -> np.ndarray:
        order = np.argsort(values)
        return np.append(np.cumsum(weight[order][::-1])[::-1], 0.0)[np.searchsorted(values[order], times)]

    return from_on(exits) - from_on(np.where(entries > 0, entries, -1.0))
