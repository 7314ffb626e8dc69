"""Cases bootstraps with standard errors off the Weibull path, each beside a loop in R."""

import dataclasses
import subprocess
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import jaxcr as cr
from bench import peers
from bench.speed import Row, warm_time

REPLICATES, _PEERS_SAMPLES = 1999, 30


def mice() -> cr.Data:
    """Simulated, like Hoel's 181 mice: three causes, two groups and no censoring."""
    random = np.random.default_rng(0)
    trt = 1.0 * (np.arange(181) >= 99)
    lives = np.array([1350, 780, 700])[:, None] * np.exp(np.outer([0, 0.15, 0.35], trt))
    lives *= random.weibull(np.array([1.4, 2.7, 6])[:, None], (3, 181))
    return cr.read({"time": lives.min(axis=0), "cause": lives.argmin(axis=0) + 1, "trt": trt})


def inspected() -> cr.Data:
    random, edges = np.random.default_rng(0), np.array([0, 1, 2, 3, 4, np.nan])
    lives = np.array([4 * random.weibull(1.2, 200), 4 * random.weibull(2.5, 200)])
    window = np.searchsorted(edges[:-1], lives.min(axis=0)) - 1
    cause = np.where(window < 4, lives.argmin(axis=0) + 1, 0)
    return cr.read({"time": edges[window], "time_upper": edges[window + 1], "cause": cause})


class Work(NamedTuple):
    name: str
    data: Any
    options: dict[str, Any]
    in_r: str
    peer: str
    goal: float | None


WORK = [
    Work("181 rows, three lognormal causes", mice, {"model": "lognormal"}, "lognormal", "survreg", 50),
    Work(
        "The same, log-logistic with a covariate",
        mice,
        {"model": "loglogistic", "formula": "trt"},
        "loglogistic",
        "survreg",
        100,
    ),
    Work("The same, gamma", mice, {"model": "gamma"}, "gamma", "optim", 50),
    Work("The same, splines with one inner knot", mice, {"model": "spline(1)"}, "spline", "optim", None),
    Work("The same, Weibull under a Clayton copula", mice, {"copula": "clayton", "tau": 0.5}, "clayton", "optim", None),
    Work("36 appliances, masked Weibull", cr.datasets.appliance, {}, "masked", "optim", 250),
    Work("200 units at four inspections, Weibull", inspected, {}, "inspected", "optim", None),
]


def in_r(work: Work, fit: cr.Fit) -> float | None:
    """Seconds for each resample, once it is seen that R reaches the same heights."""
    if not peers.has_survival():
        return None
    data, size = fit.data, len(fit.data.lower)
    cause = np.where(
        data.upper == np.inf, 0, np.where(data.candidates.sum(axis=1) > 1, -1, data.candidates.argmax(axis=1) + 1)
    )
    rows = pd.DataFrame(
        {"time": data.lower, "upper": np.where(cause == 0, 0, data.upper), "cause": cause, **data.covariates}
    )
    draws = np.random.default_rng(1).integers(size, size=(_PEERS_SAMPLES, size))
    numbers = [fit.model.links[name].free(value, np) for name, value in fit.params.items()]
    numbers += [
        x for family in fit.model.families if family.recipe for x in np.log(dict(family.recipe.arguments)["knots"])
    ]
    with tempfile.TemporaryDirectory() as folder:
        pd.concat([rows.iloc[each].assign(sample=s) for s, each in enumerate(draws)]).to_csv(
            path := Path(folder, "samples.csv")
        )
        command = ["Rscript", Path(__file__).with_suffix(".R"), path, work.in_r, ",".join(map(str, numbers))]
        seconds, heights = subprocess.run(command, check=True, capture_output=True, text=True).stdout.splitlines()
    ours = [
        cr.fit(dataclasses.replace(data, weight=1.0 * np.bincount(each, minlength=size)), fit.model).loglik
        for each in draws[:5]
    ]
    if not (gap := np.abs(np.array(heights.split()[:5], float) - ours).max()) < 0.01:
        raise SystemExit(f"{work.name}: R's log-likelihood and jaxcr's differ by {gap:.3g}")
    return float(seconds)


def families() -> Iterator[Row]:
    for work in WORK:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", cr.InferenceWarning)
            fit = cr.fit(work.data(), **work.options)
            ours, compilation = warm_time(lambda fit=fit: cr.bootstrap(fit, REPLICATES, kind="cases"), 5)
            yield Row(
                f"Cases bootstrap: {work.name}", work.peer, ours / REPLICATES, in_r(work, fit), work.goal, compilation
            )
