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
from jaxcr.runtime import programs

RATE, ONE = cr.Model("exponential", ["a"]), {"a.rate": 1.0}
SETTINGS = [("jax_threefry_partitionable", False), ("jax_numpy_dtype_promotion", "strict")]
SETTINGS += [
    ("jax_disable_jit", True),
    ("jax_debug_nans", True),
    ("jax_debug_infs", True),
    ("jax_default_prng_impl", "rbg"),
]


@pytest.mark.parametrize(("name", "value"), SETTINGS)
@pytest.mark.ci
def test_a_seeds_replicates_are_the_same_under_any_setting(name, value, monkeypatch):
    def replicates(cause):
        monkeypatch.setattr(programs, "_builds", type(programs._builds)())  # so that it is compiled under the setting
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
