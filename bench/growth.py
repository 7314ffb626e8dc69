"""Time and peak memory at ten times the size. Each size runs in a process of its own."""

import multiprocessing
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jaxcr as cr
from bench.peers import best_time
from bench.speed import MODEL, SCHEME, TRUTH, field_data


def _footprint(work: Callable[[], Any], rounds: int) -> tuple[float, float]:
    """Seconds, and the GiB that the whole process held at its peak."""
    import resource  # not on Windows, where the other benchmarks still run

    seconds = best_time(work, rounds)
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)


def fit_rows(rows: int) -> tuple[float, float]:
    data, formula = field_data(rows, 3)
    return _footprint(lambda: cr.fit(data, formula=formula), 3)


def study_samples(count: int) -> tuple[float, float]:
    options = {"replicates": count, "bootstrap": 999, "methods": ["percentile", "studentized"], "lacking": "drop"}
    return _footprint(lambda: cr.study(MODEL, TRUTH, SCHEME, **options), 2)


def lines() -> Iterator[str]:
    yield "| Work | Size | Time, once compiled | Peak memory |\n|---|--:|--:|--:|"
    sizes = [
        ("A fit, by rows", fit_rows, 10**6),
        ("A study of 999 replicates a sample, by samples", study_samples, 1000),
    ]
    for name, work, usual in sizes:
        for size in (usual, 10 * usual):
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
                seconds, peak = process.submit(work, size).result()
            yield f"| {name} | {size:,} | {seconds:.3g} s | {peak:.2f} GiB |"
