"""Each simulator against a plain run of the experiment, one unit and one event at a time."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxcr as cr
from tests.helpers import FAMILIES, TRUTH, WEIBULL, many

pytestmark = pytest.mark.usefixtures("x64")
S, N, SAMPLES = cr.schemes, 12, 3000
REMOVALS = [2, 0, 3, 0, 2]
OWN_SHAPES = cr.Model("weibull", [1, 2])


def by_hand(scheme, latent, random):
    """Rows of (lower, upper, cause), with cause -1 if it is not known."""
    if isinstance(scheme, S.Masked):
        rows = by_hand(scheme.scheme, latent, random)
        failed = [row for row in rows if row[1] < np.inf]
        count = random.binomial(len(failed), scheme.share) if scheme.count is None else min(scheme.count, len(failed))
        for index in random.permutation(len(failed))[:count]:
            failed[index][2] = -1
        for row, unit in zip(rows, latent, strict=True):
            if row[1] == np.inf and random.random() < scheme.reveal:
                row[2] = unit.argmin()
        return rows
    lives, ends = latent.min(axis=1), np.full(N, np.inf)
    if isinstance(scheme, S.Progressive):
        running, limit = list(np.argsort(lives)), scheme.limit or np.inf
        for step, count in enumerate(scheme.removals):
            now = lives[running.pop(0)]
            count = len(running) if step == len(scheme.removals) - 1 else count * (now <= limit)
            for _ in range(count):
                ends[running.pop(random.integers(len(running)))] = now
        ends = ends if scheme.adaptive else np.minimum(ends, limit)
    elif isinstance(scheme, S.TypeII | S.Hybrid):
        choose = max if getattr(scheme, "stop", "") == "last" else min
        ends[:] = choose(np.sort(lives)[scheme.failures - 1], getattr(scheme, "limit", np.inf))
    elif isinstance(scheme, S.RandomCensoring):
        ends = random.exponential(1 / scheme.rate, N) if scheme.rate else random.uniform(*scheme.between, N)
    elif not isinstance(scheme, S.Complete):
        ends[:] = scheme.limit if isinstance(scheme, S.TypeI) else scheme.times[-1]
    rows = [
        [t, t, unit.argmin()] if t <= end else [end, np.inf, -1]
        for t, end, unit in zip(lives, ends, latent, strict=True)
    ]
    for row in rows if isinstance(scheme, S.Inspection) else ():
        if row[1] < np.inf:
            row[:2] = (
                max(t for t in (0, *scheme.times) if t < row[0]),
                min(t for t in scheme.times if t >= row[0]),
            )
    return rows


def features(lower, upper, cause, weight):
    failed = upper < np.inf
    parts = [
        failed,
        failed & (cause == 0),
        failed & (cause < 0),
        ~failed & (cause == 0),
        lower,
        lower * ~failed,
    ]
    parts += [lower**2 * (cause == 1), np.where(failed, upper, 0)]
    return np.stack([np.sum(weight * part, axis=1) for part in parts] + [np.max(lower * (weight > 0), axis=1)])


def check(scheme, model, params, shapes, scales):
    random = np.random.default_rng(0)
    plain = np.array([by_hand(scheme, scales * random.weibull(shapes, (N, 2)), random) for _ in range(SAMPLES)])
    data = many(model, params, scheme, SAMPLES)
    np.testing.assert_array_equal(data.weight.sum(axis=1), N)
    cause = np.where(data.candidates.all(axis=2), -1, data.candidates.argmax(axis=2))
    ours, theirs = (
        features(data.lower, data.upper, cause, data.weight),
        features(*plain.transpose(2, 0, 1), 1 + 0 * plain[..., 0]),
    )
    assert (
        min(stats.ks_2samp(a.round(9), b.round(9), method="asymp").pvalue for a, b in zip(ours, theirs, strict=True))
        > 1e-4
    )


SCHEMES = [
    S.Complete(N), S.TypeI(N, 2.0), S.TypeII(N, 5), S.Hybrid(N, 6, 2.0), S.Hybrid(N, 6, 2.0, stop="last"),
    S.Progressive(REMOVALS), S.Progressive(REMOVALS, 2.0), S.Progressive(REMOVALS, 1.2, adaptive=True),
    S.RandomCensoring(N, rate=0.3), S.RandomCensoring(N, between=(1, 4)), S.Inspection(N, [1, 2, 3.5]),
    S.Masked(S.TypeI(N, 1.5), count=3), S.Masked(S.Progressive(REMOVALS), share=0.3, reveal=0.5),
    S.Masked(S.Inspection(N, [1, 3]), share=0.4),
]  # fmt: skip


@pytest.mark.parametrize("scheme", SCHEMES, ids=repr)
def test_a_scheme_matches_the_experiment_run_by_hand(scheme):
    check(scheme, WEIBULL, TRUTH, [2, 2], np.array([3, 5]))


@pytest.mark.parametrize("scheme", [SCHEMES[6], SCHEMES[12]], ids=repr)
def test_and_so_it_does_when_the_hazards_are_not_proportional(scheme):
    check(
        scheme,
        OWN_SHAPES,
        {"1.shape": 0.6, "1.scale": 5, "2.shape": 4, "2.scale": 2},
        [0.6, 4],
        np.array([5, 2]),
    )


@pytest.mark.parametrize("scheme", [SCHEMES[i] for i in (3, 4, 6, 7, 10)], ids=repr)
def test_and_when_the_units_differ(scheme):
    scales = np.column_stack([np.geomspace(1, 9, N), np.full(N, 5.0)])
    check(scheme, WEIBULL, {**TRUTH, "1.scale": scales[:, 0]}, [2, 2], scales)


@pytest.mark.parametrize("name", FAMILIES)
def test_lifetimes_follow_their_family(name):
    curve, params = FAMILIES[name]
    times = many(cr.Model(name, ["a"], shared=list(params)), params, S.Complete(1500), 1).lower[0]
    assert stats.kstest([float(curve(t, **params)) for t in times], "expon").pvalue > 1e-3


@pytest.mark.parametrize("shared", [["shape"], []])
@pytest.mark.ci
def test_under_a_falling_gompertz_hazard_some_units_never_fail(shared):
    model = cr.Model("gompertz", [1, 2], shared=shared)
    params = {name: -1.0 if "shape" in name else 0.5 for name in model.names}
    data = jax.tree.map(lambda array: array[0], many(model, params, S.Complete(4000), 1))
    assert np.mean(data.lower == np.inf) == pytest.approx(np.exp(-1), abs=0.025)
    fit = cr.fit(data, model)
    assert all(abs(fit.params[name] - params[name]) < 4 * fit.se[name] for name in params)


@pytest.mark.parametrize(
    "make",
    [
        lambda: S.TypeII(5, 6), lambda: S.TypeI(5, 0), lambda: S.Complete(2.5), lambda: S.Progressive([]),
        lambda: S.Progressive([1, -1]), lambda: S.Hybrid(5, 3, 1, "both"), lambda: S.Inspection(5, [2, 1]),
        lambda: S.Masked(S.Complete(5)), lambda: S.Masked(S.Complete(5), share=2), lambda: S.RandomCensoring(5),
    ],
)  # fmt: skip
def test_an_impossible_scheme_is_refused(make):
    with pytest.raises(ValueError, match=r"must|give|chances"):
        make()


@pytest.mark.usefixtures("x64")
def test_inspections_withdraw_survivors_who_then_cannot_fail():
    data = many(cr.Model("exponential", ["a"]), {"a.rate": 0.3}, cr.schemes.Inspection(40, [1, 2], [10]), 4000)
    np.testing.assert_array_equal(np.sum(data.weight * (data.lower == 1) * (data.upper == np.inf), axis=1), 10)
    second = np.sum(data.weight * (data.upper == 2), axis=1)
    assert second.mean() == pytest.approx((40 * np.exp(-0.3) - 10) * -np.expm1(-0.3), abs=4 * second.std() / 63)


def test_one_group_may_be_truncated_and_another_not():
    scheme = S.ByGroup("x", {0: S.Truncated(30, 0.1), 1: S.Complete(30)})
    data = many(cr.Model("exponential", ["a"]), {"a.rate": 1.0}, scheme, 1)
    np.testing.assert_array_equal(data.truncated_at[0], np.repeat([0.1, np.inf], 30))
    assert data.upper[0, :30].max() <= 0.1 < data.upper[0, 30:].max()
