"""From a table to data: decide what each column is, read it, and say what is in doubt."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxcr.core.data.record import Data, Source
from jaxcr.core.errors import DataError
from jaxcr.io.advice import give
from jaxcr.io.columns import ages, causes, choices, codes, dates, designs, roles, statuses, values
from jaxcr.io.columns.causes import Events
from jaxcr.io.columns.cells import NumberReader, labels, refuse_error_values
from jaxcr.io.columns.doubts import Reading, doubts
from jaxcr.io.columns.statuses import Fates
from jaxcr.io.columns.words import FALSE, TRUE
from jaxcr.io.formats.table import Table


class Request(NamedTuple):
    """What the user has said about the table."""

    given: Mapping[str, str | bool | None]  # by role: a column, False for none, or None to leave it to us
    candidates: Sequence[str] | bool | None
    censored: set[str] | None
    unknown: set[str] | None
    decimal: str | None
    clock: ages.Clock


class _Parts(NamedTuple):
    used: dict[str, str]  # column by role
    marked: list[str]  # the candidate columns
    origin: str | None
    guessed_causes: bool  # the cause column is named like a status


def interpret(table: Table, request: Request) -> Data:
    named = {role: name for role in designs.ROLES if (name := request.given[role]) not in (None, False)}
    design = {role: roles.find_column(table, name, role) for role, name in named.items()}
    used, marked, origin, guessed_causes = _choose_columns(table, request, set(design.values()))
    twice = {*design.values(), origin} & set(used.values())
    if twice:
        raise DataError(f"column {twice.pop()!r} cannot have two roles: name it in only one keyword")
    for role, name in [*used.items(), *design.items(), *(("candidates", name) for name in marked)]:
        refuse_error_values(table, name, lenient=role == "cause")
    numeric = [name for role, name in used.items() if role not in ("cause", "status")]
    numeric += [name for role, name in design.items() if role in designs.NUMERIC]
    table, request = _with_value_labels(table, request, used | design, numeric + marked)
    aged = ages.in_ages(table, used | design, origin, request.clock)
    table = aged.table
    status = _status(table, used, aged.running, request, has_cause="cause" in used or bool(marked))
    if "cause" in used and "status" in used and status is not None:
        table = codes.as_fates(table, used["cause"], None, status.failed)
    others = [name for name in table.columns if name not in {*used.values(), *design.values(), *marked}]
    if request.candidates is None and "cause" not in used and request.given["cause"] is None:
        marked = causes.likely_candidates(table, others, status)
        others = [name for name in others if name not in marked]
    events = _events(table, used, marked, status, request)
    if guessed_causes and events.failed is not None:
        more = statuses.doubts_of_causes(table, used["cause"], events.failed, request.censored, others)
        events = events._replace(doubts=events.doubts or more)

    numbers = NumberReader(table, numeric + others, request.decimal)
    if (
        "entry" in used
        and not request.given["entry"]
        and "id" not in design
        and values.start_opens_window(numbers, used, status, events.failed)
    ):
        used["time"], used["time_upper"] = used.pop("entry"), used["time"]
    if "entry" in used and not request.given["entry"]:
        values.check_guessed_entry(numbers, used)
    data = _data(numbers, used, status, events, values.read_covariates(numbers, others), request)

    all_fail = events.failed is None and "time_upper" not in used
    coded = [labels(table.columns[used[role]]) for role in ("status", "cause") if role in used]
    confirmed = {"entry": used["entry"]} if "id" in design and "entry" in used else {}
    given = {**request.given, **confirmed, "censored": request.censored}
    found = (
        *table.doubts,
        *(status.doubts if status else ()),
        *causes.unmatched("censored", request.censored, coded),
        *causes.unmatched("unknown", request.unknown, coded),
        *events.doubts,
        *doubts(Reading(data, aged, used, given, all_fail)),
    )
    data, used = designs.with_design(data, numbers, design), used | design
    if aged.late is not None:
        data = ages.censored_at_the_end(data, aged.late)
    parts = [f"{role} from {name!r}" for role, name in used.items()]
    parts += [f"candidates from {', '.join(map(repr, marked))}"] * bool(marked)
    parts += ["no cause or status column, so every row is a failure"] * all_fail
    parts += [f"other columns: {', '.join(map(repr, others[:12]))}"] * bool(others)
    parts += ["decimal comma"] * (numbers.decimal == ",")
    columns = {name: role for role, name in used.items()} | dict.fromkeys(marked, "candidate")
    columns |= {origin: "origin"} if origin else {}
    notes = ("; ".join(parts), *table.notes, *data.source.notes)
    return dataclasses.replace(
        data, source=Source(table.name, table.unit, table.numbers, notes, found, tuple(columns.items()))
    )


def _choose_columns(table: Table, request: Request, spoken_for: set[str]) -> _Parts:
    given = {role: name for role, name in request.given.items() if role not in designs.ROLES}
    wanted = request.candidates
    names = [wanted] if isinstance(wanted, str) else [] if isinstance(wanted, bool) else wanted or []
    marked = [roles.find_column(table, name, "candidates") for name in names]
    if marked and given["cause"]:
        raise DataError("give either a cause column or candidate columns, not both")
    origin = request.clock.origin and roles.find_column(table, request.clock.origin, "origin")
    taken = {*marked, *spoken_for, origin or ""}
    found = roles.candidates_for(table, {**given, "cause": False} if marked else given, taken)

    def unused() -> list[str]:
        return [name for name in table.columns if name not in taken.union(*found.values())]

    time = choices.only_one(table, "time", found["time"], unused())
    pair = ages.pair_of_dates(table, time, request.clock)
    if pair is not None:
        found = {role: [name for name in names if name not in pair] for role, names in found.items()}
        origin, found["time"] = pair[0], [pair[1]]
        taken.add(origin)
    for role in found.keys() - {"time"}:
        if not given[role] and not (role in ages.TIME_ROLES and (origin or roles.key(time or "") == "age")):
            found[role] = [name for name in found[role] if not dates.holds_dates(table.columns[name])]
    if not found["time"] and given["time"] is None:
        found["time"] = choices.sole_time(table, unused())
    if not found["time"]:
        raise choices.no_time(table, unused())
    values.refuse_totals(table, found["time"][0], request.decimal)
    guessed: list[str] = []
    if not given["status"]:
        has_cause = bool(found["cause"] or marked) or given["cause"] is False
        found["status"], guessed = _statuses_and_causes(table, found, has_cause, request.censored)
        found["cause"] += guessed
    if not found["status"] and given["status"] is None:
        found["status"] = statuses.worded_status(table, unused())
    used = {role: name for role, names in found.items() if (name := choices.only_one(table, role, names, unused()))}
    return _Parts(used, marked, origin, bool(guessed))


def _statuses_and_causes(
    table: Table, found: Mapping[str, list[str]], has_cause: bool, censored: set[str] | None
) -> tuple[list[str], list[str]]:
    """Sort the columns that are named like a status by what they hold. Some are neither."""
    for name in (*found["status"], *found["cause"]):
        table = codes.as_fates(table, name, censored)
    named = [name for name in found["status"] if not statuses.is_covariate(table, name, found["cause"])]
    for name in named:
        refuse_error_values(table, name, lenient=False)
    worded = [
        name for name in named if statuses.holds_causes(table, name, has_cause, codes.spelt(table, name, censored))
    ]
    plain = [name for name in named if name not in worded]
    return plain, [name for name in worded if len(plain) != 1 or not statuses.is_unrelated(table, name, plain[0])]


def _with_value_labels(
    table: Table, request: Request, used: Mapping[str, str], numeric: list[str]
) -> tuple[Table, Request]:
    """Show each coded column as codes or labels, as its role needs. Turn codes that the user gave into labels."""
    guessed_time = [used["time"]] * (used["time"] in table.coded and not request.given["time"])
    unsure = [
        f"{codes.labelled_numbers(table, name)}: correct it if it is not a time, or give {give(time=name)} to confirm"
        for name in guessed_time
    ]
    table = table.with_codes(numeric)._replace(doubts=(*table.doubts, *unsure))
    table = table.with_labels(used[role] for role in ("cause", "resolved") if role in used)
    fate = used.get("status", used.get("cause"))
    if fate is None:
        return table, request
    table = (codes.as_status if "status" in used else codes.as_fates)(table, fate, request.censored)
    censored = codes.spelt(table, fate, request.censored)
    return table, request._replace(censored=censored, unknown=codes.spelt(table, used.get("cause"), request.unknown))


def _status(
    table: Table, used: Mapping[str, str], running: np.ndarray | None, request: Request, has_cause: bool
) -> Fates | None:
    """Read the status column or, with dates and no such column, censor the units that have no last date."""
    if "status" in used:
        cause = labels(table.columns[used["cause"]]) if "cause" in used else None
        status = statuses.read_status(table, used["status"], request.censored, has_cause, "time_upper" in used, cause)
        if running is not None:
            table.refuse(
                running & status.failed, f"the unit failed, but its date in {used['time']!r} is blank; fill it in"
            )
        return status
    if running is None or not running.any():
        return None
    failed = ~running
    if "cause" in used:  # a unit that was removed unfailed has a date, and a label that says so
        failed &= ~causes.marks_survivors(labels(table.columns[used["cause"]]), request.censored)
    return Fates(failed, np.zeros_like(running), np.zeros_like(running))


def _events(table: Table, used: Mapping[str, str], marked: list[str], status: Fates | None, request: Request) -> Events:
    if marked:
        return causes.read_candidates(table, marked, status)
    if "cause" not in used:
        return Events((causes.ONE_CAUSE,), np.ones((len(table.numbers), 1), bool), status and status.failed)
    censored = request.censored
    if censored and "status" in used:  # values of censored= that the status column matched do not apply to the causes
        spent = set(labels(table.columns[used["status"]]).keys)
        flagged = roles.key(used["status"]) in roles.CENSOR_FLAGS
        censored = censored - spent - (TRUE | FALSE if flagged else set())
    return causes.read_causes(table, used["cause"], status, censored, request.unknown)


def _data(
    numbers: NumberReader,
    used: Mapping[str, str],
    status: Fates | None,
    events: Events,
    covariates: values.Covariates,
    request: Request,
) -> Data:
    entry = np.nan_to_num(numbers.column(used["entry"]), posinf=np.inf) if "entry" in used else None
    lower, upper = values.read_windows(numbers, used, status, events.failed, entry)
    weight = np.ones(len(lower))
    if "count" in used:
        weight = values.read_counts(numbers, used["count"], bool(request.given["count"]), None)
    return Data(
        lower=lower,
        upper=upper,
        candidates=events.candidates,
        weight=weight,
        entry=np.zeros(len(lower)) if entry is None else entry,
        causes=events.causes,
        covariates=covariates.values,
        levels=covariates.levels,
        removed=values.read_removals(numbers, used["removed"], lower, upper) if "removed" in used else None,
        source=Source(notes=tuple(covariates.notes)),
    )
