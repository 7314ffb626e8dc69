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

Sets = tuple[tuple[str, ...], ...]  # of causes, each with two or more

UNREPORTED, UNFORESEEN = -1, -2  # a unit that has not failed; a set that the model does not have
# Report 0 names the cause itself, and report j the j-th set.


def masking_names(cause: str, sets: Sets) -> list[str]:
    own = [each for each in sets if cause in each]
    return ["masked", *(f"masked[{'|'.join(each)}]" for each in own[:-1])] if own else []


def members(causes: Sequence[str], sets: Sets) -> np.ndarray:
    """Sets by causes."""
    return np.array([[cause in each for cause in causes] for each in sets])


def report_of(reported: Array, failed: ByRow, causes: Sequence[str], sets: Sets) -> ByRow:
    """Which report each row is, from its candidates as they were first reported."""
    report: Array = jnp.where(reported.sum(axis=1) == 1, 0, UNFORESEEN)
    for number, marks in enumerate(members(causes, sets), 1):
        report = jnp.where((reported == marks[None, :]).all(axis=1), number, report)
    return jnp.where(failed, report, UNREPORTED)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Reporting:
    log_chances: tuple[dict[int, Array], ...]  # by cause, and then by the reports that it can give
    sets: Sets = field(metadata={"static": True})

    @classmethod
    def of(cls, causes: Sequence[str], sets: Sets, params: Sequence[Params]) -> "Reporting":
        """`params` go by cause, under their short names."""
        by_cause = []
        for cause, own in zip(causes, params, strict=True):
            reports = [0, *(number for number, each in enumerate(sets, 1) if cause in each)]
            logs: dict[int, Array] = {}
            left: Array = 0.0
            for report, name in zip(reports, masking_names(cause, sets), strict=False):
                # The first parameter is the chance of going on to a set, and the others that of stopping at one.
                chance, complement = jnp.log(own[name]), jnp.log1p(-own[name])
                stop, go_on = (complement, chance) if report == 0 else (chance, complement)
                logs[report], left = left + stop, left + go_on
            by_cause.append(logs | {reports[-1]: left} if len(reports) > 1 else {})
        return cls(tuple(by_cause), sets)

    def log_weights(self, report: ByRow) -> list[ByRow]:
        """For each cause, the log chance of each row's report; 0 where nothing is reported."""
        zero = jnp.zeros(report.shape, jax.tree.leaves(self.log_chances)[0].dtype)
        return [
            total([zero, *(jnp.where(report == j, log, 0.0) for j, log in own.items())]) for own in self.log_chances
        ]

    def chances_of_sets(self, true_causes: Array) -> Array:
        """Rows by sets, for failures whose true causes are marked."""
        columns = [
            total(
                jnp.where(true_causes[:, k], jnp.exp(own.get(j, LOG_ZERO)), 0.0)
                for k, own in enumerate(self.log_chances)
            )
            for j in range(1, len(self.sets) + 1)
        ]
        return jnp.stack(columns, axis=1)
