import io
import shutil
import signal

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxcr as cr
from jaxcr.runtime.progress import reporting
from tests.helpers import RATES, ROOT, TRUTH, WEIBULL, python

S = cr.schemes
ONE = cr.Model("exponential", ["a"])
STUDY = "cr.study(cr.Model('exponential', ['a']), {'a.rate': 2}, cr.schemes.Complete(8), "
STUDY += "replicates=1600, methods=['percentile'], bootstrap=999"


def small(**options):
    return cr.study(
        ONE,
        {"a.rate": 2},
        S.Complete(8),
        **{"replicates": 1600, "methods": ["percentile"], "bootstrap": 999, **options},
    )


@pytest.fixture(scope="module")
def unbroken():
    return small().table


@pytest.mark.ci
def test_the_table_matches_the_gamma_law():
    table = cr.study(ONE, {"a.rate": 2}, S.Complete(8), replicates=20_000, methods=["wald", "credible"]).table
    law, reach = stats.gamma(8), np.exp(1.959964 / 8**0.5)
    wanted = {
        "miss_low": law.cdf(8 / reach),
        "miss_high": law.sf(8 * reach),
        "length": 16 / 7 * (reach - 1 / reach),
        "bias": 2 / 7,
        "variance": 256 / 294,
        "mse": 256 / 294 + 4 / 49,
        "mae": law.expect(lambda w: abs(16 / w - 2)),
    }
    for name, value in wanted.items():
        assert table[name][0] == pytest.approx(value, abs=3.5 * table[f"{name}_se"][0])
    assert table["coverage"][1] == pytest.approx(0.95, abs=3.5 * table["coverage_se"][1])
    assert table["coverage_se"][1] == pytest.approx((0.95 * 0.05 / 20_000) ** 0.5, rel=0.06)


def test_the_nested_bootstrap_has_its_known_coverage(unbroken):
    law = stats.gamma(8)
    wanted = law.cdf(64 / law.ppf(0.025)) - law.cdf(64 / law.ppf(0.975))
    assert unbroken["coverage"].item() == pytest.approx(wanted, abs=3.5 * unbroken["coverage_se"].item())


def test_samples_that_lack_a_cause_are_redrawn_and_counted():
    table = cr.study("exponential", RATES, {"tiny": S.TypeII(9, 4)}, replicates=5000).table
    lacking = (2 / 3) ** 4 + (1 / 3) ** 4
    assert table["redrawn"][0] / 5000 == pytest.approx(lacking / (1 - lacking), abs=0.03)
    assert (table["samples"] == 5000).all()


def test_an_interrupted_study_resumes_to_the_same_table(unbroken, tmp_path):
    def interrupt(what, done, count):
        if done == 3:
            raise KeyboardInterrupt

    with reporting(interrupt), pytest.raises(KeyboardInterrupt):
        small(checkpoint=tmp_path)
    blocks = sorted(tmp_path.glob("block-*"))
    stamp = blocks[1].stat().st_mtime_ns
    blocks[0].write_bytes(blocks[0].read_bytes()[:100])
    with pytest.warns(cr.InferenceWarning, match="damaged"):
        pd.testing.assert_frame_equal(small(checkpoint=tmp_path).table, unbroken, check_exact=True)
    assert (len(blocks), blocks[1].stat().st_mtime_ns) == (3, stamp)
    with pytest.raises(cr.DataError, match=r"different study.*seed"):
        small(checkpoint=tmp_path, seed=1)


@pytest.mark.ci
def test_so_does_a_killed_one(unbroken, tmp_path):
    code = f"""
import signal, jaxcr as cr
from jaxcr.runtime.progress import reporting
with reporting(lambda what, done, count: done == 2 and signal.raise_signal(signal.SIGKILL)):
    {STUDY}, checkpoint={str(tmp_path)!r})
"""
    assert python("-c", code).returncode == -signal.SIGKILL
    assert 0 < len(list(tmp_path.glob("block-*"))) < 8
    pd.testing.assert_frame_equal(small(checkpoint=tmp_path).table, unbroken, check_exact=True)


def test_a_half_finished_checkpoint_of_version_1_still_resumes(tmp_path):
    folder = shutil.copytree(ROOT / "tests" / "data" / "checkpoint_version_1", tmp_path / "old")
    stamp = (folder / "block-0-0.npz").stat().st_mtime_ns
    designs = {"a": S.Hybrid(10, 8, 1.5), "b": S.Hybrid(12, 8, 1.0)}
    resumed, fresh = (cr.study("exponential", RATES, designs, replicates=20, checkpoint=c) for c in (folder, None))
    pd.testing.assert_frame_equal(resumed.table, fresh.table, rtol=1e-9)
    assert (folder / "block-0-0.npz").stat().st_mtime_ns == stamp


def test_a_checkpoint_notices_an_edited_function(tmp_path):
    small(methods="wald", targets=lambda p: p["a.rate"] + 2, checkpoint=tmp_path)
    with pytest.raises(cr.DataError, match="code of a family, scheme or target"):
        small(methods="wald", targets=lambda p: p["a.rate"] * 2, checkpoint=tmp_path)


@pytest.mark.ci
def test_two_devices_give_the_same_table(unbroken):
    code = f"import jaxcr as cr; print({STUDY}).table.to_csv(index=False))"
    result = python("-c", code, JAX_NUM_CPU_DEVICES="2")
    assert result.returncode == 0, result.stderr
    found = pd.read_csv(io.StringIO(result.stdout), float_precision="round_trip")
    pd.testing.assert_frame_equal(found, unbroken, check_exact=True)


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_gives_the_same_table_for_a_users_family(tmp_path):
    from distributed import Client, LocalCluster

    @cr.family(rate=cr.positive, proportional="rate", inverse=lambda level, rate: (level / rate) ** 0.5)
    def rayleigh(t, rate):
        return rate * t**2

    def run(**options):
        return cr.study(cr.Model(rayleigh, ["a"]), {"a.rate": 1}, S.Complete(8), replicates=8000, **options).table

    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "local_directory": tmp_path,
        "silence_logs": 50,
    }
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **options) as cluster,
        Client(cluster) as client,
    ):

        def lose_worker(what, done, count):
            if done == 1:
                cluster.workers[0].process.process.kill()

        with reporting(lose_worker):
            pd.testing.assert_frame_equal(run(executor=client), run(), check_exact=True)
        plan = tmp_path / "study.toml"
        plan.write_text(
            'family = "exponential"\nreplicates = 50\nparams = {rate = 1}\nschemes = {only = "complete:n=8"}'
        )
        result = python("-m", "jaxcr", "study", plan, "--scheduler", cluster.scheduler_address)
        assert "50 samples a design" in result.stdout, result.stderr


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"methods": ["best"]}, "choose from"),
        ({"bootstrap": 9}, "at least 39"),
        ({"replicates": 10**9}, "10,000,000"),
    ],
)
def test_a_wrong_study_is_refused_at_once(options, message):
    with pytest.raises(cr.DataError, match=message):
        small(**options)


@pytest.mark.slow
def test_calibrated_intervals_keep_their_promise_in_rettigantis_smallest_design():
    table = cr.study(WEIBULL, TRUTH, S.TypeII(30, 10), replicates=4000, bootstrap=399, methods=["calibrated"]).table
    assert table["coverage"].between(0.935, 0.975).all()


def test_a_family_that_is_not_what_it_declares_is_not_simulated():
    @cr.family(shape=cr.positive, scale=cr.positive, proportional="scale")
    def mistaken(t, shape, scale):
        return jnp.log1p((t / scale) ** shape)

    with pytest.raises(cr.FitError, match="cause 1: H is not proportional"):
        cr.study(mistaken, {"shape": 2, "1.scale": 3e6, "2.scale": 5e6}, S.Complete(20))


def test_a_study_with_covariates_has_the_errors_of_two_exponential_samples():
    truth, scheme = {"a.rate": 2.0, "a:group[T.new]": 0.5}, cr.schemes.Complete(20)
    targets = ["a:group[T.new]", cr.survival(1, average=True)]
    table = cr.study("exponential", truth, scheme, covariates={"group": ["new", "last"]}, targets=targets).table
    assert table["variance"][0] == pytest.approx(2 * special.polygamma(1, 10), abs=4 * table["variance_se"][0])
    assert table["truth"][1] == pytest.approx((np.exp(-2) + np.exp(-2 * np.exp(-0.5))) / 2)
