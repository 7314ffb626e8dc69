"""Unbiased estimates of rates, where there are any."""

from typing import TYPE_CHECKING

import numpy as np

from jaxcr.core.errors import FitError
from jaxcr.core.schemes.independent import Complete
from jaxcr.exact.laws import fitted_design
from jaxcr.fitting.batches import Fits
from jaxcr.fitting.census import census
from jaxcr.fitting.result import Fit, require_a_likelihood
from jaxcr.runtime.eager import eager

if TYPE_CHECKING:
    import pandas as pd


@eager
def unbiased_rates(fit: Fit) -> "pd.DataFrame":
    """The minimum-variance unbiased `estimate` of each cause's rate, and its `variance` at the estimates.

    It is (D - 1) / D times the MLE, and is unbiased only if the number of failures D is fixed in advance.

    fit: a fit of a model in which only the rates are free.

    >>> import jaxcr as cr
    >>> data = cr.read({"time": [1, 2, 3, 4], "cause": ["a", "a", "a", "b"]}, scheme=cr.schemes.Complete(4))
    >>> cr.unbiased_rates(cr.fit(data, "exponential")).iloc[:, 0].round(3).tolist()
    [0.225, 0.075]
    """
    import pandas as pd

    require_a_likelihood(fit.data, "an unbiased rate")
    counts, scheme = census(fit.data), fit.data.scheme
    schedule = (scheme or Complete(1)).schedule()
    if schedule is None or schedule.limit is not None or (scheme is None and counts.censored):
        raise FitError(
            "under this censoring the number of failures is random, so the total time on test is not gamma and no "
            "such estimator is unbiased: that of Kundu (2004) averages 1.93 times the truth under his own censoring. "
            "Use the MLE or, if the test was Type-II or progressive, read the data with that scheme."
        )
    _, stats = fitted_design(Fits.of(fit))
    failures, known = stats.failures[0], stats.known[0].sum()
    if failures < 2:
        raise FitError("an unbiased estimate of a rate needs at least two failures")
    estimates = np.exp(stats.log_rates[0]) * (failures - 1) / failures
    inflation = (failures - 1) / (failures - 2)
    variances = inflation * (estimates * (estimates.sum() - estimates) / known + estimates**2) - estimates**2
    index = pd.Index(fit.model.causes, name="cause")
    return pd.DataFrame({"estimate": estimates, "variance": variances}, index=index)
