"""Every strategy, forced on every kind of model, must run and must give what the plain stepwise search does."""

import functools

import numpy as np
import pandas as pd
import pytest

import jaxcr as cr
from jaxcr.core.execution import strategy
from jaxcr.core.execution.strategy import Driver, Job, Task
from jaxcr.core.solver import tuned
from tests.helpers import TRUTH, WEIBULL, field_table, programs_run

pytestmark = pytest.mark.filterwarnings("ignore::jaxcr.InferenceWarning")
S, COUNT = cr.schemes, 40


def table(**changes):
    return pd.DataFrame(field_table(0, 90)).drop(columns="site").assign(**changes)


def masked(rows):
    return np.where((rows.cause > 0) & (rows.index % 4 == 0), "?", rows.cause.astype(str))


def histories():
    rows = table(unit=np.arange(90))
    first = rows.assign(entry=0.0, time=rows.time.clip(upper=1), cause=rows.cause * (rows.time <= 1), age=0.0)
    return cr.read(pd.concat([first, rows[rows.time > 1].assign(entry=1.0, age=rows.age / 50)]), id="unit")


def windows():
    rows = table().drop(columns="age")
    return cr.read(rows.assign(time=np.floor(rows.time), time_upper=np.where(rows.cause, np.ceil(rows.time), np.inf)))


MODELS = {
    "one curve": lambda: cr.fit(cr.read(table(cause=masked)), shared="shape"),
    "separable": lambda: cr.fit(cr.read(table()), "lognormal"),
    "unlike causes": lambda: cr.fit(cr.read(table()), {1: "exponential", 2: "weibull"}, formula="age"),
    "a rare cause": lambda: cr.fit(cr.read({"time": np.arange(1, 25), "cause": [1] * 9 + [2, "?", 1, 2] + [1] * 11})),
    "copula": lambda: cr.fit(cr.read(table()), copula="clayton", tau=0.4),
    "masking by cause": lambda: cr.fit(cr.read(table(cause=masked)), masking="by-cause", fixed={"1.masked": 0.2}),
    "spline": lambda: cr.fit(cr.read(table()), cr.spline(1)),
    "history": lambda: cr.fit(histories(), formula="age"),
    "weights": lambda: cr.fit(cr.read(table(w=np.arange(90) % 3 + 1.0), weight="w")),
    "clusters": lambda: cr.fit(cr.read(table(ward=np.arange(90) // 3), cluster="ward"), shared="shape"),
    "late entry and truncation": lambda: cr.fit(
        cr.read(table(entry=lambda x: x.time / 4, by=12.0).query("cause > 0"), truncated_at="by"), "exponential"
    ),
    "windows": lambda: cr.fit(windows()),
}
WAYS = {
    "in turn": lambda job: strategy.in_turn(job)._replace(polynomial=False),
    "from a polynomial": lambda job: strategy.in_turn(job)._replace(polynomial=True),
    "side by side": strategy.side_by_side,
    "as on an accelerator": strategy._on_an_accelerator,
}
EVERY_DAY = [("one curve", "side by side"), ("separable", "from a polynomial"), ("a rare cause", "in turn")]


@functools.cache
def plain(model):
    with programs_run() as names:
        boot = cr.bootstrap(MODELS[model](), COUNT, kind="cases")
    assert "_refit" not in names
    return boot


def force(monkeypatch, way, *tasks):
    """Return the strategies that get chosen. Lanes that stall are still left to the usual one."""
    chosen, usual = [], strategy.choose

    def choose(job):
        if job.task not in tasks or job.again:
            return usual(job)
        chosen.append(way(job))
        return chosen[-1]

    monkeypatch.setattr(strategy, "choose", choose)
    return chosen


def assert_same_replicates(found, wanted):
    np.testing.assert_array_equal(found.status, wanted.status)
    for name, error in wanted.fit.se.items():
        np.testing.assert_allclose(found.estimates[name], wanted.estimates[name], atol=1e-6 * error, rtol=1e-7)
        np.testing.assert_allclose(found.se[name], wanted.se[name], rtol=1e-4)  # taken one short step apart


# These compile longest. CI still runs each of the two models in the other ways.
SLOW = {
    ("windows", "from a polynomial"),
    ("windows", "side by side"),
    ("windows", "in turn"),
    ("copula", "from a polynomial"),
    ("copula", "in turn"),
}


def crossing(model, way):
    mark = pytest.mark.slow if (model, way) in SLOW else pytest.mark.ci
    return pytest.param(model, way, marks=[] if (model, way) in EVERY_DAY else [mark])


@pytest.mark.parametrize(("model", "way"), [crossing(model, way) for model in MODELS for way in WAYS])
def test_replicates_are_the_same_by_every_strategy(model, way, monkeypatch):
    wanted = plain(model)
    chosen = force(monkeypatch, WAYS[way], Task.REFIT)
    with programs_run() as names:
        found = cr.bootstrap(wanted.fit, COUNT, kind="cases")
    assert "_refit" in names and ("polynomials_near" in names) == (way == "from a polynomial")
    assert chosen[0].closed_form == (
        model in ("one curve", "clusters") and way in ("side by side", "as on an accelerator")
    )
    assert (cr.Status.NO_FAILURES in found.status) == (model == "a rare cause")
    assert_same_replicates(found, wanted)


@pytest.mark.parametrize("model", [pytest.param(m, marks=[pytest.mark.ci] * (m != "separable")) for m in MODELS])
def test_a_fit_and_its_profile_are_the_same_by_either_driver(model, monkeypatch):
    def analysis():
        fit = MODELS[model]()
        return fit, cr.interval(fit, next(iter(fit.params)), method="wald" if fit.data.needs_sandwich else "profile")

    fit, limits = analysis()
    force(monkeypatch, strategy._on_an_accelerator, Task.FIT, Task.LIMITS)
    with programs_run() as names:
        whole, whole_limits = analysis()
    assert "_fit" in names and ("_limits" in names or fit.data.needs_sandwich)
    assert whole.loglik == pytest.approx(fit.loglik, rel=1e-12)
    np.testing.assert_allclose(whole.covariance, fit.covariance, rtol=1e-6, atol=1e-12)
    np.testing.assert_allclose(whole_limits, limits, rtol=1e-7)


@pytest.mark.ci
@pytest.mark.parametrize("model", ["one curve", "unlike causes"])
def test_calibration_is_the_same_by_either_driver(model, monkeypatch):
    fit = plain(model).fit

    def analysis():
        boot = cr.bootstrap(fit, 199, kind="parametric")
        return boot, cr.interval(
            boot, cr.quantile(0.1, at=dict.fromkeys(fit.model.covariates, 45)), method="calibrated"
        )

    stepped, stepped_limits = analysis()
    force(monkeypatch, strategy.side_by_side, Task.REFIT, Task.HOLD)
    with programs_run() as names:
        whole, limits = analysis()
    assert {"_refit", "_height"} <= set(names)
    assert_same_replicates(whole, stepped)
    np.testing.assert_allclose(limits, stepped_limits, rtol=1e-6)


@pytest.mark.slow
def test_a_study_is_the_same_by_either_driver(monkeypatch):
    def studied(way):
        with monkeypatch.context() as patch, programs_run() as names:
            force(patch, way, *Task)
            options = {"methods": ["profile", "calibrated"], "targets": cr.quantile(0.1), "bootstrap": 39}
            return cr.study(WEIBULL, TRUTH, S.TypeII(40, 20), replicates=20, **options).table, set(names)

    (stepped, few), (whole, names) = studied(strategy.stepwise), studied(strategy.side_by_side)
    assert names - few >= {"_fit", "_refit", "_height", "_limits"}
    pd.testing.assert_frame_equal(whole, stepped, rtol=1e-5)


def test_a_wrong_polynomial_costs_only_time(monkeypatch):
    from jaxcr.core.resampling import sources

    def shifted(model, source, covariance, usual=sources.polynomials_near):
        return tuple(each._replace(centre=each.centre + 0.1) for each in usual(model, source, covariance))

    wanted = plain("separable")
    force(monkeypatch, WAYS["from a polynomial"], Task.REFIT)
    monkeypatch.setattr(sources, "polynomials_near", shifted)
    with programs_run() as names:
        assert_same_replicates(cr.bootstrap(wanted.fit, COUNT, kind="cases"), wanted)
    assert "shifted" in names


SEPARATE, PLAIN_ROWS = cr.Model("lognormal", [1, 2]), cr.read({"time": [1, 2], "cause": [1, 2]}).kinds


@pytest.mark.parametrize(
    ("job", "count"),
    [
        (Job(Task.FIT, SEPARATE, PLAIN_ROWS, 50), 10_000),
        (Job(Task.REFIT, SEPARATE, PLAIN_ROWS, 50), 10_000),
        (Job(Task.REFIT, SEPARATE, PLAIN_ROWS, 2000), 500),
        (Job(Task.REFIT, SEPARATE, PLAIN_ROWS, 50, reweighted=True), 1000),
        (Job(Task.HOLD, WEIBULL, PLAIN_ROWS, 50), 50_000),
        (Job(Task.LIMITS, WEIBULL, PLAIN_ROWS, 50), 5000),
    ],
)
def test_a_job_runs_whole_from_the_size_that_the_manual_gives(job, count):
    drivers = [strategy.choose(job._replace(count=each)).driver for each in (count - 1, count)]
    assert drivers == [Driver.STEPWISE, Driver.WHOLE]


def test_an_option_or_a_kind_of_row_that_declares_nothing_gets_no_shortcut(monkeypatch):
    from jaxcr.core.model import structure
    from jaxcr.core.model.factors import separable
    from jaxcr.core.solver.start import start_count

    def shortcuts(model, kinds=PLAIN_ROWS):
        return separable.__wrapped__(model, kinds), tuned.applies(model, kinds), start_count(model, kinds) == 1

    rates = cr.Model("weibull", [1, 2], fixed={"shape": 2})
    assert shortcuts(rates.replace()) == (True, True, True)
    monkeypatch.setitem(cr.Model.__dataclass_fields__, "novelty", None)
    monkeypatch.setattr(cr.Model, "novelty", None, raising=False)
    assert shortcuts(rates.replace(novelty=None)) == (True, True, True)
    assert shortcuts(rates.replace(novelty=0.0)) == (False, False, False)
    monkeypatch.delitem(structure.ROWS, "entry")
    assert shortcuts(WEIBULL, PLAIN_ROWS._replace(entry=True)) == (False, False, False)


def test_the_replicates_of_a_wide_formula_are_held_a_few_at_a_time():
    wide = cr.Model("lognormal", [1, 2], formula=" + ".join(f"x{j}" for j in range(50)))
    held = [strategy.samples_at_once(Job(Task.REFIT, each, PLAIN_ROWS, 5000, 199)) for each in (SEPARATE, wide)]
    assert held == [32, 8]
