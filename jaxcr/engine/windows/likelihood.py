"""Each lane's log-likelihood, as the sum over its windows and over the other terms of its rows."""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxcr.core.likelihood.rows import Rows
from jaxcr.core.model.specification import Model
from jaxcr.core.numerics.arrays import ByCause, Flag, Indices, Matrix, Scalar, Vector, overwrite, pick
from jaxcr.core.numerics.elementary import total
from jaxcr.core.numerics.expansion import Expansion
from jaxcr.core.solver.causes import Sample
from jaxcr.engine.batch import blank_point
from jaxcr.engine.windows import groups, runs
from jaxcr.engine.windows.chances import log_any_failure, log_failure_of_candidates
from jaxcr.engine.windows.groups import GROUP, Groups, Points
from jaxcr.runtime.threads import in_a_worker, in_threads, thread_count

_AT_ONCE = 512  # a batch takes no further lane once it has this many entries, which bounds the memory


class _Entries(NamedTuple):
    """Windows, or groups of rows, in order of their samples or of their lanes."""

    sample: Indices
    row: np.ndarray  # one for a window, and `GROUP` for a group
    weight: np.ndarray  # of each of those


class _Part(NamedTuple):
    """A part of the log-likelihood, for each entry or for each lane."""

    value: Scalar
    gradient: Vector
    information: Matrix
    unresolved: Scalar  # the number of its windows that miss the tolerance


_OfEntries = Callable[[Points, Indices, _Entries], _Part]  # given the lane of each entry


class WindowLikelihoods:
    """The likelihoods of a batch of samples, some of whose rows are windows."""

    def __init__(self, model: Model, samples: Sample) -> None:
        self.model, self.coordinates, self.rows = model, samples.coordinates, samples.rows

    def prepare(self) -> None:
        """Start compiling what `expand` needs."""
        coordinates, rows = pick((self.coordinates, self.rows), np.s_[:1])
        groups.prepare(self.model, Points(coordinates, *blank_point(self.model)), rows)

    def expand(self, x: Vector, alive: ByCause, samples: Indices) -> tuple[Expansion, Flag]:
        """Each of `samples` at its own row of `x`, and whether all its windows meet the tolerance."""
        points = Points(pick(self.coordinates, samples), x, alive)
        parts = [_by_lane(part, entries, samples, points) for part, entries in self._parts]
        whole = jax.tree.map(lambda *each: total(each), *parts)
        return Expansion(x, whole.value, whole.gradient, whole.information), whole.unresolved == 0

    @functools.cached_property
    def _parts(self) -> list[tuple[_OfEntries, _Entries]]:
        """Each kind of term, with the entries that have it."""
        parts: list[tuple[_OfEntries, _Entries]] = [(self._of_groups, self._groups)]
        for weight, chance in [(self.rows.bounded, log_any_failure), (self.rows.narrowed, log_failure_of_candidates)]:
            if weight is not None:
                sample, row = np.nonzero(weight)
                parts.append((functools.partial(self._of_windows, chance), _Entries(sample, row, weight[sample, row])))
        return parts

    def _of_windows(
        self, chance: Callable[..., tuple[Expansion, Flag]], points: Points, lanes: Indices, windows: _Entries
    ) -> _Part:
        found, resolved = chance(self.model, points, lanes, pick(self.rows, (windows.sample, windows.row)))
        return _Part(
            value=windows.weight * found.value,
            gradient=windows.weight[:, None] * found.gradient,
            information=windows.weight[:, None, None] * found.information,
            unresolved=1.0 * ~resolved,
        )

    @functools.cached_property
    def _other_terms(self) -> Rows:
        """The rows with every term but their window's. A quadrature already includes surviving until that opens."""
        rows = self.rows
        assert rows.started is not None and rows.narrowed is not None
        at_lower = rows.at_lower - np.where(rows.started, rows.narrowed, 0.0)
        return dataclasses.replace(groups.without_windows(rows), at_lower=at_lower)

    @functools.cached_property
    def _groups(self) -> _Entries:
        """The rows that have any other term, in groups. A sample's last such row fills the spare places."""
        rows = self._other_terms
        used = rows.used
        for part in (rows.entry, rows.truncation):
            used = used if part is None else used | (part.weight != 0)
        counts = used.sum(axis=1)
        sample = runs.owners(-(-counts // GROUP))
        places, last = GROUP * runs.ranks(sample)[:, None] + np.arange(GROUP), counts[sample, None] - 1
        used_first = np.argsort(~used, axis=1, kind="stable")
        return _Entries(sample, used_first[sample[:, None], np.minimum(places, last)], 1.0 * (places <= last))

    def _of_groups(self, points: Points, lanes: Indices, entries: _Entries) -> _Part:
        rows = pick(self._other_terms, (entries.sample[:, None], entries.row))
        rows = rows.scaled(lambda weight: weight * entries.weight)
        found = groups.evaluate(self.model, points, lanes, Groups.of_data(rows)).sums
        return _Part(found.value, found.gradient, found.information, unresolved=np.zeros(len(lanes)))


def _by_lane(part: _OfEntries, entries: _Entries, samples: Indices, points: Points) -> _Part:
    """For a lane of each of `samples`, the sum of `part` over that sample's entries.

    Whole lanes are taken a batch at a time, so neither the other lanes nor the threads change how a sum is rounded.
    """
    first, end = np.searchsorted(entries.sample, [samples, samples + 1])
    lanes = runs.owners(end - first)
    places = first[lanes] + runs.ranks(lanes)
    starts = runs.firsts(lanes)
    edges = [*starts[runs.firsts(starts // _AT_ONCE)], len(lanes)]
    batches = [slice(*ends) for ends in itertools.pairwise(edges)]

    def sums_of(batch: slice) -> _Part:
        found = part(points, lanes[batch], pick(entries, places[batch]))
        return jax.tree.map(lambda values: np.add.reduceat(values, runs.firsts(lanes[batch])), found)

    count, size = points.x.shape
    whole = _Part(np.zeros(count), np.zeros((count, size)), np.zeros((count, size, size)), np.zeros(count))
    threaded = len(batches) > 1 and not in_a_worker()
    sums = in_threads(sums_of, batches, thread_count()) if threaded else map(sums_of, batches)
    for batch, found in zip(batches, sums, strict=True):
        overwrite(whole, np.unique(lanes[batch]), found)
    return whole
