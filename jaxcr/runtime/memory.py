"""How many lanes an accelerator has room for: by what the compiled program needs, and by what the device has free."""

from collections.abc import Callable
from typing import TypeVar

import jax

from jaxcr.core.execution.devices import devices

Result = TypeVar("Result")

_SHARE = 0.5  # of the free memory; the rest is for fragmentation, and for whatever else uses the device
_ASSUMED = 4 * 2**30  # bytes, if the device does not say


def free_bytes() -> float:
    """The free memory of the fullest device."""
    found = [device.memory_stats() or {} for device in devices()]
    return min(each.get("bytes_limit", _ASSUMED) - each.get("bytes_in_use", 0) for each in found)


def ran_out(error: jax.errors.JaxRuntimeError) -> bool:
    return "RESOURCE_EXHAUSTED" in str(error)


def lanes_that_fit(wanted: int, bytes_for: Callable[[int], float], at_once: int) -> int:
    """The lanes that fit, up to `wanted`, with `at_once` batches running. `bytes_for` measures a number of lanes."""
    room, lanes = _SHARE * free_bytes() / at_once, wanted
    while lanes > 1 and (needed := bytes_for(lanes)) > room:
        lanes = max(min(int(lanes * room / needed), lanes // 2), 1)
    return lanes


def halving(run: Callable[[int], Result], lanes: int) -> Result:
    """Call run(lanes), halving the lanes each time that memory runs out. No result depends on their number."""
    while True:
        try:
            return run(lanes)
        except jax.errors.JaxRuntimeError as error:
            if not ran_out(error):
                raise
            if lanes == 1:
                raise MemoryError(
                    "one replicate does not fit in the device's memory: use the CPU, or fewer rows"
                ) from error
        lanes //= 2
