"""The coverage of the interval methods, and both of their tails: in the papers' smallest designs, and in others."""

import argparse
import dataclasses
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxcr as cr
from examples.papers import rettiganti
from examples.papers.common import published

S = cr.schemes
MAIN = ["wald", "profile", "calibrated"]
METHODS = ["wald-natural", "wald", "percentile", "basic", "studentized-natural", "studentized", "bca", *MAIN[1:]]
LEAST_COVERAGE, MOST_IN_A_TAIL = 0.93, 0.045


class Design(NamedTuple):
    model: cr.Model
    truth: dict[str, float]
    schemes: dict[str, Any]
    targets: Any = None
    methods: list[str] = MAIN
    covariates: dict[str, Any] | None = None


@dataclasses.dataclass(frozen=True)
class LateEntry(S.Scheme):
    """Units come under watch at ages from 0 to `oldest`, and are followed for `length`."""

    n: int
    oldest: float
    length: float

    def run(self, key: Any, life: Any) -> cr.Data:
        lives_key, causes_key = jax.random.split(key)
        entry = jnp.linspace(0, self.oldest, self.n)
        lives = life.time_at(life.level_at(entry) + jax.random.exponential(lives_key, (self.n,)))
        ends = entry + self.length
        return dataclasses.replace(S.observe(causes_key, life, jnp.minimum(lives, ends), lives <= ends), entry=entry)


def field() -> Iterator[Design]:
    rates, weibull = cr.Model("exponential", [1, 2]), cr.Model("weibull", [1])
    for expected, rate in {3: 0.0335, 3.4: 0.0385, 5: 0.057, 10: 0.117}.items():
        schemes = {f"Time limit, {expected} rare failures": S.TypeI(100, 1)}
        yield Design(rates, {"1.rate": 0.2, "2.rate": rate}, schemes, ["2.rate", cr.incidence(2, 1)])
    for expected in (3, 6):
        schemes = {f"Weibull, {expected} failures": S.TypeI(50, (-np.log1p(-expected / 50)) ** 0.5)}
        yield Design(weibull, {"1.shape": 2.0, "1.scale": 1.0}, schemes, [cr.quantile(0.1), "1.shape"])
    schemes = {"Lognormal, 9 failures": S.TypeI(30, 0.6)}
    yield Design(cr.Model("lognormal", [1]), {"1.mu": 0.0, "1.sigma": 1.0}, schemes, cr.quantile(0.1))
    common, truth = cr.Model("weibull", [1, 2], shared=["shape"]), {"shape": 2.0, "1.scale": 3.0, "2.scale": 5.0}
    targets = [cr.quantile(0.1), cr.incidence(2, 2)]
    yield Design(common, truth, {"30% unknown causes": S.Masked(S.TypeI(40, 2), share=0.3)}, targets)
    yield Design(common, truth, {"Late entry": LateEntry(40, 3, 1)}, targets)
    yield Design(common, truth, {"Inspections": S.Inspection(40, [1, 2, 3], [5, 5])}, targets)
    yield Design(
        cr.Model("weibull", [1], formula="x"),
        {"1.shape": 2.0, "1.scale": 3.0, "1:x": -1.0},
        {"A covariate": S.TypeI(24, 1.5)},
        ["1:x", cr.quantile(0.1, at={"x": 0})],
        covariates={"x": [0, 0.5, 1]},
    )
    truth = {"1.shape": 1.0, "1.scale": 4.0, "2.shape": 2.5, "2.scale": 3.0}
    hidden = {"Own shapes, 30% unknown": S.Masked(S.TypeI(50, 3.5), share=0.3)}
    yield Design(cr.Model("weibull", [1, 2]), truth, hidden, cr.incidence(1, 2.0))


def papers() -> Iterator[Design]:
    exponential = cr.Model("weibull", [1, 2], fixed={"shape": 1})  # the papers estimate mean lives, its scales
    every, gupta = [*METHODS, "exact", "credible", "hpd"], published("kundu_gupta_tables1-6").query("n == 25")
    for second in (1.25, 1.75, 2.0, 2.5):
        rows = gupta[gupta.theta2 == second].itertuples()
        designs = {f"KG R={r.R} T={r.T} mean2={second}": S.Hybrid(25, r.R, r.T) for r in rows}
        masked = {f"KB n={n} mean2={second}": S.Masked(S.Complete(n), count=n // 10) for n in (10, 20)}
        yield Design(exponential, {"1.scale": 1.0, "2.scale": second}, designs or masked, None, every)
    for units in (30, 50):
        small = {f"R {name}": scheme for name, scheme in rettiganti.designs().items() if scheme.n == units}
        yield Design(rettiganti.MODEL, rettiganti.TRUTH, small, None, METHODS)


def assumptions() -> Iterator[Design]:
    rates, targets = {"1.rate": 1.0, "2.rate": 0.5}, ["2.rate", cr.survival(1, 1)]
    dependent = cr.Model("exponential", [1, 2], copula="clayton", tau=0.5)
    yield Design(dependent, rates, {"Clayton copula, tau held at 0.5": S.TypeI(80, 1.5)}, targets)
    by_cause, truth = cr.Model("exponential", [1, 2], masking="by-cause"), rates | {"1.masked": 0.25, "2.masked": 0.5}
    schemes = {"Masking by cause, 70% resolved": S.Masked(S.TypeI(120, 1.5), resolved=0.7)}
    yield Design(by_cause, truth, schemes, ["2.rate", "2.masked"])


GROUPS = {each.__name__: each for each in (field, assumptions, papers)}


def measure(name: str, options: argparse.Namespace) -> Iterator[pd.DataFrame]:
    for index, design in enumerate(GROUPS[name]()):
        yield cr.study(
            design.model,
            design.truth,
            design.schemes,
            methods=design.methods,
            targets=design.targets,
            covariates=design.covariates,
            replicates=options.samples,
            bootstrap=options.bootstrap,
            seed=index,
            checkpoint=options.out / f"{name}-{index}",
        ).table


def show(table: pd.DataFrame, path: Path) -> None:
    cells = ["design", "target"]
    wide = table.pivot_table("coverage", cells, "method", sort=False)
    calibrated = table[table["method"] == "calibrated"].set_index(cells)
    wide[["truth below", "truth above"]] = calibrated[["miss_low", "miss_high"]]
    cr.write_table(wide.map("{:.3f}".format).replace("nan", ""), path)
    print(path.read_text())
    table = table.assign(tail=table[["miss_low", "miss_high"]].max(axis=1))
    print(table.groupby("method", sort=False).agg({"coverage": ["min", "max"], "tail": "max"}).round(3))
    tails = calibrated[["miss_low", "miss_high"]].max(axis=1)
    met = (calibrated["coverage"] >= LEAST_COVERAGE) & (tails <= MOST_IN_A_TAIL)
    print(
        f"calibrated covers {LEAST_COVERAGE} with no tail above {MOST_IN_A_TAIL} in {met.sum()} of {len(met)} cells\n"
    )


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.accuracy.coverage", description=__doc__)
    parser.add_argument("groups", nargs="*", help=f"some of {', '.join(GROUPS)}; by default all")
    parser.add_argument("--samples", type=int, default=1000)
    parser.add_argument("--bootstrap", type=int, default=199)
    parser.add_argument("--out", type=Path, default=Path("out/coverage"), help="for checkpoints and the full tables")
    options = parser.parse_args()
    for name in options.groups or GROUPS:
        table = pd.concat(measure(name, options), ignore_index=True)
        cr.write_table(table, options.out / f"{name}.csv")
        show(table, options.out / f"{name}.md")


if __name__ == "__main__":
    main()
