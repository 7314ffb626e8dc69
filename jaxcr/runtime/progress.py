"""Say what is going on while someone waits."""

import contextlib
import contextvars
import itertools
import shutil
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import TextIO

Progress = Callable[[str, int, int], None]  # what is being counted, how many are done, and of how many

_TERMINAL_PATIENCE, _LOG_PATIENCE = 1.0, 2.0  # seconds of silence before anything is shown
_TERMINAL_PAUSE, _LOG_PAUSE = 0.2, 10.0  # and between updates
_BAR_WIDTH = 20

_listener: contextvars.ContextVar[Progress | None] = contextvars.ContextVar("listener")
_display: contextvars.ContextVar["Display | None"] = contextvars.ContextVar("display", default=None)


@contextlib.contextmanager
def reporting(progress: Progress | None) -> Iterator[None]:
    """Within this context, long work calls progress(what, done, total). With None, nothing is reported."""
    token = _listener.set(progress)
    try:
        yield
    finally:
        _listener.reset(token)


def report(what: str | None, done: int, count: int) -> None:
    display = _display.get()
    listener = _listener.get(None if display is None else display.count)
    if what is not None and listener is not None:
        listener(what, done, count)


@contextlib.contextmanager
def doing(what: str) -> Iterator[None]:
    """Name work that cannot be counted, such as "compiling the likelihood"."""
    display = _display.get()
    activities = [] if display is None else display.activities
    activities.append(what)
    try:
        yield
    finally:
        activities.remove(what)


@contextlib.contextmanager
def showing(always: bool = False) -> Iterator[None]:
    """Show progress on stderr, if it is a terminal or a notebook, or if `always` is true."""
    if _display.get() is not None or sys.stderr is None or not (always or _is_watched(sys.stderr)):
        yield
        return
    display = Display(sys.stderr)
    token = _display.set(display)
    try:
        yield
    finally:
        _display.reset(token)
        display.close()


@contextlib.contextmanager
def interrupting() -> Iterator[None]:
    """Erase the progress line while something else is printed."""
    display = _display.get()
    if display is None:
        yield
        return
    with display.lock:
        display.erase()
        yield


def _is_watched(stream: TextIO) -> bool:
    in_notebook = type(stream).__module__.startswith("ipykernel")
    return in_notebook or (not getattr(stream, "closed", False) and getattr(stream, "isatty", bool)())


class Display:
    """One line that rewrites itself on a terminal, and an occasional line in a log.

    It has a thread of its own, so it goes on whatever keeps the caller busy.
    """

    def __init__(self, stream: TextIO) -> None:
        self.stream, self.rewrites = stream, _is_watched(stream)
        self.activities: list[str] = []
        self.counted = ""
        self.shown = 0  # characters now on the line
        self.lock, self.closed = threading.RLock(), threading.Event()
        self.since = time.monotonic()
        threading.Thread(target=self._tick, daemon=True, name="jaxcr progress").start()

    def count(self, what: str, done: int, count: int) -> None:
        bar = f" [{'#' * (_BAR_WIDTH * done // max(count, 1)):{_BAR_WIDTH}}]" if self.rewrites else ""
        self.counted = f"{what}{bar} {done:,} of {count:,}" if done < count else ""

    def line(self) -> str:
        parts = [part for part in (self.counted, *self.activities[-1:]) if part] or ["working"]
        text = "; ".join(parts)
        printable = "".join(each for each in text[0].upper() + text[1:] if each.isprintable())
        return f"{printable} ({time.monotonic() - self.since:.0f} s)"

    def _tick(self) -> None:
        first, later = (_TERMINAL_PATIENCE, _TERMINAL_PAUSE) if self.rewrites else (_LOG_PATIENCE, _LOG_PAUSE)
        for pause in itertools.chain([first], itertools.repeat(later)):
            self.closed.wait(pause)
            with self.lock:
                if self.closed.is_set():
                    return
                self._show(self.line())

    def _show(self, line: str) -> None:
        if self.rewrites:
            line = line[: shutil.get_terminal_size().columns - 1]
            self._write("\r" + line.ljust(self.shown))
            self.shown = max(self.shown, len(line))
        else:
            self._write(line + "\n")

    def erase(self) -> None:
        if self.shown:
            self._write("\r" + " " * self.shown + "\r")
            self.shown = 0

    def close(self) -> None:
        with self.lock:
            self.closed.set()
            self.erase()

    def _write(self, text: str) -> None:
        with contextlib.suppress(OSError, ValueError):  # a closed stream is no reason to lose the work
            self.stream.write(text)
            self.stream.flush()
