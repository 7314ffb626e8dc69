"""A cause that is nearly all in the window from time 0 has a tiny shape, and fails before any quadrature begins."""

import jax
import numpy as np
import pytest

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
