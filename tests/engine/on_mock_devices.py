"""Run some jobs on four CPU devices that pass for GPUs, and print what each cost. `test_accelerators.py` runs this."""

import json
import warnings
from unittest import mock

import jax
import numpy as np

import jaxcr as cr
from jaxcr.runtime.programs import Program
from tests.helpers import TRUTH, WEIBULL, compilations, field_table

jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_disable_most_optimizations", True)
warnings.simplefilter("ignore", cr.InferenceWarning)


def measured(job):
    """The job's results on the CPU and on the mock, with the calls of each program and what they were sent."""
    wanted, calls, sent, usual_run, usual_put = job(), [], [], Program.run, jax.device_put

    def from_the_host(tree):
        sent.append(sum(leaf.nbytes for leaf in jax.tree.leaves(tree) if isinstance(leaf, np.ndarray | np.generic)))

    def run(self, build, *arguments):
        from_the_host(arguments)
        result = usual_run(self, build, *arguments)
        calls.append((self.function.__name__, len(jax.tree.leaves(result)[0].devices())))
        return result

    def put(tree, *where):
        from_the_host(tree)
        return usual_put(tree, *where)

    with (
        mock.patch.object(jax, "default_backend", lambda: "gpu"),
        mock.patch.object(jax, "device_put", put),
        mock.patch.object(Program, "run", run),
        compilations() as compiled,
    ):
        found = job()
    gap = np.max(np.abs(np.asarray(found, float) / np.asarray(wanted, float) - 1))
    return {"gap": float(gap), "calls": calls, "bytes": sum(sent), "compilations": len(compiled)}


def rows(size):
    table = field_table(0, size)
    return cr.read({"time": table["time"], "cause": table["cause"]})


def inspected():
    table = field_table(0, 200)
    upper = np.where(table["cause"], 2 * np.ceil(table["time"] / 2), np.inf)
    return cr.read({"time": 2 * np.floor(table["time"] / 2), "time_upper": upper, "cause": table["cause"]})


def on_device_two(fit):
    used, usual = set(), Program.run

    def run(self, build, *arguments):
        result = usual(self, build, *arguments)
        used.update(device.id for device in jax.tree.leaves(result)[0].devices())
        return result

    with jax.default_device(jax.devices()[2]), mock.patch.object(Program, "run", run):
        cr.bootstrap(fit, 199)
    return sorted(used)


fit, long, windows = cr.fit(rows(1000), "exponential"), rows(200_000), cr.fit(inspected())
jobs = {
    "bootstrap": lambda: cr.bootstrap(fit).estimates["1.rate"],
    "windows": lambda: cr.bootstrap(windows, 199).estimates["1.shape"],
    "calibration": lambda: cr.interval(cr.bootstrap(fit, 199, kind="parametric"), "1.rate", method="calibrated"),
    "long fit": lambda: list(cr.fit(long).se.values()),
    "study": lambda: cr.study(
        WEIBULL, TRUTH, cr.schemes.TypeII(60, 40), replicates=50, methods="percentile", targets="shape", bootstrap=99
    ).table[["bias", "coverage"]],
}
print(json.dumps({name: measured(job) for name, job in jobs.items()} | {"chosen": on_device_two(fit)}))
