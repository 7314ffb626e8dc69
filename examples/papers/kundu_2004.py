"""Kundu (2004): failure times and causes that are each partly unknown."""

from typing import Any

import jax
import numpy as np

import jaxcr as cr
from examples.papers.common import QUICK, limits, show

MODEL = cr.Model("exponential", [1, 2])


def mortality_index(p: dict[str, Any]) -> Any:
    """The chance of cause 1 over the mean life. The paper's mean life is twice the true one."""
    return cr.cause_probability(1)(MODEL, p) / cr.mean_life()(MODEL, p)


def glioblastoma() -> cr.Fit:
    fit = cr.fit(cr.datasets.glioblastoma(), MODEL)
    show("Rates and log-likelihood", [0.0384, 0.0159, -383.3599], [*fit.params.values(), fit.loglik])
    show("Their variances", [5.22e-6, 3.27e-6], np.diag(fit.covariance))
    targets = {
        "Mean life of cause 1": (cr.mean_life(1), [13.4801, 4.8404, 22.1199]),
        "Mean life of cause 2": (cr.mean_life(2), [32.5113, 26.4388, 38.5834]),
        "Overall mean life": (cr.mean_life(), [19.0586, 15.0924, 23.0249]),
        "Chance of cause 1": (cr.cause_probability(1), [0.7072, 0.6076, 0.8076]),
        "Mortality index of cause 1": (mortality_index, None),
    }
    for label, (target, printed) in targets.items():
        found = cr.interval(fit, target, method="wald-natural")
        show(f"{label}, with limits", printed, [found["estimate"].iloc[0], *limits(found)[0]])
    try:
        cr.unbiased_rates(fit)
    except cr.FitError as refusal:
        print("The unbiased rates, printed as 0.0738 and 0.0305, are refused:", refusal)
    found = cr.em(cr.datasets.glioblastoma(relabelled=True), MODEL)
    show("Relabelled data, rates by EM", [0.0372, 0.0171], list(found.params.values()))
    show("Their variances, by Louis' identity", None, np.diag(np.linalg.inv(found.information)))
    return fit


def so_called_unbiased(truth: dict[str, float], censored: float, samples: int) -> tuple[float, float]:
    """The means of the MLE and of the paper's unbiased estimator, over the truth."""
    censoring = cr.schemes.RandomCensoring(172, rate=sum(truth.values()) * censored / (1 - censored))
    scheme = cr.schemes.Masked(censoring, share=31 / 89)

    def one(key: jax.Array) -> jax.Array:
        data = cr.simulate(key, MODEL, truth, scheme)
        rate, failures = cr.mle(MODEL, data).params["1.rate"], (data.upper < np.inf).sum()
        return rate * jax.numpy.array([1, 171 / failures])

    means = jax.jit(jax.vmap(one))(jax.random.split(jax.random.key(0), samples)).mean(axis=0)
    return float(means[0] / truth["1.rate"]), float(means[1] / truth["1.rate"])


if __name__ == "__main__":
    fitted = glioblastoma()
    for share in [83 / 172] if QUICK else [0.2, 83 / 172]:
        show(
            f"{share:.0%} censored: MLE, 'unbiased' / truth",
            [1, 1],
            so_called_unbiased(fitted.params, share, 10_000),
        )
