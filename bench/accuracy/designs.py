"""Are limits, checks and forecasts right on designs that nobody chose? See `random_designs.py` for the designs.

Each sample gets the interval that a report would, the fit check and a forecast, all at their default settings.
"""

import argparse
import json
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import jaxcr as cr
from bench.accuracy.random_designs import HORIZON, Design, World, draw_design
from jaxcr.intervals import choice

LEAST_COVERAGE, MOST_IN_A_TAIL, LARGEST_SIZE = 0.93, 0.045, 0.07
# The most that each share may be. A forecast's limits are whole numbers, and so cover more than they must.
GOALS = {"missed": 1 - LEAST_COVERAGE, "below": MOST_IN_A_TAIL, "above": MOST_IN_A_TAIL, "rejected": LARGEST_SIZE}
GOALS |= {"forecast missed": 1 - LEAST_COVERAGE}
KINDS = ("method", "expected", "family", "causes", "covariate", "censoring", "late", "masking", "counted", "target")
_SIZES = {6: "3 to 6", 18: "10 to 18", 50: "25 to 50", np.inf: "100 or more"}
_SUSPECT, _FALSE_ALARM = 0.05, 0.05  # a p-value that earns a design more samples; that of any alarm in a whole run


def unless_doubted(compute: Callable[[], dict[str, Any]], name: str) -> dict[str, Any]:
    """A result that comes with a warning that it cannot be trusted is counted as that, and not judged."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", cr.InferenceWarning)
        found = compute()
    doubted = any("trusted" in str(each.message) for each in caught)
    return {f"{name} doubted": doubted} | ({} if doubted else found)


def judge(world: World, index: int) -> dict[str, Any]:
    """One sample. A limit that is NaN counts as a miss."""
    (data, later), (target, truth) = world.sample(index), world.target()
    if len(data.causes) < world.design.causes:
        return {"refused": True}
    try:
        fit = cr.fit(data, **world.options)
    except (cr.FitError, cr.DataError):
        return {"refused": True}
    method = choice.recommended(fit, target)

    def limits(method: str, prefix: str = "") -> dict[str, Any]:
        row = cr.interval(choice.source_for(fit, method, 0.95, index), target, method=method).iloc[0]
        below, above = not row["lower"] <= truth, not truth <= row["upper"]
        return {f"{prefix}below": below, f"{prefix}above": above, f"{prefix}missed": below or above}

    def check() -> dict[str, Any]:
        return {"rejected": bool(cr.goodness_of_fit(fit, seed=index)["p_value"].iloc[0] <= 0.05)}

    def forecast() -> dict[str, Any]:
        row = cr.forecast(fit, HORIZON, seed=index).set_index("cause").loc["a"]
        return {"forecast missed": not row["lower"] <= later <= row["upper"]}

    record = {"refused": False, "method": method, "behind": choice.fewest_failures(fit, target)}
    record |= limits("wald", "wald ") | limits("profile", "profile ") | unless_doubted(lambda: limits(method), "limits")
    turn = index % (12 if world.design.censoring == "inspections" else 3)  # these take longest, so they take turns
    if turn in (1, 2):
        record |= unless_doubted(check, "check") if turn == 1 else unless_doubted(forecast, "forecast")
    return record


def p_value(table: pd.DataFrame) -> float:
    """The least, over the goals, of the chance of so many misses if the goal were just met."""
    seen = {name: table[name].dropna() for name in GOALS if name in table}
    return min((stats.binom.sf(each.sum() - 1, len(each), GOALS[name]) for name, each in seen.items()), default=1.0)


def run(design: Design, path: Path, samples: int, seconds: float) -> None:
    """Add to a design's file of results. One that looks bad gets four times as much."""
    records = [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []
    world = World(design)
    with path.open("a") as file:
        while True:
            factor = 4 if p_value(pd.DataFrame(records)) < _SUSPECT else 1
            if len(records) >= factor * samples or sum(each["seconds"] for each in records[3:]) > factor * seconds:
                return
            start = time.process_time()
            records.append(judge(world, len(records)) | {"seconds": time.process_time() - start})
            print(json.dumps(records[-1]), file=file, flush=True)


def results(folder: Path) -> pd.DataFrame:
    tables = []
    for path in sorted(folder.glob("*.jsonl")):
        design = draw_design(int(path.stem))
        table = pd.DataFrame([json.loads(line) for line in path.read_text().splitlines()])
        expected = next(words for most, words in _SIZES.items() if design.failures <= most)
        tables.append(table.assign(**design._asdict(), design=f"{design.number}. {design}", expected=expected))
    return pd.concat(tables, ignore_index=True)


def line(label: str, table: pd.DataFrame) -> str:
    def share(name: str) -> float:
        return table[name].dropna().astype(float).mean() if name in table else np.nan

    figures = [1 - share("missed"), share("below"), share("above"), share("limits doubted"), 1 - share("wald missed")]
    figures += [share("rejected"), 1 - share("forecast missed")]
    cells = ["" if np.isnan(each) else f"{each:.3f}" for each in figures]
    return f"| {label} | {table['missed'].count():,} | {' | '.join(cells)} |"


def report(table: pd.DataFrame) -> Iterator[str]:
    refused, table = table["refused"].sum(), table[~table["refused"]]
    heads = "Samples | Coverage | Truth below | Truth above | Doubted | Wald's coverage | Size of the check | Forecasts"
    kinds = [(f"{kind}: {value}", part) for kind in KINDS for value, part in table.groupby(kind)]
    designs = sorted(table.groupby("design"), key=lambda each: p_value(each[1]))
    yield f"{len(designs)} designs. `fit` refused {refused:,} samples, which have no maximum or lack a cause.\n"
    yield f"| Kind | {heads} |\n|---|{'--:|' * 8}"
    yield from (line(label, part) for label, part in [("all", table), *kinds])
    yield f"\n| Worst designs | {heads} |\n|---|{'--:|' * 8}"
    yield from (line(str(label), part) for label, part in designs[:8])
    groups = [("all", table), *kinds, *designs]
    alarms = [str(label) for label, part in groups if p_value(part) < _FALSE_ALARM / len(groups)]
    yield f"\nShort of a goal by more than chance: {'; '.join(alarms) or 'none'}."


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.accuracy.designs", description=__doc__)
    parser.add_argument("numbers", nargs="*", type=int, help="of the designs; by default the first --designs")
    parser.add_argument("--designs", type=int, default=60)
    parser.add_argument("--samples", type=int, default=200, help="the most for a design")
    parser.add_argument("--seconds", type=float, default=120, help="the most CPU time for a design, once compiled")
    parser.add_argument("--out", type=Path, default=Path("out/designs"), help="for results, to which a rerun adds")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", cr.InferenceWarning)
    for number in options.numbers or range(options.designs):
        run(draw_design(number), options.out / f"{number:03}.jsonl", options.samples, options.seconds)
    print(*report(results(options.out)), sep="\n")


if __name__ == "__main__":
    main()
