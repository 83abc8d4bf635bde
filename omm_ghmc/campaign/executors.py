"""Where windows run: in this process, in local workers, or on Dask."""

import os
import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future
from contextlib import contextmanager
from typing import Any

from ..errors import GHMCError
from ..free_energy.walkers import DEVICE_VARIABLE, release

_THREAD_VARIABLES = ("OPENMM_CPU_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def available_cores() -> int:
    """Respects the limits of a batch job or a container."""
    import loky

    return loky.cpu_count()


class InProcess(Executor):
    def submit(self, function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Future[Any]:
        future: Future[Any] = Future()
        try:
            future.set_result(function(*arguments, **keywords))
        except Exception as error:
            future.set_exception(error)
        return future

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        release()


class LocalWorkers(Executor):
    """Processes that each run one task at a time. One that crashes is replaced, and takes only its own task down.

    loky starts them afresh without importing the user's script, which therefore needs no __main__ guard.
    """

    def __init__(self, count: int, gpus: Sequence[int]) -> None:
        threads = str(max(1, available_cores() // count))
        shared = dict.fromkeys(_THREAD_VARIABLES, threads)
        self._environments = [
            shared | ({DEVICE_VARIABLE: str(gpus[i % len(gpus)])} if gpus else {}) for i in range(count)
        ]
        self._pools: list[Any] = [self._start(i) for i in range(count)]
        self._tasks: list[Future[Any] | None] = [None] * count

    def _start(self, i: int) -> Any:
        import loky

        return loky.ProcessPoolExecutor(1, initializer=_serve, initargs=(os.getpid(),), env=self._environments[i])

    def submit(self, function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Future[Any]:
        i = next(i for i, task in enumerate(self._tasks) if task is None or task.done())
        try:
            future = self._pools[i].submit(function, *arguments, **keywords)
        except BrokenExecutor:
            self._pools[i] = self._start(i)
            future = self._pools[i].submit(function, *arguments, **keywords)
        self._tasks[i] = future
        return future

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        for pool, task in zip(self._pools, self._tasks, strict=True):
            pool.shutdown(wait=True, kill_workers=task is not None and not task.done())


def _serve(parent: int) -> None:
    """Leave Ctrl-C to the parent, and do not outlive it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()


@contextmanager
def dask_executor(address: str) -> Iterator[Executor]:
    try:
        from distributed import Client
    except ImportError:
        raise GHMCError("--scheduler needs Dask. In the project's folder, run: pip install '.[dask]'") from None
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise GHMCError(
            f"Cannot reach a Dask scheduler at {address}: {error}. Start one, or check the address."
        ) from None
    with client:
        yield client.get_executor(pure=False)
