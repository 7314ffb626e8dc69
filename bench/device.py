"""The table to send us from a GPU: the same jobs on the device that JAX finds, and on the CPU."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax

import jaxcr as cr
from bench.families import inspected, mice
from bench.speed import MODEL, SCHEME, TRUTH, field_data, samples, warm_time


def _jobs() -> dict[str, Callable[[], Any]]:
    small, lognormal, windows = cr.fit(samples(1)[0], MODEL), cr.fit(mice(), "lognormal"), cr.fit(inspected())
    long, formula = field_data(200_000, 3)
    methods = ["profile", "percentile"]
    return {
        "100,000 parametric replicates, 100 units": lambda: cr.bootstrap(small, 100_000),
        "9,999 cases replicates, 181 rows, lognormal": lambda: cr.bootstrap(lognormal, 9999),
        "999 cases replicates, inspections": lambda: cr.bootstrap(windows, 999),
        "Calibrated limits for B10, 9,999 replicates": lambda: cr.interval(
            cr.bootstrap(small, 9999), cr.quantile(0.1), method="calibrated"
        ),
        "A study of 1,000 samples, 999 replicates each": lambda: cr.study(MODEL, TRUTH, SCHEME, methods=methods),
        "One fit of 200,000 rows": lambda: cr.fit(long, formula=formula),
    }


def _timed() -> dict[str, str]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cr.InferenceWarning)
        times = {name: warm_time(job, 2) for name, job in _jobs().items()}
    return {name: f"{later + compiling:.3g} s | {later:.3g} s" for name, (later, compiling) in times.items()}


def lines() -> Iterator[str]:
    devices = jax.local_devices()
    columns = {f"{len(devices)} x {devices[0].device_kind}": _timed()}
    if devices[0].platform != "cpu":
        with jax.default_device(jax.local_devices(backend="cpu")[0]):
            columns["cpu"] = _timed()
    yield "| Job | " + " | ".join(f"First call, {name} | Later calls" for name in columns) + " |"
    yield "|---|" + "--:|--:|" * len(columns)
    for job in next(iter(columns.values())):
        yield f"| {job} | " + " | ".join(times[job] for times in columns.values()) + " |"
    if len(columns) > 1:
        yield "\nWe have no GPU. Please send us this table, with the line of versions above it."
