"""Rettiganti (2005): Weibull causes with a common shape, under progressive Type-II censoring."""

from typing import Any

import jaxcr as cr
from examples.papers.common import BOOTSTRAPS, QUICK, cell, limits, published, show, tally

MODEL = cr.Model("weibull", [1, 2], shared=["shape"])
TRUTH = {"shape": 2.0, "1.scale": 3.0, "2.scale": 5.0}
NAMES = {"alpha": "shape", "beta1": "1.scale", "beta2": "2.scale"}
METHODS = {"asymp": "wald-natural", **BOOTSTRAPS}
INTERVALS = published("rettiganti_2005_tables4.1-4.5")


def name(row: Any) -> str:
    return f"n={row.n} m={row.m} {row.scheme}"


def designs() -> dict[str, cr.schemes.Scheme]:
    return {name(row): cr.schemes.Progressive([*map(int, row.removals.split())]) for row in INTERVALS.itertuples()}


def mice() -> None:
    fit = cr.fit(cr.datasets.hoel_type2(), MODEL)
    show("C4: shape and scales", [1.93957, 2454.446, 578.4216], list(fit.params.values()))
    show("C4: chance of sarcoma", 0.05714, cr.interval(fit, cr.cause_probability(1))["estimate"])
    boot = cr.bootstrap(fit, 9999)
    for row in published("rettiganti_2005_tables5.2-5.5").query("scheme == 'C4'").itertuples():
        found = cr.interval(boot, NAMES[row.parameter], method=METHODS[row.method], lacking="drop")
        show(f"Table 5.5, {row.method}, {row.parameter}", [row.lower, row.upper], limits(found))
    every = cr.datasets.hoel_99()
    sarcoma = every.candidates[:, every.causes.index("reticulum_cell_sarcoma")]
    test = cr.compare(cr.read({"time": every.lower, "cause": 2 - sarcoma}), ["weibull", "weibull:shape"]).tests
    show("All 99 mice: ratio against a common shape", None, test["statistic"])


def simulations(chosen: dict[str, cr.schemes.Scheme], samples: int) -> list[dict[str, Any]]:
    targets = {**NAMES, "pi1": cr.cause_probability(1)}
    plain = cr.study(MODEL, TRUTH, chosen, replicates=samples, methods="wald-natural", targets=targets).table
    resampled = list(BOOTSTRAPS.values())
    nested = cr.study(MODEL, TRUTH, chosen, methods=resampled, targets=NAMES, lacking="drop").table
    plain, nested = plain.set_index(["design", "target"]), nested.set_index(["design", "target", "method"])
    cells = []
    for row in (row for row in INTERVALS.itertuples() if name(row) in chosen):
        key, where = (name(row), row.parameter), f"{name(row)} {row.method} {row.parameter}"
        found = plain.loc[key] if row.method == "asymp" else nested.loc[(*key, METHODS[row.method])]
        group = "Tables 4.1-4.10 without bootstrap" if row.method == "asymp" else f"Table {row.table}, bootstrap"
        cells += [cell(group, where, getattr(row, column), found, column) for column in ("length", "coverage")]
    for row in (row for row in published("rettiganti_2005_tables4.6-4.10").itertuples() if name(row) in chosen):
        found, group = plain.loc[name(row), row.parameter], "Tables 4.1-4.10 without bootstrap"
        printed = {
            "bias": row.bias,
            "mse": row.mse,
            "variance": row.variance,
            "wald_variance": row.asymptotic_variance,
        }
        cells += [
            cell(group, f"{name(row)} {row.parameter}", value, found, column) for column, value in printed.items()
        ]
        if row.parameter == "alpha":
            share = plain.loc[name(row), "pi1"]
            cells.append(cell(group, f"{name(row)} pi1", row.mean_pi1 - share["truth"], share, "bias"))
    return cells


if __name__ == "__main__":
    mice()
    tally(simulations({key: scheme for key, scheme in designs().items() if not QUICK or key == "n=50 m=20 C1"}, 20_000))
