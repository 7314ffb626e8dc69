"""Every extension of the model, crossed with every use and kind of row: each works, or is refused with its reason."""

import functools
import json
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import optimize, stats
from typer.testing import CliRunner

import jaxcr as cr
from jaxcr.cli.main import app
from tests.helpers import ROOT, values

pytestmark = pytest.mark.filterwarnings("ignore::jaxcr.InferenceWarning")
UNITS = 120


class Extension(NamedTuple):
    fit: dict[str, Any]
    read: dict[str, str] = {}  # noqa: RUF012
    at: dict[str, Any] | None = None
    refused: dict[str, str] = {}  # noqa: RUF012


PSEUDO = dict.fromkeys(["profile", "calibrated", "compare"], "not valid with sampling weights or clusters")
PSEUDO |= {"parametric": "does not say how units were sampled"}
EXTENSIONS = {
    "ancillary": Extension({"ancillary": {"shape": "x"}}, at={"x": 1}),
    "gengamma": Extension({"model": {"a": "gengamma", "b": "exponential"}}),
    "spline": Extension({"model": "spline(1)"}),
    "piecewise": Extension({"model": "piecewise(1.5)"}),
    "history": Extension(
        {"formula": "stress"},
        {"id": "id"},
        {"stress": cr.history([0, 1], [0, 1])},
        {"parametric": "unknown after its failure"},
    ),
    "truncation": Extension({}, {"truncated_at": "limit"}),
    "weights": Extension({}, {"weight": "w"}, refused=PSEUDO),
    "clusters": Extension({}, {"cluster": "site"}, refused=PSEUDO),
    "copula": Extension({"copula": "clayton", "tau": 0.3}),
    "masking": Extension({"masking": "by-cause"}, {"resolved": "found"}),
}


def table_for(name, kind="plain"):
    random = np.random.default_rng(1)
    lives = [3 * random.weibull(1.4, UNITS), 4 * random.weibull(1.8, UNITS)]
    table = pd.DataFrame(
        {"time": np.min(lives, axis=0), "cause": np.where(lives[0] < lives[1], "a", "b"), "start": 0.0}
    )
    table = table.assign(x=np.arange(UNITS) % 2, w=random.uniform(0.5, 2, UNITS), site=np.arange(UNITS) // 4, limit=6.0)
    table = table[table.time < 6].assign(id=lambda rows: rows.index, stress=0.0)
    if name != "truncation":
        table.loc[table.time > 4, ["time", "cause"]] = [4.0, "0"]
    failed, some = table.cause != "0", table.index % 4 == 0
    if name == "masking":
        hidden = failed & (table.index % 5 == 0)
        table["found"] = np.where(hidden, table.cause, "")
        table.loc[hidden, "cause"] = "?"
    if kind == "masking":
        table.loc[failed & some, "cause"] = "?"
    if kind == "entry":
        table.loc[some, "start"] = table.time.clip(upper=1) / 2
    if kind == "windows":
        table["time_upper"] = np.where(failed & some, table.time + 0.3, np.nan)
    if name == "history":
        early = table[table.time > 1].assign(time=1.0, cause="0", **{"time_upper": np.nan} if kind == "windows" else {})
        table.loc[table.time > 1, ["start", "stress"]] = 1.0
        table = pd.concat([early, table])
    return table


@functools.cache
def fitted(name, kind="plain"):
    return cr.fit(cr.read(table_for(name, kind), **EXTENSIONS[name].read), **EXTENSIONS[name].fit)


def near_walds(fit, source, target, method):
    wald, other = (cr.interval(each, target, method=m).iloc[0] for each, m in ((fit, "wald"), (source, method)))
    np.testing.assert_allclose(other, wald, atol=0.3 * (wald["upper"] - wald["lower"]))
    assert np.all(np.abs(other - wald).iloc[1:] > 1e-6), "these are Wald's own limits"


def drop_at(fit, held, value):
    """Twice the fall of the log-likelihood with one parameter held, by SciPy's search over the others."""
    links, others = fit.model.links, [name for name in fit.params if name != held]

    def depth(free):
        params = {name: links[name].natural(x, np) for name, x in zip(others, free, strict=True)}
        loglik = float(cr.loglik(fit.model, params | {held: np.float64(value)}, fit.data))
        # A long step can make a spline's hazard negative, and SciPy cannot take differences of infinities.
        return 2 * (fit.loglik - loglik) if np.isfinite(loglik) else 1e6

    start = [links[name].free(fit.params[name], np) for name in others]
    with jax.enable_x64(True):
        return optimize.minimize(depth, start, tol=1e-3).fun


def loglik(name, fit, at, folder):
    with jax.enable_x64(True):
        assert cr.loglik(fit.model, fit.params, fit.data) == pytest.approx(fit.loglik)


def mle(name, fit, at, folder):
    with jax.enable_x64(True):
        found = jax.jit(cr.mle, static_argnums=0)(fit.model, fit.data)
    np.testing.assert_allclose(values({name: found.params[name] for name in fit.params}), values(fit.params), rtol=1e-6)
    np.testing.assert_allclose(found.covariance, fit.covariance, rtol=1e-4, atol=1e-9)


def simulate(name, fit, at, folder):
    """A large sample has the incidence that the model says."""
    scheme = cr.schemes.Truncated(20_000, 3) if name == "truncation" else cr.schemes.TypeI(20_000, 3)
    scheme = cr.schemes.Masked(scheme, resolved=1) if name == "masking" else scheme
    with jax.enable_x64(True):
        data = jax.device_get(cr.simulate(jax.random.key(0), fit.model, fit.params, scheme, at))
    wanted, alive = cr.interval(fit, [cr.incidence("a", 2, at=at), cr.survival(3, at=at)])["estimate"]
    wanted /= 1 - alive if name == "truncation" else 1
    assert data.weight @ (data.candidates[:, 0] & (data.upper <= 2)) / 20_000 == pytest.approx(wanted, abs=0.014)


def quantities(name, fit, at, folder):
    parts = [cr.restricted_mean(3, at=at), *(cr.time_lost(cause, 3, at=at) for cause in "ab")]
    assert cr.interval(fit, parts)["estimate"].sum() == pytest.approx(3, rel=1e-8)


def profile(name, fit, at, folder):
    near_walds(fit, fit, cr.survival(2, at=at), "profile")
    held = next(name for name in fit.params if name.startswith("b."))
    for limit in cr.interval(fit, held, method="profile").iloc[0, 1:]:
        assert drop_at(fit, held, limit) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=1e-3)


def percentiles(fit, at, kind):
    """Of 199 replicates, the 95% limits are the fifth from each end."""
    boot, first = cr.bootstrap(fit, 199, kind=kind), next(iter(fit.params))
    near_walds(fit, boot, cr.survival(2, at=at), "percentile")
    if np.all(boot.status == cr.Status.CONVERGED):
        limits = cr.interval(boot, first, method="percentile").iloc[0, 1:]
        np.testing.assert_allclose(limits, np.sort(boot.estimates[first])[[4, -5]])


def cases(name, fit, at, folder):
    percentiles(fit, at, "cases")


def parametric(name, fit, at, folder):
    percentiles(fit, at, "parametric")


def calibrated(name, fit, at, folder):
    near_walds(fit, cr.bootstrap(fit, 199), cr.survival(2, at=at), "calibrated")


def compare(name, fit, at, folder):
    assert cr.compare([fit]).table["loglik"].item() == pytest.approx(fit.loglik)


def check(name, fit, at, folder):
    assert cr.goodness_of_fit(fit, 99)["distance"].max() < 0.2


def plot(name, fit, at, folder):
    curve, *steps = cr.plot.survival(fit, Figure().subplots(), at=at).lines
    assert np.all(np.diff(curve.get_ydata()) < 0)
    assert all(
        np.abs(np.interp(curve.get_xdata(), *each.get_data()) - curve.get_ydata()).max() < 0.15 for each in steps
    )


def report(name, fit, at, folder):
    cr.write_report(fit, folder / "report.html", at=at)
    page = (folder / "report.html").read_text()
    assert "Half fail by" in page
    assert "Not available" not in page


def stored(name, fit, at, folder):
    cr.save(fit, folder / "fit.json")
    np.testing.assert_array_equal(cr.load(folder / "fit.json").covariance, fit.covariance)


def command(name, fit, at, folder):
    table_for(name).to_csv(folder / "data.csv", index=False)
    flags = []
    for keyword, value in (EXTENSIONS[name].read | EXTENSIONS[name].fit).items():
        flag = "--family" if keyword == "model" else "--" + keyword.replace("_", "-")
        for each in [f"{key}={item}" for key, item in value.items()] if isinstance(value, dict) else [value]:
            flags += [flag, str(each)]
    flags += [word for key, value in (at or {}).items() for word in ("--at", f"{key}={value}")]
    result = CliRunner().invoke(app, ["fit", str(folder / "data.csv"), "--at", "2", "--json", *flags])
    found = list(json.loads(result.stdout)["estimates"].values())[len(fit.params)]
    assert found == pytest.approx(cr.interval(fit, cr.survival(2, at=at))["estimate"].item(), rel=1e-6)


def of_kind(kind):
    """With a quarter of the rows of this kind, the estimate stays near."""

    def use(name, fit, at, folder):
        other = fitted(name, kind)
        assert other.loglik != pytest.approx(fit.loglik)
        before, after = (cr.interval(each, cr.survival(2, at=at)).iloc[0] for each in (fit, other))
        assert before["lower"] < after["estimate"] < before["upper"]

    use.__name__ = kind
    return use


ALWAYS = [loglik, stored]
IN_CI = [simulate, profile, cases, compare, command, mle, quantities, parametric, calibrated, check, plot, report]
IN_CI += map(of_kind, ["masking", "entry", "windows"])


def cell(name, use):
    slow = use in IN_CI or (use is loglik and name in ("gengamma", "copula"))
    return pytest.param(name, use, id=f"{name}-{use.__name__}", marks=[pytest.mark.ci] * slow)


@pytest.mark.parametrize(("name", "use"), [cell(name, use) for name in EXTENSIONS for use in ALWAYS + IN_CI])
def test_it_works_or_is_refused_with_a_reason_that_the_manual_gives(name, use, tmp_path):
    arguments = (name, fitted(name), EXTENSIONS[name].at, tmp_path)
    if (reason := EXTENSIONS[name].refused.get(use.__name__)) is None:
        use(*arguments)
    else:
        with pytest.raises((cr.DataError, cr.FitError), match=reason):
            use(*arguments)
        assert reason in " ".join((ROOT / "docs" / "models.md").read_text().split())


@pytest.mark.parametrize(
    ("read", "options", "reason"),
    [
        ({"id": "id"}, {"ancillary": {"shape": "stress"}}, "not on a parameter"),
        ({"id": "id", "truncated_at": "far"}, {"formula": "stress"}, "a history ends at the failure"),
        ({"id": "id"}, {"model": "piecewise(2)", "formula": "stress"}, "the likelihood would jump"),
        ({"id": "id"}, {"model": "spline(1)", "shared": "gamma1"}, "only if they share its knots"),
        ({"weight": "w", "scheme": cr.schemes.TypeI(200, 4)}, {}, "a whole test of independent units"),
    ],
)
def test_extensions_that_do_not_go_together_say_why(read, options, reason):
    with pytest.raises(cr.DataError, match=reason):
        cr.fit(cr.read(table_for("history").assign(far=np.inf), **read), **options)
    assert reason in " ".join((ROOT / "docs" / "models.md").read_text().split())
