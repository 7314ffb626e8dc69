"""The information by predictor and by cause is that of plain autodiff on the whole likelihood."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxcr as cr
from jaxcr.core.derivatives import objective, predictors, shares
from jaxcr.core.derivatives.objective import Derivatives
from jaxcr.core.execution import strategy
from jaxcr.core.execution.strategy import Job, Task
from jaxcr.core.likelihood.rows import prepare
from jaxcr.core.model.coordinates import Coordinates
from jaxcr.core.numerics.expansion import Mode
from jaxcr.core.numerics.matrices import _sweep, invert
from tests.helpers import some_slow

CAUSES = ["a", "b", "c"]


def table(causes):
    random = np.random.default_rng(0)
    time, x, z = random.uniform(0.5, 2, 40), random.normal(1, 1, 40), random.normal(size=40)
    return pd.DataFrame({"time": time, "cause": np.resize(causes, 40), "entry": (z > 0) * 0.3, "x": x, "z": z})


MASKED = table(["a", "b", "c", "?", "a|c", "0"])
WINDOWS = table(["a", "b", "c", "?"]).assign(time_upper=lambda rows: rows.time + (rows.x > 1))
MIXED = {"a": "weibull", "b": "lognormal", "c": "weibull"}
CASES = {
    "shared and fixed": (MASKED, "weibull", {"formula": "x + z", "shared": ["shape", "z"], "fixed": {"b:x": 0.3}}),
    "unlike causes": (MASKED, MIXED, {"formula": {"a": "x", "b": "z + x"}, "effect": "hazard"}),
    "ancillary": (MASKED, "weibull", {"formula": "x", "ancillary": {"a.shape": "x + z"}, "fixed": {"b.shape": 2}}),
    "known causes": (table(["a", "b", "c", "0"]), "gompertz", {"formula": "x"}),
    "a copula": (MASKED, "weibull", {"formula": "x", "copula": "clayton", "tau": 0.3}),
    "windows": (WINDOWS, "exponential", {"formula": "x + z"}),
}


@pytest.mark.usefixtures("x64")
@pytest.mark.ci
@pytest.mark.parametrize("case", some_slow(CASES, "known causes", "a copula", "unlike causes"))
def test_the_expansion_is_that_of_the_whole_likelihood(case, monkeypatch):
    frame, family, options = CASES[case]
    model, data, ran = cr.Model(family, CAUSES, **options), cr.read(frame), set()
    for module in (predictors, shares):
        monkeypatch.setattr(module, "expand", lambda *given, m=module, usual=module.expand: ran.add(m) or usual(*given))
    random, size = np.random.default_rng(1), len(model.names)
    coordinates = Coordinates(0.2, dict.fromkeys(model.covariates, 0.4), random.uniform(0.5, 2, size))
    x, by_cause = random.normal(0, 0.2, size), case not in ("a copula", "windows")
    assert strategy.separable_given_causes(model, data.kinds) == by_cause

    def expansion(derivatives):
        return jax.jit(
            lambda coordinates, x, alive: objective.expand(
                model, prepare(model, data, float), coordinates, x, alive, derivatives
            )
        )

    plain = expansion(Derivatives(Mode.REVERSE, 64))
    ways = [expansion(Derivatives(Mode.REVERSE, 64, by_predictor=True))]
    ways += [expansion(Derivatives(Mode.REVERSE, 64, by_predictor=True, by_cause=True))] * by_cause
    for way in ways:
        wanted, found = (each(coordinates, x, np.ones(3, bool)) for each in (plain, way))
        for part in ("value", "gradient", "information"):
            np.testing.assert_allclose(getattr(found, part), getattr(wanted, part), rtol=1e-9, atol=1e-9)
    assert ran == ({predictors, shares} if by_cause else {predictors})


def test_the_strategy_takes_them_from_eight_coefficients_and_from_six_causes():
    def chosen(causes, columns):
        model = cr.Model("weibull", range(causes), formula=" + ".join(f"x{j}" for j in range(columns)))
        derivatives = strategy.choose(Job(Task.FIT, model, cr.read(MASKED).kinds, 256)).derivatives
        return derivatives.by_predictor, derivatives.by_cause

    assert [chosen(5, 7), chosen(5, 8), chosen(6, 7)] == [(False, False), (True, False), (False, True)]


def test_a_wide_factor_gives_each_level_its_failures_over_its_time():
    random = np.random.default_rng(0)
    rows = pd.DataFrame({"time": random.exponential(size=1500), "lot": [f"L{j % 30:02}" for j in range(1500)]})
    fit = cr.fit(cr.read(rows.assign(cause="a")), "exponential", formula="lot")
    means = rows.groupby("lot").time.mean().to_numpy()
    np.testing.assert_allclose(list(fit.params.values()), [1 / means[0], *np.log(means[1:] / means[0])], atol=1e-9)
    np.testing.assert_allclose(list(fit.se.values())[1:], np.sqrt(2 / 50))


def test_many_causes_share_the_unknown_failures_as_the_known_ones():
    """The last cause is only ever one of two candidates, and is best left with no hazard."""
    known, time = np.arange(3, 10), np.linspace(1, 2, 55)
    cause = [*np.repeat(list("abcdefg"), known), *["?"] * 12, "g|h"]
    fit = cr.fit(cr.read({"time": time, "cause": cause}), "exponential", lacking="keep")
    shares = np.append(known + (known == 9), 0) / 43
    np.testing.assert_allclose(list(fit.params.values()), shares * 55 / time.sum(), rtol=1e-7)


@pytest.mark.parametrize("longest", [pytest.param(63, marks=pytest.mark.ci), 64])
def test_one_long_history_leaves_each_rate_its_failures_over_its_time(longest, monkeypatch):
    """Some units have just as many rows as a block may keep, and some one more."""
    asked, usual = set(), objective._without_spare_segments
    monkeypatch.setattr(objective, "_without_spare_segments", lambda *given: asked.add(given[2]) or usual(*given))
    counts = np.array([2] * 15 + [8] + [3] * 15 + [9] + [1] * 9 + [longest])
    rows = pd.DataFrame({"unit": np.arange(len(counts)).repeat(counts)})
    step, last = rows.groupby("unit").cumcount(), rows.unit.diff(-1) != 0
    rows = rows.assign(entry=1.0 * step, time=step + 1.0, x=step % 2, cause=np.where(last, "a", "0"))
    fit = cr.fit(cr.read(rows, id="unit"), "exponential", formula="x", effect="hazard")
    rates = last.groupby(rows.x).mean()
    np.testing.assert_allclose(list(fit.params.values()), [rates[0], np.log(rates[1] / rates[0])])
    assert asked == {8 if longest == 64 else 0}


@pytest.mark.parametrize("shift", [1.0, -1.0])
def test_a_large_matrix_is_inverted_as_by_sweeping_whether_or_not_it_is_positive_definite(shift):
    root = np.random.default_rng(0).normal(size=(2, 17, 17)) * np.logspace(0, 3, 17)[None, :, None]
    matrix = root @ root.swapaxes(1, 2) + shift * np.diag(np.logspace(0, 6, 17))[None]
    found, wanted = invert(matrix), _sweep(matrix)
    assert np.all((found.least_pivot > 0) == (shift > 0))
    np.testing.assert_allclose(found.matrix, wanted.matrix, rtol=1e-7)
    np.testing.assert_allclose(found.least_pivot, wanted.least_pivot, rtol=1e-9)
