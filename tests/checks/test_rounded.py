"""The large-sample check of fit allows for rounded times."""

import numpy as np
import pandas as pd
import pytest

import jaxcr as cr
from jaxcr.checks.distances import rounding

UNITS = 100_000


def rounded(times, rounding, step=2.0):
    return step * np.maximum(rounding(times / step), 1)


def p_values(table, family="weibull", formula=None, **roles):
    """Equal rows are merged, to be quick."""
    data = cr.read(pd.DataFrame(table).value_counts().reset_index(name="count"), **roles)
    return cr.goodness_of_fit(cr.fit(data, family, formula=formula))["p_value"].to_numpy()


def lives(random, units=UNITS):
    return 30 * random.weibull(3, units)


@pytest.mark.parametrize("rounding", [np.round, np.ceil])
def test_many_rounded_times_do_not_reject_the_true_family(rounding):
    assert p_values({"time": rounded(lives(np.random.default_rng(0)), rounding)}) > 0.01


@pytest.mark.ci
@pytest.mark.parametrize("rounding", [np.round, np.ceil])
def test_the_check_of_rounded_times_keeps_its_size_and_its_power(rounding):
    randoms = [np.random.default_rng(seed) for seed in range(40)]
    true = [p_values({"time": rounded(lives(random), rounding, 5.0)}) for random in randoms]
    wrong = [p_values({"time": rounded(random.gamma(7, 4, UNITS), rounding, 5.0)}) for random in randoms[:3]]
    assert np.mean(np.less_equal(true, 0.05)) <= 0.15
    assert 0.3 < np.median(true) < 0.8
    assert np.max(wrong) < 0.01


@pytest.mark.ci
@pytest.mark.parametrize("rounding", [np.round, np.ceil])
def test_two_causes_with_a_covariate_and_rounded_censoring(rounding):
    random = np.random.default_rng(0)
    x = random.integers(0, 2, UNITS)
    ends = np.array([random.uniform(0, 70, UNITS), lives(random) * np.exp(0.3 * x), 45 * random.weibull(1.5, UNITS)])
    table = {"time": rounded(ends.min(axis=0), rounding), "cause": ends.argmin(axis=0), "x": x}
    assert p_values(table, formula="x").min() > 0.01


@pytest.mark.ci
@pytest.mark.parametrize("rounding", [np.round, np.ceil])
@pytest.mark.parametrize("kind", ["end of study", "batches", "late entry", "truncation", "weights", "clusters"])
def test_other_kinds_of_rounded_row(kind, rounding):
    random = np.random.default_rng(0)
    life, other = lives(random), random.uniform(0, 30, UNITS)
    table, roles = pd.DataFrame({"time": rounded(life, rounding)}), {}
    if kind in ("end of study", "batches"):
        end = random.choice([20.6, 40.0], UNITS) if kind == "batches" else 30.6
        table = table.assign(time=rounded(np.minimum(life, end), rounding), status=1 * (life < end))
    elif kind == "late entry":
        table = table.assign(entry=rounded(other, rounding)).query("time > entry")
    elif kind == "truncation":
        table, roles = table.assign(limit=rounded(20 + other, rounding))[life < 20 + other], {"truncated_at": "limit"}
    elif kind == "weights":
        table, roles = table.assign(w=np.where(life > 25, 3.0, 1.0))[(life <= 25) | (other < 10)], {"weight": "w"}
    else:
        table, roles = table.assign(site=np.arange(UNITS) % 100), {"cluster": "site"}
    assert p_values(table, **roles) > 0.01


@pytest.mark.ci
@pytest.mark.parametrize("rounding", [np.round, np.ceil])
def test_rounded_times_with_a_covariate_that_changes(rounding):
    random, units = np.random.default_rng(0), np.arange(5000)
    change, hazard = random.uniform(5, 40, len(units)), random.exponential(size=len(units))
    before = (change / 30) ** 3
    time = rounded(30 * np.where(hazard < before, hazard, (before + hazard) / 2) ** (1 / 3), rounding)
    first = pd.DataFrame({"id": units, "start": 0, "stop": np.minimum(time, change), "status": 1 * (time <= change)})
    second = pd.DataFrame({"id": units, "start": change, "stop": time, "status": 1})[time > change]
    data = cr.read(pd.concat([first.assign(x=0), second.assign(x=1)]), id="id")
    fit = cr.fit(data, formula="x", effect="hazard")
    with pytest.warns(cr.InferenceWarning, match="many units change at one age"):
        assert cr.goodness_of_fit(fit)["p_value"].iloc[0] > 0.01


def test_ties_on_no_even_grid_get_a_warning():
    with pytest.warns(cr.InferenceWarning, match="not multiples of one step.*far too small"):
        p_values({"time": np.exp(np.round(np.log(lives(np.random.default_rng(0))), 1))})


@pytest.mark.parametrize("units", [400, UNITS])  # the check by simulation, and the large-sample one
def test_a_mix_of_days_and_weeks_gets_a_warning(units):
    step = np.resize([1, 7], units)
    with pytest.warns(cr.InferenceWarning, match="rounded more coarsely.*far too small"):
        p_values({"time": rounded(lives(np.random.default_rng(0), units), np.round, step)})


def test_times_with_two_significant_figures_are_heaped():
    life = 3 * lives(np.random.default_rng(0), 1000)
    with pytest.raises(cr.FitError, match="rounded more coarsely"):
        rounding.grid_step(cr.read({"time": rounded(life, np.round, np.where(life < 100, 1, 10))}))


@pytest.mark.parametrize("units", [300, 300_000])
@pytest.mark.parametrize("shape", [0.4, 1, 5])
def test_times_on_one_grid_are_not_heaped(units, shape):
    random = np.random.default_rng(0)
    for step in (0.002, 0.05, 1 / 12, 0.3):
        times = rounded(random.weibull(shape, units), np.round, step).round(3)
        data = cr.read({"time": times})
        assert rounding.rounding_step(data) == pytest.approx(step, rel=0.02)
        rounding.require_even_rounding(data, rounding.rounding_step(data))


def test_sampling_weights_are_not_ties():
    data = cr.read({"time": lives(np.random.default_rng(0), 200), "w": np.full(200, 50.0)}, weight="w")
    assert rounding.rounding_step(data) is None
