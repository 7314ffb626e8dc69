import gc

import jax
import matplotlib
import pytest

import jaxcr as cr

matplotlib.use("Agg")
jax.config.update("jax_numpy_rank_promotion", "raise")
gc.set_threshold(100_000, 20, 100)  # tracing makes many objects, and a worker keeps every program


@pytest.fixture
def x64():
    """For the pure functions. Eager verbs are tested without it, as most users call them."""
    jax.config.update("jax_disable_most_optimizations", True)  # these tests spend their time compiling
    with jax.enable_x64(True):
        yield
    jax.config.update("jax_disable_most_optimizations", False)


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
