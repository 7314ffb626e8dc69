"""Check data against their scheme: add the survivors that they leave out, and refuse contradictions."""

import dataclasses
from collections.abc import Mapping

import jax
import numpy as np

from jaxcr.core.data.histories import change_with_time, split_courses, starts_of
from jaxcr.core.data.record import Data, Setting, cause_label, columns_of, place, spell_out, take, with_history
from jaxcr.core.errors import DataError
from jaxcr.core.schemes.base import Scheme
from jaxcr.core.schemes.grouped import groups_in
from jaxcr.core.schemes.masked import Masked
from jaxcr.core.schemes.progressive import Progressive
from jaxcr.fitting.census import census, resolved_count
from jaxcr.formulas.groups import IMPLIED_PLAN
from jaxcr.io.formats.table import SAME_TIME

_MOST_FAILURES, _MOST_REMOVED = 1e6, 1e7  # of a progressive scheme that a `removed` column implies


def with_survivors(data: Data, scheme: Scheme | None) -> Data:
    """Turn `data.removed` into rows and apply the scheme. With no other censoring, removals imply a progressive one."""
    notes = data.source.notes
    if data.removed is not None:
        if scheme is None:
            scheme = _implied(data)
            notes += (IMPLIED_PLAN,) * (scheme is not None)
        lines = np.tile(data.source.numbers, 2)  # `spell_out` follows the rows with one of survivors for each
        listed = np.append(np.ones(len(data.lower), bool), data.removed > 0)
        data = take(dataclasses.replace(spell_out(data, np), source=data.source._replace(numbers=lines)), listed)
    if scheme is not None:
        if not isinstance(scheme, Scheme):
            raise DataError(f"scheme must come from cr.schemes, as in cr.schemes.TypeI(20, 500), not {scheme!r}")
        if data.needs_sandwich or data.truncated_at is not None:
            raise DataError(
                "a scheme describes a whole test of independent units, so it cannot go with weights, clusters or "
                "truncation"
            )
        try:
            before, data = data.weight.sum(), _with_steps(data, scheme)
        except DataError as error:
            raise DataError(f"the data contradict the scheme: {error}. Correct the scheme or the data.") from None
        added = data.weight.sum() - before
        if added:
            notes += (f"the scheme adds {added:,.0f} survivors that are not listed",)
    return dataclasses.replace(data, scheme=scheme, source=data.source._replace(notes=notes))


def _with_steps(data: Data, scheme: Scheme) -> Data:
    """Give every unit the scheme's whole history, after checking it against what the data record."""
    planned = split_courses(scheme.settings())[1]
    strangers = set(data.history.covariates if data.history else ()) - set(planned.covariates if planned else ())
    if strangers:
        raise DataError(f"{strangers.pop()!r} changes with time, but only a StepStress scheme can say how")
    if planned is None:
        return _completed(data, scheme)
    exits, seen = np.where(data.upper < np.inf, data.upper, data.lower), columns_of(data)
    starts = starts_of(seen) if change_with_time(seen) else np.zeros((len(exits), 1))
    # Two step functions agree if they do just after each one's steps. With no history, only the last value is known.
    marks = np.column_stack([starts, np.tile(planned.starts, (len(exits), 1))])
    for name, steps in planned.covariates.items():
        if name in seen and data.history is not None:
            own = np.take_along_axis(seen[name], np.sum(starts[:, None, :] <= marks[:, :, None], axis=2) - 1, 1)
            wrong = (
                (own != steps[np.searchsorted(planned.starts, marks, "right") - 1]) & (marks < exits[:, None])
            ).any(axis=1)
        else:
            last = steps[np.maximum(np.searchsorted(planned.starts, exits) - 1, 0)]
            wrong = data.covariates.get(name, last) != last
        if wrong.any():
            raise DataError(f"the {name} of {place(data, wrong.argmax())} differs from the value that the scheme sets")
    data = _completed(dataclasses.replace(data, history=None), scheme)
    return with_history(data, jax.tree.map(lambda steps: np.tile(steps, (len(data.lower), 1)), planned))


def _completed(data: Data, scheme: Scheme) -> Data:
    counts = census(data)
    hidden = scheme.count if isinstance(scheme, Masked) and len(data.causes) > 1 else None
    if hidden is not None and counts.unknown + resolved_count(data) != min(hidden, counts.failures):
        raise DataError(f"it hides {hidden} causes, but {counts.unknown:g} are unknown")
    grouped = groups_in(scheme)
    if grouped is None:
        return _append(data, _missing(data, scheme), {})
    index, whole = grouped.group_of(data), data
    for number, (values, own) in enumerate(grouped.parts):
        settings = dict(zip(grouped.by, values, strict=True))
        try:
            whole = _append(whole, _missing(take(data, index == number), own), settings)
        except DataError as error:
            raise DataError(f"in the group with {settings}, {error}") from None
    return whole


def _implied(data: Data) -> Progressive | None:
    used = data.weight > 0
    plain = np.all((data.lower == data.upper) & (data.entry == 0) & (used | (data.removed == 0)))
    if data.needs_sandwich or data.truncated_at is not None:
        return None
    if not plain or not 0 < data.weight.sum() <= _MOST_FAILURES or data.removed.sum() > _MOST_REMOVED:
        return None
    order = np.flatnonzero(used)[np.argsort(data.lower[used], kind="stable")]
    removals = np.zeros(int(data.weight.sum()), int)
    removals[np.cumsum(data.weight[order]).astype(int) - 1] = data.removed[order]
    return Progressive(removals.tolist())


def _missing(data: Data, scheme: Scheme) -> dict[float, int]:
    """By time, the survivors that the scheme withdraws and the data do not list."""
    counts, used = census(data), data.weight > 0
    if counts.units > scheme.n:
        raise DataError(f"it has {scheme.n} units, but there are {counts.units:g}")
    failed = used & (data.upper < np.inf)
    _check_rows(data, scheme, failed)
    times = np.sort(np.repeat(data.upper[failed], data.weight[failed].astype(int)))
    expected: dict[float, int] = {}
    withdrawals = scheme.withdrawals(times)
    if withdrawals is None and counts.units < scheme.n:
        raise DataError(
            f"it has {scheme.n} units, but there are {counts.units:g}, and its `withdrawals` does not say when the "
            "others left, so they must be listed"
        )
    for time, count in withdrawals or ():
        expected[time] = expected.get(time, 0) + count
    marks, listed = np.array(sorted(expected)), dict.fromkeys(expected, 0.0)
    for row in np.flatnonzero(used & ~failed) if expected else ():
        near = marks[np.isclose(marks, data.lower[row], rtol=SAME_TIME, atol=0)]
        if not len(near):
            raise DataError(f"{place(data, row)} is censored at {data.lower[row]:g}, when the scheme withdraws no unit")
        listed[near[0]] += data.weight[row]
    for time, count in expected.items():
        # Withdrawals along the way are listed in full or not at all, and so are the last survivors.
        partly = listed[time] > 0 or (time < marks[-1] and sum(listed.values()) > listed[marks[-1]])
        if partly and listed[time] != count:
            raise DataError(f"it withdraws {count:g} units at time {time:g}, but {listed[time]:g} are listed there")
    added = {time: count for time, count in expected.items() if count > listed[time]}
    if counts.units + sum(added.values()) != scheme.n:
        raise DataError(f"it has {scheme.n} units, but there are {counts.units + sum(added.values()):g}")
    return added


def _check_rows(data: Data, scheme: Scheme, failed: np.ndarray) -> None:
    late = (data.entry > 0) & (data.weight > 0)
    if late.any():
        raise DataError(f"{place(data, int(late.argmax()))} enters late, but the scheme starts every unit at 0")
    edges = np.array([0.0, *scheme.inspections()])
    wrong = data.lower != data.upper
    if len(edges) > 1:
        index = np.clip(np.searchsorted(edges, data.upper * (1 - SAME_TIME)), 1, len(edges) - 1)
        wrong = ~np.isclose(edges[[index - 1, index]], [data.lower, data.upper], rtol=SAME_TIME, atol=0).all(axis=0)
    if (wrong & failed).any():
        seen = "sees failures only between one inspection and the next" if len(edges) > 1 else "sees exact times"
        raise DataError(f"it {seen}, unlike {place(data, int((wrong & failed).argmax()))}")


def _append(data: Data, added: dict[float, int], settings: Mapping[str, Setting]) -> Data:
    """Append survivors, given by time. Their covariates are unknown, except for the `settings` of their group."""
    size = len(added)
    if not size:
        return data
    levels, codes = dict(data.levels), dict(settings)
    for name in settings.keys() & levels.keys():  # a group with no failure has no row yet
        levels[name] = tuple(dict.fromkeys([*levels[name], cause_label(settings[name])]))
        codes[name] = levels[name].index(cause_label(settings[name]))
    data = dataclasses.replace(data, levels=levels)
    survivors = dataclasses.replace(
        data,
        lower=np.array(list(added)),
        upper=np.full(size, np.inf),
        candidates=np.ones((size, len(data.causes)), bool),
        reported=None if data.reported is None else np.ones((size, len(data.causes)), bool),
        weight=np.array(list(added.values()), float),
        entry=np.zeros(size),
        covariates={name: np.full(size, codes.get(name, -1 if name in levels else np.nan)) for name in data.covariates},
    )
    joined = map(np.concatenate, zip(jax.tree.leaves(data), jax.tree.leaves(survivors), strict=True))
    source = data.source._replace(numbers=np.append(data.source.numbers, np.zeros(size, int)))
    return dataclasses.replace(jax.tree.unflatten(jax.tree.structure(data), joined), source=source, known=None)
