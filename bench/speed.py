"""The timed comparisons. Each yields rows; jaxcr is reached through its public interface only."""

import dataclasses
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxcr as cr
from bench import numpy_baseline, peers
from bench.peers import best_time
from examples.papers import rettiganti

ROOT = Path(__file__).parents[1]
SCHEME = cr.schemes.Progressive([2] * 20 + [1] * 20)
MODEL = cr.Model("weibull", [1, 2], shared=["shape"])
TRUTH = {"shape": 2.0, "1.scale": 3.0, "2.scale": 5.0}


class Row(NamedTuple):
    work: str
    peer: str
    ours: float  # seconds
    theirs: float | None  # None if the peer is not installed
    goal: float | None  # for theirs / ours
    compilation: float | None  # seconds that the first call took beyond a later one


@cr.family(shape=cr.positive, scale=cr.positive)
def users_weibull(t: Any, shape: Any, scale: Any) -> Any:
    return (t / scale) ** shape


def samples(count: int, scheme: cr.schemes.Scheme = SCHEME) -> list[cr.Data]:
    with jax.enable_x64(True):
        simulate = jax.jit(cr.simulate, static_argnums=(1, 3))
        drawn = [jax.device_get(simulate(jax.random.key(seed), MODEL, TRUTH, scheme)) for seed in range(2 * count)]
    return [data for data in drawn if data.candidates[np.isfinite(data.upper)].sum(axis=0).min() > 1][:count]


def warm_time(work: Callable[[], Any], rounds: int = 7) -> tuple[float, float]:
    """Seconds once compiled, and seconds of compilation."""
    first, later = best_time(work, 1), best_time(work, rounds)
    return later, first - later


def checked(peer: str, timed: peers.Timed | None, fits: list[cr.Fit]) -> float | None:
    if timed is not None:
        peers.agree(peer, timed[1], fits)
    return timed and timed[0]


def bootstraps() -> Iterator[Row]:
    """Parametric bootstrap with standard errors. The peers' loops only fit; they do not simulate."""
    data, replicates = samples(100), 100_000
    cases = [
        ("common shape", "weibull", ["shape"], 1000),
        ("separate shapes", "weibull", [], 200),
        ("user's Weibull, common shape", users_weibull, ["shape"], 100),
        ("user's Weibull, separate shapes", users_weibull, [], 100),
    ]
    for name, family, shared, goal in cases:
        fits = [cr.fit(each, family, shared=shared) for each in data]
        theirs = checked("survreg", peers.survreg(data, "shared" if shared else "separate", 5), fits)
        ours, compilation = warm_time(
            lambda fit=fits[0]: cr.bootstrap(fit, replicates), 15 if family == "weibull" else 3
        )
        yield Row(f"Bootstrap, {name}", "survreg", ours / replicates, theirs, goal, compilation)
        if name == "common shape":
            yield _against_numpy(fits, replicates)


def _against_numpy(fits: list[cr.Fit], replicates: int) -> Row:
    removals = np.array(SCHEME.removals)
    logs, firsts = zip(*((np.log(fit.data.lower[:40]), fit.data.candidates[:40, 0].sum()) for fit in fits), strict=True)
    found = numpy_baseline.fit(np.array(logs), np.array(firsts), removals + 1.0, 2.0)
    peers.agree("NumPy", found[:, :3], fits)
    np.testing.assert_allclose(found[:, 3:], [list(fit.se.values()) for fit in fits], rtol=1e-4)
    shape, *scales = fits[0].params.values()
    sides = [
        lambda: cr.bootstrap(fits[0], replicates),
        lambda: numpy_baseline.bootstrap(shape, np.array(scales), removals, replicates),
    ]
    # In turns, so that a busy spell slows both; several at a time, so that BLAS's spinning threads slow neither.
    ours, theirs = np.min([[best_time(side, 5) for side in sides] for _ in range(12)], axis=0)
    return Row("Bootstrap, common shape", "NumPy by hand", ours / replicates, theirs / replicates, 1.5, None)


def field_data(rows: int, covariates: int) -> tuple[cr.Data, str]:
    random = np.random.default_rng(rows)
    x = {f"x{i + 1}": random.normal(size=rows) for i in range(covariates)}
    effect = np.exp(0.3 * sum(x.values()))
    times = [
        random.uniform(0, 8, rows),
        3 * effect * random.weibull(1.5, rows),
        4 / effect * random.weibull(2.5, rows),
    ]
    return cr.read({"time": np.min(times, axis=0), "cause": np.argmin(times, axis=0), **x}), " + ".join(x)


def cases() -> Iterator[Row]:
    data, formula = field_data(1400, 2)
    weights = np.random.default_rng(0).multinomial(1400, np.full(1400, 1 / 1400), 20).astype(float)
    resamples = [dataclasses.replace(data, weight=weight) for weight in weights]
    theirs = checked(
        "survreg", peers.survreg(resamples, "separate"), [cr.fit(each, formula=formula) for each in resamples]
    )
    fit = cr.fit(data, formula=formula)
    ours, compilation = warm_time(lambda: cr.bootstrap(fit, 2000), 3)
    yield Row("Cases bootstrap, 1,400 rows", "survreg", ours / 2000, theirs, 10, compilation)


def tables() -> Iterator[Row]:
    """The peer's time is that of some samples of each design, scaled up to twenty million fits."""
    designs, loops = rettiganti.designs(), []
    for scheme in designs.values():
        data = samples(25, scheme)
        loops.append(checked("survreg", peers.survreg(data, "shared"), [cr.fit(each, MODEL) for each in data]))
    jax.clear_caches()
    methods = ["wald-natural", "percentile", "studentized-natural"]
    ours = best_time(lambda: cr.study(MODEL, TRUTH, designs, methods=methods, lacking="drop"), 1)
    theirs = None if None in loops else 1000 * 1000 * float(np.sum(loops))
    yield Row("Rettiganti's tables, compilation included", "survreg", ours, theirs, 300, None)


def large() -> Iterator[Row]:
    data, formula = field_data(1_000_000, 3)
    ours, compilation = warm_time(lambda: cr.fit(data, formula=formula), 3)
    theirs = checked("survreg", peers.survreg([data], "separate", 2), [cr.fit(data, formula=formula)])
    yield Row("One fit of a million rows", "survreg", ours, theirs, 3, compilation)


def command_line() -> Iterator[Row]:
    def run(*arguments: str, cache: str = "off") -> float:
        # As after an ordinary install, Python may keep its bytecode.
        environment = {**os.environ, "JAXCR_CACHE": cache, "PYTHONDONTWRITEBYTECODE": ""}
        return best_time(
            lambda: subprocess.run([sys.executable, *arguments], check=True, capture_output=True, env=environment),
            1,
        )

    fit, rounds = ("-m", "jaxcr", "fit", str(ROOT / "examples/data/appliance.csv")), []
    for _ in range(6):
        with tempfile.TemporaryDirectory() as cache:
            rounds.append([run("-c", "import jax, pandas"), run(*fit, cache=cache), run(*fit, cache=cache)])
    imports, first, later = np.min(rounds, axis=0)
    yield Row("jaxcr fit, first run", "import jax, pandas", first, imports, 1 / 2, None)
    yield Row("jaxcr fit, later runs", "import jax, pandas", later, imports, 1 / 1.4, None)


def second_fit() -> Iterator[Row]:
    data = [samples(1, cr.schemes.TypeII(100 + 2 * extra, 40 + extra))[0] for extra in range(6)]
    jax.clear_caches()
    start = time.perf_counter()
    cr.fit(data.pop())
    compilation, events = time.perf_counter() - start, list[str]()
    jax.monitoring.register_event_duration_secs_listener(lambda event, seconds, **_: events.append(event))
    ours = best_time(lambda: [cr.fit(each) for each in data]) / len(data)
    if any("compile" in event for event in events):
        raise SystemExit("a second fit compiled again")
    fits = [cr.fit(each) for each in data]
    for peer, goal in ((peers.surpyval, 5), (peers.lifelines, None)):
        theirs = checked(peer.__name__, peer(data), fits)
        yield Row("A second fit, not compiling", peer.__name__, ours, theirs, goal, compilation)


BENCHMARKS = {each.__name__: each for each in (bootstraps, cases, tables, large, command_line, second_fit)}
