"""How many programs an analysis compiles."""

import dataclasses
import gc

import numpy as np
import pytest

import jaxcr as cr
from jaxcr.runtime import programs
from tests.helpers import compilations, field_table


@pytest.fixture(autouse=True)
def nothing_compiled(monkeypatch):
    monkeypatch.setattr(programs, "_builds", type(programs._builds)())


def sample(name, seed=0, size=50, masked=True):
    table = field_table(seed, size)
    causes = np.array(["0", f"{name} 1", f"{name} 2"])[table["cause"]]
    return cr.read({"time": table["time"], "cause": np.where(masked & (np.arange(size) < 4), "?", causes)})


def test_a_fit_compiles_three_programs_and_other_data_none():
    with compilations() as first:
        cr.fit(sample("fit"))
    with compilations() as second:
        cr.fit(sample("other causes", seed=1, size=200))
    assert (len(first), second) == (3, [])


@pytest.mark.parametrize(
    ("method", "most"),
    [("wald", 8), ("profile", 9), ("calibrated", 13), pytest.param("bca", 12, marks=pytest.mark.slow)],
)
@pytest.mark.filterwarnings("ignore::jaxcr.InferenceWarning")
@pytest.mark.ci
def test_another_cause_time_or_level_compiles_nothing(method, most):
    def targets(cause, time, share):
        label = f"{method} {cause}"
        return [
            f"{label}.shape",
            cr.incidence(label, time),
            cr.survival(time, None if cause == 1 else label),
            cr.hazard(time, None if cause == 2 else label),
            cr.quantile(share, None if cause == 1 else label),
            cr.mean_life(None if cause == 1 else label),
        ]

    with compilations() as first:
        fit = cr.fit(sample(method))
        source = fit if method in ("wald", "profile") else cr.bootstrap(fit, 99, kind="parametric")
        cr.interval(source, targets(1, 2.0, 0.1), method=method)
    with compilations() as second:
        others = [targets(2, [0.5, 30.0], 0.9), cr.cause_probability(f"{method} 1")]
        cr.interval(source, others, method=method, level=0.8)
    assert 3 < len(first) <= most
    assert second == []


@pytest.mark.ci
def test_other_names_for_causes_covariates_and_levels_compile_nothing():
    def analysis(first, second, number, factor, levels):
        table = field_table(0, 120)
        columns = {number: table["age"], factor: np.where(table["site"] == "north", *levels)}
        data = cr.read({"time": table["time"], "cause": np.array(["0", first, second])[table["cause"]], **columns})
        options = {"shared": [number], "fixed": {f"{first}.shape": 1.5}, "ancillary": {f"{second}.shape": factor}}
        fit = cr.fit(data, formula=f"{number} + {factor}", start={f"{second}.scale": 5.0}, **options)
        target = cr.survival(2, first, at={number: 50, factor: levels[0]})
        return cr.interval(cr.bootstrap(fit, 39, kind="parametric"), [target, number]).to_numpy()

    wanted = analysis("a", "b", "age", "site", ("north", "other"))
    with compilations() as names:
        np.testing.assert_array_equal(analysis("seal", "wear", "years", "line", ("new", "old")), wanted)
    assert names == []


def test_a_users_own_code_sees_the_real_names():
    seen = set()

    @dataclasses.dataclass(frozen=True)
    class Watching(cr.schemes.Scheme):
        n: int

        def run(self, key, life):
            seen.add(life.causes)
            return cr.schemes.Complete(self.n).run(key, life)

    model, rates = cr.Model("exponential", ["seal", "wear"]), {"seal.rate": 1.0, "wear.rate": 2.0}
    found = cr.study(
        model, rates, Watching(50), replicates=20, targets=["wear.rate", lambda params: params["wear.rate"]]
    ).table
    assert seen == {("seal", "wear")}
    assert found["bias"].iloc[1] == pytest.approx(found["bias"].iloc[0])


def test_alike_causes_of_a_separable_model_share_one_likelihood():
    with compilations() as names:
        cr.fit(sample("alone", masked=False), "loglogistic", fixed={"shape": 1.2345})
    assert sum("expansion" in name for name in names) == 1


def test_loading_evaluates_the_likelihood_once(tmp_path, monkeypatch):
    from jaxcr.engine.likelihoods import Likelihoods

    cr.save(fit := cr.fit(sample("saved")), tmp_path / "fit.json")
    counts, usual = [], Likelihoods.expand
    monkeypatch.setattr(Likelihoods, "expand", lambda self, x, *rest: counts.append(len(x)) or usual(self, x, *rest))
    np.testing.assert_array_equal(cr.load(tmp_path / "fit.json").covariance, fit.covariance)
    assert counts == [1]


@pytest.mark.parametrize("collecting", [True, False])
def test_garbage_collection_is_left_as_it_was_even_if_tracing_fails(collecting):
    def broken(x):
        raise ValueError(f"collecting: {gc.isenabled()}")

    (gc.enable if collecting else gc.disable)()
    try:
        with pytest.raises(ValueError, match="collecting: False"):
            programs.Program(broken, what="a test")(np.ones(2))
        assert gc.isenabled() == collecting
    finally:
        gc.enable()
