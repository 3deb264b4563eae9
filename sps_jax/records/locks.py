"""One writer at a time for a study's folder, also on a file system that has no locks."""

import contextlib
import errno
import os
import sys
from collections.abc import Iterator
from pathlib import Path

_LOCK, _MARKER = "study.lock", "study.running"
_HELD = (errno.EACCES, errno.EAGAIN, errno.EDEADLK)
_REMEDY = "Wait for it to end, or give this one a directory of its own."

if sys.platform == "win32":
    import msvcrt

    def _lock(descriptor: int) -> None:
        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)

else:
    import fcntl

    def _lock(descriptor: int) -> None:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


@contextlib.contextmanager
def _by_marker(marker: Path) -> Iterator[None]:
    try:
        marker.touch(exist_ok=False)
    except FileExistsError:
        raise RuntimeError(
            f"The file system of {marker.parent} does not support locks, so a file marks a running "
            f"study, and one is there. If that study was killed, it is safe to delete {marker}, "
            f"and the saved work is kept. If it is still running: {_REMEDY.lower()}"
        ) from None
    try:
        yield
    finally:
        marker.unlink(missing_ok=True)


@contextlib.contextmanager
def sole_writer(folder: Path) -> Iterator[None]:
    """Hold the system's lock, which ends with the process; or else keep a file as a marker."""
    with contextlib.ExitStack() as stack:
        descriptor = os.open(folder / _LOCK, os.O_RDWR | os.O_CREAT, 0o666)
        stack.callback(os.close, descriptor)
        try:
            _lock(descriptor)
        except OSError as error:
            if error.errno in _HELD:
                raise RuntimeError(f"Another study is writing to {folder}. {_REMEDY}") from None
            stack.enter_context(_by_marker(folder / _MARKER))
        yield
