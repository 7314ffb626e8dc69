"""Check a family at its estimates, for faults in a user's formula and for a support that ends at a failure."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxcr.core.data.record import Data
from jaxcr.core.errors import FitError, Status
from jaxcr.core.families.generated import own_names
from jaxcr.core.families.generators import threshold
from jaxcr.core.families.record import Family, Params
from jaxcr.core.links import positive, real
from jaxcr.core.model.coordinates import Coordinates, laws_at
from jaxcr.core.model.specification import Cause, Model
from jaxcr.core.solver.solution import Solution
from jaxcr.engine.programs import computed
from jaxcr.runtime.eager import warn
from jaxcr.soundness.families import CHECKED_TIMES, levels, require_sound, rounding_losses

_PINNED = 1e-5  # a parameter this near a failure's time, as a share of the failures' range, has run into it
_REGULAR_POWER = 2.0  # Smith (1985): H must rise faster than this power of the time past a threshold
_AROUND = 1e-9 * np.array([-1, 1, 2])  # relative distances from a threshold, at which to measure that power


class _Ended(NamedTuple):
    """One cause where the search ended, for a unit with the mean covariates."""

    part: Cause
    params: Params
    unit: float  # the unit of time that those parameters use
    failures: np.ndarray  # the upper times of the failures known to be from this cause


def check_families(model: Model, rows: Data, coordinates: Coordinates, solution: Solution) -> None:
    """Check the families at the estimate, over the data's times. With no estimate, check them at ordinary values."""
    if not any(map(_may_be_delayed, model.families)):
        return
    times = np.concatenate([rows.lower, rows.upper])
    times = np.quantile(times[(times > 0) & (times < np.inf)], np.linspace(0, 1, CHECKED_TIMES))
    for ended in _causes(model, rows, coordinates, solution):
        if solution.status == Status.CONVERGED:
            _check_estimate(model, ended, times / ended.unit)
            continue
        if ended.part.family.declaration:
            require_sound(ended.part, None, None)
        if Status.NO_FAILURES < solution.status < Status.NON_FINITE:
            _refuse_pinned(model, ended)


def _causes(model: Model, rows: Data, coordinates: Coordinates, solution: Solution) -> Iterator[_Ended]:
    columns = {name: np.asarray(centre) for name, centre in coordinates.centres.items()}
    laws = computed(laws_at, model, coordinates, solution.x, columns, what="the estimates").laws
    known = (rows.weight > 0) & (rows.upper < np.inf) & (rows.candidates.sum(axis=1) == 1)
    for part, law, own in zip(model.parts, laws, rows.candidates.T, strict=True):
        yield _Ended(part, law.params, float(np.exp(0.0 if law.shift is None else law.shift)), rows.upper[known & own])


def _check_estimate(model: Model, ended: _Ended, times: np.ndarray) -> None:
    part, family = ended.part, ended.part.family
    if family.declaration:
        require_sound(part, ended.params, times)
        for loss in rounding_losses(family, ended.params):
            if times[0] <= loss.time <= times[-1] or loss.tail == ("upper" if loss.time < times[0] else "lower"):
                warn(f"the estimates for cause {part.label} may be inexact: {family.name} {loss.problem}")
    for name, power in _thresholds(family, ended.params).items():
        if power <= _REGULAR_POWER and part.slots[name] not in model.fixed:
            warn(
                f"the hazard of cause {part.label} rises so sharply from its threshold (a shape of {power:.3g}, which "
                "is not above 2) that standard errors and Wald limits are not valid. Profile limits are a rough guide."
            )


def _may_be_delayed(family: Family) -> bool:
    origin = family.origin
    generated = origin is not None and (origin.generator is threshold or any(map(_may_be_delayed, origin.bases)))
    return generated or family.declaration is not None


def _thresholds(family: Family, params: Params) -> dict[str, float]:
    """The parameters at which the law or a part of it begins, each with the power p in H ~ (t - threshold)^p.

    A generator can change that power, so the whole family's comes before its baseline's.
    """
    found: dict[str, float] = {}
    if not _may_be_delayed(family):
        return found
    if family.origin is not None:
        for base, names in zip(family.origin.bases, family.origin.names, strict=True):
            found |= {names[name]: power for name, power in _thresholds(base, own_names(names, params)).items()}
    for name in family.links:
        if params[name] > 0:
            before, early, later = levels(family, params, float(params[name]) * (1 + _AROUND))
            if before == 0 and early > 0 and later > early:
                found[name] = float(np.log2(later / early))
    return found


def _refuse_pinned(model: Model, ended: _Ended) -> None:
    """Refuse a search that ended where the support meets a failure. The likelihood drops to 0 just beyond there."""
    part = ended.part
    if len(ended.failures) < 2 or not _may_be_delayed(part.family):
        return
    first, last = ended.failures.min(), ended.failures.max()
    for name, slot in part.slots.items():
        value = float(ended.params[name]) * ended.unit
        if slot in model.fixed or part.family.links[name] not in (positive, real):
            continue
        for which, time, side in (("first", first, "below"), ("last", last, "above")):
            if abs(value - time) < min(_PINNED * (last - first), time / 100):
                raise FitError(
                    f"no regular maximum for cause {part.label}: the likelihood keeps rising as {slot} nears the "
                    f"{which} failure, at {time:.10g}. For an exponential law with a threshold that time is the "
                    "estimate, and has no standard error; for a shape below 1 the likelihood is unbounded there. "
                    f"Hold {name} just {side} it with fixed=, or record each failure as a window as wide as its "
                    "rounding."
                )


def blame_rounding(model: Model, params: Params) -> str:
    """A sentence to add to a message about failed searches, if rounding in a family's formula may be the reason."""
    values = {**params, **model.fixed}
    for part in model.parts:
        own = {name: values[slot] for name, slot in part.slots.items()}
        for loss in rounding_losses(part.family, own) if part.family.declaration else ():
            return f". The likely cause is rounding, and not the data: {part.family.name} {loss.problem}"
    return ""
