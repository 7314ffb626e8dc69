import gc

import jax
import matplotlib
import pytest
from jax._src import compiler

import jaxcr as cr
from jaxcr.core.execution.lanes import Effort
from jaxcr.runtime import xla

matplotlib.use("Agg")
jax.config.update("jax_numpy_rank_promotion", "raise")
gc.set_threshold(100_000, 20, 100)  # tracing makes many objects, and a worker keeps every program


def pytest_addoption(parser):
    parser.addoption("--default-compiler", action="store_true", help="mark every test `default_compiler`")


@pytest.fixture(scope="session")
def quick_options():
    usual = xla.options(Effort.NONE) or {}
    return {
        name: usual[name] for name in ("xla_cpu_use_fusion_emitters", "xla_backend_optimization_level") if name in usual
    }


@pytest.fixture(autouse=True)
def quick_compiler(request, monkeypatch, quick_options):
    """Compile a test's own JAX programs about four times as fast. The eager verbs keep the options that users get."""
    if request.config.getoption("default_compiler") or request.node.get_closest_marker("default_compiler"):
        return

    def quick(*arguments, env_options_overrides=None, usual=compiler.get_compile_options, **keywords):
        return usual(*arguments, env_options_overrides=env_options_overrides or quick_options, **keywords)

    monkeypatch.setattr(compiler, "get_compile_options", quick)


@pytest.fixture
def x64():
    """For the pure functions. Eager verbs are tested without it, as most users call them."""
    with jax.enable_x64(True):
        yield


@pytest.fixture(autouse=True)
def no_user_cache(monkeypatch):
    monkeypatch.setenv("JAXCR_CACHE", "off")


@pytest.fixture(scope="session")
def appliance_weibull():
    return cr.fit(cr.datasets.appliance(), "weibull", shared=["shape"])


@pytest.fixture(scope="session")
def appliance_exponential():
    return cr.fit(cr.datasets.appliance(), "exponential")


@pytest.fixture(scope="session")
def hybrid_exponential():
    return cr.fit(cr.datasets.hoel_hybrid(), "exponential")
