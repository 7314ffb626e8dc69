"""What every eager verb shares: float64, warnings at the caller's line, progress, and Ctrl-C."""

import _thread
import contextlib
import contextvars
import functools
import inspect
import numbers
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import ParamSpec, TypeVar

import jax
import numpy as np

from jaxcr.core.errors import DataError, InferenceWarning
from jaxcr.core.execution import devices
from jaxcr.runtime import progress

P = ParamSpec("P")
T = TypeVar("T")

MAX_REPLICATES = 100_000_000
_inside: contextvars.ContextVar[bool] = contextvars.ContextVar("inside a verb", default=False)


@contextlib.contextmanager
def own_settings() -> Iterator[None]:
    """Fix JAX's settings in this thread, so that a seed gives the same numbers anywhere and NaN can mark a failure."""
    with (
        jax.enable_x64(True),
        jax.threefry_partitionable(True),
        jax.numpy_dtype_promotion("standard"),
        jax.disable_jit(False),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.transfer_guard("allow"),
    ):
        yield


def eager(function: Callable[P, T]) -> Callable[P, T]:
    """Compute in float64 whatever the caller's settings. Infinite limits are ordinary values here."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with own_settings(), np.errstate(all="ignore"), attending(), _with_float64():
            return function(*args, **kwargs)

    return wrapped


def _with_float64() -> contextlib.AbstractContextManager[object]:
    if devices.has_float64():
        return contextlib.nullcontext()
    warn(
        f"this runs on the CPU, because it needs float64 and the {devices.platform()} device has none. The pure "
        "functions, such as cr.mle and cr.refits, do run on that device"
    )
    return jax.default_device(jax.local_devices(backend="cpu")[0])


@contextlib.contextmanager
def attending(always_show: bool = False) -> Iterator[None]:
    """Show progress and respond to Ctrl-C. Only the outermost verb sets this up."""
    if _inside.get():
        yield
        return
    with setting(_inside, True), progress.showing(always_show), _keeping_interrupts():
        yield


@contextlib.contextmanager
def _keeping_interrupts() -> Iterator[None]:
    """Raise a Ctrl-C again if Python had to ignore it.

    JAX runs Python code at each garbage collection and as its caches empty, and an exception there is only printed.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    usual = sys.unraisablehook

    def hook(ignored: "sys.UnraisableHookArgs") -> None:
        if ignored.exc_type is KeyboardInterrupt:
            threading.Timer(0.01, _interrupt).start()  # not at once, or it would be ignored here too
        else:
            usual(ignored)

    sys.unraisablehook = hook
    try:
        yield
    finally:
        sys.unraisablehook = usual


def _interrupt() -> None:
    main = threading.main_thread().ident
    if hasattr(signal, "pthread_kill") and main is not None:
        signal.pthread_kill(main, signal.SIGINT)  # which also wakes a thread that waits
    else:
        _thread.interrupt_main()


def warn(message: str) -> None:
    """Warn at the first frame outside this package."""
    frame, level, package = inspect.currentframe(), 1, str(Path(__file__).parents[1]) + os.sep
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    with progress.interrupting():
        warnings.warn(message, InferenceWarning, stacklevel=level)


def check_count(name: str, value: object, least: int = 1, most: int = MAX_REPLICATES) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not least <= int(value) <= most:
        raise DataError(f"{name} must be a whole number from {least} to {most:,}, not {value!r}")
    return int(value)


@contextlib.contextmanager
def setting(variable: contextvars.ContextVar[T], value: T) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)
