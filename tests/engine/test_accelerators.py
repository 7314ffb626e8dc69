"""On an accelerator a job's data go over once, a batch is one call, and every device takes a share."""

import concurrent.futures
import json
import os
from collections import Counter

import jax
import numpy as np
import pytest

import jaxcr as cr
from jaxcr.core.numerics import fast
from jaxcr.core.numerics.arrays import product
from jaxcr.fitting.binding import padded_size
from tests.helpers import ROOT, python


@pytest.mark.ci
def test_the_counts_of_calls_bytes_and_compilations_on_four_devices():
    ran = python(ROOT / "tests" / "engine" / "on_mock_devices.py")
    assert ran.returncode == 0, ran.stderr
    found = json.loads(ran.stdout)
    assert found.pop("chosen") == [2]
    searches = {
        "bootstrap": {"_refit": 1},
        "windows": {"_refit": 1},
        "calibration": {"_refit": 1, "_height": 1},
        "long fit": {"_fit": 1},
        "study": {"_fit": 1, "_refit": 1},
    }
    for name, job in found.items():
        calls = Counter(map(tuple, job["calls"]))
        assert job["gap"] < 1e-6, name
        assert {search: calls[search, 4] for search in searches[name]} == searches[name], name
        assert len(job["calls"]) <= len(calls) + 2 <= 9, name
        assert job["compilations"] <= len(calls), name
    row = 4 * 8 + 2  # bytes: four numbers, and a mark for each cause
    assert found["long fit"]["bytes"] < 1.01 * padded_size(200_000) * row
    # Each unit also has its place in a stratum, and each replicate its index and its start.
    assert found["bootstrap"]["bytes"] < 1.1 * (1000 * (row + 16) + 2048 * 3 * 8)


def test_without_float64_an_eager_verb_uses_the_cpu_and_says_so(monkeypatch, appliance_exponential):
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    with pytest.warns(cr.InferenceWarning, match="runs on the CPU.*tpu") as caught:
        fit = cr.fit(appliance_exponential.data, "exponential")
    assert len(caught) == 1
    assert fit.params == appliance_exponential.params


@pytest.mark.parametrize(("platform", "tricks"), [("cpu", True), ("cuda", False), ("tpu", False)])
def test_tricks_for_a_cpu_stay_there(x64, platform, tricks):
    def text(function):
        return jax.export.export(jax.jit(function), platforms=[platform])(np.ones(9)).mlir_module()

    assert ("stablehlo.log" not in text(fast.log)) == ("stablehlo.log_plus_one" not in text(fast.log1p)) == tricks
    assert ("stablehlo.sort" not in text(fast.order_and_rank)) == tricks


def test_a_pools_processes_start_without_claiming_the_gpus_memory(monkeypatch):
    monkeypatch.delenv(name := "XLA_PYTHON_CLIENT_PREALLOCATE", raising=False)
    inherited = []

    class Pool(concurrent.futures.ThreadPoolExecutor):
        def submit(self, *work):
            inherited.append(os.environ.get(name))
            return super().submit(*work)

    with Pool(1) as pool:
        cr.study(cr.Model("exponential", ["a"]), {"a.rate": 1.0}, cr.schemes.Complete(5), replicates=9, executor=pool)
    assert (inherited, os.environ.get(name)) == (["false"], None)


@pytest.mark.default_compiler
def test_no_product_is_fused_with_one_of_our_sums():
    """At this size JAX 0.10.2 gets half of the first sums wrong, if it is allowed to fuse them."""
    random = np.random.default_rng(0)
    x, weights = random.normal(size=(32_769, 3)), random.normal(size=(3, 3)) / 3
    data = cr.read({"time": random.exponential(size=len(x)), "cause": ["a"] * len(x)})

    def loglik(weights, x):
        return cr.loglik(cr.Model("exponential", ["a"]), {"a.rate": jax.numpy.exp(x @ weights)}, data)

    with jax.enable_x64(True):
        sums = jax.jit(lambda weights, x: (product(weights, x.T) ** 2).sum(axis=0))(weights, x)
        program = jax.jit(jax.vmap(loglik, (0, None))).lower(weights, x).compile()
    np.testing.assert_allclose(sums, ((weights @ x.T) ** 2).sum(axis=0))
    fusions = [part for part in program.as_text().split("\n\n") if part.startswith("%fused") and " reduce(" in part]
    assert fusions and not any(" dot(" in part for part in fusions)
