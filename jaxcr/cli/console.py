"""What every command shares: warnings and progress on stderr, one message for an error, strict JSON."""

import contextlib
import json
import math
import os
import sys
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import typer

from jaxcr.core.errors import DataError, FitError, InferenceWarning
from jaxcr.fitting.summary import printable
from jaxcr.runtime.eager import reporting

_QUIET_SECONDS, _LOG_SECONDS = 1.0, 10.0


def say(text: str) -> None:
    print(printable(text), file=sys.stderr, flush=True)


class _Progress:
    """A bar on a terminal and an occasional line elsewhere, once the work has proved to be long."""

    def __init__(self) -> None:
        self.bar: Any = None
        self.since = time.monotonic()

    def __call__(self, what: str, done: int, count: int) -> None:
        waited = time.monotonic() - self.since
        if done >= count:
            self.close()
        elif not sys.stderr.isatty():
            if waited > _LOG_SECONDS and done:
                say(f"{what}: {done:,} of {count:,}")
                self.since = time.monotonic()
        elif self.bar is not None:
            self.bar.update(self.bar.task_ids[0], description=what, completed=done, total=count)
        elif waited > _QUIET_SECONDS:
            from rich.console import Console
            from rich.progress import Progress

            self.bar = Progress(console=Console(stderr=True), transient=True, redirect_stdout=False)
            self.bar.add_task(what, completed=done, total=count)
            self.bar.start()

    def close(self) -> None:
        if self.bar is not None:
            self.bar.stop()
            self.bar = None


@contextlib.contextmanager
def running(cache: bool) -> Iterator[list[str]]:
    """Yield the warnings so far. Bad input exits with 2, and a fit with no maximum with 1."""
    progress, notes = _Progress(), list[str]()
    folder = _use_cache() if cache and os.environ.get("JAXCR_CACHE", "").lower() not in ("0", "off") else None

    def show(message: Any, category: Any, *_: Any, **__: Any) -> None:
        if "compilation cache" in str(message):
            if folder is not None and "reading" in str(message):
                _clear(folder)  # JAX never replaces a damaged entry by itself
        elif str(message) not in notes:
            notes.extend([str(message)] * (category is InferenceWarning))
            say(f"warning: {message}")

    try:
        with warnings.catch_warnings(), reporting(progress), contextlib.closing(progress):
            warnings.showwarning = show
            yield notes
    except BrokenPipeError:
        raise
    except (FitError, ValueError, OSError) as error:
        plain = f"{error.filename}: {error.strerror}" if isinstance(error, OSError) and error.filename else error
        say(f"error: {plain}")
        raise typer.Exit(1 if isinstance(error, FitError) else 2) from None


def _use_cache() -> Path | None:
    import jax
    import platformdirs

    folder = Path(os.environ.get("JAXCR_CACHE") or platformdirs.user_cache_dir("jaxcr")) / "compiled"
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError:
        return None
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    return folder


def _clear(folder: Path) -> None:
    for entry in folder.glob("jit_*-cache"):
        with contextlib.suppress(OSError):
            entry.unlink()


def check_outputs(source: Path | None, *paths: Path | None) -> None:
    """Before the work, so that none is lost, and so that no output replaces the input or another."""
    taken = [source.resolve()] if source is not None else []
    for path in filter(None, paths):
        if path.resolve() in taken:
            raise DataError(f"{path} is already the input or another output: choose another name")
        if path.is_dir() or not path.resolve().parent.is_dir():
            raise DataError(f"cannot write {path}: name a file in a folder that exists")
        taken.append(path.resolve())


def print_json(value: Any) -> None:
    print(json.dumps(_strict(value), allow_nan=False, indent=1))


def _strict(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _strict(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(each) for each in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
