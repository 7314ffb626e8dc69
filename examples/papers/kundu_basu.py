"""Kundu and Basu (2000): complete samples in which some causes are unknown."""

from typing import Any

import jaxcr as cr
from examples.papers import common
from examples.papers.common import BOOTSTRAPS, QUICK, limits, published, show

EXPONENTIAL = cr.Model("exponential", [1, 2])
WEIBULL = cr.Model("weibull_rate", [1, 2], shared=["shape"])
MEANS = {"theta1": lambda p: 1 / p["1.rate"], "theta2": lambda p: 1 / p["2.rate"]}
METHODS = {"asymp": "wald-natural", "approx": "exact", **BOOTSTRAPS}


def design(row: Any) -> cr.schemes.Scheme:
    return cr.schemes.Masked(cr.schemes.Complete(row.n), count=row.n - row.m)


def appliances() -> None:
    fit = cr.fit(cr.datasets.appliance(), EXPONENTIAL)
    show("Mean lives", [5351.45, 5685.91], cr.interval(fit, MEANS)["estimate"])
    show("Unbiased rates", None, cr.unbiased_rates(fit)["estimate"])
    boot = resample(fit, 0, 9999)
    table9 = {
        "asymp": [2862.73, 7840.16, 2956.68, 8415.14],
        "approx": [4451.45, 6251.28, 4785.91, 6585.22],
        "boot-p": [3683.07, 7407.33, 2464.83, 9406.65],
        "boot-t": [3534.64, 6992.28, 3421.01, 7103.94],
    }
    for method, printed in table9.items():
        show(f"Table 9, {method}", printed, limits(cr.interval(boot, MEANS, method=METHODS[method])))
    weibull = cr.fit(fit.data, WEIBULL)
    show(
        "Weibull shape and 1/rates",
        [1.0321, 6980.22, 7416.49],
        cr.interval(weibull, ["shape", *MEANS.values()])["estimate"],
    )
    show("Weibull mean lives", None, cr.interval(weibull, [cr.mean_life(1), cr.mean_life(2)])["estimate"])


def exact_tables() -> list[tuple[str, float, float, int]]:
    """Tables 1 to 4: each cell's place, printed value, computed value and decimals."""

    def law(row: Any) -> Any:
        return cr.exact_law(EXPONENTIAL, {"1.rate": 1 / row.theta1, "2.rate": 1 / row.theta2}, design(row), 1)

    biases, tails = (published(f"kundu_basu_2000_tables{each}").itertuples() for each in ("1-2", "3-4"))
    cells = [(f"Table {r.table}, n={r.n}, theta2={r.theta2}", r.bias, law(r).bias, 4) for r in biases]
    return cells + [
        (f"Table {r.table}, n={r.n}, theta1={r.theta1}", r.prob_exceed, 1 - law(r).cdf(r.b), 3) for r in tails
    ]


def resample(fit: cr.Fit, seed: int, replicates: int = 1000) -> cr.Bootstrap:
    """The paper resamples the units of known cause and the others apart."""
    return cr.bootstrap(fit, replicates, seed=seed, kind="cases", stratify=True)


def simulations(chosen: str, samples: int, resampled: int) -> list[dict[str, Any]]:
    """The rows of Tables 6 and 8 that a query chooses, and the same designs' rows of Tables 5 and 7.

    The exact and bootstrap intervals take `resampled` samples, and the rest `samples`.
    """
    points = published("kundu_basu_2000_tables5_7").set_index(["model", "n", "theta2"])
    cells = []
    for key, rows in published("kundu_basu_2000_tables6_8").query(chosen).groupby(["model", "n", "theta2"]):
        name, n, second = key
        model, target = (EXPONENTIAL, MEANS["theta1"]) if name == "exponential" else (WEIBULL, "1.rate")
        truth = {each: 1 / second if each == "2.rate" else 1.0 for each in model.names}
        where, scheme, targets = f"{name} n={n} theta2={second}", design(rows.iloc[0]), {"first": target}
        held = None
        if rows.method.isin(BOOTSTRAPS).any():
            first = {"first": ("1.rate", -1 if model is EXPONENTIAL else 1)}
            held = common.resampling_study(model, truth, scheme, resample, first, resampled)
        for row in rows.itertuples():
            found = held
            if row.method not in BOOTSTRAPS:
                size, method = samples if row.method == "asymp" else resampled, {row.method: METHODS[row.method]}
                found = common.plain_study(model, truth, scheme, method, replicates=size, targets=targets)
            sizes = f", n {'>=' if n >= 40 else '<'} 40" * (row.method == "approx")
            cells += common.interval_cells(f"Table {row.table}, {row.method}{sizes}", where, row, found, "first")
            if row.method == "asymp":
                point, ours = points.loc[key], found.loc["asymp", "first"]
                printed = {"bias": point["mean"] - 1, "variance": point["variance"], "mae": point["mean_abs_error"]}
                cells += [common.cell("Tables 5 and 7", where, value, ours, each) for each, value in printed.items()]
    return cells


if __name__ == "__main__":
    appliances()
    for place, printed, computed, decimals in exact_tables():
        show(place + " (differs)" * int(abs(printed - computed) >= 10.0**-decimals), printed, computed)
    common.tally(simulations("n == 40 and theta2 == 2" if QUICK else "n > 0", 20_000, 1000))
