"""What each shortcut buys: a job with it and without it, each in a process of its own."""

import functools
import multiprocessing
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

import jaxcr as cr
from bench.families import inspected, mice
from bench.speed import MODEL, field_data, samples, warm_time
from jaxcr.core.execution import strategy
from jaxcr.core.model import lifetimes, structure

Work = Callable[[], Any]


class Shortcut(NamedTuple):
    name: str
    job: str
    prepare: Callable[[], Work]
    turn_off: tuple[object, str, object]  # the arguments of `mock.patch.object`


def _masked(rows: int, causes: int) -> Callable[[], cr.Fit]:
    random = np.random.default_rng(0)
    lives = random.weibull(np.linspace(1.2, 2, causes)[:, None], (causes, rows))
    cause = np.where(random.random(rows) < 0.1, "?", 1 + lives.argmin(axis=0))
    data = cr.read({"time": lives.min(axis=0), "cause": cause})
    return lambda: cr.fit(data)


def _wide() -> Work:
    data, formula = field_data(5000, 50)
    return _bootstrap(cr.fit(data, formula=formula), 49)


def _bootstrap(fit: cr.Fit, replicates: int) -> Work:
    return lambda: cr.bootstrap(fit, replicates)


def _never_separable(names: object, usual: Any = structure.of_options) -> structure.Structure:
    return usual(names) & ~structure.Structure.SEPARABLE


SHORTCUTS = [
    Shortcut(
        "Cause by cause",
        "1,999 cases replicates, three Weibull causes",
        lambda: _bootstrap(cr.fit(mice()), 1999),
        (structure, "of_options", _never_separable),
    ),
    Shortcut(
        "The tuned path",
        "100,000 parametric replicates, a common shape",
        lambda: _bootstrap(cr.fit(samples(1)[0], MODEL), 100_000),
        (strategy, "_closed_form", lambda job: False),
    ),
    *(
        Shortcut(
            "A start from a polynomial",
            f"1,999 cases replicates, three {family} causes",
            lambda family=family: _bootstrap(cr.fit(mice(), family), 1999),
            (strategy, "POLYNOMIAL_FROM", np.inf),
        )
        for family in ("lognormal", "gamma")
    ),
    Shortcut(
        "Derivatives by predictor",
        "49 cases replicates, 5,000 rows, 50 covariates",
        _wide,
        (strategy, "MANY_COEFFICIENTS", np.inf),
    ),
    Shortcut(
        "Derivatives by shares",
        "3,000 rows, 10 causes, a tenth unknown",
        lambda: _masked(3000, 10),
        (strategy, "MANY_CAUSES", np.inf),
    ),
    Shortcut(
        "The causes' curves in one array",
        "Wald limits for an incidence among 16 causes",
        lambda: functools.partial(cr.interval, _masked(3000, 16)(), cr.incidence(1, 0.1)),
        (lifetimes, "MANY_CAUSES", np.inf),
    ),
    Shortcut(
        "Starts on a few rows",
        "200,000 rows, 2 causes, a tenth unknown",
        lambda: _masked(200_000, 2),
        (strategy, "SCOUTING_FROM", np.inf),
    ),
    Shortcut(
        "Panels chosen in Python",
        "200 units at four inspections, two lognormal causes",
        lambda: functools.partial(cr.fit, inspected(), "lognormal"),
        (strategy, "_panels_in_python", lambda job, derivatives: False),
    ),
]


def _timed(number: int, on: bool) -> str:
    warnings.simplefilter("ignore", cr.InferenceWarning)
    if not on:
        mock.patch.object(*SHORTCUTS[number].turn_off).start()
    later, compiling = warm_time(SHORTCUTS[number].prepare(), 2)
    return f"{later + compiling:.2g} s | {later:.2g} s"


def lines() -> Iterator[str]:
    yield "| Shortcut | Job | With it, first call | Later | Without, first call | Later |\n|---|---|--:|--:|--:|--:|"
    for number, shortcut in enumerate(SHORTCUTS):
        cells = [shortcut.name, shortcut.job]
        for on in (True, False):
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
                cells.append(process.submit(_timed, number, on).result())
        yield "| " + " | ".join(cells) + " |"
