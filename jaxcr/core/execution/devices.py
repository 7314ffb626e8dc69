"""The devices that this thread computes on. `jax.default_backend()` alone would ignore `jax.default_device`."""

from typing import Any

import jax

Device = Any  # JAX has no public type for one

_WITH_FLOAT64 = ("cpu", "gpu", "cuda", "rocm")


def chosen_device() -> Device | None:
    """The device that `jax.default_device` names, if any."""
    chosen = jax.default_device.value
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str) else chosen


def platform() -> str:
    chosen = chosen_device()
    return jax.default_backend() if chosen is None else chosen.platform


def on_accelerator() -> bool:
    return platform() != "cpu"


def has_float64() -> bool:
    return platform().lower() in _WITH_FLOAT64


def devices() -> tuple[Device, ...]:
    """The devices that share a job: all the local ones, unless one has been chosen."""
    chosen = chosen_device()
    return tuple(jax.local_devices()) if chosen is None else (chosen,)
