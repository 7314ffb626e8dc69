"""Resamples that lack a rare level. Their likelihood is flat in its coefficient, and still determines the rest."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import jaxcr as cr
from tests.resampling.test_bootstrap import replicate_data

pytestmark = pytest.mark.filterwarnings("ignore:.*bootstrap replicates have no estimate")


def lots(rare):
    """Four large lots, and some of two units, of which at least one has failed. The lot "a" is the reference."""
    random = np.random.default_rng(0)
    life, end = random.weibull(1.5, 240), random.uniform(0, 2.5, 240)
    end[: 2 * len(rare) : 2] = np.inf
    lot = np.append(np.repeat(list(rare), 2), np.resize(list("mnop"), 240 - 2 * len(rare)))
    return pd.DataFrame({"time": np.minimum(life, end), "status": 1 * (life < end), "lot": lot})


def by_lot(table, fit, count):
    """For each replicate: the rows' times, and the units and failures as lots by rows."""
    drawn = replicate_data(fit, count, "cases")
    rows = table.set_index("time").loc[drawn.lower[0]]
    member = pd.get_dummies(rows["lot"]).to_numpy().T
    for weight in drawn.weight:
        yield drawn.lower[0], member * weight, member * weight * rows["status"].to_numpy()


def weibull_supremum(time, units, failed):
    """The shape and the log-likelihood. Given the shape, each lot's rate is its failures over its exposure."""
    units, failed = units[failed.any(axis=1)], failed[failed.any(axis=1)]
    counts = failed.sum(axis=1)

    def loglik(shape):
        by_rates = counts @ (np.log(counts / (units @ time**shape)) - 1)
        return by_rates + failed.sum(axis=0) @ (np.log(shape) + (shape - 1) * np.log(time))

    best = optimize.minimize_scalar(lambda shape: -loglik(shape), bounds=(0.5, 5), options={"xatol": 1e-9})
    return best.x, -best.fun


@pytest.mark.parametrize(
    ("effect", "rare", "count"),
    [("hazard", "qrs", 199), ("hazard", "aqrstuvwxy", 199), ("hazard", "a", 1199), ("time", "aqr", 1199)],
)
@pytest.mark.ci
def test_every_replicate_reaches_its_supremum(effect, rare, count):
    table = lots(rare)
    fit = cr.fit(cr.read(table), formula="lot", effect=effect)
    boot = cr.bootstrap(fit, count)
    shapes, heights = np.array([weibull_supremum(*each) for each in by_lot(table, fit, count)]).T
    assert np.mean(boot.status == cr.Status.SINGULAR) > 0.05
    np.testing.assert_allclose(boot._replicates.solved.solution.loglik, heights, rtol=0, atol=1e-8)
    found = cr.interval(boot, "failure.shape", method="percentile")[["lower", "upper"]].to_numpy()[0]
    np.testing.assert_allclose(found, np.quantile(shapes, [0.025, 0.975], method="weibull"), rtol=1e-6)


@pytest.mark.parametrize(("effect", "sign"), [("hazard", 1), pytest.param("time", -1, marks=pytest.mark.ci)])
def test_a_replicate_that_lacks_a_level_counts_in_neither_tail(effect, sign):
    """One that has the level, but no failure in it, counts as a rate of 0."""
    table = lots("q").assign(status=lambda x: x["status"].where(x.index != 1, 0))
    fit = cr.fit(cr.read(table), "exponential", formula="lot", effect=effect)
    with np.errstate(all="ignore"):
        rates = np.array([failed.sum(axis=1) / (units @ time) for time, units, failed in by_lot(table, fit, 199)])
        wanted = sign * np.log(rates[:, -1] / rates[:, 0])
    absent = np.isnan(wanted)
    assert absent.any() and np.isinf(wanted).any()
    with pytest.warns(cr.InferenceWarning, match=f"{absent.sum()} of 199 replicates were left out"):
        found = cr.interval(cr.bootstrap(fit, 199), "failure:lot[T.q]", method="percentile", level=0.6)
    ordered, places = np.sort(wanted[~absent]), (np.sum(~absent) + 1) * np.array([0.2, 0.8]) - 1
    limits = found[["lower", "upper"]].to_numpy()[0]
    assert np.all((ordered[places.astype(int)] - 1e-8 <= limits) & (limits <= ordered[places.astype(int) + 1] + 1e-8))
    assert np.isinf(limits).sum() == 1
