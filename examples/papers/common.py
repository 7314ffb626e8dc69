"""What the five scripts share: the printed tables, and how a computed figure is set beside a printed one."""

import sys
from collections.abc import Callable, Iterator
from itertools import count, islice
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

import jaxcr as cr

QUICK = "--quick" in sys.argv  # only the first design or two of each simulation
THEIR_SAMPLES = 1000
BOOTSTRAPS = {"boot-p": "percentile", "boot-t": "studentized-natural"}


def published(name: str) -> pd.DataFrame:
    return pd.read_csv(Path(__file__).with_name("published") / f"{name}.csv", dtype={"table": str})


def show(what: str, printed: Any, computed: Any) -> None:
    def text(value: Any) -> str:
        return "-" if value is None else " ".join(f"{each:.6g}" for each in np.ravel(value))

    print(f"{what:<44} printed {text(printed):<36} computed {text(computed)}")


def limits(table: pd.DataFrame) -> np.ndarray:
    return table[["lower", "upper"]].to_numpy()


def fitted_samples(model: cr.Model, truth: dict[str, float], scheme: cr.schemes.Scheme) -> Iterator[cr.Fit]:
    """Without end. As in the papers, a sample that lacks a cause is passed over."""
    simulate = jax.jit(cr.simulate, static_argnums=(1, 3))
    for seed in count():
        with jax.enable_x64(True):
            data = jax.device_get(simulate(jax.random.key(seed), model, truth, scheme))
        known = (data.weight > 0) & (data.candidates.sum(axis=1) == 1)
        if data.candidates[known].any(axis=0).all():
            yield cr.fit(data, model)


def plain_study(model: cr.Model, truth: Any, scheme: Any, methods: dict[str, str], **options: Any) -> pd.DataFrame:
    """`cr.study`, indexed by the paper's name for each method and by target."""
    table = cr.study(model, truth, scheme, methods=list(methods.values()), **options).table
    names = {ours: theirs for theirs, ours in methods.items()}
    return table.assign(method=table["method"].map(names)).set_index(["method", "target"])


def printed_limits(boot: cr.Bootstrap, name: str, power: int) -> dict[str, np.ndarray]:
    """The papers' own limits for a parameter, or for its reciprocal if `power` is -1.

    They invert the replicates' empirical cdf, which gives intervals about 1% shorter than `cr.interval`'s.
    """

    def with_error(value: Any, error: Any) -> tuple[Any, Any]:
        return value**power, error * value ** (power - 1)

    def tails(values: np.ndarray) -> np.ndarray:
        return np.quantile(values, [0.025, 0.975], method="inverted_cdf")

    whole = boot.status == cr.Status.CONVERGED  # the papers pass over replicates that lack a cause
    estimate, error = with_error(boot.fit.params[name], boot.fit.se[name])
    draws, errors = with_error(boot.estimates[name][whole], boot.se[name][whole])
    reach = error * tails((draws - estimate) / errors)
    return {"boot-p": tails(draws), "boot-t": estimate + reach, "boot-t, right tail": estimate - reach[::-1]}


def resampling_study(
    model: cr.Model,
    truth: dict[str, float],
    scheme: cr.schemes.Scheme,
    resample: Callable[[cr.Fit, int], cr.Bootstrap],
    targets: dict[str, tuple[str, int]],
    samples: int,
) -> pd.DataFrame:
    """Coverage and length under a paper's own resampling, by method and target: a parameter and a power."""
    found = []
    for seed, fit in enumerate(islice(fitted_samples(model, truth, scheme), samples)):
        boot = resample(fit, seed)
        for target, (name, power) in targets.items():
            for method, (lower, upper) in printed_limits(boot, name, power).items():
                found.append((method, target, upper - lower, float(lower <= truth[name] ** power <= upper)))
    groups = pd.DataFrame(found, columns=["method", "target", "length", "coverage"]).groupby(["method", "target"])
    return groups.mean().join(groups.sem(), rsuffix="_se").assign(samples=samples)


def cell(group: str, where: str, printed: float, row: Any, column: str, factor: float = 1.0) -> dict[str, Any]:
    """One simulated figure. z allows for the Monte Carlo error of both sides."""
    error = factor * row[f"{column}_se"] * np.sqrt(1 + row["samples"] / THEIR_SAMPLES)
    computed = factor * row[column]
    return {
        "group": group,
        "cell": f"{where} {column}",
        "printed": printed,
        "computed": computed,
        "z": (printed - computed) / error,
    }


def interval_cells(group: str, where: str, row: Any, found: pd.DataFrame, target: str) -> list[dict[str, Any]]:
    """A printed row of length, or half-length, and coverage. `found` is indexed by method and target."""
    ours, half = found.loc[row.method, target], hasattr(row, "half_length")
    cells = [cell(f"{group}, length", where, row.half_length if half else row.length, ours, "length", 1 - half / 2)]
    cells += [cell(f"{group}, coverage", where, row.coverage, ours, "coverage")]
    if row.method == "boot-t":
        right = found.loc["boot-t, right tail", target]
        cells += [cell(f"{group}, coverage against the right tail", where, row.coverage, right, "coverage")]
    return cells


def tally(cells: list[dict[str, Any]]) -> None:
    table = pd.DataFrame(cells)
    print(table.round(4).to_string(index=False))
    for group, z in table.groupby("group", sort=False)["z"]:
        print(f"{group}: {(z.abs() < 3).sum()} of {len(z)} cells within 3 Monte Carlo errors")
