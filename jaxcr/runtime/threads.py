"""Work on several cores. The caller's thread only waits, so it responds to Ctrl-C at once."""

import concurrent.futures
import contextlib
import contextvars
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import jax

from jaxcr.core.execution.devices import chosen_device
from jaxcr.runtime.eager import check_count, eager, setting

Job = TypeVar("Job")
Result = TypeVar("Result")

_threads: contextvars.ContextVar[int | None] = contextvars.ContextVar("threads", default=None)
_abandoned: contextvars.ContextVar[threading.Event | None] = contextvars.ContextVar("abandoned", default=None)


def using_threads(count: int | None) -> contextlib.AbstractContextManager[None]:
    return setting(_threads, _threads.get() if count is None else check_count("threads", count, 1, 4096))


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def thread_count(per_core: int = 1) -> int:
    return _threads.get() or per_core * core_count()


def in_threads(function: Callable[[Job], Result], jobs: Sequence[Job], threads: int) -> Iterator[Result]:
    """Yield the results in order. If the caller stops early, running jobs end at their next compiled call."""
    abandoned, device = threading.Event(), chosen_device()

    def run(job: Job) -> Result:
        _abandoned.set(abandoned)
        with jax.default_device(device):  # which each thread has for itself
            return eager(function)(job)

    pool = concurrent.futures.ThreadPoolExecutor(threads, "jaxcr")
    try:
        futures = [pool.submit(contextvars.copy_context().run, run, job) for job in jobs][::-1]
        while futures:  # each result is let go once it has been passed on
            yield wait_for(futures.pop())
    finally:
        abandoned.set()
        pool.shutdown(wait=False, cancel_futures=True)


def in_a_worker() -> bool:
    return _abandoned.get() is not None


def stop_if_abandoned() -> None:
    abandoned = _abandoned.get()
    if abandoned is not None and abandoned.is_set():
        raise concurrent.futures.CancelledError


def wait_for(future: "concurrent.futures.Future[Result]") -> Result:
    """Wait in short spells, because a signal that reaches another thread does not wake this one."""
    while not future.done():
        concurrent.futures.wait([future], timeout=0.1)
    return future.result()
