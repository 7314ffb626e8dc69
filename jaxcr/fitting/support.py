"""How many failures an estimate rests on, which may be far fewer than its cause has.

A failure's *peers* are the failures of its cause in the same piece of the hazard and at the same covariates. In general
their number is one over its leverage in a regression on those. A target rests on the harmonic mean of these numbers,
weighted by each failure's share of the target's variance. So a hazard ratio between groups with 200 failures and 2
failures rests on about 2.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxcr.core.data.record import Data, take, with_kinds
from jaxcr.core.model.specification import Cause, Model
from jaxcr.engine import row_wise
from jaxcr.engine.row_wise import FittedLaws


class _Regression(NamedTuple):
    """A regression on some failures. Its terms are the pieces of the hazard, or a constant, then the covariates."""

    terms: list[str]
    influence: np.ndarray  # failures by terms: of one unit on each estimate
    leverage: np.ndarray  # by failure

    @classmethod
    def on(cls, parts: Sequence[Cause], failures: Data) -> "_Regression":
        breaks = np.unique([time for part in parts for time in part.family.breaks])
        ends = [0.0, *breaks, np.inf]
        names = list(dict.fromkeys(name for part in parts for name in _columns(part)))
        # A window is shared among the pieces that it overlaps.
        overlaps = np.diff(np.clip(ends, failures.lower[:, None], failures.upper[:, None]), axis=1)
        exact = np.searchsorted(breaks, failures.upper)[:, None] == np.arange(len(breaks) + 1)
        pieces = np.where((failures.lower == failures.upper)[:, None], exact, overlaps)
        columns = [pieces / pieces.sum(axis=1, keepdims=True)]
        for name in names:
            column = failures.covariates[name] - np.average(failures.covariates[name], weights=failures.counts)
            columns.append(column[:, None] / max(np.abs(column).max(), 1e-300))
        design = np.hstack(columns)
        influence = design @ np.linalg.pinv(design.T @ (failures.counts[:, None] * design), hermitian=True)
        spans = [f" between ages {start:g} and {end:g}" for start, end in itertools.pairwise(ends)]
        terms = [*(spans if len(breaks) else [""]), *(f" for {name}" for name in names)]
        return cls(terms, influence, np.sum(influence * design, axis=1))


def _columns(part: Cause) -> list[str]:
    return [*part.coefficients, *(name for terms in part.ancillary.values() for name in terms)]


def leverages(model: Model, rows: Data) -> np.ndarray:
    """One over each failure's number of peers, and 0 for other rows. `rows` are as `used_rows` gives them.

    The peers of a failure of uncertain cause include the failures of all its candidates. A smooth family with more than
    two parameters has proportionally fewer peers.
    """
    found, failed = np.zeros(len(rows.lower)), (rows.upper < np.inf) & (rows.weight > 0)
    codes = np.unique(np.packbits(rows.candidates[failed], axis=1), axis=0)
    for candidates in np.unpackbits(codes, axis=1, count=len(model.causes)).astype(bool):
        parts = [part for part, member in zip(model.parts, candidates, strict=True) if member]
        among = failed & ~rows.candidates[:, ~candidates].any(axis=1)
        own = among & rows.candidates[:, candidates].all(axis=1)
        size = max(1 if part.family.breaks else sum(map(model.owns, part.slots.values())) for part in parts)
        found[own] = _Regression.on(parts, take(rows, among)).leverage[own[among]] * max(size / 2, 1)
    return found


def failures_behind(model: Model, fitted: FittedLaws, rows: Data, directions: np.ndarray) -> np.ndarray:
    """The failures on which each target rests. Its row of `directions` is the covariance times its gradient."""
    leverage = leverages(model, rows)
    failed = leverage > 0
    failures = with_kinds(take(rows, failed), rows.kinds)  # so that samples of one design share a program
    influence = row_wise.failure_scores(model, fitted, failures) @ directions.T
    variance = (failures.weight**2 / failures.counts)[:, None] * influence**2
    return variance.sum(axis=0) / (leverage[failed] @ variance)


def thin_terms(model: Model, rows: Data, least: float) -> Iterator[tuple[str, float]]:
    """The pieces and the coefficients that rest on fewer failures than `least`, each in words, with that number."""
    known = (rows.upper < np.inf) & (rows.candidates.sum(axis=1) == 1)
    for part, own in zip(model.parts, rows.candidates.T, strict=True):
        if not (part.family.breaks or _columns(part)) or not (known & own).any():
            continue
        failures = take(rows, known & own)
        found = _Regression.on([part], failures)
        variance = failures.counts[:, None] * found.influence**2
        counts = np.nan_to_num(variance.sum(axis=0) / (found.leverage @ variance))
        for term, count in zip(found.terms, counts, strict=True):
            if term and count < least:
                yield f"cause {part.label}{term}", float(count)
