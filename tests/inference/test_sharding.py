import pytest

from tests.helpers import ROOT, python


def on_two_devices(*parts):
    script = ROOT / "tests" / "inference" / "on_two_devices.py"
    run = python(script, *parts, XLA_FLAGS="--xla_force_host_platform_device_count=2", JAX_PLATFORMS="cpu")
    assert run.returncode == 0, run.stderr[-3000:]
    return run.stdout


@pytest.mark.ci
def test_every_layout_gives_what_one_device_gives():
    assert "ok mle: shard_map" in on_two_devices("likelihood", "simulation", "quantities", "estimates")


@pytest.mark.ci
def test_so_do_limits_and_refits():
    assert "ok refits: shard_map" in on_two_devices("inference")


@pytest.mark.slow
def test_so_do_searches_by_cause_their_derivatives_and_integrals():
    assert "ok gamma: shard_map" in on_two_devices("harder_estimates", "integrals")
