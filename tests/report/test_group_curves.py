"""A group's steps are set against the mean of its units' curves, and a band is drawn however wide it is."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import jaxcr as cr
from jaxcr.core.quantities.expressions import Group
from jaxcr.report.bands import Drawer


def population(size):
    random = np.random.default_rng(0)
    x = 1.0 * (random.random(size) < 0.4)
    return pd.DataFrame({"time": random.exponential(np.exp(-2.5 * x)), "x": x, "g": np.arange(size) % 2})


def drawn(plot, fit, **options):
    return plot(fit, Figure().subplots(), **options)


def test_a_groups_curve_is_the_mean_of_its_units_curves():
    table = population(200)
    fit = cr.fit(cr.read(table, status=False, candidates=False), "exponential", formula="x", effect="hazard")
    rates = fit.params["failure.rate"] * np.exp(fit.params["failure:x"] * table.x)
    for group, curve in enumerate(drawn(cr.plot.incidence, fit, by="g").lines[::2]):
        wanted = -np.expm1(-np.outer(curve.get_xdata(), rates[table.g == group])).mean(axis=1)
        np.testing.assert_allclose(curve.get_ydata(), wanted)
    assert len(drawn(cr.plot.incidence, fit, by="g", at={"x": 1}).lines) == 2  # no steps, which are of other units


@pytest.mark.parametrize(("method", "given"), [("wald", None), ("wald-natural", 0.2)])
@pytest.mark.ci
def test_a_groups_band_in_one_pass_is_the_interval_at_each_time(method, given, monkeypatch):
    table = population(16).assign(cause=list("aab" * 5 + "b"))
    fit = cr.fit(cr.read(table), "exponential", formula="x")
    plain = cr.incidence("b", [0.201, 1, 30], given=given, average="curve")
    wanted = cr.interval(fit, plain, method=method)
    monkeypatch.delattr(Drawer, "_limits")
    found = Drawer(fit, method, 0.95).curve([replace(each, group=Group(np.ones(16))) for each in plain])
    np.testing.assert_allclose(np.column_stack([found.estimate, found.lower, found.upper]), wanted, rtol=1e-3)


@pytest.mark.parametrize("side", ["entry", "truncated_at"])
def test_under_truncation_each_unit_counts_inversely_to_its_chance_of_being_seen(side):
    table = population(6000)
    early = np.arange(6000) % 3 == 0
    table[side] = np.where(early, 0, 0.15) if side == "entry" else np.where(early, 5, 0.15)
    table = table[table.time > table[side]] if side == "entry" else table[table.time <= table[side]]
    fit = cr.fit(cr.read(table, status=False, candidates=False, **{side: side}), "exponential", formula="x")
    curve, group = drawn(cr.plot.survival, fit, by="g").lines[0], table[table.g == 0]
    rates = fit.params["failure.rate"] * np.exp(-fit.params["failure:x"] * group.x.to_numpy())
    outlives = np.exp(-rates * group[side].to_numpy())
    weights = 1 / (outlives if side == "entry" else 1 - outlives)
    wanted = np.average(np.exp(-np.outer(curve.get_xdata(), rates)), axis=1, weights=weights)
    np.testing.assert_allclose(curve.get_ydata(), wanted)


@pytest.mark.parametrize("plot", [cr.plot.hazard, cr.plot.probability])
def test_a_band_with_no_end_reaches_the_edge_of_the_axes_at_every_time(plot):
    class Unbounded(Drawer):
        def curve(self, targets):
            found, link = super().curve(targets), targets[0].link
            return found._replace(lower=np.full_like(found.lower, link.low), upper=np.full_like(found.upper, link.high))

    fit = cr.fit(cr.read({"time": [1, 2, 4]}), "exponential")
    ax = drawn(plot, Unbounded(fit, "wald", 0.95))
    [band] = ax.collections[0].get_paths()
    assert len(np.unique(band.vertices[:, 0])) == len(ax.lines[0].get_xdata())
    assert band.vertices[:, 1].min() <= ax.get_ylim()[0] < ax.get_ylim()[1] <= band.vertices[:, 1].max()
