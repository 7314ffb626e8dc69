"""Burr XII causes with a known c, under progressive hybrid censoring."""

import jaxcr as cr
from examples.papers.common import QUICK, limits, published, show

MODEL = cr.Model("burr12", [1, 2], fixed={"c": 1, "scale": 1})
PRINTED = {  # estimates, asymptotic limits and bootstrap-t limits
    700: (
        [0.015912, 0.040918],
        [0.004124, 0.027701, 0.022015, 0.059821],
        [0.003768, 0.028325, 0.017358, 0.063245],
    ),
    600: (
        [0.009101, 0.038676],
        [0.000182, 0.018018, 0.02029, 0.057061],
        [-0.001436, 0.024376, 0.019012, 0.053269],
    ),
}


def mice(limit: int) -> None:
    fit = cr.fit(cr.datasets.hoel_progressive_hybrid(limit), MODEL)
    estimates, asymptotic, studentized = PRINTED[limit]
    show(f"T={limit}: estimates", estimates, list(fit.params.values()))
    show(f"T={limit}: asymptotic", asymptotic, limits(cr.interval(fit, method="wald-natural")))
    show(
        f"T={limit}: bootstrap-t",
        studentized,
        limits(cr.interval(cr.bootstrap(fit, 9999), method="studentized-natural")),
    )
    show(f"T={limit}: exact, said to be impossible", None, limits(cr.interval(fit, method="exact")))
    show(
        f"T={limit}: gain of a Weibull in loglik",
        None,
        cr.fit(fit.data, shared=["shape"]).loglik - fit.loglik,
    )


def means(rows: int) -> None:
    """Tables 1 and 2. The simulated mean is given a failure from both causes, the exact one from its own."""
    for row in published("burr_xii_tables1-2").head(rows).itertuples():
        scheme = cr.schemes.Progressive([*map(int, row.removals.split())], row.T)
        truth, cause = {"1.k": row.theta1, "2.k": row.theta2}, row.parameter[-1]
        found = cr.study(MODEL, truth, scheme, replicates=20_000, targets=f"{cause}.k").table.iloc[0]
        exact = cr.exact_law(MODEL, truth, scheme, cause, of="rate").mean
        place = f"Table {row.table}, ({row.theta1}, {row.theta2}), {row.parameter}"
        show(place, row.mean, [found["truth"] + found["bias"], exact])


if __name__ == "__main__":
    for each in PRINTED:
        mice(each)
    means(2 if QUICK else 16)
