"""Kundu and Gupta: exponential causes under hybrid censoring."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import binom

import jaxcr as cr
from examples.papers import common
from examples.papers.common import QUICK, limits, published, show

MODEL = cr.Model("exponential", [1, 2])
MEANS = {"theta1": lambda p: 1 / p["1.rate"], "theta2": lambda p: 1 / p["2.rate"]}
METHODS = {"asymp": "wald-natural", "bayes": "credible"}


@dataclass(frozen=True)
class Conditional(cr.schemes.Scheme):
    """The paper's resampling of a hybrid test that saw `seen` failures: it stops for the same reason.

    If the limit stopped it, the count before the limit is held as seen. Otherwise that count is drawn,
    given that it reaches `failures`.
    """

    n: int
    failures: int
    limit: float
    seen: int
    traced = ("failures", "limit", "seen")  # one compilation then serves every sample

    def run(self, key: jax.Array, life: Any) -> cr.Data:
        count_key, times_key, causes_key = jax.random.split(key, 3)
        early, counts = -jnp.expm1(-life.level_at(self.limit)), jnp.arange(self.n + 1)
        allowed = jnp.where(self.seen < self.failures, counts == self.seen, counts >= self.failures)
        count = jax.random.categorical(count_key, jnp.where(allowed, binom.logpmf(counts, self.n, early), -jnp.inf))
        lives = life.time_at(-jnp.log1p(-early * jax.random.uniform(times_key, (self.n,))))
        lives = jnp.where(counts[1:] <= count, lives, jnp.inf)
        stop = jnp.minimum(jnp.sort(lives)[self.failures - 1], self.limit)
        return cr.schemes.observe(causes_key, life, jnp.minimum(lives, stop), lives <= stop)


def resample(fit: cr.Fit, seed: int, replicates: int = 1000) -> cr.Bootstrap:
    test, seen = fit.data.scheme, int(fit.data.weight @ np.isfinite(fit.data.upper))
    held = replace(fit.data, scheme=Conditional(test.n, test.failures, test.limit, seen))
    return cr.bootstrap(cr.fit(held, MODEL), replicates, seed=seed)


def conditional_study(truth: dict[str, float], scheme: cr.schemes.Hybrid, samples: int) -> Any:
    means = {"theta1": ("1.rate", -1), "theta2": ("2.rate", -1)}
    return common.resampling_study(MODEL, truth, scheme, resample, means, samples)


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
    show("Table 7, percentile, resampled as there", table7[2][2], limits(cr.interval(resample(fit, 0, 9999), MEANS)))
    return fit


def coverages(fit: cr.Fit, samples: int) -> tuple[float, float]:
    """Of the percentile interval for the first mean life: resampled as in the paper, and by re-running."""
    held = conditional_study(fit.params, fit.data.scheme, samples)
    rerun = cr.study(MODEL, fit.params, fit.data.scheme, replicates=samples, methods="percentile", targets=MEANS)
    return held.loc["boot-p", "theta1"]["coverage"], rerun.table["coverage"].iloc[0]


def simulations(chosen: str, samples: int, resampled: int) -> list[dict[str, Any]]:
    """The rows that a query chooses. The bootstrap rows take `resampled` samples, and the others `samples`."""
    cells, designs = [], published("kundu_gupta_tables1-6").query(chosen).groupby(["table", "n", "R", "T", "theta2"])
    for (table, n, failures, limit, second), rows in designs:
        truth, scheme = {"1.rate": 1.0, "2.rate": 1 / second}, cr.schemes.Hybrid(n, failures, limit)
        plain = common.plain_study(MODEL, truth, scheme, METHODS, replicates=samples, targets=MEANS)
        held = None if rows.method.isin(METHODS).all() else conditional_study(truth, scheme, resampled)
        for row in rows.itertuples():
            group, found = (row.method, plain) if row.method in METHODS else (f"Table {table}, {row.method}", held)
            cells += common.interval_cells(group, f"Table {table} n={n} {row.parameter}", row, found, row.parameter)
    return cells


if __name__ == "__main__":
    show("Coverage: as in the paper, and re-run", None, coverages(mice(), 300 if QUICK else 4000))
    common.tally(simulations("table == '1' and n == 50" if QUICK else "n > 0", 10_000, 1000))
