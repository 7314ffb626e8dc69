"""Jobs that are large in some other direction than rows: whole processes with no compilation cache."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from bench.waits import IMPORT, Cost, cost


class Job(NamedTuple):
    name: str
    code: str
    goal: float | None = None
    in_cpu_seconds: bool = False  # the goal is otherwise a multiple of the import


JOBS = [
    Job("10,000 rows, a factor of 200 levels", 'cr.fit(cr.read("levels.csv"), formula="lot")', 8),
    Job("3,000 rows, 30 causes, a tenth of them unknown", 'cr.fit(cr.read("causes.csv"))', 8),
    Job(
        "The same, with profile limits for an incidence",
        'cr.interval(cr.fit(cr.read("causes.csv")), cr.incidence(1, 1), method="profile")',
    ),
    Job("The same, with a forecast", 'cr.forecast(cr.fit(cr.read("causes.csv")), 1)'),
    Job(
        "5,000 rows, 50 covariates, 199 replicates",
        'cr.bootstrap(cr.fit(cr.read("covariates.csv"), formula=" + ".join(f"x{j}" for j in range(50))), 199)',
        15,
        in_cpu_seconds=True,
    ),
    Job("5,000 histories of two rows and one of 2,000", 'cr.fit(cr.read("histories.csv", id="unit"), formula="x")', 5),
    Job("`compare` on monthly returns", 'cr.compare(cr.read("months.csv"))', 7),
    Job(
        "`goodness_of_fit` on 100,000 rows", 'cr.goodness_of_fit(cr.fit(cr.read("long.csv")))', 15, in_cpu_seconds=True
    ),
    Job(
        "`fit_each` on 10,000 groups of about 75 rows, with profile limits for B10",
        'cr.interval(cr.fit_each(cr.read("parts.csv"), by="part"), cr.quantile(0.1), method="profile")',
        12,
    ),
]


def _two_causes(random: np.random.Generator, effect: np.ndarray) -> pd.DataFrame:
    size = len(effect)
    times = [random.uniform(0, 10, size), 3 * effect * random.weibull(1.5, size), 4 * random.weibull(2.5, size)]
    return pd.DataFrame({"time": np.min(times, axis=0), "cause": np.argmin(times, axis=0)})


def _many_causes(random: np.random.Generator) -> pd.DataFrame:
    times = np.vstack([random.uniform(0, 3, 3000), 8 * random.weibull(np.linspace(1.2, 2, 30)[:, None], (30, 3000))])
    cause = times.argmin(axis=0)
    hidden = (cause > 0) & (random.random(3000) < 0.1)
    return pd.DataFrame({"time": times.min(axis=0), "cause": np.where(hidden, "?", cause)})


def _histories(random: np.random.Generator) -> pd.DataFrame:
    units, steps = _two_causes(random, np.ones(5001)), np.append(np.full(5000, 2), 2000)
    rows = units.loc[units.index.repeat(steps)].rename_axis("unit").reset_index()
    place, count = rows.groupby("unit").cumcount(), steps.repeat(steps)
    cause = np.where(place == count - 1, rows.cause, 0)
    edges = {"entry": rows.time * place / count, "time": rows.time * (place + 1) / count}
    return rows.assign(**edges, cause=cause, x=random.normal(size=len(rows)))


def _monthly_returns(random: np.random.Generator) -> pd.DataFrame:
    """Of 20,000 units, watched for up to 14 months."""
    lives = np.array([40 * random.weibull(2.2, 20_000), 3000 * random.weibull(0.7, 20_000)])
    watched, month = random.integers(1, 15, 20_000), np.ceil(lives.min(axis=0))
    failed = month <= watched
    rows = {"time": np.where(failed, month - 1, watched), "time_upper": np.where(failed, month, np.inf)}
    return pd.DataFrame(rows | {"cause": failed * (lives.argmin(axis=0) + 1)}).value_counts().reset_index()


def write_files(folder: Path) -> None:
    random = np.random.default_rng(0)
    lot, x, part = (
        random.integers(200, size=10_000),
        random.normal(size=(50, 5000)),
        random.integers(10**4, size=750_000),
    )
    tables = {
        "levels": _two_causes(random, np.exp(0.2 * np.sin(lot))).assign(lot=[f"L{each}" for each in lot]),
        "causes": _many_causes(random),
        "covariates": _two_causes(random, np.exp(0.05 * x.sum(axis=0))).assign(**{f"x{j}": x[j] for j in range(50)}),
        "histories": _histories(random),
        "months": _monthly_returns(random),
        "long": _two_causes(random, np.ones(100_000)),
        "parts": _two_causes(random, np.exp(0.5 * np.sin(part))).assign(part=part),
    }
    for name, table in tables.items():
        table.to_csv(folder / f"{name}.csv", index=False, float_format="%.9g")


def lines(rounds: int = 2) -> Iterator[str]:
    yield "| Job | Times the import | CPU seconds | Peak memory | Goal |\n|---|--:|--:|--:|--:|"
    with tempfile.TemporaryDirectory() as folder:
        write_files(Path(folder))
        for job in JOBS:
            program = ["-W", "ignore", "-c", f"import jaxcr as cr; print({job.code})"]
            turns = [(cost(IMPORT, folder), cost(program, folder)) for _ in range(rounds)]
            unit, ours = (Cost(*each) for each in np.min(turns, axis=0))
            ratio = ours.seconds / unit.seconds
            goal = ""
            if job.goal is not None:
                met = (ours.cpu_seconds if job.in_cpu_seconds else ratio) <= job.goal
                goal = f"{job.goal:g}{' CPU seconds' * job.in_cpu_seconds} ({'met' if met else 'missed'})"
            yield f"| {job.name} | {ratio:.1f} | {ours.cpu_seconds:.1f} | {ours.gibibytes:.2f} GiB | {goal} |"
