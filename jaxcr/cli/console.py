"""What every command shares: warnings and progress on stderr, one message for an error, strict JSON."""

import contextlib
import io
import itertools
import json
import math
import os
import re
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TextIO

import typer

from jaxcr._startup import usual_interrupts
from jaxcr.core.errors import DataError, FitError, InferenceWarning
from jaxcr.fitting.summary import Summary, as_text, printable
from jaxcr.report.tables import check_table_path, write_table
from jaxcr.runtime import progress
from jaxcr.runtime.eager import attending
from jaxcr.runtime.files import write_atomically

if TYPE_CHECKING:
    import pandas as pd

Paths = Sequence[Path | None]
_CACHE_BYTES = 200 * 2**20
_IMAGES = (".png", ".svg", ".pdf", ".jpg", ".jpeg")
_NO_MAXIMUM, _BAD_INPUT, _NO_MEMORY = 1, 2, 3  # exit codes
_unshown: list[OSError] = []  # why results could not be printed


def say(text: str) -> None:
    with contextlib.suppress(OSError):
        _print(printable(text) + "\n", sys.stderr)


def show(result: object, end: str = "\n") -> None:
    """Print on stdout. If that fails, the command goes on to write its files, and `running` reports it afterwards."""
    try:
        _print(f"{result}{end}", sys.stdout)
    except BrokenPipeError:
        pass  # whoever was reading, such as `head`, wants no more
    except OSError as error:
        _unshown.append(OSError(error.errno, error.strerror, "standard output"))


def _print(text: str, stream: TextIO | None) -> None:
    if stream is None:  # it was closed before we started
        return
    try:
        with progress.interrupting():
            print(text, end="", file=stream, flush=True)
    except OSError:
        with contextlib.suppress(OSError), open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())  # or Python would try again, and fail, as it exits
        raise


@contextlib.contextmanager
def running(cache: bool) -> Iterator[list[str]]:
    """Yield the warnings so far. An error that the user can act on becomes one line and an exit code."""
    notes = list[str]()
    _unshown.clear()
    folder = _use_cache() if cache and os.environ.get("JAXCR_CACHE", "").lower() not in ("0", "off") else None

    def show_warning(message: Warning | str, category: type[Warning], *_: object, **__: object) -> None:
        if "compilation cache" in str(message):
            if folder is not None and "reading" in str(message):
                trim_cache(folder, 0)  # JAX never replaces a damaged entry by itself
        elif str(message) not in notes:
            notes.extend([str(message)] * (category is InferenceWarning))
            say(f"warning: {message}")

    try:
        with usual_interrupts(), warnings.catch_warnings(), attending(always_show=True):
            warnings.showwarning = show_warning
            yield notes
        if _unshown:
            raise _unshown[0]
    except (FitError, ValueError, OSError) as error:
        plain = f"{error.filename}: {error.strerror}" if isinstance(error, OSError) and error.filename else error
        say(f"error: {plain}")
        raise typer.Exit(_NO_MAXIMUM if isinstance(error, FitError) else _BAD_INPUT) from None
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and not re.search("RESOURCE_EXHAUSTED|Out of memory|bad_alloc", str(error)):
            raise
        say("error: out of memory: ask for fewer replicates or samples, or merge equal rows and add a count column")
        raise typer.Exit(_NO_MEMORY) from None


def _use_cache() -> Path | None:
    import jax
    import platformdirs

    folder = Path(os.environ.get("JAXCR_CACHE") or platformdirs.user_cache_dir("jaxcr")) / "compiled"
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError:
        return None
    trim_cache(folder, _CACHE_BYTES)
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    return folder


def trim_cache(folder: Path, most: int) -> None:
    """Remove the oldest entries, until no more than so many bytes are left."""
    with contextlib.suppress(OSError):  # another run may be doing the same
        entries = sorted(((entry.stat(), entry) for entry in folder.glob("jit_*-cache")), key=lambda x: -x[0].st_mtime)
        for (_, entry), size in zip(entries, itertools.accumulate(stat.st_size for stat, _ in entries), strict=True):
            if size > most or not most:
                entry.unlink()


def check_outputs(source: Path | None, *paths: Path | None, images: Paths = (), tables: Paths = ()) -> None:
    """Check the output paths before the work, so that none is wasted and no output replaces the input or another."""
    taken = [source.resolve()] if source is not None else []
    for path in filter(None, paths):
        if path.resolve() in taken:
            raise DataError(f"{path} is already the input or another output: choose another name")
        if path.is_dir() or not path.resolve().parent.is_dir():
            raise DataError(f"cannot write {path}: name a file in a folder that exists")
        taken.append(path.resolve())
    for path in filter(None, images):
        if path.suffix.lower() not in _IMAGES:
            raise DataError(f"{path}: a plot's name must end in {', '.join(_IMAGES)}")
    for path in filter(None, tables):
        check_table_path(path)


class Outputs:
    """Write each output that can be written, and only then report the first that could not."""

    def __init__(self) -> None:
        self.errors: list[OSError] = []

    def __enter__(self) -> "Outputs":
        return self

    def attempt(self, write: Callable[..., None], *arguments: object) -> None:
        try:
            write(*arguments)
        except OSError as error:
            self.errors.append(error)

    def table(self, table: "pd.DataFrame", path: Path | None) -> None:
        if path is not None:
            self.attempt(write_table, table, path)

    def plot(self, draw: Callable[[Any], object], path: Path | None) -> None:
        """Draw a plot and save it. `draw` is given the axes."""
        if path is not None:
            from matplotlib.figure import Figure

            figure, content = Figure(figsize=(6.4, 4.2), layout="constrained"), io.BytesIO()
            draw(figure.subplots())
            figure.savefig(content, format=path.suffix[1:].lower(), dpi=150)
            self.attempt(write_atomically, path, content.getvalue())

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if self.errors and kind is None:
            raise self.errors[0]


def show_table(table: "pd.DataFrame", lines: Sequence[tuple[str, str]], as_json: bool, notes: list[str]) -> None:
    if as_json:
        print_json({"table": table.to_dict("records"), "warnings": notes})
    else:
        show(as_text(Summary(lines, list(table), table.to_numpy().tolist())))


def print_json(value: object) -> None:
    show(json.dumps(_strict(value), allow_nan=False, indent=1))


def _strict(value: object) -> object:
    if isinstance(value, dict):
        return {key: _strict(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(each) for each in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
