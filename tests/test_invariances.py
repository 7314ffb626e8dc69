"""Every public verb, through every change of the data that must not matter."""

import dataclasses
import functools
import inspect
import tempfile
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import jaxcr as cr

pytestmark = pytest.mark.filterwarnings("ignore:.*(replicates|Greenwood)")
LIMIT, REPLICATES = 4.0, 399


def units():
    """Two causes, a number and a factor. Causes are unknown at one site only, and many rows are equal."""
    random = np.random.default_rng(0)
    load, site = random.integers(0, 3, 150) * 1.0, random.choice(["north", "south"], 150, p=[0.75, 0.25])
    seal, wear = 6 * np.exp(-0.3 * load) * random.weibull(1.3, 150), 7 * random.weibull(2, 150)
    time = np.minimum(np.minimum(seal, wear), LIMIT)
    cause = np.where((site == "south") & (random.random(150) < 0.4), "?", np.where(seal < wear, "seal", "wear"))
    table = pd.DataFrame({"time": time, "cause": np.where(time < LIMIT, cause, "0"), "load": load, "site": site})
    return pd.concat([table, table[table.time < LIMIT][:2]], ignore_index=True)


def counted(table):
    return table.value_counts(sort=False).reset_index()


def split_in_two(table):
    table = table.assign(unit=np.arange(len(table)))
    first = table.assign(entry=0.0, time=table.time / 3, cause="0")
    return pd.concat([first, table.assign(entry=first.time)])


@dataclasses.dataclass(frozen=True, eq=False)
class Change:
    """Of the table, and of how a question about it must then be put."""

    rows: object = lambda table: table
    reading: dict = dataclasses.field(default_factory=dict)
    hour: float = 1.0
    names: dict = dataclasses.field(default_factory=dict)
    shift: float = 0.0

    def name(self, word):
        return self.names.get(word, word)

    @property
    def causes(self):
        return [self.name("seal"), self.name("wear")]

    @property
    def at(self):
        return {"load": 1 + self.shift, "site": self.name("south")}

    @property
    def scheme(self):
        return cr.schemes.TypeII(len(units()), int(np.sum(units().time < LIMIT)))

    def read(self, table, **options):
        table = table.assign(time=table.time * self.hour, load=table.load + self.shift).replace(self.names)
        return cr.read(self.rows(table), **self.reading, **options)

    @functools.cached_property
    def data(self):
        return self.read(units())

    @functools.cached_property
    def fit(self):
        return cr.fit(self.data, "weibull", formula="load + site")

    @functools.cached_property
    def plain(self):
        """Exponential causes under a known scheme, as the exact methods need."""
        table = units().assign(time=lambda rows: np.minimum(rows.time, rows.time[rows.time < LIMIT].max()))
        return cr.fit(self.read(table, scheme=self.scheme), "exponential")

    @functools.cached_property
    def simulated(self):
        return cr.bootstrap(self.fit, REPLICATES, kind="parametric")

    @property
    def target(self):
        return cr.survival(2 * self.hour, self.name("seal"), at=self.at)

    @property
    def truth(self):
        """A model, its rates and a scheme, for the verbs that take no data."""
        rates = {f"{cause}.rate": rate / self.hour for cause, rate in zip(self.causes, (0.2, 0.1), strict=True)}
        return cr.Model("exponential", sorted(self.causes)), rates, self.scheme

    def by_cause(self, table, columns):
        return np.concatenate([table.loc[table["cause"] == cause, columns].to_numpy(float) for cause in self.causes])

    def in_hours(self, loglik):
        return loglik + np.sum(units().time < LIMIT) * np.log(self.hour)


ORIGINAL = Change()
CHANGES = {
    "counted rows": Change(rows=counted),
    "row order": Change(rows=lambda table: table.sample(frac=1, random_state=0)),
    "unit of time": Change(hour=3.6e6),
    "names": Change(names={"seal": "z", "wear": "b", "north": "up", "south": "down"}),
    "history split in two": Change(rows=split_in_two, reading={"id": "unit"}),
    "covariate shifted": Change(shift=2000.0),
}
LIMITS = ["lower", "upper"]


def reloaded(case):
    with tempfile.TemporaryDirectory() as folder:
        cr.save(case.fit, Path(folder) / "fit.json")
        return cr.interval(cr.load(Path(folder) / "fit.json"), case.target)


def attributed(case):
    table = cr.attribution(case.fit)
    return [np.average(table[cause], weights=table.get("count")) for cause in case.causes]


def pure(case):
    model, rates, _ = case.truth
    seal, data = f"{case.causes[0]}.rate", case.plain.data
    index = model.names.index(seal)
    with jax.enable_x64(True):
        return [
            case.in_hours(float(cr.loglik(model, rates, data))),
            float(cr.score(model, rates, data)[seal]) / case.hour,
            float(cr.information(model, rates, data)[index, index]) / case.hour**2,
            float(cr.mle(model, data).params[seal]) * case.hour,
        ]


def pure_limits(case):
    with jax.enable_x64(True):
        found = cr.limits(case.truth[0], case.plain.data, f"{case.causes[0]}.rate")
    return np.array(found[:3]) * case.hour


def pure_replicates(case):
    with jax.enable_x64(True):
        found = cr.refits(jax.random.key(0), case.truth[0], case.plain.data, REPLICATES)
    return np.array(found.params[f"{case.causes[0]}.rate"]) * case.hour


def by_site(case):
    table = cr.fit_each(case.data, "weibull", by="site").table
    return table.loc[[case.name("north"), case.name("south")], [f"{cause}.shape" for cause in case.causes]]


def claims(case):
    terms = {"warranty": 6 * case.hour, "cost": dict(zip(case.causes, (5, 80), strict=True)), "per_period": True}
    table = cr.forecast(case.fit, [case.hour, 3 * case.hour], **terms, plug_in=True)
    return case.by_cause(table, ["expected", "cost", "cost_upper"])


def plotted(case):
    lines = cr.plot.survival(case.fit, Figure().subplots(), by="site").lines
    return np.concatenate(sorted((line.get_ydata() for line in lines), key=np.mean))


def expected(case):
    return np.sort(np.diagonal(cr.expected_information(*case.truth))) / case.hour**2


def replicates(case, kind):
    boot = case.simulated if kind == "parametric" else cr.bootstrap(case.fit, REPLICATES, kind=kind)
    return boot.estimates[f"{case.name('seal')}:load"][boot.status == cr.Status.CONVERGED]


def lifetimes(case):
    data = cr.simulate(jax.random.key(0), *case.truth)
    return np.repeat(data.lower, np.asarray(data.weight, int)) / np.float32(case.hour)


def same(found, wanted):
    np.testing.assert_allclose(np.asarray(found, float), np.asarray(wanted, float), rtol=1e-5)


def same_law(found, wanted):
    assert stats.ks_2samp(np.round(found, 4), np.round(wanted, 4)).pvalue > 1e-4


def same_limits(found, wanted):
    """A 2.5% point of 399 draws has an error of 0.034 of the width, so this is four errors of a difference."""
    found, wanted = (np.asarray(each, float).reshape(-1, 2) for each in (found, wanted))
    assert np.all(np.abs(found - wanted) <= 0.19 * np.diff(wanted))


def same_chances(found, wanted):
    middle = (np.asarray(found) + np.asarray(wanted)) / 2
    assert np.all(np.abs(np.asarray(found) - wanted) <= 4 * np.sqrt(2 * middle * (1 - middle) / REPLICATES))


# Each is named after the public verbs that it calls, and has the way in which its results must agree.
VERBS = {
    "read fit": (lambda case: [case.in_hours(case.fit.loglik), case.fit.bic - case.fit.aic], same),
    "loglik score information mle": (pure, same),
    "limits": (pure_limits, same),
    "refits": (pure_replicates, same_law),
    "fit_each": (by_site, same),
    "interval (wald)": (lambda case: cr.interval(case.fit, case.target), same),
    "interval (profile)": (lambda case: cr.interval(case.fit, case.target, method="profile"), same),
    "interval (exact)": (
        lambda case: cr.interval(case.plain, f"{case.causes[0]}.rate", method="exact") * case.hour,
        same,
    ),
    "interval (calibrated)": (
        lambda case: cr.interval(case.simulated, case.target, method="calibrated")[LIMITS],
        same_limits,
    ),
    "bootstrap (parametric)": (lambda case: replicates(case, "parametric"), same_law),
    "bootstrap (cases)": (lambda case: replicates(case, "cases"), same_law),
    "bootstrap (weights)": (lambda case: replicates(case, "weights"), same_law),
    "posterior": (
        lambda case: cr.interval(cr.posterior(case.plain), f"{case.causes[0]}.rate")[LIMITS] * case.hour,
        same_limits,
    ),
    "predict": (lambda case: case.by_cause(cr.predict(case.fit, case.at, 2 * case.hour), ["estimate", *LIMITS]), same),
    "forecast": (lambda case: case.by_cause(cr.forecast(case.fit, 3 * case.hour), LIMITS), same_limits),
    "forecast (warranty)": (claims, same),
    "effects": (lambda case: cr.effects(case.fit).loc[f"{case.causes[0]}:load", ["ratio", *LIMITS, "p_value"]], same),
    "goodness_of_fit": (
        lambda case: cr.goodness_of_fit(case.fit, REPLICATES).loc[["all causes", *case.causes], "p_value"].to_numpy(),
        same_chances,
    ),
    "aalen_johansen": (lambda case: case.by_cause(cr.aalen_johansen(case.data), ["estimate", "se"]), same),
    "turnbull": (lambda case: case.by_cause(cr.turnbull(case.data, times=[1.5 * case.hour]), ["estimate"]), same),
    "attribution": (attributed, same),
    "compare": (lambda case: cr.compare(case.data, ["exponential", "weibull"]).tests["p_value"], same),
    "sensitivity": (
        lambda case: cr.sensitivity(case.plain, cr.survival(case.hour, case.causes[0]), tau=[0.3])["estimate"],
        same,
    ),
    "em": (lambda case: case.in_hours(cr.em(case.data, "exponential").loglik), same),
    "unbiased_rates": (lambda case: np.sort(cr.unbiased_rates(case.plain).iloc[:, 0]) * case.hour, same),
    "exact_law": (lambda case: cr.exact_law(*case.truth, case.causes[0]).cdf(5.5 * case.hour), same),
    "expected_information": (expected, same),
    "plan": (lambda case: cr.plan(*case.truth, target=f"{case.causes[0]}.rate")["variance"], same),
    "simulate": (lifetimes, same_law),
    "study": (
        lambda case: cr.study(*case.truth, replicates=REPLICATES, targets=f"{case.causes[0]}.rate").table["coverage"],
        same_chances,
    ),
    "save load": (reloaded, same),
    "plot": (plotted, same),
}


@functools.cache
def original(verb):
    return VERBS[verb][0](ORIGINAL)


SLOW_TO_COMPILE = {"counted rows", "names", "refits", "limits", "loglik score information mle"}


def marked(names):
    return [pytest.param(name, marks=[pytest.mark.ci] * (name in SLOW_TO_COMPILE)) for name in names]


@pytest.mark.parametrize("verb", marked(VERBS))
@pytest.mark.parametrize("change", marked(CHANGES))
def test_the_change_does_not_matter(change, verb):
    result, agree = VERBS[verb]
    agree(result(CHANGES[change]), original(verb))


def test_every_public_verb_is_in_the_table():
    descriptions = {"copula", "family", "history", "piecewise", "spline", "check_family", "between", "generator"}
    writers = {"write_report", "write_table"}  # of what the others compute
    functions = {name for name in cr.__all__ if inspect.isfunction(getattr(cr, name))}
    quantities = {name for name in functions if getattr(cr, name).__module__ == cr.survival.__module__}
    assert functions - quantities - descriptions - writers <= set(" ".join(VERBS).split())


@pytest.mark.parametrize("effect", ["time", "hazard"])
def test_a_history_that_changes_may_be_split_once_more(effect):
    table = split_in_two(units()).assign(load=lambda rows: rows.load * (rows.entry > 0))
    middle = (table.entry + table.time) / 2
    finer = pd.concat([table.assign(time=middle, cause="0"), table.assign(entry=middle)])
    fits = [cr.fit(cr.read(each, id="unit"), "exponential", formula="load", effect=effect) for each in (table, finer)]
    same(*([fit.loglik, *fit.params.values(), *fit.se.values()] for fit in fits))
