"""Estimate how causes were hidden in the data: how often, in which units and at which ages."""

from collections.abc import Sequence

import numpy as np

from jaxcr.core.data.record import Data, candidate_counts
from jaxcr.core.resampling.masking import Chances, Masking, period_of
from jaxcr.fitting.census import masked_rows
from jaxcr.resampling.masking_cells import PERIODS, Feature, Seen, cells_of


def observed_masking(rows: Data, shares: np.ndarray, covariates: Sequence[Feature], by_cause: bool) -> Masking | None:
    """Estimate each row's chances of being masked. `shares` has each row's chance of each cause."""
    failed, hidden = rows.upper < np.inf, masked_rows(rows)
    known_later = ~failed & (candidate_counts(rows.candidates) < len(rows.causes))
    if not (by_cause or hidden.any() or known_later.any()):
        return None
    ages = np.where(failed, rows.upper, rows.lower)
    weights = rows.weight * (failed | known_later)
    cuts = np.quantile(ages, np.arange(1, PERIODS) / PERIODS, weights=weights, method="inverted_cdf")
    period = period_of(rows, cuts)
    features = [*covariates, Feature(np.arange(PERIODS)[None, :], ordered=True)]

    def chances(outcome: np.ndarray, open_to: np.ndarray) -> Chances:
        """Estimate the chance of each outcome but 0. `open_to` has the chance that each row could have had it."""
        cells = cells_of(Seen(outcome, rows.weight * open_to.any(axis=1), period), features)
        own, had = cells[np.arange(len(period)), period], outcome[:, None] == 1 + np.arange(open_to.shape[1])
        counts, could = np.zeros((2, cells.max() + 1, open_to.shape[1]))
        np.add.at(counts, own, rows.weight[:, None] * had)
        np.add.at(could, own, rows.weight[:, None] * open_to)
        return (counts / np.maximum(could, 1e-300))[cells]

    revealed = chances(1 * known_later, ~failed[:, None])[..., 0] if known_later.any() else None
    sets, index = np.unique(rows.candidates[hidden], axis=0, return_inverse=True)
    if by_cause:
        at_first = failed & (candidate_counts(rows.candidates if rows.reported is None else rows.reported) > 1)
        return Masking(cuts, sets[:0], None, revealed, chances(1 * (at_first & ~hidden), at_first[:, None])[..., 0])
    if not hidden.any():
        return Masking(cuts, sets, None, revealed, None)
    outcome = np.zeros(len(hidden), int)
    outcome[hidden] = 1 + index.ravel()
    each = chances(outcome, failed[:, None] * (shares @ sets.T))
    # Sets that overlap are estimated apart, so one cause's chances may add up to a little over 1.
    return Masking(cuts, sets, each / np.maximum((each @ sets).max(axis=-1, keepdims=True), 1.0), revealed, None)
