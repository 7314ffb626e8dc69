"""The part of the likelihood that equal masking leaves out, because it does not involve the lifetimes.

The likelihood with masking by cause includes that part, so it must be added back before the two are compared.
"""

from typing import NamedTuple

import numpy as np

from jaxcr.core.data.record import Data, candidate_counts


class MaskingPart(NamedTuple):
    loglik: float
    parameters: int


def equal_masking(data: Data) -> MaskingPart:
    """That part at its maximum, where each set has one chance of being reported, whichever cause is the true one."""
    from scipy.special import xlogy

    failed = (data.upper < np.inf) & (data.weight > 0)
    reported, weight = (data.candidates if data.reported is None else data.reported)[failed], data.weight[failed]
    masked = candidate_counts(reported) > 1
    sets, index = np.unique(reported[masked], axis=0, return_inverse=True)
    counts, named = np.bincount(index.ravel(), weight[masked], len(sets)), weight[~masked] @ reported[~masked]
    # The chances solve p_C = n_C / (sum of m_k over C), where m_k = n_k + m_k (sum of p_C over the C that hold k).
    totals = named + (counts / sets.sum(axis=1)) @ sets
    for _ in range(10_000):
        chances = counts / (sets @ totals)
        before, totals = totals, named + totals * (chances @ sets)
        if np.abs(totals - before).max() < 1e-12 * weight.sum():
            break
    return MaskingPart(
        float(counts @ np.log(chances) + xlogy(named, 1 - np.minimum(chances @ sets, 1)).sum()), len(sets)
    )
