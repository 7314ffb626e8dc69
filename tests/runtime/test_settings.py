"""Other people's JAX settings, executors and devices."""

import concurrent.futures
import multiprocessing
import os

import jax
import numpy as np
import pytest
from jax.extend.core import jaxprs_in_params

import jaxcr as cr
from jaxcr.cli import console
from jaxcr.runtime import memory, programs
from jaxcr.runtime.mapping import Group, map_groups
from jaxcr.runtime.xla import Effort
from tests.helpers import field_table

RATE, ONE = cr.Model("exponential", ["a"]), {"a.rate": 1.0}
SETTINGS = [("jax_threefry_partitionable", False), ("jax_numpy_dtype_promotion", "strict")]
SETTINGS += [
    ("jax_disable_jit", True),
    ("jax_debug_nans", True),
    ("jax_debug_infs", True),
    ("jax_default_prng_impl", "rbg"),
]


@pytest.mark.parametrize(("name", "value"), SETTINGS)
def test_a_seeds_replicates_are_the_same_under_any_setting(name, value):
    def replicates(cause):  # a model of its own, so that it is compiled under the setting
        fit = cr.fit(cr.read({"time": np.arange(1, 9), "cause": ["a"] * 7 + [cause]}), "exponential")
        return cr.bootstrap(fit, 1100, kind="parametric").estimates["a.rate"]

    usual, before = replicates("b"), jax.config.values[name]
    jax.config.update(name, value)
    try:
        np.testing.assert_array_equal(replicates(name), usual)
        assert jax.config.values[name] == value
    finally:
        jax.config.update(name, before)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork here")
def test_forked_workers_are_refused_before_they_can_hang():
    with (
        concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool,
        pytest.raises(cr.DataError, match="spawn"),
    ):
        cr.study(RATE, ONE, cr.schemes.Complete(5), executor=pool)


class Lost:
    def submit(self, *_):
        (future := concurrent.futures.Future()).cancel()
        future.set_running_or_notify_cancel()
        return future


class Older(concurrent.futures.ThreadPoolExecutor):
    def submit(self, function, versions, *rest):
        return super().submit(function, versions | {"jax": "0.0.1"}, *rest)


def test_a_lost_scheduler_and_a_worker_of_another_version_say_so():
    with pytest.raises(ConnectionError, match="checkpoint"):
        cr.study(RATE, ONE, cr.schemes.Complete(5), executor=Lost())
    with Older() as pool, pytest.raises(cr.DataError, match=r"jax .* 0\.0\.1"):
        cr.study(RATE, ONE, cr.schemes.Complete(5), executor=pool)


def test_the_cache_keeps_its_newest_entries_within_its_bound(tmp_path):
    for age in range(5):
        (entry := tmp_path / f"jit_f-{age}-cache").write_bytes(bytes(100))
        os.utime(entry, (1000 - age, 1000 - age))
    (tmp_path / "notes.txt").write_bytes(bytes(1000))
    console.trim_cache(tmp_path, 250)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["jit_f-0-cache", "jit_f-1-cache", "notes.txt"]


@pytest.fixture
def batches(monkeypatch):
    """With the backend mocked as a small GPU: the bytes that each program which runs has planned for."""
    planned, usual = [], programs.Program.run

    def run(self, *arguments):
        planned.append(self.bytes_needed(*arguments))
        return usual(self, *arguments)

    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(memory, "free_bytes", lambda: 2**24)
    monkeypatch.setattr(programs.Program, "run", run)
    return planned


def wide(shared, item):
    return jax.numpy.sort(item * shared).sum()


def test_batches_fit_the_device_and_are_not_padded_far_beyond_the_work(batches):
    found = map_groups(wide, (), [Group(np.ones(20_000), np.arange(199.0))], cost=1)
    np.testing.assert_array_equal(found, 20_000 * np.arange(199.0))
    assert 1 < len(batches) < 199 and max(batches) <= 2**23
    batches.clear()
    map_groups(wide, (), [Group(np.ones(10), np.arange(199.0))], cost=1)
    assert max(batches) < 256 * 10 * 8 * 4


def test_a_bootstrap_with_covariates_stays_within_the_device(request):
    table = field_table(0, 200)
    fit = cr.fit(
        cr.read(table | {"cause": np.where(np.arange(200) < 9, "?", table["cause"])}), "exponential", formula="age"
    )
    usual = cr.bootstrap(fit, 199).estimates["1:age"]
    planned = request.getfixturevalue("batches")
    np.testing.assert_allclose(cr.bootstrap(fit, 199).estimates["1:age"], usual, rtol=1e-8, atol=1e-12)
    assert max(planned) <= 2**23


@pytest.mark.usefixtures("batches")
@pytest.mark.parametrize("driver", ["fused", "stepped"])
def test_batches_are_halved_when_memory_runs_out(driver, monkeypatch):
    sizes, usual = [], programs.Program.run

    def run(self, shared, items, *rest):
        sizes.append(np.size(items))
        if sizes[-1] > 40:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return usual(self, shared, items, *rest)

    monkeypatch.setattr(programs.Program, "run", run)
    if driver == "fused":
        found = map_groups(wide, (), [Group(np.ones(3), np.arange(199.0))], cost=1)
    else:
        found = programs.Kernel(wide, lanes=2048, effort=Effort.NONE, what="a test")(np.ones(3), np.arange(199.0))
    np.testing.assert_array_equal(found, 3 * np.arange(199.0))
    assert sizes[0] > 128 and 20 < sizes[-1] <= 40


def test_no_product_in_float32_may_be_rounded_to_tf32():
    def products(program):
        for step in program.eqns:
            yield from [step.params["precision"]] if step.primitive.name == "dot_general" else []
            for inner in jaxprs_in_params(step.params):
                yield from products(inner)

    names = [f"x{i}" for i in range(16)]
    data = cr.read(
        {"time": [1.0, 2], "w": [1, 2], **{name: [0, 1] for name in names}}, status=False, candidates=False, weight="w"
    )
    model = cr.Model("gamma", data.causes, formula=" + ".join(names))
    found = list(products(jax.make_jaxpr(lambda data: cr.mle(model, data))(data).jaxpr))
    assert found
    assert all(each is not None and set(each) == {jax.lax.Precision.HIGHEST} for each in found)
