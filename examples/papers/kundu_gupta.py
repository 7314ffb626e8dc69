"""Kundu and Gupta: exponential causes under hybrid censoring."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxcr as cr
from examples.papers.common import QUICK, cell, limits, published, show, tally

MODEL = cr.Model("exponential", [1, 2])
MEANS = {"theta1": lambda p: 1 / p["1.rate"], "theta2": lambda p: 1 / p["2.rate"]}
METHODS = {
    "asymp": "wald-natural",
    "bayes": "credible",
    "boot-p": "percentile",
    "boot-t": "studentized-natural",
}


@dataclass(frozen=True)
class Conditional(cr.schemes.Scheme):
    """The paper's resampling when the limit stopped the test: the number of failures is held as seen."""

    n: int
    failures: int
    limit: float
    traced = ("failures",)  # one compilation then serves every count

    def run(self, key: jax.Array, life: Any) -> cr.Data:
        times_key, causes_key = jax.random.split(key)
        chances = jax.random.uniform(times_key, (self.n,)) * -jnp.expm1(-life.level_at(self.limit))
        failed = jnp.arange(self.n) < self.failures
        times = jnp.where(failed, life.time_at(-jnp.log1p(-chances)), self.limit)
        return cr.schemes.observe(causes_key, life, times, failed)


def conditional_limits(data: cr.Data, replicates: int, seed: int) -> np.ndarray:
    failures = int(data.weight @ np.isfinite(data.upper))
    held = cr.Data(
        data.lower,
        data.upper,
        data.candidates,
        data.weight,
        data.entry,
        data.causes,
        scheme=Conditional(60, failures, 600),
    )
    return limits(cr.interval(cr.bootstrap(cr.fit(held, MODEL), replicates, seed=seed), MEANS))


def mice() -> cr.Fit:
    fit = cr.fit(cr.datasets.hoel_hybrid(), MODEL)
    belief, boot = cr.posterior(fit), cr.bootstrap(fit, 9999)
    show("Mean lives", [1258.5455, 1845.8667], cr.interval(fit, MEANS)["estimate"])
    show("Their posterior means", [1258.5455, 1845.8667], cr.interval(belief, MEANS)["estimate"])
    table7 = [
        (fit, "wald-natural", [731.2911, 1785.7997, 909.3463, 2782.3872]),
        (belief, "credible", [862.5344, 2008.225, 1178.7345, 3297.9966]),
        (boot, "percentile", [810.9471, 1432.7617, 1019.3655, 2652.1709]),
        (boot, "studentized-natural", [500.7881, 1410.3297, 397.6293, 2280.5234]),
        (fit, "exact", None),
    ]
    for source, method, printed in table7:
        show(f"Table 7, {method}", printed, limits(cr.interval(source, MEANS, method=method)))
    show("Table 7, percentile, resampled as there", table7[2][2], conditional_limits(fit.data, 9999, 0))
    return fit


def coverages(fit: cr.Fit, samples: int) -> tuple[float, float]:
    """Of the percentile interval for the first mean life: resampled as in the paper, and by re-running.

    At this design the limit stops all but about one test in 30,000, so only that case is written out.
    """
    scheme, truth = fit.data.scheme, 1 / fit.params["1.rate"]
    simulate = jax.jit(cr.simulate, static_argnums=(1, 3))
    ends = np.array(
        [
            conditional_limits(jax.device_get(simulate(jax.random.key(i), MODEL, fit.params, scheme)), 499, i)[0]
            for i in range(samples)
        ]
    )
    rerun = cr.study(MODEL, fit.params, scheme, replicates=samples, methods="percentile", targets=MEANS, bootstrap=499)
    return float(np.mean((ends[:, 0] <= truth) & (truth <= ends[:, 1]))), rerun.table["coverage"].iloc[0]


def simulations(chosen: str, samples: int, methods: list[str]) -> list[dict[str, Any]]:
    """The bootstrap rows re-run the experiment, and use the right tail, so many differ from the paper's."""
    cells = []
    for (table, n, failures, limit, second, method), rows in (
        published("kundu_gupta_tables1-6").query(chosen).groupby(["table", "n", "R", "T", "theta2", "method"])
    ):
        if method in methods:
            truth, size = {"1.rate": 1.0, "2.rate": 1 / second}, 1000 if "boot" in method else samples
            options = {"replicates": size, "methods": METHODS[method], "targets": MEANS, "lacking": "drop"}
            found = cr.study(MODEL, truth, cr.schemes.Hybrid(n, failures, limit), **options).table.set_index("target")
            for row in rows.itertuples():
                where, ours = f"Table {table} n={n} {row.parameter}", found.loc[row.parameter]
                cells += [
                    cell(f"{method} {key}", where, getattr(row, key), ours, key) for key in ("length", "coverage")
                ]
    return cells


if __name__ == "__main__":
    show("Coverage: as in the paper, and re-run", None, coverages(mice(), 300 if QUICK else 2000))
    tally(simulations("table == '1' and n == 50" if QUICK else "n > 0", 10_000, list(METHODS)))
