"""The coverage of every interval method in the papers' smallest designs, and in one harder one."""

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

import jaxcr as cr
from examples.papers import rettiganti
from examples.papers.common import published

METHODS = [
    "wald-natural",
    "wald",
    "percentile",
    "basic",
    "studentized-natural",
    "studentized",
    "bca",
    "profile",
    "calibrated",
]
EXPONENTIAL = cr.Model("weibull", [1, 2], fixed={"shape": 1})  # the papers estimate mean lives, its scales
BAND = (0.935, 0.975)


def studies() -> Iterator[tuple[cr.Model, dict[str, float], dict[str, Any], Any, list[str]]]:
    small = {f"R {name}": scheme for name, scheme in rettiganti.designs().items() if scheme.n <= 50}
    yield rettiganti.MODEL, rettiganti.TRUTH, small, None, METHODS
    every, gupta = [*METHODS, "exact", "credible", "hpd"], published("kundu_gupta_tables1-6").query("n == 25")
    for second in (1.25, 1.75, 2.0, 2.5):
        rows = gupta[gupta.theta2 == second].itertuples()
        designs = {f"KG R={r.R} T={r.T} mean2={second}": cr.schemes.Hybrid(25, r.R, r.T) for r in rows}
        masked = {
            f"KB n={n} mean2={second}": cr.schemes.Masked(cr.schemes.Complete(n), count=n // 10) for n in (10, 20)
        }
        yield (
            EXPONENTIAL,
            {"1.scale": 1.0, "2.scale": second},
            designs or masked,
            None,
            every,
        )
    truth = {"1.shape": 1.0, "1.scale": 4.0, "2.shape": 2.5, "2.scale": 3.0}
    hidden = {"Own shapes n=50 T=3.5": cr.schemes.Masked(cr.schemes.TypeI(50, 3.5), share=0.3)}
    yield cr.Model("weibull", [1, 2]), truth, hidden, cr.incidence(1, 2.0), METHODS


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.coverage", description=__doc__)
    parser.add_argument("--samples", type=int, default=4000)
    parser.add_argument("--bootstrap", type=int, default=399)
    parser.add_argument("--out", type=Path, default=Path("out/coverage"), help="for checkpoints and the full table")
    options = parser.parse_args()
    sizes, tables = {"replicates": options.samples, "bootstrap": options.bootstrap}, []
    for index, (model, truth, designs, targets, methods) in enumerate(studies()):
        folder = options.out / str(index)
        tables.append(
            cr.study(
                model,
                truth,
                designs,
                methods=methods,
                targets=targets,
                seed=index,
                checkpoint=folder,
                **sizes,
            ).table
        )
    table = pd.concat(tables, ignore_index=True)
    cr.write_table(table, options.out / "full.csv")
    wide = table.pivot_table("coverage", ["design", "target"], "method", sort=False)
    cr.write_table(wide.map("{:.3f}".format).replace("nan", ""), options.out / "coverage.md")
    print((options.out / "coverage.md").read_text())
    print(wide.agg(["min", "median", "max"]).map("{:.3f}".format).T)
    print(f"calibrated lies within {BAND} in {wide['calibrated'].between(*BAND).sum()} of {len(wide)} cells")


if __name__ == "__main__":
    main()
