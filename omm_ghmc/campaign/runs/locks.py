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

_NOT_OFFERED = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)


@contextmanager
def locked(path: Path, wait: float, what: str) -> Iterator[None]:
    """The operating system frees a lock when its process dies. Where it offers none, a file names the holder."""
    try:
        lock = filelock.FileLock(path, timeout=wait) if _offers_locks(path.parent) else _Marker(path, wait, what)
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
    if os.name != "posix":
        return True
    import fcntl

    with open(folder / "probe", "a+b") as file:
        try:
            fcntl.flock(file.fileno(), fcntl.LOCK_SH | fcntl.LOCK_NB)
        except OSError as error:
            return error.errno not in _NOT_OFFERED
    return True


class _Marker:
    def __init__(self, path: Path, wait: float, what: str) -> None:
        self._path, self._wait, self._what = path.with_name(f"{path.name}.held"), wait, what

    def acquire(self) -> None:
        deadline = time.monotonic() + min(self._wait, 20)
        while True:
            with suppress(FileExistsError), open(self._path, "x") as file:
                file.write(f"{socket.gethostname()} {os.getpid()}")
                return
            with suppress(FileNotFoundError):
                host, _, process = self._path.read_text().partition(" ")
                if host == socket.gethostname() and process.isdigit() and not _is_running(int(process)):
                    self._path.unlink()
                elif time.monotonic() > deadline:
                    raise GHMCError(
                        f"Process {process or '?'} on {host or '?'} is already writing {self._what}, or was killed "
                        "while it did. This file system has no locks that would tell. If no job is running there, "
                        f"delete the files {self._path.with_name('*.held')} and run again."
                    )
                else:
                    time.sleep(0.05)

    def release(self) -> None:
        self._path.unlink(missing_ok=True)


def _is_running(process: int) -> bool:
    try:
        os.kill(process, 0)
    except ProcessLookupError:
        return False
    except PermissionError:
        pass
    return True
