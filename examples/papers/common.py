"""What the five scripts share: the printed tables, and how a computed figure is set beside a printed one."""

import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

QUICK = "--quick" in sys.argv  # only the first design or two of each simulation
THEIR_SAMPLES = 1000


def published(name: str) -> pd.DataFrame:
    return pd.read_csv(Path(__file__).with_name("published") / f"{name}.csv", dtype={"table": str})


def show(what: str, printed: Any, computed: Any) -> None:
    def text(value: Any) -> str:
        return "-" if value is None else " ".join(f"{each:.6g}" for each in np.ravel(value))

    print(f"{what:<44} printed {text(printed):<36} computed {text(computed)}")


def limits(table: pd.DataFrame) -> np.ndarray:
    return table[["lower", "upper"]].to_numpy()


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


def tally(cells: list[dict[str, Any]]) -> None:
    table = pd.DataFrame(cells)
    print(table.round(4).to_string(index=False))
    for group, z in table.groupby("group", sort=False)["z"]:
        print(f"{group}: {(z.abs() < 3).sum()} of {len(z)} cells within 3 Monte Carlo errors")
