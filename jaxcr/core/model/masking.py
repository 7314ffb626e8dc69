"""Masking that depends on the cause: the chance of each way of reporting a failure, given its cause.

A failure from cause k is masked with chance `k.masked`. If k is in several of the sets that get reported, it is
then reported as the first of them with chance `k.masked[first]`, failing that as the second with chance
`k.masked[second]`, and so on.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np

from jaxcr.core.families.record import Params
from jaxcr.core.numerics.arrays import Array, ByRow
from jaxcr.core.numerics.elementary import LOG_ZERO, total

Sets = tuple[tuple[str, ...], ...]  # the sets of causes that may be reported, each with two or more

# A row's report is a number: 0 if it names the cause itself, j for the j-th set, or one of these.
UNREPORTED = -1  # the unit has not failed
UNFORESEEN = -2  # the model does not have that set


def masking_names(cause: str, sets: Sets) -> list[str]:
    """The short names of a cause's chances of masking. Its last set takes what is left, and so needs none."""
    own = [each for each in sets if cause in each]
    if not own:
        return []
    return ["masked", *(f"masked[{'|'.join(each)}]" for each in own[:-1])]


def members(causes: Sequence[str], sets: Sets) -> np.ndarray:
    """A mask, sets by causes: whether the set holds the cause."""
    return np.array([[cause in each for cause in causes] for each in sets])


def report_of(reported: Array, failed: ByRow, causes: Sequence[str], sets: Sets) -> ByRow:
    """The number of each row's report, from its candidate causes as they were first reported."""
    report: Array = jnp.where(reported.sum(axis=1) == 1, 0, UNFORESEEN)
    for number, marks in enumerate(members(causes, sets), 1):
        report = jnp.where((reported == marks[None, :]).all(axis=1), number, report)
    return jnp.where(failed, report, UNREPORTED)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Reporting:
    """The chance of each report of a failure, given its true cause."""

    log_chances: tuple[dict[int, Array], ...]  # by cause, and then by the reports that it can give
    sets: Sets = field(metadata={"static": True})

    @classmethod
    def of(cls, causes: Sequence[str], sets: Sets, params: Sequence[Params]) -> "Reporting":
        """`params` has one entry for each cause, with its chances under their short names."""
        by_cause = []
        for cause, own in zip(causes, params, strict=True):
            reports = [0, *(number for number, each in enumerate(sets, 1) if cause in each)]
            logs: dict[int, Array] = {}
            left: Array = 0.0  # the log chance of none of the reports so far
            for report, name in zip(reports, masking_names(cause, sets), strict=False):
                # The first parameter is the chance of going on to a set, and the others that of stopping at one.
                chance, complement = jnp.log(own[name]), jnp.log1p(-own[name])
                stop, go_on = (complement, chance) if report == 0 else (chance, complement)
                logs[report] = left + stop
                left = left + go_on
            by_cause.append(logs | {reports[-1]: left} if len(reports) > 1 else {})
        return cls(tuple(by_cause), sets)

    def log_weights(self, report: ByRow) -> list[ByRow]:
        """For each cause, the log chance of each row's report; 0 where nothing is reported."""
        zero = jnp.zeros(report.shape, jax.tree.leaves(self.log_chances)[0].dtype)
        return [
            total([zero, *(jnp.where(report == j, log, 0.0) for j, log in own.items())]) for own in self.log_chances
        ]

    def chances_of_sets(self, true_causes: Array) -> Array:
        """Rows by sets: the chance that each failure is reported as each set. `true_causes` is a mask by row."""
        columns = [
            total(
                jnp.where(true_causes[:, k], jnp.exp(own.get(j, LOG_ZERO)), 0.0)
                for k, own in enumerate(self.log_chances)
            )
            for j in range(1, len(self.sets) + 1)
        ]
        return jnp.stack(columns, axis=1)
