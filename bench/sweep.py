"""First calls of an analysis of 200 units, over families and kinds of row: the search for the slowest."""

import multiprocessing
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import jaxcr as cr
from bench.peers import best_time

UNITS, REPLICATES = 200, 999
FAMILIES = ["exponential", "weibull", "lognormal", "loglogistic", "gamma", "gompertz", "burr12", "hazard alone"]
KINDS = ["censored", "covariates", "late entry", "masked", "inspected", "own windows", "eventual causes"]
CASES = [("weibull", kind) for kind in KINDS] + [(family, "masked") for family in FAMILIES if family != "weibull"]
CASES += [("lognormal", "inspected"), ("gamma", "inspected")]
STEPS = ["fit", "Wald", "profile", "bootstrap", "percentile", "calibrated"]


@cr.family(given="hazard", shape=cr.positive, scale=cr.positive)
def by_hazard(t, shape, scale):
    return shape / scale * (t / scale) ** (shape - 1)


def table(kind: str) -> dict[str, np.ndarray]:
    random = np.random.default_rng(1)
    x = random.normal(size=UNITS)
    lives = np.exp(np.array([[1.0], [1.3]]) + np.array([[0.45], [0.7]]) * random.logistic(size=(2, UNITS)))
    ends = np.full(UNITS, 6.0) if kind == "inspected" else random.uniform(1, 10, UNITS)
    time, failed, cause = np.minimum(lives.min(axis=0), ends), lives.min(axis=0) < ends, lives.argmin(axis=0) + 1
    columns = {"time": time, "cause": np.where(failed, cause, 0).astype(str)}
    if kind == "covariates":
        columns["x"] = x
    elif kind == "late entry":
        columns["entry"] = time * random.uniform(0, 0.5, UNITS)
    elif kind == "masked":
        columns["cause"] = np.where(failed & (x > 1), "?", columns["cause"])
    elif kind == "eventual causes":
        columns |= {"status": 1 * failed, "cause": np.where(failed | (x > 0), cause, 0)}
    elif kind in ("inspected", "own windows"):
        lower = np.floor(time) if kind == "inspected" else time * random.uniform(0.5, 1, UNITS)
        columns |= {"time": np.where(failed, lower, time), "time_upper": np.where(failed, lower + 1, np.nan)}
    return columns


def analyse(family: str, kind: str) -> list[float]:
    """The seconds of each step. Every method is asked for a parameter, an incidence, a quantile and the mean."""
    warnings.simplefilter("ignore", cr.InferenceWarning)
    scheme = cr.schemes.Inspection(UNITS, range(1, 7)) if kind == "inspected" else None
    data, formula = cr.read(table(kind), scheme=scheme), "x" if kind == "covariates" else None
    at, found = formula and {"x": 0}, {}

    def limits(source: str, method: str) -> None:
        targets = [cr.incidence(1, 3, at=at), cr.quantile(0.1, at=at), cr.mean_life(at=at)]
        cr.interval(found[source], [found["fit"].model.names[0], *targets], method=method)

    steps = [
        lambda: found.update(fit=cr.fit(data, by_hazard if family == "hazard alone" else family, formula=formula)),
        lambda: limits("fit", "wald"),
        lambda: limits("fit", "profile"),
        lambda: found.update(boot=cr.bootstrap(found["fit"], REPLICATES)),
        lambda: limits("boot", "percentile"),
        lambda: limits("boot", "calibrated"),
    ]
    return [best_time(step, 1) for step in steps]


def lines() -> Iterator[str]:
    yield f"| Family | Rows | {' | '.join(STEPS)} |\n|---|---|{'--:|' * len(STEPS)}"
    for family, kind in CASES:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            seconds = fresh.submit(analyse, family, kind).result()
        yield f"| {family} | {kind} | {' | '.join(f'{each:.1f}' for each in seconds)} |"
