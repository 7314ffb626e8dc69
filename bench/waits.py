"""What a user waits for: whole processes with no compilation cache, as multiples of importing jax and pandas."""

import importlib.util
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from bench.peers import best_time

ROOT = Path(__file__).parents[1]
APPLIANCE = str(ROOT / "examples/data/appliance.csv")
IMPORT = ["-c", "import jax, pandas"]

OWN_FAMILY = """
import jax.numpy as jnp, jaxcr as cr
@cr.family(shape=cr.positive, scale=cr.positive)
def own(t, shape, scale):
    return jnp.log1p((t / scale) ** shape)
fit = cr.fit(cr.read("field.csv"), own)
print(cr.interval(fit, cr.quantile(0.1), method="profile"), cr.bootstrap(fit, 999))
"""
OWN_HAZARD = """
import jaxcr as cr
@cr.family(given="hazard", shape=cr.positive, scale=cr.positive)
def own(t, shape, scale):
    return shape / scale * (t / scale) ** (shape - 1)
print(cr.fit(cr.read("field.csv"), own))
"""
PRINTED = """
import jax.numpy as jnp, jax.scipy.special as jsp, jaxcr as cr
own = cr.family(given={given!r}, a=cr.positive, rate=cr.positive)(lambda t, a, rate: {formula})
fit = cr.fit(cr.read("field.csv"), own)
print(cr.interval(fit, method="profile"), cr.bootstrap(fit, 999))
"""
FORMULAS = {
    "A CDF as printed, 38 rows: fit, profile intervals, 999 bootstraps": ("cdf", "(1 - jnp.exp(-rate * t)) ** a", 4),
    "The same by a density": ("density", "a * rate * jnp.exp(-rate * t) * (1 - jnp.exp(-rate * t)) ** (a - 1)", 8),
    "The same by a quantile function": ("quantile", "-jnp.log(1 - t ** (1 / a)) / rate", 8),
    "The same with `betainc`": ("cdf", "jsp.betainc(a, 2.5, 1 - jnp.exp(-rate * t))", 8),
}
# surpyval has no unknown causes, so it gets the nearest jobs that it can do: each cause alone.
SURPYVAL = """
import pandas as pd, surpyval
table = pd.read_csv({file!r}, dtype={{"cause": str}})
for name in {families}:
    for cause in ("1", "2"):
        print(getattr(surpyval, name).fit(table.time.values, c=(table.cause != cause).values.astype(int)).params)
"""
MEASURE = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], capture_output=True, check=True)
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(time.perf_counter() - start, used.ru_utime + used.ru_stime, used.ru_maxrss)
"""
COMPARED = ["Exponential", "Weibull", "LogNormal", "LogLogistic", "Gamma"]


class Job(NamedTuple):
    name: str
    arguments: list[str]  # of Python
    goal: float | None
    surpyval: str | None = None
    exit_code: int = 0
    memory_goal: float | None = None  # in GiB


def _command(line: str) -> list[str]:
    return ["-m", "jaxcr", *(APPLIANCE if word == "APPLIANCE" else word for word in line.split())]


JOBS = [
    Job(
        "`jaxcr fit appliance.csv`",
        _command("fit APPLIANCE"),
        None,
        SURPYVAL.format(file=APPLIANCE, families=["Weibull"]),
    ),
    Job(
        "The same with `--interval calibrated --at 3000`", _command("fit APPLIANCE --interval calibrated --at 3000"), 5
    ),
    Job("With `--report`", _command("fit APPLIANCE --report report.html"), 10),
    Job(
        "The report of an accelerated test: 40 rows, two causes, lognormal, with `inv_kT`",
        _command("fit ovens.csv --family lognormal --formula inv_kT --report report.html"),
        10,
    ),
    Job(
        "`jaxcr compare appliance.csv`",
        _command("compare APPLIANCE"),
        6,
        SURPYVAL.format(file=APPLIANCE, families=COMPARED),
    ),
    Job(
        "`jaxcr sensitivity appliance.csv`, eleven values of tau",
        _command("sensitivity APPLIANCE --tau " + ",".join(f"{0.09 * step:.2f}" for step in range(11))),
        5,
    ),
    Job("A user's family, 38 rows: fit, a profile interval for B10, 999 bootstraps", ["-c", OWN_FAMILY], 3.5),
    Job("A family given by its hazard alone: one fit", ["-c", OWN_HAZARD], 3),
    *(Job(name, ["-c", PRINTED.format(given=x, formula=text)], goal) for name, (x, text, goal) in FORMULAS.items()),
    Job(
        "200 rows, lognormal, two covariates, `--interval profile --at T`",
        _command("fit rows.csv --family lognormal --formula x1+x2 --interval profile --at 2"),
        5,
    ),
    Job(
        "200 rows, log-logistic, `--interval calibrated --bootstrap 999 --at T`",
        _command("fit rows.csv --family loglogistic --interval calibrated --bootstrap 999 --at 2"),
        6,
    ),
    Job(
        "24 rows with a cause known only as an eventual one, to a FitError",
        _command(f"fit {ROOT / 'tests/data/eventual_cause_only.csv'}"),
        8,
        exit_code=1,
    ),
    Job(
        "A forecast at 180 horizons, for some 250 survivors",
        _command("forecast fleet.csv --horizon " + ",".join(map(str, range(1, 181)))),
        5,
        memory_goal=1,
    ),
    Job("A million rows, one covariate, a tenth of the causes unknown", _command("fit million.csv --formula x"), 5),
]


def write_files(folder: Path) -> None:
    """Simulated: 200 rows with two covariates, 38 like a test of shock absorbers, a million, and a small fleet."""
    random = np.random.default_rng(0)
    x = random.normal(size=(2, 200))
    lives = np.exp([1 + 0.3 * x[0] + 0.7 * random.normal(size=200), 1.3 - 0.3 * x[1] + random.normal(size=200)])
    _write(folder / "rows.csv", [random.uniform(0, 10, 200), *lives], x)
    lives = [31_000 * random.weibull(3.4, 38), 41_000 * random.weibull(2.8, 38)]
    _write_ovens(folder / "ovens.csv")
    _write(folder / "field.csv", [random.uniform(6_000, 30_000, 38), *lives], np.zeros((0, 38)))
    x = random.normal(size=10**6)
    times = [
        random.uniform(0, 8, 10**6),
        3 * np.exp(0.3 * x) * random.weibull(1.5, 10**6),
        4 * random.weibull(2.5, 10**6),
    ]
    cause = np.argmin(times, axis=0)
    cause = np.where((cause > 0) & (random.random(10**6) < 0.1), "?", cause)
    pd.DataFrame({"time": np.min(times, axis=0), "cause": cause, "x": x}).to_csv(
        folder / "million.csv", index=False, float_format="%.6g"
    )
    lives = [260 * random.weibull(2.5, 330), 520 * random.weibull(0.9, 330)]  # in weeks
    _write(folder / "fleet.csv", [random.uniform(4, 156, 330), *lives], np.zeros((0, 330)))


def _write_ovens(path: Path) -> None:
    """Like Nelson's test of class H insulation: ten units at each of four temperatures, and one cause that is rare."""
    random, inv_kt = np.random.default_rng(0), 11605 / np.repeat([463.15, 493.15, 513.15, 533.15], 10)
    logs = np.array([random.normal(-5.78 + 0.588 * inv_kt, 0.23), random.normal(-20.8 + 1.281 * inv_kt, 0.58)])
    table = {"time": np.exp(logs.min(axis=0)).round(), "cause": 1 + logs.argmin(axis=0), "inv_kT": inv_kt}
    pd.DataFrame(table).to_csv(path, index=False)


def _write(path: Path, times: list[np.ndarray], x: np.ndarray) -> None:
    header = ",".join(["time", "cause", *(f"x{i + 1}" for i in range(len(x)))])
    table = np.column_stack([np.min(times, axis=0), np.argmin(times, axis=0), *x])
    np.savetxt(path, table, "%.6g", ",", header=header, comments="")


def _environment() -> dict[str, str]:
    """As after an ordinary install, Python may keep its bytecode."""
    return {**os.environ, "JAXCR_CACHE": "off", "PYTHONDONTWRITEBYTECODE": ""}


class Cost(NamedTuple):
    seconds: float
    cpu_seconds: float
    gibibytes: float


def cost(arguments: list[str], folder: str) -> Cost:
    """A small process starts the job, since on Linux a child's peak memory begins at its parent's."""
    command = [sys.executable, "-c", MEASURE, sys.executable, *arguments]
    wall, cpu, peak = map(float, subprocess.check_output(command, env=_environment(), cwd=folder).split())
    return Cost(wall, cpu, peak / 2 ** (30 if sys.platform == "darwin" else 20))


def seconds(arguments: list[str], folder: str, exit_code: int = 0) -> float:
    def run() -> None:
        result = subprocess.run([sys.executable, *arguments], capture_output=True, env=_environment(), cwd=folder)
        if result.returncode != exit_code:
            raise SystemExit(f"{arguments} ended with code {result.returncode}:\n{result.stderr.decode()}")

    return best_time(run, 1)


def lines(rounds: int = 3) -> Iterator[str]:
    """Each job takes turns with the import, so that a busy spell slows both."""
    peer = importlib.util.find_spec("surpyval") is not None
    yield "| Job | Seconds | Times the import | Goal | surpyval, times the import |\n|---|--:|--:|--:|--:|"
    with tempfile.TemporaryDirectory() as folder:
        write_files(Path(folder))
        for job in JOBS:
            turns = [(seconds(IMPORT, folder), seconds(job.arguments, folder, job.exit_code)) for _ in range(rounds)]
            unit, ours = np.min(turns, axis=0)
            goal = "" if job.goal is None else f"{job.goal:g} ({'met' if ours / unit <= job.goal else 'missed'})"
            if job.memory_goal is not None and sys.platform != "win32":
                peak = cost(job.arguments, folder).gibibytes
                goal += f"; {job.memory_goal:g} GiB ({'met' if peak <= job.memory_goal else 'missed'}: {peak:.2f})"
            theirs = ""
            if peer and job.surpyval is not None:
                theirs = f"{min(seconds(['-c', job.surpyval], folder) for _ in range(rounds)) / unit:.1f}"
            yield f"| {job.name} | {ours:.2f} | {ours / unit:.1f} | {goal} | {theirs} |"
