"""How often a forecast's 95% prediction limits hold the count that follows, beside the plug-in limits."""

import argparse
import warnings
from typing import NamedTuple

import numpy as np

import jaxcr as cr

LEAST_FAILURES = 10


class Fleet(NamedTuple):
    """Weibull causes. Equal batches went into service at each of `ages` ago."""

    name: str
    ages: list[float]
    batch: int
    shapes: list[float]
    scales: list[float]
    horizon: float
    by_batch: bool = False  # whether each batch gets a scale of its own in the fit


AGES = np.linspace(10, 20, 30).tolist()
FLEETS = [
    Fleet("1,000 units of one age; 13 failures, and as many to come", [1], 1000, [2], [8.8], 0.42),
    Fleet("The same, with eight times as many to come", [1], 1000, [2], [8.8], 2),
    Fleet(
        "12 monthly batches of 500; 30 failures of two causes", list(range(1, 13)), 500, [0.8, 2.5], [12_000, 85], 12
    ),
    Fleet("60 units of one age; 25 failures", [1], 60, [1.5], [1.5], 1),
    Fleet("12 batches of 5,000; 300 failures", list(range(1, 13)), 5000, [1.5], [240], 12),
    Fleet("30 batches of 500, each with its own scale; 7 failures a batch", AGES, 500, [1.5], [260], 36, by_batch=True),
    Fleet("30 batches of 16, each with its own scale; half have failed", AGES, 16, [1.5], [19], 8, by_batch=True),
]


def outcomes(fleet: Fleet, seed: int) -> list[np.ndarray] | None:
    """For the full limits and the plug-in ones: whether the total falls below them, and whether above."""
    random, ages = np.random.default_rng(seed), np.repeat(fleet.ages, fleet.batch)
    lives = np.array(
        [scale * random.weibull(shape, len(ages)) for shape, scale in zip(fleet.shapes, fleet.scales, strict=True)]
    )
    first, cause = lives.min(axis=0), lives.argmin(axis=0) + 1
    failed = first <= ages
    if failed.sum() < LEAST_FAILURES or np.bincount(cause[failed], minlength=len(lives) + 1)[1:].min() < 3:
        return None
    if fleet.by_batch and set(ages[failed]) != set(ages):
        return None
    running, counts = np.unique(ages[~failed], return_counts=True)
    table = {"time": [*first[failed], *running], "cause": [*cause[failed], *0 * running]}
    table |= {"count": [*failed[failed] * 1, *counts], "batch": [f"age {age}" for age in [*ages[failed], *running]]}
    fit = cr.fit(cr.read(table), formula="batch" if fleet.by_batch else None)
    later = np.sum(~failed & (first <= ages + fleet.horizon))
    rows = [cr.forecast(fit, fleet.horizon, plug_in=plain, seed=seed).iloc[-1] for plain in (False, True)]
    return [np.array([later < row["lower"], later > row["upper"]]) for row in rows]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.accuracy.forecast", description=__doc__)
    parser.add_argument("--samples", type=int, default=1000)
    parser.add_argument("--fleets", type=int, nargs="+", default=range(len(FLEETS)), help="their numbers, from 0")
    options = parser.parse_args()
    warnings.simplefilter("ignore", cr.InferenceWarning)
    print("| Fleet | Samples | Coverage | Count below | Count above | Plug-in coverage |\n|---|--:|--:|--:|--:|--:|")
    for fleet in (FLEETS[number] for number in options.fleets):
        found = [each for seed in range(options.samples) if (each := outcomes(fleet, seed)) is not None]
        (below, above), plain = np.mean(found, axis=0)
        figures = " | ".join(f"{each:.3f}" for each in (1 - below - above, below, above, 1 - plain.sum()))
        print(f"| {fleet.name} | {len(found):,} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
