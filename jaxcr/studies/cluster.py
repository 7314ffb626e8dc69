"""Run a study's blocks on an executor's workers."""

import concurrent.futures
import contextlib
import functools
import io
import os
import pickle
import sys
from collections.abc import Iterator, Sequence
from types import ModuleType
from typing import Any

import jax
import numpy as np

from jaxcr.core.errors import DataError
from jaxcr.core.families.generators import Generator
from jaxcr.core.families.record import Family
from jaxcr.core.model.copulas import Copula
from jaxcr.core.version import VERSION
from jaxcr.studies.block import Block, Job

_PREALLOCATE = "XLA_PYTHON_CLIENT_PREALLOCATE"


def run_on(executor: Any, job: Job, blocks: Sequence[tuple[int, int]]) -> Iterator[tuple[tuple[int, int], Block]]:
    """Yield blocks as they finish. `executor` is a Dask client or a `concurrent.futures` executor."""
    if hasattr(executor, "get_executor"):
        executor = executor.get_executor(pure=False)
    if not hasattr(executor, "submit"):
        raise DataError("executor must be a dask.distributed.Client or a concurrent.futures executor")
    if getattr(executor, "_mp_context", None) is not None and executor._mp_context.get_start_method() == "fork":
        raise DataError(
            "forked workers hang, because JAX has threads: make the executor with "
            "mp_context=multiprocessing.get_context('spawn')"
        )
    packed = _pack(job)
    with _sharing_the_gpu():  # a pool starts its processes as work is submitted
        futures = {executor.submit(_work, _versions(), packed, *block): block for block in blocks}
    try:
        for future in concurrent.futures.as_completed(futures):
            yield futures[future], Block(*future.result())
    except (concurrent.futures.CancelledError, concurrent.futures.BrokenExecutor) as error:
        raise ConnectionError(
            "the executor lost its scheduler or its workers before the study was done. Start them again and rerun "
            "it; with a checkpoint, the finished blocks are kept"
        ) from error
    finally:
        for future in futures:
            future.cancel()


@contextlib.contextmanager
def _sharing_the_gpu() -> Iterator[None]:
    """Within this context, a process that starts JAX takes GPU memory as needed, not three quarters at once."""
    if _PREALLOCATE in os.environ:
        yield
        return
    os.environ[_PREALLOCATE] = "false"
    try:
        yield
    finally:
        os.environ.pop(_PREALLOCATE, None)


def _pack(job: Job) -> bytes:
    """Pickle the job. Users' families go as code, since workers may not have the module that defines them."""
    try:
        import cloudpickle
    except ImportError:
        raise DataError('an executor needs the extra "cluster": pip install ".[cluster]"') from None

    class Packer(cloudpickle.Pickler):
        def reducer_override(self, value: object) -> Any:
            if isinstance(value, Family) and value.declaration is not None:
                return value.declaration.declare, ()
            if isinstance(value, Generator) and not value.built_in:
                return value.remade()
            if isinstance(value, Copula) and value.own_tau is None:
                return Copula, (value.name, value.link, value.joint)
            return super().reducer_override(value)

    content = io.BytesIO()
    modules = _users_modules(job) - {sys.modules[name] for name in cloudpickle.list_registry_pickle_by_value()}
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        Packer(content).dump(job)
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)
    return content.getvalue()


def _users_modules(job: Job) -> set[ModuleType]:
    code: list[object] = [each for x in job.model.families if x.declaration for each in x.declaration.functions]
    code += [job.model.copula.joint] if job.model.copula else []
    code += [job.priors] if callable(job.priors) else [each for each in job.priors.values() if callable(each)]
    code += [estimand.target.function for estimand in job.estimands if estimand.target.function]
    code += [type(each) for scheme in job.schemes for each in (scheme, getattr(scheme, "scheme", scheme))]
    names = {getattr(each, "__module__", "") for each in code} & set(sys.modules) - {"__main__"}
    return {sys.modules[name] for name in names if name.split(".")[0] not in ("jaxcr", "jax", "functools")}


@functools.lru_cache(maxsize=4)
def _unpack(packed: bytes) -> Job:
    """Unpickle the job once in each worker, so that its blocks share compiled code."""
    return pickle.loads(packed)


def _versions() -> dict[str, str]:
    return {"jaxcr": VERSION, "jax": jax.__version__}


def _work(versions: dict[str, str], packed: bytes, design: int, first: int) -> tuple[np.ndarray | None, ...]:
    for name, own in _versions().items():
        if own != versions[name]:
            raise DataError(
                f"a worker has {name} {own}, but the study was started with {versions[name]}: install the same version"
            )
    with _sharing_the_gpu():  # for a worker that was running already, but has not yet used JAX
        jax.local_devices()
    return tuple(_unpack(packed).run(design, first))
