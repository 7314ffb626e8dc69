"""Failures beyond the nodes of any quadrature: too early, as for a cause that is dead on arrival, or too late."""

import jax
import numpy as np
import pytest
from scipy import integrate, special

import jaxcr as cr

pytestmark = pytest.mark.filterwarnings("ignore::jaxcr.InferenceWarning")
ENDS = np.array([0.0, 1, 2, 4, 8])


def inspected(early):
    lower, upper = [*ENDS[:-1], *ENDS], [*ENDS[1:], *ENDS[1:], np.inf]
    counts = [*early, 300, 400, 400, 300, 1000]
    return cr.read({"time": lower, "time_upper": upper, "cause": [*"aaaabbbb", 0], "count": counts})


@pytest.mark.ci
def test_the_maximum_is_found_where_there_is_one():
    """The expected values are from SciPy's search, with each window integrated over its own cause's probability."""
    fit = cr.fit(inspected([5000, 1, 1, 1]))
    assert fit.loglik == pytest.approx(-8334.992906159, abs=1e-7)
    assert fit.params["a.shape"] == pytest.approx(0.0008113991, rel=1e-5)


@pytest.mark.ci
def test_none_is_invented_where_every_failure_is_in_the_first_window():
    with pytest.raises(cr.FitError, match="no finite maximum for cause a:"):
        cr.fit(inspected([900, 0, 0, 0]))


@pytest.mark.usefixtures("x64")
def test_early_failures_are_counted_exactly_or_not_at_all():
    model, data = cr.Model("weibull", ["a", "b"]), cr.read({"time": [0, 1], "time_upper": [1, 2], "cause": ["a", "b"]})

    @jax.jit
    def log_chance(a, b, scale):
        params = {"a.shape": a, "a.scale": 1.0, "b.shape": b, "b.scale": scale}
        return cr.loglik(model, params, data, by_row=True)[0]

    assert log_chance(0.001, 2.0, 1e10) == pytest.approx(np.log(1 - np.exp(-1)), abs=1e-10)
    assert np.isnan(log_chance(0.001, 0.003, 1.0)), "two such causes cannot be told apart before the first node"


@pytest.mark.ci
@pytest.mark.usefixtures("x64")
def test_late_failures_are_counted_exactly_or_not_at_all():
    data = cr.read({"time": [1, 1], "time_upper": [np.inf, np.inf], "cause": ["a", "b"]})

    def log_chance(family, params):
        return jax.jit(lambda params: cr.loglik(cr.Model(family, ["a", "b"]), params, data, by_row=True)[0])(params)

    def survival(s):
        return np.exp(-0.001 * np.logaddexp(0, 2 * s) - 0.002 * np.logaddexp(0, 3 * s))

    # A tenth of the units outlive the last node. By log time 30, cause a has a constant quarter of the hazard.
    early = integrate.quad(lambda s: 0.002 * special.expit(2 * s) * survival(s), 0, 30, epsabs=1e-14)[0]
    heavy = {"a.c": 2.0, "a.k": 0.001, "a.scale": 1.0, "b.c": 3.0, "b.k": 0.002, "b.scale": 1.0}
    assert log_chance("burr12", heavy) == pytest.approx(np.log(early + survival(30) / 4), abs=1e-10)
    changing = {"a.shape": 0.001, "a.scale": 1.0, "b.shape": 0.002, "b.scale": 1.0}
    assert np.isnan(log_chance("weibull", changing)), "the causes' shares are still changing at the last node"
