"""What a network needs: terms by row, batches of rows, and parameters from raw outputs."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxcr as cr
from tests.helpers import compilations

pytestmark = pytest.mark.usefixtures("x64")

MODEL = cr.Model("exponential", ["a", "b"])
RATES = {"a.rate": 0.2, "b.rate": 0.3}
MIXED = cr.read(
    {
        "time": [1, 2, 3, 1, 2, 4],
        "time_upper": [1, 2, np.inf, 2, 5, 4],
        "cause": ["a", "?", 0, "b", "?", "b"],
        "entry": [0, 1, 2, 0, 0.5, 0],
        "count": [1, 2, 3, 1, 2, 1],
        "site": ["n", "s", "n", "w", "s", "n"],
    }
)
BY_HAND = np.array([1, 2, 3, 1, 2, 1]) * [
    np.log(0.2) - 0.5,
    np.log(0.5) - 0.5,
    -0.5,
    np.log(0.6 * (np.exp(-0.5) - np.exp(-1))),
    np.log(np.exp(-1) - np.exp(-2.5)) + 0.25,
    np.log(0.3) - 2,
]


def test_each_row_has_its_term_times_its_weight():
    np.testing.assert_allclose(cr.loglik(MODEL, RATES, MIXED, by_row=True), BY_HAND)
    unused = dataclasses.replace(MIXED, weight=np.array([0.0, 2, 3, 0, 2, 1]))
    np.testing.assert_allclose(cr.loglik(MODEL, RATES, unused, by_row=True), BY_HAND * [0, 1, 1, 0, 1, 1])


@pytest.mark.parametrize(
    "rows", [slice(1, 3), slice(None, None, -4), [4, -1], np.array([2, 2]), jnp.array([0, 3]), np.arange(6) > 3, 4]
)
def test_some_rows_have_the_terms_that_they_had(rows):
    wanted = np.atleast_1d(BY_HAND[np.asarray(rows) if isinstance(rows, jax.Array) else rows])
    part = MIXED[rows]
    assert (part.kinds, part.causes, part.levels) == (MIXED.kinds, MIXED.causes, MIXED.levels)
    np.testing.assert_allclose(cr.loglik(MODEL, RATES, part, by_row=True), wanted)


def test_a_traced_index_compiles_no_other_kind_of_row_and_shows_a_row_that_is_not_there():
    model, data = cr.Model("weibull", ["a", "b"]), MIXED[[0, 2, 5]]
    data = cr.read({"time": data.lower, "cause": ["a", 0, "b"]})
    params = model.from_link(np.zeros(4))

    def terms(data, rows):
        return cr.loglik(model, params, data[rows], by_row=True)

    assert "while" not in str(jax.make_jaxpr(terms)(data, np.arange(2)))
    np.testing.assert_allclose(jax.jit(terms)(data, np.array([2, -3, 3, -4])), [-8, -2, np.nan, np.nan])
    with compilations() as names:
        for first in range(2):
            cr.loglik(model, params, data[first : first + 2])
    assert names.count("jit(_loglik)") == 1


def test_a_table_of_indices_gives_batches_to_scan_over():
    batches = MIXED[np.array([[5, 0, 1], [2, 4, 3]])]
    sums = jax.lax.map(lambda batch: cr.loglik(MODEL, RATES, batch), batches)
    np.testing.assert_allclose(sums, [BY_HAND[[5, 0, 1]].sum(), BY_HAND[2:5].sum()])
    with pytest.raises(TypeError, match="several samples"):
        batches[0]


@pytest.mark.ci
def test_rows_keep_their_history_truncation_and_withdrawn_survivors():
    steps = cr.schemes.StepStress(cr.schemes.TypeI(6, 9), "volts", [0, 1], [0, 1])
    stressed = cr.Model("exponential", ["a", "b"], formula="volts")
    progressive = cr.simulate(jax.random.key(0), MODEL, RATES, cr.schemes.Progressive([2, 0, 1, 0, 3, 0]))
    failures = dataclasses.replace(progressive[:6], removed=np.array([2.0, 0, 1, 0, 3, 0]))
    effects = {**RATES, "a:volts": 0.5, "b:volts": -1.0}
    for model, params, data in [
        (stressed, effects, cr.simulate(jax.random.key(0), stressed, effects, steps)),
        (MODEL, RATES, cr.simulate(jax.random.key(0), MODEL, RATES, cr.schemes.Truncated(6, [1, 2, 3]))),
        (MODEL, RATES, failures),
    ]:
        whole, rows = cr.loglik(model, params, data, by_row=True), np.array([4, 0, 2])
        part = jax.jit(lambda data, rows: data[rows])(data, rows)
        assert part.scheme is None
        np.testing.assert_allclose(cr.loglik(model, params, part, by_row=True), whole[rows])
    assert whole.sum() == pytest.approx(cr.loglik(MODEL, RATES, progressive))


def test_no_rows_have_a_likelihood_of_one():
    assert cr.loglik(MODEL, RATES, cr.read({"time": [1, 2], "cause": ["a", "b"]})[:0]) == 0


def test_rows_that_cannot_be_meant_are_refused():
    for rows, error in [(6, IndexError), ([True, False], IndexError), ("site", TypeError), ([0.5], TypeError)]:
        with pytest.raises(error):
            MIXED[rows]
    with pytest.raises(TypeError, match="multiply the weights"):
        jax.jit(lambda mask: MIXED[mask])(np.ones(6, bool))


def test_raw_outputs_become_the_free_parameters_in_their_ranges():
    model = cr.Model("lognormal", ["a", "b"], fixed={"b.sigma": 1}, masking="by-cause", shared=["masked"])
    raw = np.random.default_rng(0).normal(size=(2, 3, 4))
    wanted = [raw[..., 0], np.exp(raw[..., 1]), raw[..., 2], stats.logistic.cdf(raw[..., 3])]
    assert tuple(model.from_link(raw)) == model.names
    np.testing.assert_allclose(list(model.from_link(raw).values()), wanted)
    with pytest.raises(ValueError, match=r"last axis needs 4 values, for a\.mu"):
        model.from_link(raw[..., :3])
