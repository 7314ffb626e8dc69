"""Write a file so that it is either whole or absent."""

import contextlib
import errno
import io
import os
import stat
import sys
import uuid
from pathlib import Path


def write_atomically(path: str | os.PathLike[str], content: bytes) -> None:
    """Write a file whole or not at all, keeping its permissions. A stream, such as /dev/stdout, is appended to."""
    try:
        if _is_stream(Path(path)):
            _append(Path(path), content)
        else:
            _replace(Path(path).resolve(), content)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None


def _is_stream(path: Path) -> bool:
    """Whether this is a pipe, a device or a file descriptor. The shell may have opened the last to append to a log."""
    by_descriptor = path.absolute().as_posix().startswith(("/dev/std", "/dev/fd/", "/proc/"))
    return by_descriptor or (path.exists() and not (path.is_file() or path.is_dir()))


def _append(path: Path, content: bytes) -> None:
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(AttributeError, ValueError, io.UnsupportedOperation):
            if os.path.samestat(os.fstat(stream.fileno()), path.stat()):  # so it goes after what was printed
                stream.flush()
                stream.buffer.write(content)
                stream.flush()
                return
    with path.open("ab") as file:
        file.write(content)


def _replace(target: Path, content: bytes) -> None:
    old = target.stat() if target.exists() else None
    if old is not None and not os.access(target, os.W_OK):
        raise OSError(errno.EACCES, os.strerror(errno.EACCES))
    partial = target.with_name(f".{target.name}.{uuid.uuid4().hex}.partial")
    try:
        mode = 0o666 if old is None else 0o600  # private until it has the old file's permissions
        with open(partial, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if old is not None:
            # Some file systems, such as those of memory sticks and network shares, have no owners or permissions.
            if hasattr(os, "chown"):
                with contextlib.suppress(OSError):
                    os.chown(partial, old.st_uid, old.st_gid)
            with contextlib.suppress(OSError):
                partial.chmod(stat.S_IMODE(old.st_mode))
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)
