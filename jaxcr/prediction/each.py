"""A forecast for every group of `fit_each`, in one table."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxcr.core.data.record import Data, cause_label
from jaxcr.core.errors import DataError, FitError
from jaxcr.core.quantities.expressions import ANY
from jaxcr.fitting.each import EachFit, warn_by_group, with_warnings
from jaxcr.formulas.groups import matching
from jaxcr.prediction.counting import Counting
from jaxcr.prediction.units import NewUnits
from jaxcr.runtime.progress import report

if TYPE_CHECKING:
    import pandas as pd


def forecasts_of_each(each: EachFit, counting: Counting, units: Any, of_one: Callable[..., Any]) -> "pd.DataFrame":
    """Forecast every group. A group with no units to forecast gets zeros, and one with no fit gets NaN."""
    causes, count = [*each.model.causes, ANY], len(each._fitted)
    horizons, names = counting.horizons, counting.columns
    figures, notes = np.zeros((count, len(horizons) * len(causes), len(names))), dict[int, list[str]]()
    if units is None:
        running = (each.data.weight > 0) & (each.data.upper == np.inf) & (each.data.lower < np.inf)
        fleets: dict[int, Any] = dict.fromkeys(np.unique(each._groups.of_row[running]).tolist())
    else:
        fleets = _by_group(each, units)
    for done, (number, own) in enumerate(fleets.items()):
        report("Forecasting groups", done, len(fleets))
        figures[number] = np.nan
        if each._fitted[number]:
            try:
                found, notes[number] = with_warnings(lambda n=number, own=own: of_one(each._of(n), units=own))  # type: ignore[misc]
                figures[number] = found[names]
            except (DataError, FitError) as error:
                notes[number] = [f"there is no forecast: {error}"]
        else:
            notes[number] = ["there is no fit, so the forecast is NaN, and a sum over the groups would be too low"]
    warn_by_group(each, notes)
    table = each._index().to_frame().iloc[np.arange(count).repeat(figures.shape[1])].reset_index(drop=True)
    columns = {"horizon": np.tile(horizons.repeat(len(causes)), count), "cause": causes * len(horizons) * count}
    return table.assign(**columns, **dict(zip(names, figures.reshape(-1, len(names)).T, strict=True)))


def _by_group(each: EachFit, units: Any) -> dict[int, dict[str, np.ndarray]]:
    """Split the units by group, leaving out the columns that name the groups."""
    table = {} if isinstance(units, Data) else NewUnits.of(units).table
    names = [matching(name, table) for name in each._groups.by]
    if None in names:
        raise DataError(f"units must be a frame or a dict with the column {' and '.join(each._groups.by)}")
    numbers = {tuple(map(cause_label, values)): number for number, values in enumerate(each._groups.values)}
    rows: dict[int, list[int]] = {}
    for row, values in enumerate(zip(*(table[name] for name in names if name), strict=True)):
        key = tuple(map(cause_label, values))
        if key not in numbers:
            raise DataError(f"row {row + 1} of the units is in the group {', '.join(key)}, which the data do not have")
        rows.setdefault(numbers[key], []).append(row)
    return {
        number: {name: np.asarray(column)[own] for name, column in table.items() if name not in names}
        for number, own in rows.items()
    }
