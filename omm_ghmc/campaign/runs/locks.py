"""One writer for each part of a run directory, on any file system."""

import errno
import os
import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import filelock

from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.files.storage import write_error

_NOT_OFFERED = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)  # how a file system says that it has no locks
_LONGEST_MARKER_WAIT = 20  # seconds; the holder of a marker may have died on another host
_POLL_INTERVAL = 0.05  # seconds


@contextmanager
def locked(path: Path, wait: float, what: str) -> Iterator[None]:
    """Hold the lock at `path` within the block, after waiting up to `wait` seconds. Errors call the data `what`.

    The operating system frees a lock when its process dies. Where it offers none, a marker file names the holder.
    """
    try:
        lock = filelock.FileLock(path, timeout=wait) if _offers_locks(path.parent) else _MarkerLock(path, wait, what)
        lock.acquire()
    except filelock.Timeout:
        raise GHMCError(f"Another process is already writing {what}. Wait for it, or stop it.") from None
    except OSError as error:
        raise write_error(path, error) from None
    try:
        yield
    finally:
        lock.release()


def _offers_locks(folder: Path) -> bool:
    """Return whether the file system of a folder has locks, which some on clusters do not."""
    if os.name != "posix":
        return True
    import fcntl

    with open(folder / "probe", "a+b") as file:
        try:
            fcntl.flock(file.fileno(), fcntl.LOCK_SH | fcntl.LOCK_NB)
        except OSError as error:
            return error.errno not in _NOT_OFFERED
    return True


class _MarkerLock:
    """A lock that is held while a file exists. The file names the host and the process of its holder."""

    def __init__(self, path: Path, wait: float, what: str) -> None:
        self._path = path.with_name(f"{path.name}.held")
        self._wait = wait
        self._what = what

    def acquire(self) -> None:
        """Create the marker, once any other is gone."""
        deadline = time.monotonic() + min(self._wait, _LONGEST_MARKER_WAIT)
        while not self._try_to_create():
            with suppress(FileNotFoundError):  # the holder has just released it
                self._wait_for_holder(deadline)

    def release(self) -> None:
        """Remove the marker."""
        self._path.unlink(missing_ok=True)

    def _try_to_create(self) -> bool:
        try:
            with open(self._path, "x") as file:
                file.write(f"{socket.gethostname()} {os.getpid()}")
        except FileExistsError:
            return False
        return True

    def _wait_for_holder(self, deadline: float) -> None:
        """Remove the marker of a process that died on this host. For any other, pause, or give up at the deadline."""
        host, _, process = self._path.read_text().partition(" ")
        has_died = host == socket.gethostname() and process.isdigit() and not _is_running(int(process))
        if has_died:
            self._path.unlink()
        elif time.monotonic() > deadline:
            raise GHMCError(
                f"Process {process or '?'} on {host or '?'} is already writing {self._what}, or was killed "
                "while it did. This file system has no locks that would tell. If no job is running there, "
                f"delete the files {self._path.with_name('*.held')} and run again."
            )
        else:
            time.sleep(_POLL_INTERVAL)


def _is_running(process: int) -> bool:
    """Return whether a process exists on this host. Signal 0 only asks."""
    try:
        os.kill(process, 0)
    except ProcessLookupError:
        return False
    except PermissionError:  # it is another user's
        return True
    return True
