"""Where windows run: in this process, in local workers, or on Dask."""

import gc
import multiprocessing
import os
import pickle
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
from contextlib import contextmanager
from typing import Any

import cloudpickle

from omm_ghmc.support.contexts.platforms import GPU_PLATFORMS, available_cores
from omm_ghmc.support.errors import GHMCError, warn

from .windows.plan import Inputs, Plan
from .windows.tasks import release
from .windows.walkers import DEVICE_VARIABLE

_THREAD_VARIABLES = ("OPENMM_CPU_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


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

    loky starts them afresh without importing the user's script, which therefore needs no __main__ guard. With
    `fork` they are copies of this process, and so have what cannot be sent to them.
    """

    def __init__(self, count: int, gpus: Sequence[int], fork: bool = False) -> None:
        self._fork = fork
        threads = str(max(1, available_cores() // count))
        shared = dict.fromkeys(_THREAD_VARIABLES, threads)
        self._environments = [
            shared | ({DEVICE_VARIABLE: str(gpus[i % len(gpus)])} if gpus else {}) for i in range(count)
        ]
        self._pools: list[Any] = [self._start(i) for i in range(count)]
        self._tasks: list[Future[Any] | None] = [None] * count

    def _start(self, i: int) -> Any:
        import loky

        arguments = os.getpid(), self._environments[i]
        if self._fork:
            context = multiprocessing.get_context("fork")
            return loky.ProcessPoolExecutor(1, context=context, initializer=_serve_a_fork, initargs=arguments)
        return loky.ProcessPoolExecutor(1, initializer=_serve, initargs=arguments, env=self._environments[i])

    def submit(self, function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Future[Any]:
        i = next(i for i, task in enumerate(self._tasks) if task is None or task.done())
        with _collection_paused():  # a pool forks at its first task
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


@contextmanager
def _collection_paused() -> Iterator[None]:
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def _serve_a_fork(parent: int, environment: dict[str, str]) -> None:
    """Never collect the parent's garbage: to free a Context is to wait for its threads, which a fork does not have."""
    gc.freeze()
    gc.enable()
    _serve(parent, environment)


def _serve(parent: int, environment: dict[str, str]) -> None:
    """Leave Ctrl-C to the parent, and do not outlive it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    os.environ.update(environment)

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()


def needs_fork(inputs: Inputs) -> bool:
    return inputs.python_forces is not None and inputs.python_forces.parcel is None


def usable_workers(wanted: int, inputs: Inputs, platform: str) -> int:
    if wanted > 1 and needs_fork(inputs) and (sys.platform != "linux" or platform in GPU_PLATFORMS):
        warn(
            "A PythonForce made from a lambda or a closure cannot reach other processes here, so this run uses one. "
            "Define its function with def, at the top level of the script."
        )
        return 1
    return wanted


def shared_with(executor: Executor, plan: Plan) -> Any:
    """What tasks take in place of the plan. Dask sends a task's result to each worker once, and can make it again."""
    client: Any = getattr(executor, "_client", None)
    return client.submit(pickle.loads, cloudpickle.dumps(plan), pure=False) if hasattr(client, "scatter") else plan


def was_lost(error: BaseException) -> bool:
    """Whether a task failed because its worker went away."""
    lost = ("KilledWorker", "CommClosedError")
    return isinstance(error, BrokenExecutor | CancelledError) or type(error).__name__ in lost


def explained(error: BaseException) -> str:
    if was_lost(error):
        return (
            f"its worker was lost, or the connection to the cluster ({type(error).__name__}). A worker that reaches "
            "its time or memory limit is the usual cause; its own log will say."
        )
    return str(error) if isinstance(error, GHMCError) else f"{type(error).__name__}: {error}"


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
