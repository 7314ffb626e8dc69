"""Which of a fleet's further failures a forecast counts, and what each of them costs."""

import math
import numbers
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxcr.core.data.record import Label, cause_label
from jaxcr.core.errors import DataError
from jaxcr.core.quantities.making import Causes
from jaxcr.runtime.eager import warn

Cost = float | Mapping[Label, float] | None


class Counting(NamedTuple):
    horizons: np.ndarray  # increasing
    per_period: bool  # since the horizon before, and not since now
    warranty: float  # the last age at which a failure counts
    acting: np.ndarray  # by cause: false if it is removed
    costs: np.ndarray | None  # by cause, of one failure

    @classmethod
    def of(
        cls,
        causes: tuple[str, ...],
        horizons: object,
        per_period: bool,
        warranty: float | None,
        without: Causes,
        cost: Cost,
    ) -> "Counting":
        """Check the arguments of `forecast`, and make the record from them."""
        lengths = np.unique(np.asarray(horizons, float))
        if not len(lengths) or not np.all((lengths > 0) & (lengths < np.inf)):
            raise DataError(f"horizons must be one or more positive, finite lengths of time, not {horizons!r}")
        if warranty is not None and not (_is_number(warranty) and warranty > 0):
            raise DataError(f"warranty must be one positive age, in the data's unit of time, not {warranty!r}")
        acting = _acting(causes, without)
        costs = None if cost is None else _costs(causes, acting, cost)
        return cls(lengths, bool(per_period), math.inf if warranty is None else float(warranty), acting, costs)

    @property
    def relative_costs(self) -> np.ndarray:
        """The costs as shares of the highest, so that a unit's expected cost lies between 0 and 1, like a chance."""
        assert self.costs is not None
        return self.costs / (self.costs.max() or 1.0)

    @property
    def columns(self) -> list[str]:
        """The figures of the forecast's table."""
        return ["expected", "lower", "upper"] + ["cost", "cost_lower", "cost_upper"] * (self.costs is not None)


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _known(causes: tuple[str, ...], named: list[Label], keyword: str) -> list[str]:
    labels = [cause_label(each) for each in named]
    for label in labels:
        if label not in causes:
            raise DataError(f"{keyword}: there is no cause {label!r}; the causes are {', '.join(causes)}")
    return labels


def _acting(causes: tuple[str, ...], without: Causes) -> np.ndarray:
    named = [] if without is None else list(without) if isinstance(without, list | tuple | set) else [without]
    removed = _known(causes, named, "without")  # type: ignore[arg-type]
    if set(removed) == set(causes):
        raise DataError("without= removes every cause, so there is nothing left to forecast")
    return np.array([cause not in removed for cause in causes])


def _costs(causes: tuple[str, ...], acting: np.ndarray, cost: Cost) -> np.ndarray:
    if isinstance(cost, numbers.Real):
        cost = dict.fromkeys(causes, cost)
    if cost is None or not hasattr(cost, "items"):
        raise DataError(f"cost must be one number, or a dict by cause such as {{{causes[0]!r}: 120}}, not {cost!r}")
    named = dict(cost.items())
    given = dict(zip(_known(causes, list(named), "cost"), named.values(), strict=True))
    for cause, value in given.items():
        if not (_is_number(value) and 0 <= value < math.inf):
            raise DataError(f"the cost of cause {cause} must be a finite number of 0 or more, not {value!r}")
    unpriced = [cause for cause, acts in zip(causes, acting, strict=True) if acts and cause not in given]
    if unpriced:
        warn(
            f"no cost is given for cause {', '.join(unpriced)}, so the total leaves out those failures. "
            "If they really cost nothing, give a cost of 0"
        )
    return acting * np.array([float(given.get(cause, 0)) for cause in causes])
