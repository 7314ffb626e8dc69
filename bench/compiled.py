"""A cases bootstrap on one thread, beside libraries in C++ and Rust, and beside our own pure `refits`."""

import importlib.util
from collections.abc import Callable, Iterator

import jax
import numpy as np

import jaxcr as cr
from bench.peers import best_time
from bench.speed import Row, field_data, warm_time

REPLICATES, _PEERS_SAMPLES = 9999, 200
Fitter = Callable[[np.ndarray, np.ndarray, np.ndarray], Callable[[], float]]  # its call gives the log-likelihood


def edi_kernels(time: np.ndarray, failed: np.ndarray, design: np.ndarray) -> Callable[[], float]:
    from edi_kernels import fast_weibull_regression_general as regression

    times = [np.where(failed, time, np.nan), np.where(failed, np.nan, time), np.where(failed, np.nan, np.inf)]
    matrix = np.asfortranarray(design)
    return lambda: regression(matrix, *times)["loglik"]


def survival(time: np.ndarray, failed: np.ndarray, design: np.ndarray) -> Callable[[], float]:
    from survival import regression

    data, law = regression.SurvregData(time, failed.astype(int), design), regression.SurvregDistribution("weibull")
    return lambda: regression.survreg_fit(data, law).log_likelihood


def _peers_time(fitter: Fitter, fit: cr.Fit) -> float | None:
    """Of fitting both causes of one resample, with standard errors. Drawing and arranging it are not timed."""
    if importlib.util.find_spec(fitter.__name__) is None:
        return None
    data, size = fit.data, len(fit.data.lower)
    design = np.column_stack([np.ones(size), data.covariates["x1"]])
    failed = (data.upper < np.inf)[None, :] & data.candidates.T
    if abs(sum(fitter(data.lower, own, design)() for own in failed) - fit.loglik) > 1e-4:
        raise SystemExit(f"{fitter.__name__} and jaxcr reach different log-likelihoods")
    draws = np.random.default_rng(0).integers(size, size=(_PEERS_SAMPLES, size))
    calls = [fitter(data.lower[rows], own[rows], design[rows]) for rows in draws for own in failed]
    return best_time(lambda: [call() for call in calls], 7) / _PEERS_SAMPLES


def compiled() -> Iterator[Row]:
    data, formula = field_data(200, 1)
    fit, work = (
        cr.fit(data, formula=formula),
        "Cases bootstrap on one thread: 200 rows, two Weibull causes, a covariate",
    )
    ours, compilation = warm_time(lambda: cr.bootstrap(fit, REPLICATES, threads=1))
    for fitter in (edi_kernels, survival):
        yield Row(work, fitter.__name__.replace("_", "-"), ours / REPLICATES, _peers_time(fitter, fit), 10, compilation)
    with jax.enable_x64(True):
        program = jax.jit(lambda key, data: cr.refits(key, fit.model, data, REPLICATES))
        pure, compilation = warm_time(lambda: jax.block_until_ready(program(jax.random.key(0), fit.data)))
    yield Row("The same by `refits` under `jit`", "`bootstrap`", pure / REPLICATES, ours / REPLICATES, 0.5, compilation)
