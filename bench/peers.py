"""Other packages on the same data. Each gives its seconds and its estimates, or None if it is not installed."""

import importlib.util
import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import jaxcr as cr

Timed = tuple[float, np.ndarray]


def best_time(work: Callable[[], Any], rounds: int = 5) -> float:
    """The quickest of several rounds, which is the figure least disturbed by other work on the machine."""
    seconds = []
    for _ in range(rounds):
        start = time.perf_counter()
        work()
        seconds.append(time.perf_counter() - start)
    return min(seconds)


def agree(peer: str, theirs: np.ndarray, fits: Sequence[cr.Fit]) -> None:
    """A ratio of times means nothing unless both sides found the same estimates."""
    ours, errors = (np.array([list(getattr(fit, name).values()) for fit in fits]) for name in ("params", "se"))
    if not (gap := np.max(np.abs(theirs - ours) / errors)) < 0.01:
        raise SystemExit(f"{peer} and jaxcr differ by {gap:.3g} standard errors")


def _columns(data: cr.Data) -> np.ndarray:
    """Time, cause (0 if censored), count and covariates, for the rows that count."""
    cause = np.where(np.isfinite(data.upper), np.argmax(data.candidates, axis=1) + 1, 0)
    return np.column_stack([data.lower, cause, data.weight, *data.covariates.values()])[data.weight > 0]


def has_survival() -> bool:
    command = ["Rscript", "-e", "library(survival)"]
    return bool(shutil.which("Rscript")) and not subprocess.run(command, capture_output=True).returncode


def survreg(samples: Sequence[cr.Data], mode: str, rounds: int = 3) -> Timed | None:
    if not has_survival():
        return None
    table = np.vstack([np.insert(_columns(data), 0, index, axis=1) for index, data in enumerate(samples)])
    with tempfile.TemporaryDirectory() as folder:
        table.T.tofile(path := Path(folder) / "samples")
        command = [
            "Rscript",
            Path(__file__).with_name("survreg.R"),
            path,
            mode,
            str(rounds),
            str(table.shape[1]),
        ]
        seconds, *rows = subprocess.run(command, check=True, capture_output=True, text=True).stdout.splitlines()
    return float(seconds), np.array([row.split() for row in rows], float)


def _by_cause(samples: Sequence[cr.Data], fit_one: Callable[..., list[float]]) -> Timed:
    tables, found = [_columns(data) for data in samples], []

    def work() -> None:
        found[:] = [[v for k in (1, 2) for v in fit_one(t[:, 0], t[:, 1] == k, t[:, 2].astype(int))] for t in tables]

    return best_time(work, 3) / len(samples), np.array(found)


def surpyval(samples: Sequence[cr.Data]) -> Timed | None:
    if importlib.util.find_spec("surpyval") is None:
        return None
    from surpyval import Weibull

    return _by_cause(samples, lambda t, failed, n: list(Weibull.fit(t, c=1 - failed.astype(int), n=n).params[::-1]))


def lifelines(samples: Sequence[cr.Data]) -> Timed | None:
    if importlib.util.find_spec("lifelines") is None:
        return None
    from lifelines import WeibullFitter

    return _by_cause(samples, lambda t, failed, n: list(WeibullFitter().fit(t, failed, weights=n).params_[::-1]))
