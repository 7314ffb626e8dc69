"""Kundu and Basu (2000): complete samples in which some causes are unknown."""

from typing import Any

import jaxcr as cr
from examples.papers.common import QUICK, cell, limits, published, show, tally

EXPONENTIAL = cr.Model("exponential", [1, 2])
WEIBULL = cr.Model("weibull_rate", [1, 2], shared=["shape"])
MEANS = {"theta1": lambda p: 1 / p["1.rate"], "theta2": lambda p: 1 / p["2.rate"]}
METHODS = {
    "asymp": "wald-natural",
    "approx": "exact",
    "boot-p": "percentile",
    "boot-t": "studentized-natural",
}


def design(row: Any) -> cr.schemes.Scheme:
    return cr.schemes.Masked(cr.schemes.Complete(row.n), count=row.n - row.m)


def appliances() -> None:
    fit = cr.fit(cr.datasets.appliance(), EXPONENTIAL)
    show("Mean lives", [5351.45, 5685.91], cr.interval(fit, MEANS)["estimate"])
    show("Unbiased rates", None, cr.unbiased_rates(fit)["estimate"])
    boot = cr.bootstrap(fit, 9999, stratify=True)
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


def simulations(sizes: list[int], seconds: list[float], samples: int, methods: list[str]) -> list[dict[str, Any]]:
    points, intervals = (published(f"kundu_basu_2000_tables{each}") for each in ("5_7", "6_8"))
    cells = []
    for row in points[points.n.isin(sizes) & points.theta2.isin(seconds)].itertuples():
        model, target = (EXPONENTIAL, MEANS["theta1"]) if row.model == "exponential" else (WEIBULL, "1.rate")
        truth = {name: 1 / row.theta2 if name == "2.rate" else 1.0 for name in model.names}
        where = f"{row.model} n={row.n} theta2={row.theta2}"
        same = (intervals.model == row.model) & (intervals.n == row.n) & (intervals.theta2 == row.theta2)
        for each in intervals[same & intervals.method.isin(methods)].itertuples():
            size = samples if each.method == "asymp" else 1000
            options = {
                "replicates": size,
                "methods": METHODS[each.method],
                "targets": target,
                "lacking": "drop",
            }
            found = cr.study(model, truth, design(row), **options).table.iloc[0]
            group = f"Tables 6 and 8, {each.method}"
            cells += [cell(f"{group}, half-length", where, each.half_length, found, "length", 0.5)]
            cells += [cell(f"{group}, coverage", where, each.coverage, found, "coverage")]
            if each.method == "asymp":
                printed = {"bias": row.mean - 1, "variance": row.variance, "mae": row.mean_abs_error}
                cells += [cell("Tables 5 and 7", where, value, found, column) for column, value in printed.items()]
    return cells


if __name__ == "__main__":
    appliances()
    for place, printed, computed, decimals in exact_tables():
        show(place + " (differs)" * int(abs(printed - computed) >= 10.0**-decimals), printed, computed)
    sizes, seconds = ([40], [2.0]) if QUICK else ([10, 20, 30, 40, 50], [1.25, 1.5, 1.75, 2.0, 2.25, 2.5])
    tally(simulations(sizes, seconds, 20_000, list(METHODS)))
