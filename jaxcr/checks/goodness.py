"""Does the fitted model describe the data? Distances that respect censoring, and their p-values."""

from typing import TYPE_CHECKING

import numpy as np

from jaxcr.checks.distances import expected_counts, kolmogorov
from jaxcr.checks.life_stress import level_tests
from jaxcr.core.errors import DataError, FitError
from jaxcr.core.model.structure import Structure
from jaxcr.fitting.census import census
from jaxcr.fitting.result import Fit, lacking_causes
from jaxcr.resampling.bootstrap import can_simulate
from jaxcr.runtime.eager import check_count, eager, warn
from jaxcr.runtime.seeds import stream

if TYPE_CHECKING:
    import pandas as pd


COLUMNS = ("distance", "p_value", "cvm", "cvm_p_value", "ad", "ad_p_value")
MOST_SIMULATED = 20_000_000  # units in all the replicates, which take about a minute
_MOST_LOST = 0.025  # losing a larger share of the replicates could move a p-value well across 0.05


@eager
def goodness_of_fit(fit: Fit, replicates: int = 999, *, seed: int = 0, by_level: bool = False) -> "pd.DataFrame":
    """Test the fit: a table of `distance`, its `p_value` and two more statistics, for all causes and for each.

    For exact and right-censored times, the distance is the largest gap between the fitted survival curve and the
    Kaplan-Meier one. Each unit is measured by its own fitted cumulative hazard, so covariates are allowed for. The
    p-value comes from refitting parametric replicates, whose times are rounded if the data's are. With late entry
    both curves are conditional on reaching an age at which enough units are at risk.

    `cvm` and `ad` are the Cramér-von Mises and Anderson-Darling statistics of the same gap, up to the last unit. Their
    p-values, `cvm_p_value` and `ad_p_value`, come from the same refits.

    For other data, such as inspections, and under a copula or masking by cause, the distance is the largest gap between
    the share of units seen to have failed by some time and the share expected. Its p-value is then a large-sample one,
    and the other two statistics are left out. That check is also used if the replicates would hold more
    than 20 million units in all; ask for fewer replicates to get the simulated test. It reads rounded failure
    times as the windows that they stand for, rounded to the nearest value or upwards, and gives the larger p-value.
    It warns if it cannot allow for the ties.

    fit: the result of `fit`.
    replicates, seed: the number of simulated replicates, and their random seed.
    by_level: add the tests of an accelerated test, whose numeric covariates were held at a few levels. The row "CAUSE:
        life-stress line" tests the formula against a separate scale at each level, and "CAUSE: common shape" tests one
        shape against one for each level. They have a likelihood-ratio `statistic`, `df` and a large-sample `p_value`.

    >>> import jaxcr as cr
    >>> fit = cr.fit(cr.datasets.appliance(), "exponential")
    >>> cr.goodness_of_fit(fit, 99).index.tolist()
    ['all causes', '1', '2']
    """
    import pandas as pd

    if not isinstance(fit, Fit):
        raise DataError(f"goodness_of_fit needs the result of cr.fit, not {type(fit).__name__}")
    found = statistics(fit, check_count("replicates", replicates), seed)
    table = pd.DataFrame(found, pd.Index(_labels(fit), name="cause"), list(COLUMNS[: found.shape[1]]))
    tests = level_tests(fit) if by_level else []
    if by_level and not tests:
        warn("by_level needs a covariate that was held at a few values, and data with no weights or clusters")
    for test in tests:
        table.loc[test.label, ["p_value", "statistic", "df"]] = [test.p_value, test.statistic, test.df]
    return table


def check_fit(fit: Fit, replicates: int, seed: int, simulate: bool = True) -> list[tuple[str, float, float]]:
    """The distances and their p-values, without loading pandas. Without `simulate` the p-values are large-sample."""
    table = statistics(fit, replicates, seed, simulate)
    return list(zip(_labels(fit), table[:, 0].tolist(), table[:, 1].tolist(), strict=True))


def _labels(fit: Fit) -> list[str]:
    return ["all causes", *(fit.model.causes if len(fit.model.causes) > 1 else ())]


def statistics(fit: Fit, replicates: int, seed: int, simulate: bool = True) -> np.ndarray:
    """An array with a row for each curve. Its columns are `COLUMNS`, or only the first two of them."""
    if not census(fit.data).failures:
        raise FitError("there are no failures to check the model against")
    if simulate and _by_kaplan_meier(fit) and census(fit.data).units * replicates <= MOST_SIMULATED:
        ways = kolmogorov.distances(fit, replicates, seed)
    else:
        ways = expected_counts.distances(fit, replicates, np.random.default_rng(stream(seed)))
    usable = [way.simulated[~np.isnan(way.simulated).any(axis=1)] for way in ways]
    lost = replicates - min(map(len, usable))
    if lost:
        doubt = ", which therefore cannot be trusted" * (lost > _MOST_LOST * replicates)
        warn(f"{lost:,} of {replicates:,} replicates could not be refitted, and are left out of the p-values{doubt}")
    distances = np.array([way.observed for way in ways])
    reached = [np.sum(each >= distance, axis=0) for each, distance in zip(usable, distances, strict=True)]
    p_values = np.array([(1 + count) / (1 + len(each)) for count, each in zip(reached, usable, strict=True)])
    # Each curve gets the way of rounding that suits it best: the largest p-value, and then the least distance.
    best = p_values.max(axis=0)
    observed = np.where(p_values == best, distances, np.inf).min(axis=0)
    return np.column_stack([observed, best]).reshape(len(_labels(fit)), -1)


def _by_kaplan_meier(fit: Fit) -> bool:
    """Whether the times are exact or right-censored, and the experiment can be run again."""
    if not fit.model.preserves(Structure.MARGINS, fit.data.kinds):
        return False
    return not census(fit.data).windows and not lacking_causes(fit) and can_simulate(fit)
