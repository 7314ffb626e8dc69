"""How many programs an analysis compiles. Each test has a model of its own, so that nothing is compiled already."""

import numpy as np
import pytest

import jaxcr as cr
from tests.helpers import compilations, field_table


def sample(name, seed=0, size=50, masked=True):
    table = field_table(seed, size)
    causes = np.array(["0", f"{name} 1", f"{name} 2"])[table["cause"]]
    return cr.read({"time": table["time"], "cause": np.where(masked & (np.arange(size) < 4), "?", causes)})


def test_a_fit_compiles_three_programs_and_other_data_none():
    with compilations() as first:
        cr.fit(sample("fit"))
    with compilations() as second:
        cr.fit(sample("fit", seed=1, size=200))
    assert (len(first), second) == (3, [])


@pytest.mark.parametrize(("method", "most"), [("wald", 8), ("profile", 9), ("calibrated", 12), ("bca", 12)])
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
