"""Say why a model has no maximum, and what to try."""

from collections.abc import Hashable

import numpy as np

from jaxcr.core.data.record import Data, place
from jaxcr.core.errors import DataError, FitError, Status, with_status
from jaxcr.core.model.specification import Cause, Model
from jaxcr.core.solver.causes import uncertain
from jaxcr.core.solver.solution import Solution
from jaxcr.engine.batch import Batch
from jaxcr.fitting.census import Census, masked_rows, resolved_count

Ways = list[tuple[str, int]]  # parameters, each with the sign of its drift


def check_failures(model: Model, data: Data, counts: Census, none_will_do: bool) -> None:
    """Refuse, before solving, the data on which no search could succeed."""
    if model.names and counts.failures + counts.revealed == 0 and not (none_will_do and counts.units):
        error = FitError(
            f"there are no failures: all {counts.units:g} units are censored, so the likelihood keeps rising "
            "as the hazard goes to 0. Check how the cause and status columns were read. For a bound on the "
            "hazard, fix any shape and give lacking='keep' (--lacking keep)."
        )
        raise with_status(error, Status.NO_FAILURES)
    _check_support(model, data)
    at_zero = np.asarray(data.upper) == 0
    if at_zero.any() and (strict := [family for family in model.families if not family.finite_at_zero]):
        raise DataError(
            f"{place(data, int(at_zero.argmax()))}: a failure at time 0, where the {strict[0].name} density can "
            "be infinite, so the likelihood has no maximum. Record it as a window from 0 to the first time "
            "that could have been seen, in a time_upper column."
        )


def _check_support(model: Model, data: Data) -> None:
    lows, highs = np.array([family.support for family in model.families]).T
    lower, upper = np.asarray(data.lower), np.asarray(data.upper)
    early = (upper > 0) & (upper <= np.where(data.candidates, lows, np.inf).min(axis=1)) & (upper < np.inf)
    outside = early | ((lower >= highs.min()) & (highs.min() < np.inf))
    if outside.any():
        row = int(outside.argmax())
        family = model.families[int(np.argmax(data.candidates[row]) if early[row] else highs.argmin())]
        raise DataError(
            f"{place(data, row)}: the time {upper[row] if early[row] else lower[row]:g} is not strictly inside the "
            f"support of {family.name}, from {family.support[0]:g} to {family.support[1]:g}. Check the unit of time; "
            "a failure at an end of the support can be recorded as a window, in a time_upper column."
        )


_HOLD_TAU = (
    "Such data can hardly determine how the causes depend on each other: fix the dependence with tau=, and "
    "vary it with cr.sensitivity."
)
_HOLD_MASKING = (
    "The chances of masking can be estimated only from resolved causes, or from hazards that differ in shape: read "
    "the data "
    "with resolved=, hold the chances as in fixed={'CAUSE.masked': 0.1}, or vary their odds with cr.sensitivity."
)


_SPIKES = {
    "threshold": "where a threshold nears the first failure",
    "mixture": "where a mixture's component collapses onto one failure",
}


def check_masking(model: Model, rows: Data) -> None:
    if not any(slot in model.names for part in model.parts for name, slot in part.others.items() if name != "theta"):
        return
    if not masked_rows(rows).any() and not resolved_count(rows):
        raise FitError("no failure's cause is masked, so its chances are estimated at 0: leave out masking='by-cause'")


def explain(model: Model, counts: Census, solution: Solution, batch: Batch) -> FitError:
    status = Status(int(solution.status))
    if status == Status.DECREASING:
        falling = ", ".join(np.array(model.causes)[~batch.increasing(solution.x[None])[0]])
        return FitError(
            f"at the likelihood's maximum the cumulative hazard of cause {falling} decreases between some failures, "
            "so that spline is not a lifetime distribution. Use fewer knots, or place them with knots=."
        )
    if not solution.alive.all():
        lacking = ", ".join(cause for cause, alive in zip(model.causes, solution.alive, strict=True) if not alive)
        return FitError(
            f"cause {lacking} has no failures that are known to be its own, so its hazard is estimated at 0 and "
            "its parameters have no finite estimate. Remove the cause from the data, merge it with another, "
            "or fix its parameters. For a bound on its hazard, give lacking='keep' (--lacking keep)."
        )
    if status == Status.NON_FINITE:
        return FitError(
            "the likelihood is not finite at any starting point. Give start=, measure time in larger or smaller "
            "units, centre the covariates, or test your own family with cr.check_family."
        )
    ways = _ways_out(model, solution)
    names = [name for name, _ in ways]
    assumed = {slot for part in model.parts for slot in part.others.values()} & set(model.names)
    if "theta" in assumed or assumed & set(names):
        what = (
            f"is flat in {' and '.join(names)}"
            if status == Status.SINGULAR
            else f"has no maximum, as {_motion(model, ways)}"
        )
        cures = [_HOLD_TAU] * ("theta" in assumed) + [_HOLD_MASKING] * bool(assumed & set(names) - {"theta"})
        return FitError(" ".join([f"the likelihood {what}.", *cures]))
    parts = [p for p in model.parts if set(names) & set(p.roles.values())]
    whose = f"cause {', '.join(part.label for part in parts)}"
    if status == Status.SINGULAR:
        return FitError(
            f"the information is singular for {whose}: the likelihood is flat in {' and '.join(names)}, which "
            "these data cannot tell apart. Share or fix one of them, use a simpler family, or add failures "
            "whose time and cause are known."
        )
    if status == Status.STEP_LIMIT:
        return FitError(
            f"the search for a maximum stalled for {whose}, in {' and '.join(names)}. Give start=, share or fix "
            "a parameter, or use a simpler family."
        )
    return FitError(
        f"no finite maximum for {whose}: the likelihood keeps rising as {_motion(model, ways)}. "
        + " ".join(dict.fromkeys(_advice(model, counts, part, ways) for part in parts))
    )


def only_local(model: Model, solution: Solution) -> str:
    moving = {name for name, _ in _ways_out(model, solution)}
    origins = [part.family.origin for part in model.parts if moving & set(part.slots.values())]
    if origins and all(origin and origin.generator.name in _SPIKES for origin in origins):
        spike = _SPIKES[next(origin.generator.name for origin in origins if origin)]
        return (
            "this is the highest regular maximum found. The likelihood is higher still as "
            f"{_motion(model, _ways_out(model, solution))}. That is to be expected {spike}, and such a point is not a "
            "useful estimate."
        )
    return (
        "this is the highest local maximum found, but the likelihood rises above it, towards the edge of the "
        f"model, as {_motion(model, _ways_out(model, solution))}. Compare it with a simpler family."
    )


def interchangeable(model: Model, rows: Data) -> list[str]:
    """A warning for each group of causes whose estimates could be swapped without changing the likelihood."""
    if not uncertain(model, rows.kinds):
        return []
    groups: dict[Hashable, list[str]] = {}
    for part, column in zip(model.parts, rows.candidates.T, strict=True):
        slots = part.roles
        roles = {name: None if model.owns(slot) else model.fixed.get(slot, slot) for name, slot in slots.items()}
        if None in roles.values():
            groups.setdefault((part.family, frozenset(roles.items()), column.tobytes()), []).append(part.label)
    return [
        f"no row tells causes {' and '.join(labels)} apart, so which estimate has which label is arbitrary, and "
        "intervals for one of them mean little. Results that combine them, such as survival, are still valid."
        for labels in groups.values()
        if len(labels) > 1
    ]


def _ways_out(model: Model, solution: Solution) -> Ways:
    drift = np.nan_to_num(solution.drift)
    leading = [i for i in np.argsort(-np.abs(drift)) if abs(drift[i]) >= 0.25 * np.abs(drift).max()]
    return [(model.names[i], int(np.sign(drift[i]))) for i in leading[:4]]


def _motion(model: Model, ways: Ways) -> str:
    def falling(name: str) -> str:
        return f"goes to {model.links[name].low:g}" if model.links[name].low > -np.inf else "falls"

    def rising(name: str) -> str:
        return f"goes to {model.links[name].high:g}" if model.links[name].high < np.inf else "grows"

    return " and ".join(f"{name} {rising(name) if way > 0 else falling(name)}" for name, way in ways)


def _advice(model: Model, counts: Census, part: Cause, ways: Ways) -> str:
    for (name, way), advice in part.family.advice.items():
        if (part.slots[name], way) in ways:
            return advice
    if any(slot == name for slot in part.coefficients.values() for name, _ in ways):
        return (
            f"Some covariate values have no failure from cause {part.label}: merge those levels, or give the "
            "cause a shorter formula."
        )
    shapes = [name for name in part.slots if name not in part.family.units and name != part.family.proportional]
    share = f"sharing {shapes[0]} between the causes, " if shapes and len(model.causes) > 1 else ""
    share = "" if shapes and shapes[0] in model.shared else share
    return (
        f"Cause {part.label} has {counts.known[part.label]:g} known failure(s), too few or too close together "
        f"for {part.family.name}. Try {share}fixing a parameter, or a simpler family such as 'exponential'."
    )
