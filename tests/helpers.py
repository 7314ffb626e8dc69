"""Data and independent truth that several tests share."""

import contextlib
import os
import re
import subprocess
import sys
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest

import jaxcr as cr
from jaxcr.runtime.programs import Program

ROOT = Path(__file__).parents[1]
WEIBULL = cr.Model("weibull", [1, 2], shared=["shape"])
TRUTH = {"shape": 2.0, "1.scale": 3.0, "2.scale": 5.0}
EXPONENTIAL = cr.Model("exponential", [1, 2])
RATES = {"1.rate": 1.0, "2.rate": 0.5}


def _gamma(t, shape, rate):
    if rate * t < shape:
        return -mp.log1p(-mp.gammainc(shape, 0, rate * t, regularized=True))
    return -mp.log(mp.gammainc(shape, rate * t, mp.inf, regularized=True))


def _lognormal(t, mu, sigma):
    z = (mp.log(t) - mu) / sigma
    return -mp.log1p(-mp.ncdf(z)) if z < 0 else -mp.log(mp.ncdf(-z))


# Cumulative hazards in multiple precision, with ordinary parameters.
FAMILIES = {
    "exponential": (lambda t, rate: rate * t, {"rate": 0.3}),
    "weibull": (lambda t, shape, scale: (t / scale) ** shape, {"shape": 1.7, "scale": 3.0}),
    "weibull_rate": (lambda t, shape, rate: rate * t**shape, {"shape": 0.8, "rate": 0.4}),
    "burr12": (lambda t, c, k, scale: k * mp.log1p((t / scale) ** c), {"c": 3.0, "k": 0.5, "scale": 2.0}),
    "lognormal": (_lognormal, {"mu": 0.9, "sigma": 0.7}),
    "loglogistic": (lambda t, shape, scale: mp.log1p((t / scale) ** shape), {"shape": 2.5, "scale": 3.0}),
    "gamma": (_gamma, {"shape": 2.3, "rate": 0.8}),
    "gompertz": (lambda t, shape, rate: rate * mp.expm1(shape * t) / shape, {"shape": 0.3, "rate": 0.15}),
}


@cr.family(shape=cr.positive, scale=cr.positive)
def own_weibull(t, shape, scale):
    return (t / scale) ** shape


@cr.family(beta=cr.positive, rate=cr.positive, proportional="rate")
def chen(t, beta, rate):
    return rate * jnp.expm1(t**beta)


def made_up(name, **options):
    return cr.read(ROOT / "tests" / "data" / f"{name}.csv", **options)


def many(model, params, scheme, count, seed=0):
    """Simulated samples, stacked."""
    keys = jax.random.split(jax.random.key(seed), count)
    return jax.device_get(jax.jit(jax.vmap(lambda key: cr.simulate(key, model, params, scheme)))(keys))


def values(mapping):
    return np.array([float(value) for value in mapping.values()])


def python(*arguments, **environment):
    environment = {**os.environ, "PYTHONPATH": str(ROOT), **environment}
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, env=environment, cwd=ROOT, timeout=600)


def messages(stderr):
    """Its lines, without those that show progress: whether one appears depends on the machine's speed."""
    return [line for line in stderr.splitlines() if not re.fullmatch(r"[A-Z].* \(\d+ s\)", line)]


def field_table(seed, size=240):
    """Two Weibull causes with covariates, late entry and random censoring."""
    random = np.random.default_rng(seed)
    age, site = random.normal(50, 8, size), random.choice(["north", "south", "west"], size)
    effect = np.exp(-0.02 * (age - 50) + 0.4 * (site == "south"))
    times = [random.uniform(1, 9, size), 4 * effect * random.weibull(1.5, size), 5 * random.weibull(3, size)]
    return {"time": np.min(times, axis=0), "cause": np.argmin(times, axis=0), "age": age, "site": site}


@contextlib.contextmanager
def compilations():
    """The names of the programs that XLA compiles meanwhile, but for the empty one that tries its options."""
    names = []

    def listen(event, seconds, fun_name="", **_):
        if event.endswith("backend_compile_duration") and fun_name != "jit(<lambda>)":
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


@contextlib.contextmanager
def programs_run():
    """The name of each compiled program that is called meanwhile."""
    names, usual = [], Program.run

    def run(self, *arguments):
        names.append(self.function.__name__)
        return usual(self, *arguments)

    with mock.patch.object(Program, "run", run):
        yield names


def some_slow(names, *slow):
    """Cases for `parametrize`, of which these are left to `make test-slow`."""
    assert set(slow) <= set(names)
    return [pytest.param(name, marks=[pytest.mark.slow] * (name in slow)) for name in names]
