"""The parametric bootstrap of one model, vectorised by hand: two Weibull causes with a common shape.

The rates are profiled out, Newton's method runs on the shape alone with analytic derivatives, and the
replicates go in chunks that fit the cache.
"""

import numpy as np

CHUNK = 1024


def fit(log_times: np.ndarray, first: np.ndarray, weight: np.ndarray, start: float) -> np.ndarray:
    """Rows of shape, two scales and their standard errors. `first` counts the failures from cause 1."""
    failures, log_sum = log_times.shape[1], log_times.sum(axis=1)
    shape = np.full(len(log_times), start)
    for _ in range(50):
        powers = np.exp(shape[:, None] * log_times)
        exposure = powers @ weight
        powers *= log_times
        mean = powers @ weight / exposure
        powers *= log_times
        curvature = failures * (1 / shape**2 + powers @ weight / exposure - mean**2)
        step = (failures / shape + log_sum - failures * mean) / curvature
        if np.abs(step / shape).max() < 1e-7:
            break
        shape = np.maximum(shape + step, shape / 4)
    with np.errstate(divide="ignore", invalid="ignore"):
        counts = np.stack([first, failures - first])
        log_scales = np.log(exposure / counts) / shape
        scales = np.exp(log_scales)
        errors = scales / shape * np.sqrt(1 / counts + (mean - log_scales) ** 2 / curvature)
    return np.column_stack([shape, *scales, curvature**-0.5, *errors])


def bootstrap(shape: float, scales: np.ndarray, removals: np.ndarray, replicates: int) -> np.ndarray:
    random, rates, weight = np.random.default_rng(0), scales**-shape, removals + 1.0
    gaps = np.triu(np.ones((len(weight),) * 2)) / (np.cumsum(weight[::-1])[::-1] * rates.sum())[:, None]
    results = []
    for done in range(0, replicates, CHUNK):
        size = min(CHUNK, replicates - done)
        log_times = np.log(random.standard_exponential((size, len(weight))) @ gaps) / shape
        results.append(fit(log_times, random.binomial(len(weight), rates[0] / rates.sum(), size), weight, shape))
    return np.concatenate(results)
