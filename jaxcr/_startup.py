"""Let Ctrl-C end the `jaxcr` command quietly while it is still importing. It does nothing in any other program.

The package imports this first, because no code of the command runs until JAX has been imported. A KeyboardInterrupt
in those imports would give a traceback, or be swallowed.
"""

import contextlib
import os
import signal
import sys
from collections.abc import Iterator

INTERRUPTED = 130  # the exit code after Ctrl-C


def _is_the_command() -> bool:
    if sys.argv[:1] == ["-m"]:  # Python is still looking for the module to run
        return sys.orig_argv[-len(sys.argv)] in ("jaxcr", "-mjaxcr")
    return bool(sys.argv) and os.path.basename(sys.argv[0]) in ("jaxcr", "jaxcr.exe")


def _leave(*_: object) -> None:
    os._exit(INTERRUPTED)


@contextlib.contextmanager
def usual_interrupts() -> Iterator[None]:
    """Restore Python's own Ctrl-C handling around the work itself, which may have files to tidy up."""
    if signal.getsignal(signal.SIGINT) is not _leave:
        yield
        return
    signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, _leave)


if _is_the_command() and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
    signal.signal(signal.SIGINT, _leave)
