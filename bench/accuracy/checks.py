"""How often the check of fit rejects at the 5% level: its size under the true family, and its power under another."""

import argparse
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

import jaxcr as cr

Table = dict[str, Any]
SHAPE = 1.4  # of the true Weibull law, whose scale is 10; the wrong family is the exponential


def lives(random: np.random.Generator, size: int, entry: Any = 0.0) -> np.ndarray:
    return 10 * ((entry / 10) ** SHAPE + random.exponential(size=size)) ** (1 / SHAPE)


def censored(random: np.random.Generator) -> Table:
    times, ends = lives(random, 100), random.uniform(0, 30, 100)
    return {"time": np.minimum(times, ends), "status": times < ends}


def rounded(random: np.random.Generator) -> Table:
    return {"time": np.maximum(np.round(lives(random, 1000)), 1)}


def late(random: np.random.Generator) -> Table:
    entry = random.uniform(2, 8, 200)
    return {"time": lives(random, 200, entry), "entry": entry}


def inspected(random: np.random.Generator) -> Table:
    edges = np.array([0, 3, 6, 9, 12, 18, np.nan])
    window = np.searchsorted(edges[:-1], lives(random, 100)) - 1
    return {"lower": edges[window], "upper": edges[window + 1]}


def overlapping(random: np.random.Generator) -> Table:
    times, phase = lives(random, 100), random.uniform(0, 5, 100)
    upper = phase + 5 * np.ceil((times - phase) / 5)
    return {"lower": np.maximum(upper - 5, 0), "upper": upper}


DESIGNS: dict[str, Callable[[np.random.Generator], Table]] = {
    "100 units, randomly censored": censored,
    "1,000 times, rounded to a tenth of the scale": rounded,
    "200 units that all enter late": late,
    "100 units, five inspections": inspected,
    "100 units, overlapping windows": overlapping,
}


def rejected(design: Callable[[np.random.Generator], Table], family: str, samples: int) -> float:
    fits = (cr.fit(cr.read(design(np.random.default_rng(seed))), family) for seed in range(samples))
    return float(
        np.mean([cr.goodness_of_fit(fit, 99, seed=s)["p_value"].iloc[0] <= 0.05 for s, fit in enumerate(fits)])
    )


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.accuracy.checks", description=__doc__)
    parser.add_argument("--samples", type=int, default=400)
    samples = parser.parse_args().samples
    warnings.simplefilter("ignore", cr.InferenceWarning)
    print("| Data | Size | Power |\n|---|--:|--:|")
    for name, design in DESIGNS.items():
        size, power = rejected(design, "weibull", samples), rejected(design, "exponential", samples // 4)
        print(f"| {name} | {size:.3f} | {power:.2f} |", flush=True)


if __name__ == "__main__":
    main()
